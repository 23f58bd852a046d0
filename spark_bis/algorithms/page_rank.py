"""PageRank, as NetworkX and the LDBC Graphalytics benchmark define it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.algorithms.inputs.columns import (
    checked_amount,
    id_array,
    ids_like,
    is_frame,
    listed_ids,
    task_ids,
)
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.running import GraphLike, OpenGraph, VertexRows, open_graph
from spark_bis.algorithms.steps.sums import Sums, combine_degrees, count_local_degrees
from spark_bis.checks import check_int, to_float
from spark_bis.engine.api import (
    ID,
    Array,
    EdgeMode,
    Exchanges,
    MemoryRates,
    Needs,
    Phase,
    Program,
    State,
    Worker,
    all_gather,
    factorize,
    format_id,
    run_together,
)
from spark_bis.errors import BisError, brief, warn
from spark_bis.plans.hashing import VertexId

if TYPE_CHECKING:
    from typing_extensions import Unpack

Personalization = Iterable[VertexId] | Mapping[VertexId, float] | DataFrame
PAGE_RANK_NEEDS = Needs(MemoryRates(42, 128), memory_by_shuffle=MemoryRates(48, 312))
WEIGHTED_PAGE_RANK_NEEDS = replace(PAGE_RANK_NEEDS, memory=MemoryRates(48, 128))
_DEFAULT_TOLERANCE = 1e-6
_MOST_ROUNDS = 1000
_USUAL_ROUNDS = 60
"""About how many rounds a run with a tolerance takes."""


@with_graph_options
def page_rank(
    graph: GraphLike,
    *,
    iterations: int | None = None,
    tolerance: float | None = None,
    damping: float = 0.85,
    personalization: Personalization | None = None,
    **options: "Unpack[GraphOptions]",
) -> DataFrame:
    """Compute each vertex's PageRank, scaled so that the mean rank is 1.

    The rank of a vertex with no outgoing edges is redistributed according to the personalization.
    A repeated edge counts each time, and a loop is an ordinary edge. With neither `iterations` nor
    `tolerance`, the run ends when no rank changes by more than a millionth. For ranks above 1 that
    is a millionth of the rank.

    Parameters
    ----------
    iterations : int, optional
        The exact number of rounds. Together with `tolerance`, the largest number of rounds.
    tolerance : float, optional
        Stop when a round changes the ranks by no more than this on average. You get a warning if
        that does not happen within `iterations` rounds, or within 1,000 by default.
    damping : float, default 0.85
        The probability of following an edge. Otherwise the walk jumps to a random vertex.
    personalization : list, dict or DataFrame, optional
        Where the jumps land: a list of ids, a dict from ids to weights, or a DataFrame with `id`
        and optionally `weight`. By default all vertices are equally likely.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `pagerank`.

    Raises
    ------
    BisError
        If `personalization` names an id that is not a vertex, or has no weight above zero.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 1), (3, 1)], "src long, dst long")
    >>> [round(row.pagerank, 2) for row in page_rank(edges).orderBy("id").collect()]
    [1.46, 1.39, 0.15]
    """
    if not 0 <= to_float(damping) < 1:
        raise BisError(f"damping must be a number from 0 to below 1, got {brief(damping)}")
    if tolerance is not None and not 0 < to_float(tolerance) < math.inf:
        raise BisError(f"tolerance must be a number above 0, such as 1e-6, got {brief(tolerance)}")
    rounds = _MOST_ROUNDS if iterations is None else check_int("iterations", iterations, 0, 10**6)
    for_each_vertex = tolerance is None and iterations is None
    limit = _DEFAULT_TOLERANCE if for_each_vertex else float(tolerance or 0)

    with open_graph("page_rank", graph, options) as opened:
        program = PageRank(opened.edge_mode, float(damping), rounds, limit, for_each_vertex)
        vertex_rows = None
        if is_frame(personalization):
            vertex_rows = _jumps_from_frame(opened, personalization)
        elif personalization is not None:
            program = replace(program, jumps=_jumps_from_ids(opened, personalization))
        ranks, summary = opened.run(program, vertex_rows)
    if limit and summary["change"] > limit:
        warn(
            f"PageRank did not reach tolerance={limit:g} in {rounds:,} rounds: the last one "
            f"changed the ranks by {summary['change']:.3g} "
            f"{'at most' if for_each_vertex else 'on average'}. Raise iterations or tolerance"
        )
    return ranks


class PageRankState(State):
    """The state of `PageRank`. The arrays have a row for each master, unless they say otherwise."""

    local_degrees: Array
    ranks: Array
    inverse_degrees: Array
    """One over the out-degree, or 0 for a vertex with no outgoing edges, which we call a sink."""
    weight_units: Array | None
    """For each copy, what to divide its edges' weights by. None if that is 1 for all."""
    jump_shares: Array | float
    """The fraction of all jumps that lands on each vertex."""
    incoming: Array
    """For each copy, the rank that its edges on this worker bring in the current round."""
    sink_rank: float
    """The rank of all sinks of the graph together."""
    local_change: float = math.inf
    change: float = math.inf
    """How much the last round changed the ranks of the whole graph."""
    round: int = 0


@dataclass(frozen=True)
class PageRank(Program[PageRankState]):
    """In each round the masters send the rank per edge to their mirrors, and get back the sums."""

    mode: EdgeMode
    damping: float
    rounds: int
    tolerance: float = 0.0
    for_each_vertex: bool = False
    """Whether the tolerance limits the change of every rank, or only the mean change."""
    jumps: Sequence[Any] = ()
    """The sorted ids and the weights of the personalization, unless the vertex rows have them."""

    @property
    def needs(self) -> Needs:
        rounds = min(self.rounds, _USUAL_ROUNDS) if self.tolerance else self.rounds
        needs = WEIGHTED_PAGE_RANK_NEEDS if self.mode.weighted else PAGE_RANK_NEEDS
        return replace(needs, exchanges=2 * rounds + 3)

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "pagerank": "double"}

    def start(self, worker: Worker, state: PageRankState) -> Phase:
        """Find where the jumps land, and count this worker's edges."""
        state.jump_shares = yield from self._find_jump_shares(worker)
        state.local_degrees = count_local_degrees(worker.graph, self.mode, outgoing=True)
        return self.combine_degrees

    def combine_degrees(self, worker: Worker, state: PageRankState) -> Phase:
        """Add up the out-degrees, and give every vertex the rank 1."""
        units, totals = yield from combine_degrees(
            worker, state.local_degrees, self.mode, outgoing=True, to_mirrors=self.mode.weighted
        )
        del state.local_degrees
        totals = totals[worker.masters]
        state.weight_units = None if (units == 1).all() else units
        state.inverse_degrees = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)
        state.ranks = np.ones(len(totals))
        if not worker.vertices:
            state.change = 0.0
        return self.send_ranks if worker.vertices and self.rounds else None

    def send_ranks(self, worker: Worker, state: PageRankState) -> Phase:
        """Stop if the ranks have settled, and otherwise send them along this worker's edges."""
        sink_rank = state.ranks.sum(where=state.inverse_degrees == 0)
        reporting = all_gather(worker.count, [sink_rank, state.local_change])
        shares = np.zeros(worker.size)
        if state.round < self.rounds:
            shares[worker.masters] = state.ranks * state.inverse_degrees
            reports, _ = yield from run_together(
                reporting, worker.scatter(shares, self.mode.senders)
            )
        else:
            reports = yield from reporting
        sink_ranks, changes = zip(*reports, strict=True)
        state.sink_rank = float(sum(sink_ranks))
        state.change = max(changes) if self.for_each_vertex else sum(changes) / worker.vertices
        if state.round:
            worker.report_progress(f"round {state.round}: ranks changed by {state.change:.2g}")
        if state.round == self.rounds or (self.tolerance and state.change <= self.tolerance):
            return None
        sums = worker.cached("page_rank_sums", lambda: self._build_sums(worker, state.weight_units))
        state.incoming = sums.of(shares)
        return self.update_ranks

    def update_ranks(self, worker: Worker, state: PageRankState) -> Phase:
        """Add up what reaches each vertex on all workers."""
        yield from worker.gather(state.incoming, self.mode.receivers)
        jumping_rank = self.damping * state.sink_rank + (1 - self.damping) * worker.vertices
        ranks = self.damping * state.incoming[worker.masters] + jumping_rank * state.jump_shares
        del state.incoming
        changes = np.abs(ranks - state.ranks)
        if self.for_each_vertex:
            state.local_change = float((changes / np.maximum(state.ranks, 1)).max(initial=0))
        else:
            state.local_change = float(changes.sum())
        state.ranks = ranks
        state.round += 1
        return self.send_ranks

    def summary(self, worker: Worker, state: PageRankState) -> dict[str, Any]:
        return {"change": state.change}

    def result(self, worker: Worker, state: PageRankState) -> Sequence[Any]:
        return [worker.graph.ids.take(worker.masters), state.ranks]

    def _build_sums(self, worker: Worker, units: Array | None) -> Sums:
        if units is None:
            return Sums(worker.graph, self.mode)
        return Sums(worker.graph, self.mode, lambda senders, _, weights: weights / units[senders])

    def _find_jump_shares(self, worker: Worker) -> Exchanges[Array | float]:
        if worker.vertex_rows:
            ids, weights = worker.vertex_rows
        elif self.jumps:
            ids, weights = self.jumps if worker.index == 0 else (self.jumps[0][:0], np.empty(0))
        else:
            return 1 / max(worker.vertices, 1)
        largest = max((yield from all_gather(worker.count, weights.max(initial=0))))
        if worker.vertices and not largest:
            raise BisError("personalization must give some vertex a weight above zero")
        weights = weights / (largest or 1)  # Their sum could otherwise overflow.
        delivery, (total,) = yield from run_together(
            worker.deliver([ids, weights]), worker.all_reduce(weights.sum())
        )
        if len(delivery.unknown_ids):
            raise BisError(
                f"personalization names {format_id(delivery.unknown_ids, 0)}, which is not a "
                "vertex of the graph; leave it out"
            )
        vertex_weights = np.bincount(delivery.positions, delivery.columns[0], worker.size)
        return vertex_weights[worker.masters] / (total or 1)


def _jumps_from_frame(graph: OpenGraph, frame: DataFrame) -> VertexRows:
    ends = ids_like(frame, "id", graph, graph.drop_nulls)
    has_weights = "weight" in map(str.lower, frame.columns)
    weight = checked_amount(frame, "weight", "weight") if has_weights else F.lit(1.0)
    rows = ends.frame.select(task_ids(ends, ends.ids[0]).alias("id"), weight.alias("weight"))
    return VertexRows(rows, [np.empty(0)])


def _jumps_from_ids(graph: OpenGraph, personalization: Any) -> list[Any]:
    """Return the sorted ids and the weights of a list of ids, or of a dict from ids to weights."""
    is_mapping = isinstance(personalization, Mapping)
    if hasattr(personalization, "items") and not is_mapping:
        raise BisError(
            f"personalization is a pandas {type(personalization).__name__}, which may mean ids or "
            "weights; pass series.to_dict() for weights by id, or series.tolist() for ids"
        )
    ids = id_array(listed_ids(personalization, graph, "personalization"), graph.id_kind)
    weights = list(personalization.values()) if is_mapping else [1] * len(ids)
    for weight in weights:
        if not 0 <= to_float(weight) < math.inf:
            raise BisError(
                f"personalization must map ids to finite numbers from 0 up, got {brief(weight)}"
            )
    order = np.argsort(factorize(ids)[1], kind="stable")
    return [ids.take(order), np.array(weights, np.float64)[order]]
