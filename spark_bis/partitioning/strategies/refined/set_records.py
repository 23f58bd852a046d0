"""How a worker stores each vertex's set of parts, compactly enough for the processor's cache.

All sets lie in one array of 16-bit *words*. Each local vertex has a *vertex record*, which is a
header word and then room for `max_rank` *entries*. An entry is a word for one part of the set. Its
*count* is the number of neighbours whose edges to the vertex lie in that part. The entries end at
the first zero, or at the end of the record.

    header   bit 8: the vertex is heavy      bits 0 to 7: the turn of this sweep in which it moves
    entry    bits 5 to 15: a part            bits 0 to 4: the count

A heavy vertex can be in all k parts, so its entries are in a separate *heavy record* of k words. In
its vertex record, the two words after the header hold the index of that heavy record. The heavy
records follow the vertex records, and every worker has those of all heavy vertices.
"""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array, serializable
from spark_bis.plans.vertex_sets import PART_BITS

COUNT_BITS = 5
MAX_COUNT = (1 << COUNT_BITS) - 1
"""The largest count that an entry can hold, and the bit mask of the count. A count that reaches it
may be too low, so it is frozen until the set is rebuilt from the vertex's edges."""
TURN_MASK = 0xFF
HEAVY_FLAG = 0x100
_CHUNK = 1 << 18
"""How many records are converted at once, which bounds the memory for temporary arrays."""


@serializable
class EdgeMoves(NamedTuple):
    """Edges and their new parts. Both ends are local indices, and this worker owns `vertices`."""

    vertices: Array
    neighbours: Array
    parts: Array

    def select(self, rows: Array) -> "EdgeMoves":
        """Return some of the moves, which are given by their indices or by a mask."""
        return EdgeMoves(self.vertices[rows], self.neighbours[rows], self.parts[rows])


@serializable
class SetRecords(NamedTuple):
    """The sets of parts of one worker's vertices. Compiled loops can use only the fields."""

    words: Array
    width: int
    """The length of a vertex record: a header word, and `max_rank` entries."""
    heavy_start: int
    """The index of the first word of the heavy vertices' sets, which take k words each."""
    k: int
    heavy_numbers: Array
    """The sorted indices of the heavy vertices in the whole graph, in the order of their sets."""

    @classmethod
    def empty(cls, numbers: Array, heavy_numbers: Array, max_rank: int, k: int) -> "SetRecords":
        """Return an empty set for each local vertex. `numbers` are their indices in the graph."""
        width = max_rank + 1
        heavy_start = len(numbers) * width
        words = np.zeros(heavy_start + len(heavy_numbers) * k, np.uint16)
        records = cls(words, width, heavy_start, k, heavy_numbers)
        heavy_rows, positions = records.find_heavy(numbers)
        records.vertex_records[positions, 0] = HEAVY_FLAG
        records.vertex_records[positions, 1] = heavy_rows & 0xFFFF
        records.vertex_records[positions, 2] = heavy_rows >> 16
        return records

    @property
    def vertex_records(self) -> Array:
        """A view of `words` with a row for each local vertex: its header, and then its entries."""
        return self.words[: self.heavy_start].reshape(-1, self.width)

    @property
    def heavy_records(self) -> Array:
        """A view of `words` with a row of k entries for each heavy vertex of the whole graph."""
        return self.words[self.heavy_start :].reshape(-1, self.k)

    def clear(self) -> None:
        """Empty all sets."""
        is_light = (self.vertex_records[:, 0] & HEAVY_FLAG) == 0
        self.vertex_records[is_light, 1:] = 0
        self.heavy_records[:] = 0

    def find_heavy(self, numbers: Array) -> tuple[Array, Array]:
        """Return the row in `heavy_records` and the local index of each heavy vertex held here.

        `numbers` has each local vertex's index in the whole graph.
        """
        positions = np.searchsorted(numbers, self.heavy_numbers)
        rows = np.flatnonzero(positions < len(numbers))
        rows = rows[numbers[positions[rows]] == self.heavy_numbers[rows]]
        return rows, positions[rows]

    def to_plan_entries(self, positions: Array, biases: Array) -> tuple[Array, Array, Array]:
        """Convert the sets at `positions` to the format of `plans.vertex_sets`.

        In that format, an entry holds a part and the part's bias, which steers the edges that could
        go to several parts (see `biases`). Returns the positions reordered with the heavy vertices
        last, the size of each set, and the entries of all sets in order.
        """
        is_heavy = (self.vertex_records[positions, 0] & HEAVY_FLAG) > 0
        light = positions[~is_heavy]
        heavy = positions[is_heavy]
        entry_of_part = (biases.astype(np.int32) << PART_BITS) | np.arange(self.k, dtype=np.int32)
        sizes = []
        entries = []

        def convert(words: Array) -> None:
            sizes.append(np.count_nonzero(words, axis=1).astype(np.int16))
            entries.append(entry_of_part[words[words > 0] >> COUNT_BITS])

        for first in range(0, len(light), _CHUNK):
            convert(self.vertex_records[light[first : first + _CHUNK], 1:])
        low, high = self.vertex_records[heavy, 1:3].astype(np.int64).T
        convert(self.heavy_records[low + (high << 16)])
        return np.r_[light, heavy], np.concatenate(sizes), np.concatenate(entries)
