"""Propagate feature vectors along the edges, as graph neural networks do before training."""

from collections.abc import Mapping, Sequence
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
from spark_bis.algorithms.steps.sums import Degrees, Sums, combine_degrees, count_local_degrees
from spark_bis.algorithms.steps.vertex_rows import check_one_row_each
from spark_bis.checks import check_choice, check_int, check_switch
from spark_bis.engine.api import (
    ID,
    Array,
    EdgeMode,
    Ids,
    Needs,
    Phase,
    Program,
    State,
    Worker,
    concat,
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
PROPAGATE_NEEDS = Needs()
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

    vectors: Array
    """A row for each master."""
    sums: Array
    """For each copy, what its edges on this worker bring in the current hop."""
    local_degrees: list[Array]
    degrees: list[Degrees]
    """The in-degrees if the mode needs them, and then the out-degrees if it needs those too."""
    isolated_ids: Ids
    """The ids of the user's rows that are not in the graph."""
    isolated_vectors: Array
    hop: int = 0


@dataclass(frozen=True)
class Propagation(Program[PropagationState]):
    """In each hop the masters send their mirrors the vectors, and get back the sums."""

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

    def start(self, worker: Worker, state: PropagationState) -> Phase:
        """Bring the vectors to the masters, and count this worker's edges."""
        delivery = yield from worker.deliver(worker.vertex_rows)
        if culprit := _first_not_finite(*worker.vertex_rows):
            raise BisError(
                f"the features of the vertex {culprit} hold a null, NaN or infinity, which would "
                "spread; repair them"
            )
        check_one_row_each(worker, delivery, "features", "give it a row, of zeros if need be")
        state.vectors = delivery.columns[0][np.argsort(delivery.positions)]
        state.isolated_ids = delivery.unknown_ids
        state.isolated_vectors = delivery.unknown_columns[0]
        if not self.hops:
            return None
        if not self.self_loops:
            state.isolated_vectors = np.zeros_like(state.isolated_vectors)
        directions = {"sum": [], "mean": [False], "symmetric": [False, True]}[self.normalization]
        state.local_degrees = [
            count_local_degrees(worker.graph, self.mode, outgoing) for outgoing in directions
        ]
        for degrees in state.local_degrees if self.mode.weighted else ():
            degrees[:, 1] /= self.weight_factor
        return self.combine_degrees

    def combine_degrees(self, worker: Worker, state: PropagationState) -> Phase:
        """Add up the degrees that the normalization divides by."""
        combining = (
            combine_degrees(worker, local, self.mode, outgoing, add_loop=self.self_loops)
            for local, outgoing in zip(state.local_degrees, (False, True), strict=False)
        )
        degrees = yield from run_together(*combining)
        state.degrees = [Degrees(units, np.where(totals, totals, 1)) for units, totals in degrees]
        del state.local_degrees
        return self.send_vectors

    def send_vectors(self, worker: Worker, state: PropagationState) -> Phase:
        """Send the vectors along this worker's edges."""
        masters, dtype = worker.masters, state.vectors.dtype
        vectors = np.zeros((worker.size, state.vectors.shape[1]), dtype)
        vectors[masters] = state.vectors
        del state.vectors
        yield from worker.scatter(vectors, self.mode.senders)

        sum_type = np.float64 if self.mode.weighted else dtype.type
        coefficients = partial(self._compute_coefficients, state.degrees)
        edge_sums = worker.cached(
            "propagation_sums", lambda: Sums(worker.graph, self.mode, coefficients, sum_type)
        )
        with np.errstate(over="ignore", invalid="ignore"):
            sums = edge_sums.of(vectors)
            if self.self_loops:
                loop_factors = np.zeros((worker.size, 1), sum_type)
                loop_factors[masters, 0] = coefficients(
                    masters, masters, np.full(1, self.weight_factor)
                )
                sums += vectors * loop_factors
            del vectors
            state.sums = sums.astype(dtype, copy=False)
        return self.collect_sums

    def collect_sums(self, worker: Worker, state: PropagationState) -> Phase:
        """Add up what reaches each vertex on all workers."""
        yield from worker.gather(state.sums, self.mode.receivers)
        state.vectors = state.sums[worker.masters]
        del state.sums
        state.hop += 1
        if culprit := _first_not_finite(worker.graph.ids.take(worker.masters), state.vectors):
            raise BisError(
                f"in hop {state.hop} the vector of the vertex {culprit} outgrows its type; scale "
                'the features or the weights down, or use mode="mean"'
            )
        worker.report_progress(f"hop {state.hop} of {self.hops}")
        return self.send_vectors if state.hop < self.hops else None

    def result(self, worker: Worker, state: PropagationState) -> Sequence[Any]:
        ids = worker.graph.ids.take(worker.masters)
        if not len(state.isolated_ids):
            return [ids, state.vectors]
        return [concat([ids, state.isolated_ids]), concat([state.vectors, state.isolated_vectors])]

    def _compute_coefficients(
        self, degrees: list[Degrees], senders: Array, receivers: Array, weights: Array
    ) -> Array:
        if self.weight_factor != 1:
            weights = weights / self.weight_factor
        if self.normalization == "symmetric":
            in_degrees, out_degrees = degrees
            factors = out_degrees.root_shares(senders, weights)
            factors *= in_degrees.root_shares(receivers, weights)
            return factors
        if self.normalization == "mean":
            return degrees[0].shares(receivers, weights)
        return np.broadcast_to(weights, receivers.shape).copy()


def _first_not_finite(ids: Ids, vectors: Array) -> str | None:
    """Return the quoted id of the first vector that holds a NaN or an infinity, if there is one."""
    is_finite = np.isfinite(vectors).all(axis=1)
    return None if is_finite.all() else format_id(ids, int(is_finite.argmin()))
