"""Replace the ids in a list of edges by their ranks among all ids, at any size.

Each worker owns a range of the ids, and sorts it one slice at a time. The ids themselves are
compared, so two different ids never get the same number.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from spark_bis.engine.api import (
    Array,
    EdgeBlock,
    Ids,
    ListWorker,
    Next,
    State,
    Step,
    Stored,
    concat,
    drain,
    factorize,
    factorize_sparse,
    find_positions,
    id_lengths,
    narrow_integers,
    pc,
    queries,
)
from spark_bis.engine.api.queries import Letter, Owners, Receipt, Table

_SAMPLES_IN_ALL = 4096
_LEAST_SAMPLES = 256
_SAMPLES_PER_SLICE = 64
_ID_BYTES = 20
"""What an id counts for when slices are cut, besides the bytes of a string."""
_LONGEST_BOUND = 1024


class NumberingState(State):
    """The caller gives this worker's edges, and reads the first six fields at the end."""

    edges: list[Stored]
    """Batches of the sources' numbers, the targets' numbers and the edges' values."""
    edge_count: int
    """The edges on all workers together."""
    owners: Owners
    ids: Table
    worker_bounds: Ids
    """The first id of every worker but worker 0."""
    slice_bounds: Ids
    """The first id of each of this worker's slices but the first."""
    least_length: int
    """A shorter id counts as this long when slices are cut, because its name may be a long id."""
    receipt: Receipt
    slice_sizes: list[int]

    def __init__(self, worker: ListWorker, blocks: Iterable[EdgeBlock]) -> None:
        self.ids = []
        self.edges = []
        self.edge_count = 0
        for ids, ends, values in blocks:
            self.ids.append(worker.store.put([ids]))
            self.edges.append(worker.store.put([ends, values]))
            self.edge_count += len(ids) // 2 if ends is None else len(ends[0])


class Numbering(Step[NumberingState]):
    """Number the vertices from 0 up, in the order of their ids."""

    def start(self, worker: ListWorker, state: NumberingState) -> Next:
        """Show the other workers a sample of the ids."""
        wanted = max(_SAMPLES_IN_ALL // worker.count, _LEAST_SAMPLES)
        step = sum(piece.nbytes for piece in state.ids) / wanted + 1
        is_needed = worker.count > 1 or not isinstance(worker.no_ids, np.ndarray)
        sample = _sample_ids(worker, state.ids if is_needed else [], step)
        sample = sample.take(np.arange(0, len(sample), len(sample) // wanted + 1))
        return self.send(queries.tell_all(worker, [sample, state.edge_count]), self.ask_owners)

    def ask_owners(self, worker: ListWorker, state: NumberingState, inbox: list[Letter]) -> Next:
        """Give each worker an equal share of all samples, and send it the ids in that range."""
        state.edge_count = sum(letter.note[1] for letter in inbox)
        sample = factorize(concat([letter.note[0] for letter in inbox]))[0]
        cuts = np.arange(1, worker.count if len(sample) else 0) * len(sample) // worker.count
        state.worker_bounds = sample.take(cuts)
        state.least_length = int(id_lengths(sample).sum()) // max(2 * len(sample), 1)
        batches = (state.ids.pop(0).load() for _ in range(len(state.ids)))
        letters, state.receipt = queries.ask(worker, state.worker_bounds, batches)
        return self.send(letters, self.sort_own_ids)

    def sort_own_ids(self, worker: ListWorker, state: NumberingState, inbox: list[Letter]) -> Next:
        """Answer each id with its rank among this worker's ids."""
        step = 4 * worker.batch_bytes / _SAMPLES_PER_SLICE
        pieces = (piece for letter in inbox for piece in letter.pieces)
        sample = _sample_ids(worker, pieces, step, state.least_length)
        cuts = np.arange(_SAMPLES_PER_SLICE, len(sample), _SAMPLES_PER_SLICE)
        state.slice_bounds = sample.take(cuts)
        questions = queries.receive(worker, inbox, state.slice_bounds)
        sizes: list[int] = []

        def number_slice(pieces: list[Stored]) -> Iterator[Array]:
            ids, positions = _factorize_pieces(worker, pieces)
            first = narrow_integers(np.array([sum(sizes), sum(sizes) + len(ids)]))[:1]
            state.ids.append(worker.store.put(narrow_integers(ids)))
            sizes.append(len(ids))
            return (x + first for x in positions)

        letters = queries.reply(worker, questions, map(number_slice, questions.slices))
        state.slice_sizes = sizes
        return self.send(queries.with_note(letters, sum(sizes)), self.rename_ends)

    def rename_ends(self, worker: ListWorker, state: NumberingState, inbox: list[Letter]) -> Next:
        """Put the numbers into the edges."""
        state.owners = Owners.of(worker, [letter.note for letter in inbox], state.slice_sizes)
        firsts = state.owners.firsts
        blocks, state.edges = state.edges, []
        for numbers in queries.collect(worker, state.receipt, inbox, firsts[:0], firsts):
            ends, values = blocks.pop(0).load()
            ends = np.split(numbers, 2) if ends is None else [numbers.take(end) for end in ends]
            if len(ends[0]):
                state.edges.append(worker.store.put([*ends, *values]))
        del state.receipt
        return None


def _sample_ids(
    worker: ListWorker, pieces: Iterable[Stored], step: float, least_length: int = 0
) -> Ids:
    """Return sorted, distinct ids, of which one was drawn from every `step` bytes of the pieces."""
    random = np.random.default_rng(0)
    sample = [worker.no_ids]
    for (ids,) in worker.scan(pieces):
        if isinstance(ids, np.ndarray):
            count = len(ids) * _ID_BYTES / step
            sample.append(ids.take(_draw(random, count, len(ids))))
        elif len(ids):
            ends = np.cumsum(_ID_BYTES + np.maximum(id_lengths(ids), least_length))
            rows = np.searchsorted(ends, _draw(random, ends[-1] / step, ends[-1]), side="right")
            sample.append(pc.binary_slice(ids.take(rows), 0, _LONGEST_BOUND))
    return factorize(concat(sample))[0]


def _draw(random: Any, count: float, size: int) -> Array:
    """Return about `count` different integers below `size`, in rising order."""
    return np.unique(random.integers(max(size, 1), size=min(int(count + random.random()), size)))


def _factorize_pieces(worker: ListWorker, pieces: list[Stored]) -> tuple[Ids, Iterable[Array]]:
    """Return the distinct ids in some pieces, and the rows' indices among those."""
    most_bytes = (3 if isinstance(worker.no_ids, np.ndarray) else 6) * worker.batch_bytes
    if sum(piece.nbytes for piece in pieces) <= most_bytes:
        columns: Sequence[Ids] = [x for (x,) in drain(pieces, most_bytes)] or [worker.no_ids]
        ids, positions = factorize_sparse(concat(columns))
        return ids, [positions]
    ids = worker.no_ids  # A slice has this many rows only if some of its ids repeat very often.
    for (batch,) in worker.scan(pieces):
        ids = factorize(concat([ids, batch]))[0]
    return ids, (find_positions(ids, x).astype(np.int32) for (x,) in worker.drain(pieces))
