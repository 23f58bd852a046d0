"""What an algorithm sees of the edges: one batch at a time, whose messages a `Reducer` combines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from spark_bis.engine.api.values import VertexBatch
from spark_bis.engine.local.arrays import Array, offsets_from_sizes, sort_with_order
from spark_bis.engine.local.graph import Direction, LocalGraph, sparse
from spark_bis.engine.local.serialization import Stored

_T = TypeVar("_T")
_EDGES_AT_ONCE = 1 << 18


class Edges:
    """A batch of edges between two batches of vertices. It is read only if it is used."""

    def __init__(
        self,
        block: Stored | LocalGraph,
        sending: VertexBatch,
        receiving: VertexBatch,
        is_reversed: bool,
        direction: Direction,
        cache: dict[Hashable, Any],
    ) -> None:
        self.sending = sending
        """The vertices among which the edges' senders are."""
        self.receiving = receiving
        self.is_reversed = is_reversed
        """Whether the senders are the edges' targets."""
        self.whole_graph = block if isinstance(block, LocalGraph) else None
        """The worker's graph, if it is in memory. This batch then has all its edges."""
        self._block: Any = block
        self._repeats_loops = is_reversed and direction == "both" and sending is receiving
        self._cache = cache if self.whole_graph else {}

    @cached_property
    def senders(self) -> Array:
        """The row of each edge's sender in `sending`."""
        return self._read_end(self.is_reversed)

    @cached_property
    def receivers(self) -> Array:
        """The row of each edge's receiver in `receiving`."""
        return self._read_end(not self.is_reversed)

    @property
    def values(self) -> Sequence[Array]:
        """The edges' columns of numbers. The weights come first, if there are any."""
        return self.whole_graph.values if self.whole_graph else self._columns[2:]

    @property
    def repeated_loops(self) -> Array:
        """The indices of the loops, if this pass has already followed them the other way."""
        if not self._repeats_loops:
            return np.empty(0, np.int64)
        return self.cached("loops", lambda: np.flatnonzero(self.senders == self.receivers))

    def __len__(self) -> int:
        return self.whole_graph.edges if self.whole_graph else len(self._columns[0])

    def count_by_receiver(self) -> Array:
        """Return how many of these edges lead to each vertex of `receiving`."""
        if self.whole_graph and self.is_reversed:
            return np.diff(self.whole_graph.starts)
        return np.bincount(self.receivers, minlength=self.receiving.size)

    def split_by_receiver(self, group_size: int) -> Iterator[tuple[int, Array, Array, list[Array]]]:
        """Yield the edges to each group of consecutive receivers, a bounded number at a time.

        Each item has the group's first row, each edge's receiver counted from there, each edge's
        sender, and the edges' values.
        """
        starts, senders, values = self.cached(("sorted", self.is_reversed), self._sort_by_receiver)
        for first in range(0, self.receiving.size, group_size):
            offsets = starts[first : first + group_size + 1]
            for start in range(offsets[0], offsets[-1], _EDGES_AT_ONCE):
                end = min(start + _EDGES_AT_ONCE, offsets[-1])
                counts = np.diff(np.clip(offsets, start, end))
                receivers = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
                yield first, receivers, senders[start:end], [x[start:end] for x in values]

    def matrix(self, factors: Array) -> Any:
        """Return a sparse matrix of the edges' factors, with a row for each receiver."""
        if self.whole_graph:
            matrix = self.whole_graph.matrix(factors)
            return matrix if self.is_reversed else matrix.T
        shape = self.receiving.size, self.sending.size
        return sparse.coo_matrix((factors, (self.receivers, self.senders)), shape)

    def cached(self, key: Hashable, compute: Callable[[], _T]) -> _T:
        """Return a value that is the same in every round. It is kept if the graph is in memory."""
        if key not in self._cache:
            self._cache[key] = compute()
        value: _T = self._cache[key]
        return value

    @cached_property
    def _columns(self) -> Sequence[Array]:
        return list(self._block.load())

    def _sort_by_receiver(self) -> tuple[Array, Array, Sequence[Array]]:
        """Return where the edges to each receiver start, and their senders and values."""
        starts = offsets_from_sizes(self.count_by_receiver())
        if self.is_reversed:  # The edges are stored in the order of their sources.
            return starts, self.senders, self.values
        if not self.values:
            pairs = np.sort(self.receivers.astype(np.int64) << 32 | self.senders)
            return starts, pairs.astype(np.int32), ()
        order = sort_with_order(self.receivers)[1]
        return starts, self.senders[order], [column[order] for column in self.values]

    def _read_end(self, is_target: bool) -> Array:
        if self.whole_graph:
            return self.whole_graph.targets if is_target else self.whole_graph.sources
        return self._columns[is_target]


class Reducer(ABC):
    """Combines what the edges bring to each vertex. The order of the edges must not matter.

    Each worker builds a partial result from its own edges, and the engine merges those. Only
    `start` and `add` are required if a partial result is an array.
    """

    combine: ClassVar[np.ufunc] = np.add

    @abstractmethod
    def start(self, receiving: VertexBatch) -> Any:
        """Return the partial result of some vertices before any edge has reached them."""

    @abstractmethod
    def add(self, partial: Any, edges: Edges) -> None:
        """Combine the messages of some edges into the partial result of their receivers."""

    def finish(self, partial: Any) -> Any:
        """Return the partial result once all of the worker's edges to those vertices are in it."""
        return partial

    def find_changes(self, partial: Any, receiving: VertexBatch) -> Array | None:
        """Mark the rows that are worth sending to other workers, or return None for all."""
        return None

    def select(self, partial: Any, rows: Array) -> Any:
        """Return a copy of some rows of a partial result."""
        return partial.take(rows, axis=0)

    def merge(self, partial: Any, rows: Array, other: Any) -> None:
        """Combine another worker's partial result into some distinct rows of this one."""
        partial[rows] = self.combine(partial.take(rows, axis=0), other)
