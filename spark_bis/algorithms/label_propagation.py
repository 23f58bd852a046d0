"""Communities by label propagation, as the LDBC Graphalytics benchmark defines it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame

from spark_bis.algorithms.inputs.ignored_options import ignore_direction
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.running import GraphLike, open_graph
from spark_bis.checks import check_int
from spark_bis.engine.api import (
    ID,
    Array,
    Direction,
    Edges,
    EndValues,
    Graph,
    MemoryRates,
    Needs,
    Next,
    Phase,
    Program,
    Reducer,
    Regrouped,
    Regrouping,
    State,
    Stored,
    VertexBatch,
    VertexValues,
    find_ids,
    run_starts,
    run_together,
    sum_by_key,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack

LABEL_PROPAGATION_NEEDS = Needs(
    MemoryRates(96, 240),
    MemoryRates(48, 128),
    spills=True,
    edge_copies=2,
    gains_from_partitioning=False,
)
_BALLOTS_IN_CACHE = 1 << 17
_Ballots = tuple[Array, dict[int, list[Stored]]]
"""The winners so far, and the ballots of each group of vertices by the group's first row."""


@with_graph_options
def label_propagation(
    graph: GraphLike, *, iterations: int = 5, **options: "Unpack[GraphOptions]"
) -> DataFrame:
    """Find communities by letting each vertex adopt the most common label among its neighbours.

    Each vertex starts with its own id as its label. In a round, all vertices at once take the label
    that is most common at the other ends of their incoming and outgoing edges, and the smallest
    label on a tie. A repeated edge counts each time, and a loop counts twice. With `weight`, an
    edge counts as much as its weight, and a vertex whose edges all weigh 0 keeps its label.

    Parameters
    ----------
    iterations : int, default 5
        The number of rounds. The run ends early if a round changes no label.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `label`, which is the id of some vertex.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3), (3, 1), (3, 4)], "src long, dst long")
    >>> sorted(map(tuple, label_propagation(edges).collect()))
    [(1, 1), (2, 1), (3, 1), (4, 1)]
    """
    rounds = check_int("iterations", iterations, 0, 10**6)
    ignore_direction("label_propagation", options)
    with open_graph("label_propagation", graph, options, compares_sums=True) as opened:
        opened.weight_scale.warn_unless_exact_as_longs()
        return opened.run(LabelPropagation(rounds, weighted=opened.edge_mode.weighted)).rows


class LabelPropagationState(State):
    """The state of `LabelPropagation`."""

    regrouped: Regrouped | None = None
    """The graph with all edges of each vertex on one worker. A single worker needs none."""
    shifts: EndValues | None = None
    """For each vertex, the power of two that turns the weights of its edges into whole votes."""
    labels: VertexValues
    changed: int = 0
    """The number of this worker's labels that the last round changed."""
    round: int = 0
    result: list[VertexValues]


@dataclass(frozen=True)
class LabelPropagation(Program[LabelPropagationState]):
    """Labels are vertex numbers until the end. They sort as the ids do."""

    rounds: int
    as_ids: bool = True
    """False leaves the labels as vertex numbers."""
    weighted: bool = False

    @property
    def needs(self) -> Needs:
        return replace(LABEL_PROPAGATION_NEEDS, exchanges=2 * self.rounds + 10)

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "label": ID if self.as_ids else "long"}

    @cached_property
    def regrouping(self) -> Regrouping:
        """Votes cannot be combined before all are counted, so a vertex's edges must be together."""
        return Regrouping(self.weighted)

    def start(self, graph: Graph, state: LabelPropagationState) -> Next:
        """Bring the edges of each vertex together."""
        if graph.workers == 1:
            return self.set_first_labels
        return self.call(self.regrouping, Regrouped(), then=self.set_first_labels)

    def set_first_labels(
        self, graph: Graph, state: LabelPropagationState, regrouped: Regrouped | None = None
    ) -> Phase:
        """Give each vertex its own number as its label."""
        state.regrouped = regrouped
        graph, direction = _open(graph, state)
        state.labels = graph.map(np.copy, graph.numbers)
        if self.weighted:
            extents = yield from graph.reduce(_WeightExtents(), direction)
            shifts = graph.map(lambda x: 62 - np.frexp(x)[1].sum(axis=1, dtype=np.int16), extents)
            state.shifts = yield from graph.share(shifts, "forward")
        return self.run_round

    def run_round(self, graph: Graph, state: LabelPropagationState) -> Phase:
        """Stop if the last round changed nothing, and otherwise run the next round."""
        report_progress = graph.report_progress
        graph, direction = _open(graph, state)
        is_last = state.round == self.rounds
        (changed,), *shared = yield from run_together(
            graph.all_reduce(state.changed),
            *[] if is_last else [graph.share(state.labels, direction)],
        )
        if state.round:
            report_progress(f"round {state.round}: {changed:,} labels changed")
        if is_last or (state.round and not changed):
            return self.fetch_ids

        election = _Election(graph, shared[0], state.shifts)
        winners = yield from graph.reduce(election, direction)
        labels = graph.map(lambda new, old: np.where(new < 0, old, new), winners, state.labels)
        changes = (np.count_nonzero(old != new) for old, new in graph.scan(state.labels, labels))
        state.changed = int(sum(changes))
        state.labels = labels
        state.round += 1
        return self.run_round

    def fetch_ids(self, graph: Graph, state: LabelPropagationState) -> Phase:
        """Turn vertex numbers into ids."""
        columns = [_open(graph, state)[0].numbers, state.labels]
        ids = yield from run_together(*(find_ids(graph, x) for x in columns[: 1 + self.as_ids]))
        state.result = [*ids, state.labels][:2]
        return None

    def result(self, graph: Graph, state: LabelPropagationState) -> Iterator[Sequence[Any]]:
        return _open(graph, state)[0].scan(*state.result)


def _open(graph: Graph, state: LabelPropagationState) -> tuple[Graph, Direction]:
    """Return the graph to run on, and the direction that brings a vertex each neighbour once."""
    return (state.regrouped.open(graph), "backward") if state.regrouped else (graph, "both")


class _WeightExtents(Reducer):
    """The largest weight and the number of each vertex's edges, which are all on one worker."""

    def start(self, receiving: VertexBatch) -> Array:
        return np.zeros((receiving.size, 2))

    def add(self, partial: Array, edges: Edges) -> None:
        np.maximum.at(partial[:, 0], edges.receivers, edges.values[0])
        partial[:, 1] += edges.count_by_receiver()


class _Election(Reducer):
    """The label with the most votes at each vertex, the smallest on a tie, or -1 without a vote.

    A ballot has the voting edge's receiver in its high bits, and the label in its low bits. Votes
    are integers whose sum fits a long, so the order of the edges cannot change a sum.
    """

    def __init__(self, graph: Graph, labels: EndValues, shifts: EndValues | None) -> None:
        self._store = graph.store
        self._labels = labels
        self._shifts = shifts
        self._label_bits = graph.vertices.bit_length()
        # Ballots are counted for a group of vertices at a time. Sorting is fastest if they fit the
        # processor's cache and 32 bits, but each slice adds a piece to each group.
        ballots = _BALLOTS_IN_CACHE * len(labels.pieces)
        self._group_size = (
            int(min(ballots, graph.store.batch_bytes // 32) / (graph.edges_per_copy + 1)) + 1
        )
        narrow_size = 2**31 >> self._label_bits
        is_narrow = 4 * narrow_size >= self._group_size
        self._ballot_type = np.int32 if is_narrow else np.int64
        self._group_size = min(self._group_size, narrow_size) if is_narrow else self._group_size

    def start(self, receiving: VertexBatch) -> _Ballots:
        return np.full_like(receiving.read(self._labels), -1), defaultdict(list)

    def add(self, partial: _Ballots, edges: Edges) -> None:
        for first, receivers, senders, values in edges.split_by_receiver(self._group_size):
            ballots = np.left_shift(receivers, self._label_bits, dtype=self._ballot_type)
            ballots |= edges.sending.read(self._labels).take(senders)
            columns = [ballots]
            if self._shifts:
                shifts = edges.receiving.read(self._shifts)[first:].take(receivers)
                columns.append(np.ceil(np.ldexp(values[0], shifts)).astype(np.int64))
            partial[1][first].append(self._store.put(columns))

    def finish(self, partial: _Ballots) -> Array:
        winners, groups = partial
        most_votes = np.zeros(len(winners), np.int64)
        for first, pieces in groups.items():
            for ballots, votes in sum_by_key(self._store, pieces):
                rows, labels, most = self._find_leaders(ballots, votes)
                rows = rows + first
                best = most_votes[rows]
                wins = (most > best) | ((most == best) & (labels < winners[rows]))
                winners[rows[wins]] = labels[wins]
                most_votes[rows[wins]] = most[wins]
        return winners

    def _find_leaders(self, ballots: Array, votes: Array) -> tuple[Array, Array, Array]:
        """Return each receiver in some sorted ballots, its leading label, and the votes for it."""
        receivers = ballots >> self._label_bits
        firsts = run_starts(receivers)
        if self._shifts:
            most = np.maximum.reduceat(votes, firsts)
            leaders = np.flatnonzero(votes == np.repeat(most, np.diff(firsts, append=len(votes))))
            leaders = leaders[np.searchsorted(leaders, firsts)]
        else:  # Counts are small enough to share a long with the index, which saves two passes.
            scores = np.maximum.reduceat((votes << 24) - np.arange(len(votes)), firsts)
            leaders = -scores & (1 << 24) - 1
        return receivers[firsts], ballots[leaders] & (1 << self._label_bits) - 1, votes[leaders]
