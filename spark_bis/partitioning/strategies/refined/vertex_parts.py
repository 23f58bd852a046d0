"""Each vertex's own set of parts, and a block's edges as seen through those sets.

Between turns only the sets are kept. An edge's part is worked out again from the sets of its ends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array, merged
from spark_bis.partitioning.strategies.blocks.byte_arrays import narrowed
from spark_bis.partitioning.strategies.blocks.compiled import compiled, inlined, prefetch, unsigned
from spark_bis.partitioning.strategies.blocks.numbering import places_of
from spark_bis.systems.system import Floats, Ints

AT_ONCE = 1 << 15
"""Edges for one step in NumPy, few enough to stay in the cache."""
_AHEAD = 16
"""How many edges before its turn a neighbour's set is asked for."""


class Sets(NamedTuple):
    """Vertex v has the slots from starts[v] to starts[v + 1], one for each part it may have."""

    starts: Array
    parts: Array
    """-1 in a free slot."""
    counts: Array
    """How many neighbours the vertex meets there."""

    def __reduce__(self) -> tuple[Any, ...]:
        return narrowed(self, "parts", "counts")


class Rows(NamedTuple):
    """All the edges of the vertices numbered from `first` on, with duplicates merged."""

    first: int
    starts: Ints
    neighbours: Array
    copies: Array
    mirrors: Array
    """Where the block has the same edge from its other end, or -1."""

    def __reduce__(self) -> tuple[Any, ...]:
        return narrowed(self, "copies", "mirrors")


class KeyedRows(NamedTuple):
    """A block whose neighbours are still keys."""

    keys: Ints
    degrees: Ints
    rows: Array
    others: Ints


def keyed_rows(keys: Ints, others: Ints) -> KeyedRows:
    """Build a block from edge ends, given in any order as the end's key and the other end's."""
    vertices, degrees = np.unique(keys, return_counts=True)
    return KeyedRows(vertices, degrees, places_of(vertices, keys).astype(np.int32), others)


def numbered_rows(block: KeyedRows, keys: Ints) -> Rows:
    """Number a block's vertices by their place among all keys."""
    n, first = len(block.keys), int(np.searchsorted(keys, block.keys[0]))
    starts, neighbours, copies = merged(
        block.rows, places_of(keys, block.others), np.ones_like(block.rows), n
    )
    own = np.repeat(np.arange(first, first + n, dtype=np.int32), np.diff(starts))
    copies[own == neighbours] //= 2  # A loop came as two ends.
    inside = np.flatnonzero((neighbours >= first) & (neighbours < first + n))
    mirrors = np.full(len(neighbours), -1, dtype=np.int32)
    mirrors[inside] = inside[np.argsort(neighbours[inside].astype(np.int64) << 32 | own[inside])]
    return Rows(first, starts, neighbours, copies, mirrors)


def edge_parts(rows: Rows, sets: Sets, affinity: float, prices: Floats) -> Array:
    """Put each edge where it costs least of the parts that both sets hold; either end agrees."""
    parts = np.empty(len(rows.neighbours), dtype=np.int16)
    _edge_parts(rows, sets, affinity, prices, np.full(len(prices) + 1, np.inf), parts)
    return parts


def recount(rows: Rows, parts: Array, sets: Sets) -> None:
    """Count the block's own vertices exactly, and take from them the parts that no edge is in."""
    _recount(rows, parts, sets, np.zeros(2**15, dtype=np.int32))


def owners(rows: Rows) -> Array:
    """Return the block's own vertex at each of its edges."""
    own = np.arange(rows.first, rows.first + len(rows.starts) - 1, dtype=np.int32)
    return np.repeat(own, np.diff(rows.starts))


def ends_of(rows: Rows) -> Array:
    """Return how many edge ends each of the block's edges stands for: a loop has both here."""
    ends: Array = rows.copies * (1 + (owners(rows) == rows.neighbours))
    return ends


def loads_of(rows: Rows, parts: Array, k: int) -> Ints:
    """Return the block's edge ends by part."""
    return np.bincount(parts, ends_of(rows), k).astype(np.int64)


def in_pieces(rows: Rows, place: Callable[[Array, Array], Any]) -> Array:
    """Return the part that a formula gives each edge, from the numbers of its two ends."""
    own, parts = owners(rows), np.empty(len(rows.neighbours), dtype=np.int16)
    for first in range(0, len(own), AT_ONCE):
        some = slice(first, first + AT_ONCE)
        parts[some] = place(own[some], rows.neighbours[some])
    return parts


@inlined
def fetch_set(sets: Sets, v: int) -> None:
    """Start loading a vertex's slots, which may straddle two lines of the cache."""
    first, last = sets.starts[v], sets.starts[v + 1] - 1
    prefetch(sets.parts, first)
    prefetch(sets.parts, last)
    prefetch(sets.counts, first)
    prefetch(sets.counts, last)


@compiled
def _edge_parts(
    rows: Rows, sets: Sets, affinity: float, prices: Floats, own: Floats, parts: Array
) -> None:
    # `own` is infinite for parts that the vertex lacks, and last for a free slot: nothing branches.
    for row in range(len(rows.starts) - 1):
        v = rows.first + row
        for slot in range(sets.starts[v], sets.starts[v + 1]):
            own[sets.parts[slot]] = affinity / (1 + sets.counts[slot])
        own[-1] = np.inf
        for e in range(rows.starts[row], rows.starts[row + 1]):
            prefetch(sets.starts, rows.neighbours[min(e + 2 * _AHEAD, len(parts) - 1)])
            fetch_set(sets, rows.neighbours[min(e + _AHEAD, len(parts) - 1)])
            u, chosen, least = rows.neighbours[e], -1, np.inf
            for slot in range(unsigned(sets.starts[u]), unsigned(sets.starts[u + 1])):
                part = sets.parts[slot]
                cost = (own[part] + affinity / (1 + sets.counts[slot])) + prices[part]
                better = (cost < least) | ((cost == least) & (part < chosen))
                chosen, least = part if better else chosen, min(cost, least)
            parts[e] = chosen
        for slot in range(sets.starts[v], sets.starts[v + 1]):
            own[sets.parts[slot]] = np.inf


@compiled
def _recount(rows: Rows, parts: Array, sets: Sets, counts: Array) -> None:
    for row in range(len(rows.starts) - 1):
        for e in range(rows.starts[row], rows.starts[row + 1]):
            counts[parts[e]] += 1
        for slot in range(sets.starts[rows.first + row], sets.starts[rows.first + row + 1]):
            part = sets.parts[slot]
            if part >= 0:
                sets.counts[slot] = counts[part]
                counts[part] = 0
                if sets.counts[slot] == 0:
                    sets.parts[slot] = -1
