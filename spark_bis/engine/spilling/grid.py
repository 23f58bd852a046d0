"""A worker's graph that does not fit in memory, and how it is built in a few passes.

The sorted ids are cut into ranges, called *slices*. As in GridGraph, the edges lie in a grid with a
*cell* for each pair of slices. An end is stored as its index among the worker's ids in its slice.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from spark_bis.engine.local.arrays import (
    Array,
    Ids,
    concat,
    empty_ids,
    find_ranges,
    ids_from_arrow,
    invert_permutation,
    narrow_integers,
    pc,
    sort_ids,
    sort_with_order,
)
from spark_bis.engine.local.graph import (
    SOURCE,
    TARGET,
    EdgeBatch,
    LocalGraph,
    Vertices,
    build_local_graph,
    checksum_rows,
    fingerprint_arrays,
)
from spark_bis.engine.local.hash_table import IntegerNumbering
from spark_bis.engine.local.memory_rates import MemoryRates
from spark_bis.engine.local.serialization import Stored, serializable
from spark_bis.engine.spilling.batches import Batch, Buckets, drain
from spark_bis.engine.spilling.slicing import IdSample, Slicing, Survey
from spark_bis.engine.spilling.store import Store

_Cells = dict[tuple[int, int], list[Stored]]
"""Stored edges by the id range of their sources and the id range of their targets."""


@serializable
class Grid(NamedTuple):
    """A graph that can spill: its vertices by range of ids (slice), and edges by pair of slices."""

    bounds: Ids
    """The first id of every slice but the first."""
    sizes: list[int]
    """The number of this worker's vertices in each slice."""
    vertices: list[Stored]
    """The `Vertices` of each slice."""
    cells: Array
    """For each block, the slice of its sources and that of its targets."""
    blocks: list[Stored]
    """Batches of edges: each end's index in its slice, and then the edges' values. Each batch is
    sorted by source, so that a pass reads or writes one of the two ends in order."""
    edges: int
    copies: int
    """The sum, over the worker's parts, of the number of vertices in the part."""
    fingerprint: int

    @property
    def size(self) -> int:
        """The number of this worker's vertices."""
        return sum(self.sizes)


class GraphBuilder:
    """Collects a worker's edges, and builds a `LocalGraph` in memory or a `Grid` that spills."""

    def __init__(
        self,
        store: Store,
        integer_ids: bool,
        value_types: Sequence[Any],
        rates: MemoryRates,
        most_bytes: int = sys.maxsize,
    ) -> None:
        self._most_bytes = most_bytes
        self._store = store
        self._integer_ids = integer_ids
        self._value_types = value_types
        self._rates = rates
        self._sample = IdSample(integer_ids, store.batch_bytes)
        self._edges: list[Stored] = []
        self._extra_ids: list[Stored] = []
        self._edge_count = 0
        self._id_bytes = 0
        self._parts: set[int] = set()

    def add_edges(self, batch: EdgeBatch) -> None:
        """Store a batch of edges, unless the graph already needs more than `most_bytes`.

        The batch is counted either way, so `need` still gives the size of the whole graph.
        """
        is_hopeless = self.need(with_vertices=False) > self._most_bytes
        self._edge_count += len(batch.sources)
        self._measure_ids(batch.sources)
        self._measure_ids(batch.targets)
        if is_hopeless:
            return
        columns = [batch.sources, batch.targets, *batch.values]
        if batch.parts is not None:
            self._parts.update(np.flatnonzero(np.bincount(batch.parts)).tolist())
            columns.append(batch.parts)
        if self.need(with_vertices=False) > self._store.memory:
            self._store.make_room_for_slices()
        self._edges.append(self._store.put(columns))

    def add_ids(self, ids: Ids) -> None:
        """Store ids that are vertices even if they have no edge."""
        self._measure_ids(ids)
        self._extra_ids.append(self._store.put([ids]))

    def _measure_ids(self, ids: Ids) -> None:
        self._sample.add(ids)
        self._id_bytes += 0 if self._integer_ids else ids.nbytes

    def need(self, with_vertices: bool = True) -> int:
        """Estimate the peak bytes of a task that holds all edges added so far in memory."""
        vertices = self._sample.estimate_count() if with_vertices else 0
        return self._rates.need(self._edge_count, vertices, self._id_bytes, len(self._value_types))

    def survey(self, memory: int) -> Survey:
        """Report whether the graph fits `memory`, and at which ids it could be cut into ranges."""
        marks = self._sample.find_marks(self._rates.vertex, self._store.memory // 2)
        return Survey(self.need() <= memory, marks)

    def build(self, slicing: Slicing) -> LocalGraph | Grid:
        """Return the graph. The builder cannot be used again."""
        if not slicing.fits:
            self._store.make_room_for_slices()
            return self._build_grid(slicing.bounds)
        batches = []
        while self._edges:
            sources, targets, *values = self._edges.pop().load()
            parts = values.pop() if self._parts else None
            batches.append(EdgeBatch(sources, targets, values, parts))
        extra_ids = [empty_ids(self._integer_ids), *(x.load()[0] for x in self._extra_ids)]
        return build_local_graph(batches, extra_ids, self._value_types)

    def _build_grid(self, bounds: Ids) -> Grid:
        store = self._store
        slices = range(len(bounds) + 1)
        start_numbering = IntegerNumbering if self._integer_ids else _BinaryNumbering
        by_source = self._sort_by_slice(self._edges, bounds)
        extra_ids = self._sort_by_slice(self._extra_ids, bounds)

        # Number the sources of each slice as they come, and sort its edges into their cells.
        cells: _Cells = defaultdict(list)
        known_sources = []
        for row in slices:
            numbering = start_numbering(empty_ids(self._integer_ids))
            by_target = Buckets(store)
            for sources, *others in by_source.drain(row):
                by_target.add(find_ranges(bounds, others[0]), [numbering.add(sources), *others])
            cells.update({(row, column): x for column, x in by_target.pieces.items()})
            known_sources.append(store.put(numbering.ids))
            del numbering

        # Number the targets and the extra ids too. Only then can the slice's ids be sorted.
        vertices, positions, sizes = [], [], []
        for column in slices:
            numbering = start_numbering(known_sources.pop(0).load())
            roles = self._number_targets(numbering, [cells[row, column] for row in slices])
            for (ids,) in extra_ids.drain(column):
                numbering.add(ids)
            ids = numbering.ids
            del numbering
            order = sort_ids(ids)
            roles = np.pad(roles, (0, len(order) - len(roles)))
            vertices.append(store.put(Vertices(narrow_integers(ids.take(order)), roles[order])))
            positions.append(store.put(invert_permutation(order)))
            sizes.append(len(order))
        del ids, roles, order

        blocks = list(self._make_blocks(cells, positions))
        copies = self._count_copies(blocks, vertices)
        checksums = [checksum for *_, checksum in blocks]
        checksums += [fingerprint_arrays(*piece.load()) for piece in vertices]
        return Grid(
            bounds,
            sizes,
            vertices,
            np.array([block[:2] for block in blocks], np.int32).reshape(-1, 2),
            [block.edges for block in blocks],
            self._edge_count,
            copies,
            sum(checksums) % 2**64,
        )

    def _sort_by_slice(self, pieces: list[Stored], bounds: Ids) -> Buckets:
        buckets = Buckets(self._store)
        for batch in drain(pieces, self._store.batch_bytes):
            buckets.add(find_ranges(bounds, batch[0]), batch)
        return buckets

    def _number_targets(self, numbering: Any, cells: list[list[Stored]]) -> Array:
        """Replace the targets' ids by numbers. Return each number's SOURCE and TARGET flags."""
        roles = np.full(len(numbering.ids), SOURCE, np.uint8)
        for pending in _gather_batches(cells, self._store.batch_bytes):
            numbers = numbering.add(concat([batch[1] for _, batch in pending]))
            roles = np.pad(roles, (0, max(int(numbers.max()) + 1 - len(roles), 0)))
            roles[numbers] |= TARGET
            for cell, (sources, _, *others) in pending:
                targets, numbers = numbers[: len(sources)], numbers[len(sources) :]
                # Copies free the ids, with which these columns may share their memory.
                cell.append(self._store.put([x.copy() for x in (sources, targets, *others)]))
        return roles

    def _make_blocks(self, cells: _Cells, positions: list[Stored]) -> Iterator["_Block"]:
        """Replace both ends' numbers by their indices among the sorted ids, and sort by source."""
        for row, piece in enumerate(positions):
            of_source = piece.load()
            for column in (x for x in range(len(positions)) if cells[row, x]):
                of_target = positions[column].load()
                for sources, targets, *values in drain(
                    cells[row, column], self._store.batch_bytes // 2 + 1
                ):
                    keys = of_source.take(sources).astype(np.int64) << 32 | of_target.take(targets)
                    if values:
                        order = sort_with_order(keys >> 32)[1]
                        keys, values = keys[order], [x[order] for x in values]
                    else:
                        keys.sort()
                    parts = self._store.put(values.pop()) if self._parts else None
                    checksum = checksum_rows(keys, values) * (2 * (row << 16 | column) + 1)
                    ends = (keys >> 32).astype(np.int32), keys.astype(np.int32)
                    edges = self._store.put([*ends, *values])
                    yield _Block(row, column, edges, parts, checksum)

    def _count_copies(self, blocks: list["_Block"], vertices: list[Stored]) -> int:
        """Count the distinct pairs of a vertex and a part, 32 parts at a time."""
        parts = np.array(sorted(self._parts))
        total = 0
        for index, piece in enumerate(vertices):
            roles = piece.load().roles
            if len(parts) <= 1:
                total += int(np.count_nonzero(roles))
                continue
            for first in range(0, len(parts), 32):
                has_copy = np.zeros((32, len(roles)), bool)
                for block, end in ((x, end) for x in blocks for end in (0, 1) if x[end] == index):
                    assert block.parts
                    rows = np.asarray(np.searchsorted(parts, block.parts.load())) - first
                    is_counted = (rows >= 0) & (rows < 32)
                    has_copy[rows[is_counted], block.edges.load()[end][is_counted]] = True
                total += int(np.count_nonzero(has_copy))
        return total


class _Block(NamedTuple):
    source_slice: int
    target_slice: int
    edges: Stored
    parts: Stored | None
    checksum: int


class _BinaryNumbering:
    """Numbers string or binary ids from 0, in the order in which they first appear."""

    def __init__(self, ids: Ids) -> None:
        self.ids = ids

    def add(self, ids: Ids) -> Array:
        """Return the number of each id."""
        known = len(self.ids)
        encoded = pc.dictionary_encode(concat([self.ids, ids]))
        self.ids = ids_from_arrow(encoded.dictionary)
        return np.asarray(encoded.indices.to_numpy()[known:])


def _gather_batches(
    cells: list[list[Stored]], batch_bytes: int
) -> Iterator[list[tuple[list[Stored], Batch]]]:
    """Take the stored edges out of the cells, and yield them in groups of about `batch_bytes`.

    Each batch comes with its emptied cell, so that the caller can put the new rows back.
    """
    pending = []
    size = 0
    for cell in cells:
        pieces, cell[:] = cell[:], []
        for batch in drain(pieces, batch_bytes):
            pending.append((cell, batch))
            size += sum(column.nbytes for column in batch)
            if size >= batch_bytes:
                yield pending
                pending, size = [], 0
    if pending:
        yield pending
