"""The modularity of any grouping of the vertices."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
    Needs,
    Phase,
    Program,
    State,
    Worker,
    all_gather,
    all_to_all,
    factorize,
    hash64,
    run_together,
)
from spark_bis.errors import BisError, brief
from spark_bis.graphs.endpoints import INTEGERS, check_frame, find_column, named
from spark_bis.spark.session import refusal

if TYPE_CHECKING:
    from typing_extensions import Unpack

MODULARITY_NEEDS = Needs(gains_from_partitioning=False)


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

    groups: Array
    """The group of each copy, and later the distinct groups."""
    volumes: Array
    """The sum of the weighted degrees in each distinct group, from this worker's edges."""
    inside_weight: float
    total_weight: float
    modularity: float


@dataclass(frozen=True)
class Modularity(Program[ModularityState]):
    """Every copy learns its group, and one worker adds up the volume of each group."""

    weighted: bool
    resolution: float

    @property
    def needs(self) -> Needs:
        return MODULARITY_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"unused": "long"}

    def start(self, worker: Worker, state: ModularityState) -> Phase:
        """Bring the user's groups to the masters."""
        delivery = yield from worker.deliver(worker.vertex_rows)
        check_one_row_each(worker, delivery, "communities", "give it a row")
        state.groups = np.zeros(worker.size, np.int64)
        state.groups[delivery.positions] = delivery.columns[0]
        return self.add_up_edges

    def add_up_edges(self, worker: Worker, state: ModularityState) -> Phase:
        """Add up this worker's weight inside the groups, and its share of their volumes."""
        graph = worker.graph
        weights = graph.values[0] if self.weighted else np.broadcast_to(1.0, len(graph.targets))
        largest_weights, _ = yield from run_together(
            all_gather(worker.count, weights.max(initial=0)), worker.scatter(state.groups, "all")
        )
        if not max(largest_weights):
            raise BisError("modularity needs an edge with a weight above zero")
        weights = weights / max(largest_weights)
        state.groups, group_of_copy = factorize(state.groups)
        source_groups = np.repeat(group_of_copy, np.diff(graph.starts))
        target_groups = group_of_copy[graph.targets]
        state.volumes = np.zeros(len(state.groups))
        for groups in (source_groups, target_groups):
            state.volumes += np.bincount(groups, weights, len(state.groups))
        state.inside_weight = float(weights.sum(where=source_groups == target_groups))
        state.total_weight = float(weights.sum())
        return self.add_up_groups

    def add_up_groups(self, worker: Worker, state: ModularityState) -> Phase:
        """Add up each group's volume over the workers, and compute the score."""
        owners = (hash64(state.groups) % np.uint64(worker.count)).astype(np.int64)
        groups, volumes = yield from all_to_all(worker.count, owners, state.groups, state.volumes)
        volumes = np.bincount(factorize(groups)[1], volumes)
        inside, total, squared_volumes = yield from worker.all_reduce(
            state.inside_weight, state.total_weight, (volumes**2.0).sum()
        )
        state.modularity = inside / total - self.resolution * squared_volumes / (2 * total) ** 2
        return None

    def summary(self, worker: Worker, state: ModularityState) -> dict[str, Any]:
        return {"modularity": state.modularity}

    def result(self, worker: Worker, state: ModularityState) -> Sequence[Any]:
        return [NO_VALUES]
