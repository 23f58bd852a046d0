"""Propagate feature vectors along the edges, as graph neural networks do before training."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, FloatType, NumericType

from spark_bis.algorithms.inputs.columns import id_type, ids_like, side_by_side, task_ids, widest
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.running import GraphLike, VertexRows, open_graph
from spark_bis.algorithms.steps.sums import Degrees, SumAlongEdges, sum_weights
from spark_bis.algorithms.steps.vertex_rows import check_one_row_each
from spark_bis.checks import check_choice, check_int, check_switch
from spark_bis.engine.api import (
    ID,
    Array,
    EdgeMode,
    Edges,
    EndValues,
    Graph,
    Needs,
    Phase,
    Program,
    State,
    Stored,
    VertexValues,
    deliver,
    format_id,
    run_together,
)
from spark_bis.errors import BisError
from spark_bis.graphs.endpoints import Endpoints, check_frame, find_column, named
from spark_bis.spark.session import refusal

if TYPE_CHECKING:
    from typing_extensions import Unpack

Normalization = Literal["sum", "mean", "symmetric"]
MODES: tuple[Normalization, ...] = get_args(Normalization)
PROPAGATE_NEEDS = Needs(spills=True)
_MOST_VALUES_IN_A_RUN = 1024
"""Spark hands Python 10,000 rows at once, however long the rows are."""


@with_graph_options
def propagate(
    graph: GraphLike,
    features: DataFrame,
    column: str,
    *,
    hops: int = 1,
    mode: Normalization = "symmetric",
    self_loops: bool = True,
    id: str = "id",
    **options: "Unpack[GraphOptions]",
) -> DataFrame:
    """Replace each vertex's feature vector by a sum of the vectors that its edges bring to it.

    A repeated edge counts each time. Vectors too wide for a task's memory take several runs.

    Parameters
    ----------
    features : DataFrame
        One row for every vertex. A row whose id has no edge is an isolated vertex.
    column : str
        The column of `features` with the vectors: arrays of numbers, all of one length.
    hops : int, default 1
        How many times the vectors are sent along the edges.
    mode : {"symmetric", "mean", "sum"}, default "symmetric"
        "sum" adds up the arriving vectors, and "mean" divides that sum by the in-degree.
        "symmetric" divides each vector by the square roots of its sender's out-degree and of its
        receiver's in-degree, as a graph convolutional network does.
    self_loops : bool, default True
        Whether to add a loop of weight 1 to every vertex first.
    id : str, default "id"
        The column of `features` with the ids.

    Returns
    -------
    DataFrame
        One row for each vertex, with the columns that `id` and `column` name. Arrays of floats stay
        floats, and other numbers become doubles.

    Raises
    ------
    BisError
        If a vertex has no row or several rows, or if a value is null, not finite, or overflows.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 3), (2, 3)], "src long, dst long")
    >>> x = spark.createDataFrame([(1, [1.0]), (2, [2.0]), (3, [6.0])], "id long, x array<double>")
    >>> sorted(map(tuple, propagate(edges, x, "x", mode="sum").collect()))
    [(1, [1.0]), (2, [2.0]), (3, [9.0])]
    """
    mode = check_choice("mode", mode, MODES)
    hops = check_int("hops", hops, 0, 10**6)
    self_loops = check_switch("self_loops", self_loops)
    check_frame(features, "features")
    field = find_column(features, column, "column")
    vector_type = field.dataType
    if not (
        isinstance(vector_type, ArrayType) and isinstance(vector_type.elementType, NumericType)
    ):
        raise BisError(
            f"column {column!r} must hold arrays of numbers, got {vector_type.simpleString()}; "
            "convert an ML vector with vector_to_array, and a single number with array"
        )
    number_type = "float" if isinstance(vector_type.elementType, FloatType) else "double"
    dtype = np.dtype(np.float32 if number_type == "float" else np.float64)

    with open_graph("propagate", graph, options) as opened:
        factor = opened.weight_scale.factor
        program = Propagation(opened.edge_mode, hops, mode, self_loops, number_type, factor)
        ends = ids_like(features, id, opened, opened.drop_nulls)
        stored = opened.read_once(ends.frame, "the features", ends.src_name, field.name)
        ends = replace(ends, frame=stored)
        vector, width, rows = _measure_vectors(ends, field.name)
        vector = vector.cast(f"array<{number_type}>")
        value_bytes = 8 if opened.edge_mode.weighted else dtype.itemsize
        step = min(opened.values_at_once(program.needs, value_bytes, rows), _MOST_VALUES_IN_A_RUN)
        firsts = range(0, width, step)
        results = []
        for run, first in enumerate(firsts, 1):
            values = F.slice(vector, first + 1, step) if step < width else vector
            frame = ends.frame.select(task_ids(ends, ends.ids[0]).alias("id"), values.alias("x"))
            vertex_rows = VertexRows(frame, [np.empty((0, min(step, width - first)), dtype)])
            label = f"run {run} of {len(firsts)}" if len(firsts) > 1 else ""
            results.append(opened.run(program, vertex_rows, label).rows)
        ids = F.col("id").cast(widest([opened.id_type, id_type(ends)]))
    return side_by_side(results).select(ids.alias(ends.src_name), F.col("x").alias(field.name))


def _measure_vectors(features: Endpoints, name: str) -> tuple[Column, int, int]:
    """Return the vectors, their length and their count. A shorter vector will fail the job."""
    vector = named(name)
    length = F.when(vector.isNotNull(), F.size(vector))
    longest, rows = features.frame.select(F.max(length), F.count("*")).collect()[0]
    width = max(longest or 0, 1)
    length_error = refusal(
        f"column {name!r} must hold arrays of one length, {width}, but the vertex ",
        features.ids[0].cast("string"),
        " has ",
        F.coalesce(length.cast("string"), F.lit("null")),
    )
    return F.when(length == width, vector).otherwise(length_error), width, rows


class PropagationState(State):
    """The state of `Propagation`."""

    vectors: VertexValues
    degrees: list[VertexValues]
    """The in-degrees if the mode needs them, and then the out-degrees if it needs those too."""
    degrees_at_ends: list[EndValues]
    isolated: list[Stored]
    """Batches of the ids and the vectors in those rows of the user's that are not in the graph."""
    hop: int = 0


@dataclass(frozen=True)
class Propagation(Program[PropagationState]):
    """In each hop every vertex adds up the vectors that its edges bring, each times a factor."""

    mode: EdgeMode
    hops: int
    normalization: Normalization
    self_loops: bool
    number_type: str = "double"
    weight_factor: float = 1.0
    """The workers' weights are this many times the user's."""

    @property
    def needs(self) -> Needs:
        return replace(PROPAGATE_NEEDS, exchanges=2 * self.hops + 4)

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "x": f"array<{self.number_type}>"}

    def start(self, graph: Graph, state: PropagationState) -> Phase:
        """Bring the vectors to their vertices."""
        delivered = yield from deliver(graph, graph.vertex_rows)
        if culprit := _first_not_finite(piece.load() for piece in graph.vertex_rows):
            raise BisError(
                f"the features of the vertex {culprit} hold a null, NaN or infinity, which would "
                "spread; repair them"
            )
        check_one_row_each(graph, delivered, "features", "give it a row, of zeros if need be")
        (state.vectors,), state.isolated = delivered.columns, delivered.unknown
        return self.count_edges if self.hops else None

    def count_edges(self, graph: Graph, state: PropagationState) -> Phase:
        """Add up the degrees that the normalization divides by."""
        directions = [self.mode.direction, self.mode.opposite_direction]
        directions = directions[: MODES.index(self.normalization)]
        state.degrees = yield from run_together(
            *(
                sum_weights(graph, x, self.mode.weighted, self.self_loops, self.weight_factor)
                for x in directions
            )
        )
        # The receivers read the in-degrees, and the senders read the out-degrees.
        readers = zip(
            state.degrees, (self.mode.opposite_direction, self.mode.direction), strict=False
        )
        state.degrees_at_ends = yield from run_together(*(graph.share(*x) for x in readers))
        return self.run_hop

    def run_hop(self, graph: Graph, state: PropagationState) -> Phase:
        """Send the vectors along the edges."""
        shared = yield from graph.share(state.vectors, self.mode.direction)
        sum_type = np.float64 if self.mode.weighted or self.number_type == "double" else np.float32
        reducer = SumAlongEdges(shared, partial(self._find_edge_factors, state), sum_type)
        sums = yield from graph.reduce(reducer, self.mode.direction)
        state.vectors = graph.map(self._add_loops, sums, state.vectors, *state.degrees)
        state.hop += 1
        if culprit := _first_not_finite(graph.scan(graph.ids, state.vectors)):
            raise BisError(
                f"in hop {state.hop} the vector of the vertex {culprit} outgrows its type; scale "
                'the features or the weights down, or use mode="mean"'
            )
        graph.report_progress(f"hop {state.hop} of {self.hops}")
        return self.run_hop if state.hop < self.hops else None

    def result(self, graph: Graph, state: PropagationState) -> Iterator[Sequence[Any]]:
        yield from graph.scan(graph.ids, state.vectors)
        for ids, vectors in (piece.load() for piece in state.isolated):
            yield ids, vectors if self.self_loops or not self.hops else np.zeros_like(vectors)

    def _find_edge_factors(self, state: PropagationState, edges: Edges) -> Array:
        ends = zip(state.degrees_at_ends, (edges.receiving, edges.sending), strict=False)
        degrees = [Degrees.of(batch.read(rows)) for rows, batch in ends]
        weights = edges.values[0] / self.weight_factor if self.mode.weighted else np.ones(1)
        return self._compute_factors(degrees, edges.senders, edges.receivers, weights)

    @np.errstate(over="ignore", invalid="ignore")
    def _add_loops(self, sums: Array, vectors: Array, *degrees: Array) -> Array:
        if self.self_loops:
            rows = np.arange(len(sums))
            factors = self._compute_factors(list(map(Degrees.of, degrees)), rows, rows, np.ones(1))
            sums = sums + vectors * factors[:, None].astype(sums.dtype)
        return sums.astype(vectors.dtype, copy=False)

    def _compute_factors(
        self, degrees: list[Degrees], senders: Array, receivers: Array, weights: Array
    ) -> Array:
        if self.normalization == "symmetric":
            in_degrees, out_degrees = degrees
            factors = out_degrees.root_shares(senders, weights)
            factors *= in_degrees.root_shares(receivers, weights)
            return factors
        if self.normalization == "mean":
            return degrees[0].shares(receivers, weights)
        return np.broadcast_to(weights, receivers.shape).copy()


def _first_not_finite(batches: Iterable[Sequence[Any]]) -> str | None:
    """Return the quoted id of the first vector that holds a NaN or an infinity, if there is one."""
    for ids, vectors in batches:
        if not (is_finite := np.isfinite(vectors).all(axis=1)).all():
            return format_id(ids, int(is_finite.argmin()))
    return None
