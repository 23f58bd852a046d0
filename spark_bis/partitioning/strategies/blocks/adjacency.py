"""A graph cut into blocks of vertices, each with all the edges of its own vertices."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from spark_bis.partitioning.strategies.blocks.byte_arrays import narrowed
from spark_bis.plans.vertex_labels import MAX_VERTICES
from spark_bis.systems.system import Ints

Array = NDArray[Any]
_T = TypeVar("_T")
_R = TypeVar("_R")
_VERTEX_BITS = MAX_VERTICES.bit_length()
_WEIGHT_BITS = 63 - 2 * _VERTEX_BITS
_WEIGHT_MASK = (1 << _WEIGHT_BITS) - 1


class Block(NamedTuple):
    """The light vertices numbered from `first` on, and their light neighbours."""

    first: int
    starts: Ints
    neighbours: Array
    copies: Array
    """How many edges join the vertex to each neighbour."""
    own: Ints
    """A vertex's loops and edges to heavy vertices: these go to its anchor."""

    def __reduce__(self) -> tuple[Any, ...]:
        return narrowed(self, "copies")


class Blocks(Protocol):
    """Runs a function on every block, wherever the blocks are."""

    def each(self, task: Callable[[Any, Any], _T], shared: Any) -> list[_T]:
        """Return the results, in the order of the blocks."""

    def some(self, numbers: list[int], task: Callable[[Any, Any], _T], shared: Any) -> list[_T]:
        """Return the results of only these blocks, in their order."""

    def gather(
        self, task: Callable[[Any, Any], _T], then: Callable[[list[_T], Any], _R], shared: Any
    ) -> _R:
        """Hand the results to one more task, and return only what that one gives."""


def merged(rows: Array, columns: Array, weights: Array, n: int) -> tuple[Ints, Array, Array]:
    """Return starts, neighbours and weights of n rows, sorted, with equal entries added up."""
    # Sorting values is much faster than sorting places, so small weights ride in the low bits.
    pairs = (rows.astype(np.int64) << _VERTEX_BITS | columns) << _WEIGHT_BITS
    small = np.minimum(weights, _WEIGHT_MASK)
    packed = np.sort(pairs | small)
    firsts = np.flatnonzero(np.diff(packed >> _WEIGHT_BITS, prepend=-1))
    distinct, sums = packed[firsts] >> _WEIGHT_BITS, np.add.reduceat(packed & _WEIGHT_MASK, firsts)
    large = weights > small
    places = np.searchsorted(distinct, pairs[large] >> _WEIGHT_BITS)
    np.add.at(sums, places, weights[large] - _WEIGHT_MASK)
    return (
        np.r_[0, np.cumsum(np.bincount(distinct >> _VERTEX_BITS, minlength=n))].astype(np.int64),
        (distinct & ((1 << _VERTEX_BITS) - 1)).astype(np.int32),
        np.minimum(sums, 2**31 - 1).astype(np.int32),
    )
