"""A graph cut into blocks of vertices, each with all the edges of its own vertices."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from spark_bis.plans.arithmetic import ARRAYS
from spark_bis.plans.rule import End, Rule
from spark_bis.systems.system import Ints

Array = NDArray[Any]
_T = TypeVar("_T")
_R = TypeVar("_R")


class Block(NamedTuple):
    """The light vertices numbered from `first` on, and their light neighbours."""

    first: int
    starts: Ints
    neighbours: Array
    copies: Array
    """How many edges join the vertex to each neighbour."""
    own: Ints
    """A vertex's loops and edges to heavy vertices: these go to its anchor."""


class KeyedBlock(NamedTuple):
    """A block whose neighbours are still keys, because the vertices are not numbered yet."""

    keys: Ints
    volumes: Ints
    heavy_loads: Ints
    """The ends of edges between heavy vertices, by part."""
    block: Block


class Blocks(Protocol):
    """Runs a function on every block, wherever the blocks are."""

    def each(self, task: Callable[[Block, Any], _T], shared: Any) -> list[_T]:
        """Return the results, in the order of the blocks."""

    def gather(
        self, task: Callable[[Block, Any], _T], then: Callable[[list[_T], Any], _R], shared: Any
    ) -> _R:
        """Hand the results to one more task, and return only what that one gives."""


def keyed_block(keys: Ints, others: Ints, rule: Rule) -> KeyedBlock:
    """Build a block from edge ends, given in any order as the end's key and the other end's."""
    heavy, to_heavy = rule.is_heavy(ARRAYS, keys), rule.is_heavy(ARRAYS, others)
    parts = rule.place(ARRAYS, End(keys[heavy & to_heavy]), End(others[heavy & to_heavy]))
    keys, others, to_heavy = keys[~heavy], others[~heavy], to_heavy[~heavy]
    vertices, rows, volumes = np.unique(keys, return_inverse=True, return_counts=True)
    loop, n = keys == others, len(vertices)
    hubs = np.bincount(rows[to_heavy], minlength=n)
    own = hubs + np.bincount(rows[loop], minlength=n) // 2
    starts = np.searchsorted(np.sort(rows[~loop & ~to_heavy]), np.arange(n + 1))
    neighbours = others[~loop & ~to_heavy][np.argsort(rows[~loop & ~to_heavy])]
    block = Block(0, starts, neighbours, np.empty(0), own)
    # An edge to a hub counts twice here, because its other end is in no block.
    return KeyedBlock(vertices, volumes + hubs, np.bincount(parts, minlength=rule.system.k), block)


def numbered_block(keyed: KeyedBlock, keys: Ints) -> Block:
    """Number a block's vertices by their place among all keys, and merge duplicate edges."""
    block, n = keyed.block, len(keyed.keys)
    distinct, inverse = np.unique(block.neighbours, return_inverse=True)
    rows = np.repeat(np.arange(n), np.diff(block.starts))
    edges = merged(rows, np.searchsorted(keys, distinct)[inverse], np.ones(len(rows)), n)
    return Block(int(np.searchsorted(keys, keyed.keys[0])) if n else 0, *edges, block.own)


def merged(rows: Array, columns: Array, weights: Array, n: int) -> tuple[Ints, Array, Array]:
    """Return starts, neighbours and weights of n rows, sorted, with equal entries added up."""
    pairs, inverse = np.unique(rows.astype(np.int64) << 31 | columns, return_inverse=True)
    sums = np.minimum(np.bincount(inverse, weights, len(pairs)), 2**31 - 1).astype(np.int32)
    starts = np.searchsorted(pairs >> 31, np.arange(n + 1)).astype(np.int64)
    return starts, (pairs & (2**31 - 1)).astype(np.int32), sums
