"""The modularity of any grouping of the vertices."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.algorithms.inputs.columns import ids_like, task_ids
from spark_bis.algorithms.inputs.ignored_options import ignore_direction
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.running import GraphLike, VertexRows, open_graph
from spark_bis.algorithms.steps.vertex_rows import check_one_row_each
from spark_bis.checks import to_float
from spark_bis.engine.api import (
    NO_VALUES,
    Array,
    Edges,
    Graph,
    Needs,
    Phase,
    Program,
    Reducer,
    State,
    VertexBatch,
    VertexValues,
    deliver,
    factorize,
    run_together,
    sum_by_key,
)
from spark_bis.errors import BisError, brief
from spark_bis.graphs.endpoints import INTEGERS, check_frame, find_column, named
from spark_bis.spark.session import refusal

if TYPE_CHECKING:
    from typing_extensions import Unpack

MODULARITY_NEEDS = Needs(spills=True, gains_from_partitioning=False)


@with_graph_options
def modularity(
    graph: GraphLike,
    communities: DataFrame,
    column: str | None = None,
    *,
    resolution: float = 1.0,
    **options: "Unpack[GraphOptions]",
) -> float:
    """Score a grouping by the fraction of edge weight inside its groups, minus what chance gives.

    Direction is ignored. The value is NetworkX's `modularity` on the undirected multigraph, which
    differs from NetworkX's value on a directed graph.

    Parameters
    ----------
    communities : DataFrame
        One row for every vertex, with its `id` and its group.
    column : str, optional
        The column with the groups, of any type. By default it is the only column besides `id`, or
        else `community`.
    resolution : float, default 1
        The factor on the fraction that chance gives.

    Returns
    -------
    float
        At resolution 1, a value from -0.5 to 1. Higher is better.

    Raises
    ------
    BisError
        If a vertex has no row, several rows or a null group, or if no edge weighs more than 0.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (3, 4)], "src long, dst long")
    >>> groups = spark.createDataFrame([(1, "a"), (2, "a"), (3, "b"), (4, "b")], ["id", "team"])
    >>> modularity(edges, groups)
    0.5
    """
    resolution = check_resolution(resolution)
    check_frame(communities, "communities")
    group = _group_as_long(communities, column)
    ignore_direction("modularity", options)
    with open_graph("modularity", graph, options) as opened:
        ends = ids_like(communities, "id", opened, opened.drop_nulls)
        rows = ends.frame.select(task_ids(ends, ends.ids[0]).alias("id"), group.alias("x"))
        program = Modularity(opened.edge_mode.weighted, resolution)
        return float(opened.run(program, VertexRows(rows, [NO_VALUES])).summary["modularity"])


def check_resolution(resolution: Any) -> float:
    """Return a resolution as a float. Raise BisError unless it is finite and not negative."""
    if not 0 <= to_float(resolution) < math.inf:
        raise BisError(f"resolution must be a number from 0 up, such as 1, got {brief(resolution)}")
    return float(resolution)


def _group_as_long(communities: DataFrame, column: str | None) -> Column:
    """Return each row's group as a long, which is a hash unless the groups are integers."""
    others = [name for name in communities.columns if name.lower() != "id"]
    default = others[0] if len(others) == 1 else "community"
    field = find_column(communities, column or default, "column")
    group = named(field.name)
    number = group.cast("long") if field.dataType.simpleString() in INTEGERS else F.xxhash64(group)
    null_error = refusal(f"column {field.name!r} holds a null; give every vertex a group")
    return F.when(group.isNull(), null_error).otherwise(number)


class ModularityState(State):
    """The state of `Modularity`. Weights are divided by the largest, so no sum overflows."""

    groups: VertexValues
    largest_weight: float
    inside_weight: float
    """The weight of this worker's edges within groups."""
    modularity: float


@dataclass(frozen=True)
class Modularity(Program[ModularityState]):
    """Compares the groups at the ends of each edge, and adds up the degrees in each group."""

    weighted: bool
    resolution: float

    @property
    def needs(self) -> Needs:
        return MODULARITY_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"unused": "long"}

    def start(self, graph: Graph, state: ModularityState) -> Phase:
        """Bring the user's groups to their vertices."""
        delivered = yield from deliver(graph, graph.vertex_rows)
        check_one_row_each(graph, delivered, "communities", "give it a row")
        (state.groups,) = delivered.columns
        return self.compare_groups

    def compare_groups(self, graph: Graph, state: ModularityState) -> Phase:
        """Add up this worker's weight inside the groups."""
        largest = max((_weights(x, self.weighted).max() for x in graph.scan_edges()), default=0)
        largest_weights, groups = yield from run_together(
            graph.all_gather(largest), graph.share(state.groups, "both")
        )
        state.largest_weight = float(max(largest_weights))
        if not state.largest_weight:
            raise BisError("modularity needs an edge with a weight above zero")
        state.inside_weight = 0.0
        for edges in graph.scan_edges():
            sending, receiving = edges.sending.read(groups), edges.receiving.read(groups)
            is_inside = sending[edges.senders] == receiving[edges.receivers]
            weights = _weights(edges, self.weighted)[is_inside]
            state.inside_weight += float((weights / state.largest_weight).sum())
        return self.add_up_groups

    def add_up_groups(self, graph: Graph, state: ModularityState) -> Phase:
        """Add up each group's volume at one worker, and compute the score."""
        degrees = yield from graph.reduce(_Degrees(self.weighted, state.largest_weight), "both")

        def sum_locally(groups: Array, volumes: Array) -> list[Array]:
            groups, indices = factorize(groups)
            return [groups.astype(np.int64), np.bincount(indices, volumes, len(groups))]

        pieces = yield from graph.send_by_key(
            starmap(sum_locally, graph.scan(state.groups, degrees))
        )
        sums = [(x.sum(), (x**2).sum()) for _, x in sum_by_key(graph.store, pieces)]
        inside, (volume, squared_volumes) = yield from graph.all_reduce(
            state.inside_weight, np.sum([(0, 0), *sums], axis=0, dtype=np.float64)
        )
        state.modularity = 2 * inside / volume - self.resolution * squared_volumes / volume**2
        return None

    def summary(self, graph: Graph, state: ModularityState) -> dict[str, Any]:
        return {"modularity": state.modularity}

    def result(self, graph: Graph, state: ModularityState) -> Sequence[Any]:
        return [NO_VALUES]


@dataclass(frozen=True)
class _Degrees(Reducer):
    """Weighted degrees in which a loop counts twice."""

    weighted: bool
    unit: float

    def start(self, receiving: VertexBatch) -> Array:
        return np.zeros(receiving.size)

    def add(self, partial: Array, edges: Edges) -> None:
        weights = _weights(edges, self.weighted) / self.unit
        partial += np.bincount(edges.receivers, weights, len(partial))


def _weights(edges: Edges, weighted: bool) -> Array:
    return edges.values[0] if weighted else np.broadcast_to(1.0, len(edges))
