"""Search from many sources on a graph that is too large for one worker."""

from dataclasses import dataclass

import numpy as np

from spark_bis.algorithms.paths.rows import ROW_BYTES, Cursor, PathRows, Query
from spark_bis.algorithms.paths.search_graph import SearchGraph
from spark_bis.engine.api import (
    Array,
    Exchanges,
    Next,
    Phase,
    State,
    Step,
    Worker,
    all_gather,
    all_to_all,
    concat,
    factorize,
    group_positions,
    row_entries,
    sort_with_order,
)

_PAIR_BYTES = 96
"""The peak memory for each pair that a worker keeps, sends or receives in a round."""
_VERTEX_BYTES = 32


class SpreadSearchState(State):
    """The caller gives the first three fields, and reads `rows` and `next_row` at the end.

    A *pair* is a source and a vertex that it has reached, written as source * vertices + vertex.
    The owner of the vertex keeps it.
    """

    graph: SearchGraph
    sources: Array
    """The sorted numbers of the sources that this worker owns, and that are still to be done."""
    is_target: Array
    rows: PathRows
    next_row: Cursor | None = None
    """Where the next run has to go on, if this one has run out of memory."""

    finished: list[PathRows]
    bytes_left: int
    batch_start: int
    batch_end: int
    """The current batch has the sources whose numbers are in this range."""
    pairs: Array
    """Sorted. The next three arrays have an entry for each."""
    distances: Array
    hops: Array
    parents: Array
    frontier: Array
    """The indices of the pairs that the last round added or changed."""
    is_tracing: bool
    """Whether the distances are final, and the rounds are finding the paths."""
    round: int
    batch: PathRows
    steps_back: int
    longest_path: int

    def __init__(self, graph: SearchGraph, sources: Array, is_target: Array) -> None:
        self.graph = graph
        self.sources = sources
        self.is_target = is_target


@dataclass(frozen=True)
class SpreadSearch(Step[SpreadSearchState]):
    """A batch of sources advances by one edge in each round, as in the Bellman-Ford algorithm.

    Nobody knows ahead how far the sources reach. So before each round we count what it would bring
    to each worker, and put off the batch's last sources until that fits in memory.

    Paths take a second search, breadth first along the edges that lie on shortest paths. It gives
    each pair a parent, and the paths are then read backwards.
    """

    query: Query

    def start(self, worker: Worker, state: SpreadSearchState) -> Next:
        """Try all sources in the first batch."""
        state.bytes_left = state.graph.spare_memory(worker, _VERTEX_BYTES) // 2
        state.finished = []
        state.batch_start = 0
        state.batch_end = worker.vertices
        return self.start_batch

    def start_batch(self, worker: Worker, state: SpreadSearchState) -> Phase:
        """Take a range of sources that is twice as wide as the last one that fitted."""
        own_first = int(state.sources.min(initial=worker.vertices))
        first = min((yield from all_gather(worker.count, own_first)))
        if first == worker.vertices:
            return self.finish
        state.batch_end = first + 2 * (state.batch_end - state.batch_start)
        state.batch_start = first
        sources = state.sources[state.sources < state.batch_end].astype(np.int64)
        state.pairs = sources * worker.vertices + sources
        state.distances = np.zeros(len(sources))
        state.hops = state.parents = state.sources[:0]
        state.frontier = np.arange(len(sources))
        state.is_tracing = False
        state.round = 0
        return self.check_memory

    def check_memory(self, worker: Worker, state: SpreadSearchState) -> Phase:
        """Shrink the batch if the next round would not fit, and end it if nothing is left to do."""
        graph = state.graph
        assert graph.ghosts is not None
        if not len(graph.lengths):
            can_go_on = state.distances[state.frontier] + 1 <= self.query.max_distance
            state.frontier = state.frontier[can_go_on]
        rows = state.pairs[state.frontier] % worker.vertices // worker.count
        offers = int((graph.starts[rows + 1] - graph.starts[rows]).sum())
        room = graph.spare_memory(worker, _VERTEX_BYTES) // 2 // _PAIR_BYTES + 1
        arrivals = np.zeros(worker.count, np.int64)
        if offers <= room:
            receivers = graph.ghosts[graph.entries[row_entries(graph.starts, rows)[0]]]
            arrivals += np.bincount(receivers % worker.count, minlength=worker.count)
        last_source = int(state.pairs[-1]) // worker.vertices if len(state.pairs) else -1
        reports = yield from all_gather(
            worker.count, [offers, arrivals, len(state.pairs), room, last_source]
        )

        sent, arrived, kept, rooms, last_sources = map(np.array, zip(*reports, strict=True))
        load = float(((np.maximum(sent, arrived.sum(axis=0)) + kept) / rooms).max())
        width = int(last_sources.max()) - state.batch_start
        if not sent.any():
            return self.end_search
        if load > 1 and width:
            _shrink_batch(worker, state, state.batch_start + 1 + int(width / max(load, 2)))
            return self.check_memory
        state.round += 1
        worker.report_progress(f"round {state.round}: following {int(sent.sum()):,} edges")
        return self.find_parents if state.is_tracing else self.lower_distances

    def lower_distances(self, worker: Worker, state: SpreadSearchState) -> Phase:
        """Run a round of the first search."""
        pairs, offers = yield from self._send_offers(worker, state)
        pairs, order = sort_with_order(pairs)
        firsts = np.flatnonzero(np.diff(pairs, prepend=-1))
        pairs, offers = pairs[firsts], np.minimum.reduceat(offers[order], firsts)
        del order, firsts

        indices = np.searchsorted(state.pairs, pairs)
        is_known = indices < len(state.pairs)
        is_known[is_known] = state.pairs[indices[is_known]] == pairs[is_known]
        is_new = ~is_known
        is_shorter = is_new.copy()
        is_shorter[is_known] = offers[is_known] < state.distances[indices[is_known]]
        state.pairs = np.insert(state.pairs, indices[is_new], pairs[is_new])
        state.distances = np.insert(state.distances, indices[is_new], offers[is_new])
        indices += np.cumsum(is_new) - is_new  # Each has moved by the insertions before it.
        state.frontier = indices[is_shorter]
        state.distances[state.frontier] = offers[is_shorter]
        return self.check_memory

    def end_search(self, worker: Worker, state: SpreadSearchState) -> Next:
        """Start the second search if paths are wanted, or else go on to the result."""
        if state.is_tracing or not self.query.with_paths:
            return self.select_rows
        sources, vertices = np.divmod(state.pairs, worker.vertices)
        state.frontier = np.flatnonzero(sources == vertices)
        state.hops = np.full(len(sources), -1, np.int32)
        state.hops[state.frontier] = 0
        state.parents = np.full(len(sources), worker.vertices, state.sources.dtype)
        state.is_tracing = True
        state.round = 0
        return self.check_memory

    def find_parents(self, worker: Worker, state: SpreadSearchState) -> Phase:
        """Run a round of the second search. The smallest of several possible parents wins."""
        pairs, offers, parents = yield from self._send_offers(worker, state)
        indices = np.searchsorted(state.pairs, pairs)
        is_parent = (offers == state.distances[indices]) & (state.hops[indices] < 0)
        np.minimum.at(state.parents, indices[is_parent], parents[is_parent])
        state.frontier = np.unique(indices[is_parent])
        state.hops[state.frontier] = state.round
        return self.check_memory

    def select_rows(self, worker: Worker, state: SpreadSearchState) -> Phase:
        """Turn the batch's pairs into rows, as far as they fit in memory on all workers."""
        query, vertices = self.query, worker.vertices
        is_wanted = state.pairs >= query.first_row.source * vertices + query.first_row.target
        if query.has_targets:
            is_wanted &= state.is_target[state.pairs % vertices // worker.count]
        indices = np.flatnonzero(is_wanted)
        lengths = state.hops[indices] + 1 if query.with_paths else np.zeros(len(indices), np.int32)
        costs = np.cumsum(ROW_BYTES + query.step_bytes * lengths.astype(np.int64))
        fitting = max(int(np.searchsorted(costs, state.bytes_left, "right")), 1)
        own_cut = int(state.pairs[indices[fitting]]) if fitting < len(indices) else vertices**2
        reports = yield from all_gather(
            worker.count, [own_cut, int(lengths[:fitting].max(initial=0))]
        )

        cut = min(cut for cut, _ in reports)
        if cut < vertices**2:
            state.next_row = Cursor(*divmod(cut, vertices))
        count = int(np.searchsorted(state.pairs[indices], cut))
        state.bytes_left -= int(costs[count - 1]) if count else 0
        indices = indices[:count]
        number_type = state.sources.dtype
        sources, reached = (
            x.astype(number_type) for x in np.divmod(state.pairs[indices], vertices)
        )
        lengths = lengths[: count if query.with_paths else 0]
        steps = np.empty(lengths.sum(dtype=np.int64), number_type)
        state.batch = PathRows(reached, sources, state.distances[indices], lengths, steps)
        if not query.with_paths:
            return self.end_batch
        steps[np.cumsum(lengths, dtype=np.int64) - 1] = reached
        state.longest_path = max(longest for _, longest in reports)
        state.steps_back = 1
        return self.step_back

    def step_back(self, worker: Worker, state: SpreadSearchState) -> Phase:
        """Add one more vertex to the front of each path that is not complete."""
        if state.steps_back >= state.longest_path:
            return self.end_batch
        _, sources, _, lengths, steps = state.batch
        rows = np.flatnonzero(lengths > state.steps_back)
        fronts = np.cumsum(lengths, dtype=np.int64)[rows] - state.steps_back
        pairs, pair_of_row = factorize(
            sources[rows].astype(np.int64) * worker.vertices + steps[fronts]
        )
        by_owner = dict(group_positions(pairs % worker.vertices % worker.count))
        requests = yield {owner: pairs[group] for owner, group in by_owner.items()}
        replies = yield {
            sender: state.parents[np.searchsorted(state.pairs, asked)]
            for sender, asked in requests.items()
        }
        parents = np.empty(len(pairs), steps.dtype)
        for owner, group in by_owner.items():
            parents[group] = replies[owner]
        steps[fronts - 1] = parents[pair_of_row]
        state.steps_back += 1
        return self.step_back

    def end_batch(self, worker: Worker, state: SpreadSearchState) -> Next:
        """Keep the batch's rows, and drop its sources."""
        state.finished.append(state.batch)
        state.sources = state.sources[state.sources >= state.batch_end]
        del state.batch, state.pairs, state.distances, state.hops, state.parents
        return self.finish if state.next_row else self.start_batch

    def finish(self, worker: Worker, state: SpreadSearchState) -> Next:
        """Put the rows of all batches together."""
        numbers = state.sources[:0]
        no_rows = PathRows(numbers, numbers, np.empty(0), np.empty(0, np.int32), numbers)
        state.rows = PathRows(*map(concat, zip(no_rows, *state.finished, strict=True)))
        del state.finished, state.graph
        return None

    def _send_offers(self, worker: Worker, state: SpreadSearchState) -> Exchanges[list[Array]]:
        """Follow the frontier's edges. Return the pairs and distances that this worker is offered.

        In the second search, a third column has the vertex that each offer comes from.
        """
        graph = state.graph
        assert graph.ghosts is not None
        frontier_pairs = state.pairs[state.frontier]
        vertices = frontier_pairs % worker.vertices
        entries, degrees = row_entries(graph.starts, vertices // worker.count)
        offers = np.repeat(state.distances[state.frontier], degrees)
        with np.errstate(over="ignore"):
            offers += graph.lengths[entries] if len(graph.lengths) else 1
        neighbours = graph.ghosts[graph.entries[entries]]
        del entries
        columns = [np.repeat(frontier_pairs - vertices, degrees) + neighbours, offers]
        if state.is_tracing:
            columns.append(np.repeat(vertices.astype(neighbours.dtype), degrees))
        is_near = offers <= self.query.max_distance
        if not is_near.all():
            neighbours, *columns = (column[is_near] for column in (neighbours, *columns))
        return all_to_all(worker.count, neighbours % worker.count, *columns)


def _shrink_batch(worker: Worker, state: SpreadSearchState, batch_end: int) -> None:
    """Forget what the sources from `batch_end` on have reached."""
    state.batch_end = batch_end
    count = np.searchsorted(state.pairs, batch_end * worker.vertices)
    state.pairs = state.pairs[:count].copy()
    state.distances = state.distances[:count].copy()
    state.hops = state.hops[:count].copy()
    state.parents = state.parents[:count].copy()
    state.frontier = state.frontier[state.frontier < count]
