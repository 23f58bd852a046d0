"""The sums behind the centralities, on a graph that is too large for one worker."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_bis.algorithms.paths.search_graph import SearchGraph
from spark_bis.engine.api import (
    Array,
    Next,
    Phase,
    State,
    Step,
    Worker,
    all_gather,
    row_entries,
    run_together,
    serializable,
    sorted_unique,
    vertex_tables,
)

_ENTRY_BYTES = 96
_VERTEX_BYTES = 80
"""The peak memory that each source of a batch takes for each entry and each ghost."""


@serializable
class CentralitySums(NamedTuple):
    """What some searches add to each vertex, and what may make that invalid."""

    values: Array
    most_paths: float = 0.0
    """The largest number of shortest paths between two vertices."""
    flat_vertex: int = -1
    """A vertex with an edge on a shortest path that does not raise the distance, or -1."""


class SpreadSumsState(State):
    """The caller gives the first two fields, and reads `sums` at the end.

    Each source of a batch has its own copy of the graph, and we treat all copies as one graph. In
    copy i, a vertex has its own number plus i times `_copy_rows(worker) * worker.count`. So it has
    the same owner in every copy, and the arrays below are vertex tables of that larger graph.
    """

    graph: SearchGraph
    sample: Array | None
    sums: CentralitySums
    batch_size: int
    done: int = 0
    """The number of sources in the batches so far."""
    source_rows: Array
    frontier: Array
    distances: Array
    successor_starts: Array
    successors: Array
    """In CSR form, the ends of the edges that lie on shortest paths."""
    counts: Array
    """The shortest paths to each vertex so far, and the predecessors that it still waits for."""
    rounds: Array
    """The round in which each vertex's count became final."""
    round: int
    shares: Array
    """For each vertex, (1 + the source's dependency on it) / its number of shortest paths."""

    def __init__(self, graph: SearchGraph, sample: Array | None) -> None:
        self.graph = graph
        self.sample = sample


@dataclass(frozen=True)
class SpreadSums(Step[SpreadSumsState]):
    """Brandes' algorithm in rounds, for as many sources at once as fit in memory.

    The Bellman-Ford algorithm finds the distances. Path counts then flow forwards along the edges
    on shortest paths, and dependencies flow backwards through the same rounds in reverse order.
    """

    counts_paths: bool
    """True for betweenness. Harmonic centrality needs only the distances."""

    def start(self, worker: Worker, state: SpreadSumsState) -> Phase:
        """Agree on the size of a batch."""
        graph = state.graph
        assert graph.ghosts is not None
        source_bytes = len(graph.entries) * _ENTRY_BYTES + len(graph.ghosts) * _VERTEX_BYTES
        fitting = graph.spare_memory(worker, _VERTEX_BYTES) // (source_bytes + 1)
        state.batch_size = max(min((yield from all_gather(worker.count, fitting))), 1)
        state.sums = CentralitySums(np.zeros(len(graph.starts) - 1))
        return self.start_batch

    def start_batch(self, worker: Worker, state: SpreadSumsState) -> Next:
        """Put each source of the next batch at distance 0 in its copy of the graph."""
        total = worker.vertices if state.sample is None else len(state.sample)
        if state.done:
            worker.report_progress(f"searched from {state.done:,} of {total:,} sources")
        if state.done == total:
            return None
        indices = np.arange(state.done, min(state.done + state.batch_size, total))
        sources = indices if state.sample is None else state.sample[indices]
        state.done += len(sources)
        copies = np.flatnonzero(sources % worker.count == worker.index)
        state.source_rows = copies * _copy_rows(worker) + sources[copies] // worker.count
        state.distances = np.full(len(sources) * _copy_rows(worker), np.inf)
        state.distances[state.source_rows] = 0
        state.frontier = state.source_rows
        return self.lower_distances

    def lower_distances(self, worker: Worker, state: SpreadSumsState) -> Phase:
        """Follow the edges of the vertices whose distance has fallen."""
        neighbours, offers, _ = _follow_edges(worker, state, state.frontier)
        before = state.distances.copy()
        (offered,), _ = yield from run_together(
            worker.all_reduce(len(offers)),
            vertex_tables.combine_into(worker, state.distances, neighbours, offers, np.minimum),
        )
        state.frontier = np.flatnonzero(state.distances < before)
        if offered:
            return self.lower_distances
        if self.counts_paths:
            return self.find_successors
        closeness = np.zeros(len(before))
        with np.errstate(over="ignore"):
            np.divide(1, state.distances, out=closeness, where=state.distances > 0)
            _add_to_sums(worker, state, closeness)
        return self.start_batch

    def find_successors(self, worker: Worker, state: SpreadSumsState) -> Phase:
        """Keep the edges that lie on shortest paths."""
        rows = np.flatnonzero(np.isfinite(state.distances))
        neighbours, offers, degrees = _follow_edges(worker, state, rows)
        shortest = yield from vertex_tables.lookup(worker, state.distances, neighbours)
        is_shortest = offers == shortest
        rows, offers = np.repeat(rows, degrees)[is_shortest], offers[is_shortest]
        is_flat = (offers == state.distances[rows]) | np.isinf(offers)
        if is_flat.any():
            row = int(rows[is_flat.argmax()]) % _copy_rows(worker)
            state.sums = state.sums._replace(flat_vertex=row * worker.count + worker.index)
        state.successors = neighbours[is_shortest]
        state.successor_starts = np.searchsorted(rows, np.arange(len(state.distances) + 1))
        return self.count_predecessors

    def count_predecessors(self, worker: Worker, state: SpreadSumsState) -> Phase:
        """Tell each vertex how many predecessors it has to wait for."""
        waiting = np.zeros(len(state.distances), np.int32)
        ones = np.ones(len(state.successors), np.int32)
        (failures,), _ = yield from run_together(
            worker.all_reduce(state.sums.flat_vertex >= 0),
            vertex_tables.combine_into(worker, waiting, state.successors, ones, np.add),
        )
        if failures:
            return None
        del state.distances
        state.counts = np.column_stack([np.zeros(len(waiting)), waiting])
        state.counts[state.source_rows, 0] = 1
        state.rounds = np.full(len(waiting), -1, np.int32)
        state.frontier = state.source_rows
        state.round = 0
        return self.count_paths

    def count_paths(self, worker: Worker, state: SpreadSumsState) -> Phase:
        """Pass the path counts that have become final on to the successors."""
        state.rounds[state.frontier] = state.round
        entries, degrees = row_entries(state.successor_starts, state.frontier)
        messages = np.full((len(entries), 2), -1.0)
        messages[:, 0] = np.repeat(state.counts[state.frontier, 0], degrees)
        successors = state.successors[entries]
        (sent,), rows = yield from run_together(
            worker.all_reduce(len(entries)),
            vertex_tables.combine_into(worker, state.counts, successors, messages, np.add),
        )
        if sent:
            state.frontier = sorted_unique(rows[state.counts[rows, 1] == 0], len(state.rounds))
            state.round += 1
            return self.count_paths
        most_paths = max(state.sums.most_paths, float(state.counts[:, 0].max()))
        state.sums = state.sums._replace(most_paths=most_paths)
        state.shares = np.zeros(len(state.rounds))
        return self.pass_dependencies

    def pass_dependencies(self, worker: Worker, state: SpreadSumsState) -> Phase:
        """Compute the dependencies of one round's vertices from those of their successors."""
        if not state.round:
            del state.counts, state.rounds, state.shares, state.successors, state.successor_starts
            return self.start_batch
        rows = np.flatnonzero(state.rounds == state.round)
        entries, degrees = row_entries(state.successor_starts, rows)
        shares = yield from vertex_tables.lookup(worker, state.shares, state.successors[entries])
        onward = np.bincount(np.repeat(np.arange(len(rows)), degrees), shares, len(rows))
        paths = state.counts[rows, 0]
        state.shares[rows] = 1 / paths + onward
        with np.errstate(invalid="ignore"):  # The caller reports counts that have overflowed.
            np.add.at(state.sums.values, rows % _copy_rows(worker), paths * onward)
        state.round -= 1
        return self.pass_dependencies


def _copy_rows(worker: Worker) -> int:
    """Return how many table rows each copy of the graph takes on every worker."""
    return -(-worker.vertices // worker.count)


def _follow_edges(
    worker: Worker, state: SpreadSumsState, rows: Array
) -> tuple[Array, Array, Array]:
    """Return the neighbours of some rows, the distance to each through its row, and the degrees."""
    graph = state.graph
    assert graph.ghosts is not None
    copies, graph_rows = np.divmod(rows, _copy_rows(worker))
    entries, degrees = row_entries(graph.starts, graph_rows)
    neighbours = np.repeat(copies * (_copy_rows(worker) * worker.count), degrees)
    neighbours += graph.ghosts[graph.entries[entries]]
    offers = np.repeat(state.distances[rows], degrees)
    with np.errstate(over="ignore"):
        offers += graph.lengths[entries] if len(graph.lengths) else 1
    return neighbours, offers, degrees


def _add_to_sums(worker: Worker, state: SpreadSumsState, table: Array) -> None:
    """Add each vertex's values in all copies of the graph to its sum."""
    sums = state.sums.values
    sums += table.reshape(-1, _copy_rows(worker)).sum(axis=0)[: len(sums)]
