"""One worker's edges, as a sparse matrix over its own copies of the vertices."""

import zlib
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from spark_bis.engine.local.arrays import (
    Array,
    Ids,
    binary_arrays,
    factorize,
    factorize_chunks,
    hash64,
    narrow_integers,
)
from spark_bis.engine.local.serialization import bytes_of, serializable
from spark_bis.optional_imports import lazily

sparse = lazily("scipy.sparse", "an algorithm", "algorithms")
csgraph = lazily("scipy.sparse.csgraph", "an algorithm", "algorithms")
Role = Literal["sources", "targets", "all"]
"""Selects the copies that are the source, the target, or either end of an edge on their worker."""
Direction = Literal["forward", "backward", "both"]
"""Which way values travel along an edge. "forward" is from its source to its target."""
SOURCE, TARGET = 1, 2
_CHUNK_VALUES = 1 << 18


@serializable
class EdgeMode(NamedTuple):
    """Whether an algorithm follows the edges' direction, and whether it uses their weights."""

    directed: bool = True
    weighted: bool = False

    @property
    def direction(self) -> Direction:
        """Which way values travel along the edges."""
        return "forward" if self.directed else "both"

    @property
    def opposite_direction(self) -> Direction:
        """The direction that leads from each receiver to the sender."""
        return "backward" if self.directed else "both"


@serializable
class EdgeBatch(NamedTuple):
    """Some edges on their way to a worker."""

    sources: Ids
    targets: Ids
    values: Sequence[Array] = ()
    """The edges' columns of numbers. The weights come first, if there are any."""
    parts: Array | None = None
    """Each edge's part, if the worker is to count the vertex copies of its parts."""


@serializable
class Vertices(NamedTuple):
    """A worker's copies in one slice of the vertices. The fields are those of `LocalGraph`."""

    ids: Ids
    roles: Array

    @property
    def size(self) -> int:
        """The number of vertex copies."""
        return len(self.roles)


@serializable
class LocalGraph(NamedTuple):
    """A worker's edges in CSR form, with a row for each source. Repeated edges stay apart."""

    ids: Ids
    """The id of the vertex at each position, in rising order."""
    starts: Array
    """Where the edges of each source start, and then the number of edges."""
    targets: Array
    values: Sequence[Array]
    roles: Array
    """The bits `SOURCE` and `TARGET` of each copy. A vertex without an edge here has neither."""
    copies: int
    """The vertex copies that the worker's parts had in all, before they were merged."""
    fingerprint: int
    """A hash of the edges that does not depend on the order in which they arrived."""

    @property
    def size(self) -> int:
        """The number of vertex copies."""
        return len(self.starts) - 1

    @property
    def edges(self) -> int:
        """The number of edges."""
        return int(self.starts[-1])

    @property
    def sources(self) -> Array:
        """The position of each edge's source. The array is computed anew on each use."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    def matrix(self, values: Array | None = None, dtype: Any = np.float64) -> Any:
        """Return the adjacency matrix, with a row for each source. The values default to 1."""
        values = np.ones(len(self.targets), dtype) if values is None else values
        return sparse.csr_matrix((values, self.targets, self.starts), shape=(self.size,) * 2)


def build_local_graph(
    batches: list[EdgeBatch], extra_ids: Sequence[Ids], value_types: Sequence[Any] = ()
) -> LocalGraph:
    """Build a graph from edges and from ids that are vertices even without an edge.

    `batches` is emptied along the way, which lowers the peak memory.
    """
    values = [
        np.concatenate([np.empty(0, dtype), *(batch.values[i] for batch in batches)])
        for i, dtype in enumerate(value_types)
    ]
    parts = [batch.parts for batch in batches if batch.parts is not None]
    ids, pairs = number_ends(batches, extra_ids)
    copies = _count_copies(pairs, np.concatenate(parts), len(ids)) if parts else None

    # Read as one long, a pair has its source in the high half, so sorting groups edges by source.
    edges = pairs.view("<i8").ravel()
    checksum = 0
    if values:
        checksum = checksum_rows(edges, values)
        order = np.argsort(edges)
        values = [column[order] for column in values]
        del order
    edges.sort()
    starts = narrow_integers(np.searchsorted(edges, np.arange(len(ids) + 1, dtype=np.int64) << 32))
    targets = pairs[:, 0].copy()
    del edges, pairs

    roles = np.zeros(len(ids), np.uint8)
    roles[targets] = TARGET
    roles[np.diff(starts) > 0] |= SOURCE
    ids = narrow_integers(ids)
    fingerprint = fingerprint_arrays(ids, starts, targets, np.array([checksum], np.uint64))
    if copies is None:
        copies = int(np.count_nonzero(roles))
    return LocalGraph(ids, starts, targets, values, roles, copies, fingerprint)


def number_ends(batches: list[EdgeBatch], extra_ids: Sequence[Ids] = ()) -> tuple[Ids, Array]:
    """Return the sorted ids, and a row (target index, source index) for each edge.

    `batches` is emptied along the way.
    """
    sizes = [len(batch.sources) for batch in batches]
    chunks = [end for batch in batches for end in (batch.targets, batch.sources)]
    chunks.extend(extra_ids)
    batches.clear()
    ids, indices = factorize_chunks(chunks)
    pairs = np.empty((sum(sizes), 2), dtype="<i4")
    first = 0
    for size in sizes:
        pairs[first : first + size, 0] = next(indices)
        pairs[first : first + size, 1] = next(indices)
        first += size
    return ids, pairs


def checksum_rows(keys: Array, columns: Sequence[Array]) -> int:
    """Return a hash of rows of a key and some numbers that does not depend on the rows' order."""
    total = 0
    widest_row = max([1, *(column[:1].size for column in columns)])
    step = 1 + _CHUNK_VALUES // widest_row
    for first in range(0, len(keys), step):
        bits = hash64(keys[first : first + step])
        for column in columns:
            words = column[first : first + step].view(f"u{column.itemsize}")
            if words.ndim > 1:
                words = words @ (hash64(np.arange(words.shape[1])) | np.uint64(1))
            bits = hash64((bits + words).view(np.int64))
        total += int(bits.sum())
    return total % 2**64


def fingerprint_arrays(*arrays: Any) -> int:
    """Return a hash of some arrays of numbers or ids."""
    checksum = 0
    for array in arrays:
        for buffer in [array] if isinstance(array, np.ndarray) else binary_arrays(array):
            checksum = zlib.crc32(bytes_of(buffer), checksum)
    return checksum


def _count_copies(pairs: Array, parts: Array, vertices: int) -> int:
    """Count the distinct pairs of a vertex and a part, 32 parts at a time."""
    distinct, indices = factorize(parts.astype(np.int32))
    total = 0
    for first in range(0, len(distinct), 32):
        edges = (indices // 32 == first // 32) if len(distinct) > 32 else slice(None)
        has_copy = np.zeros((min(len(distinct) - first, 32), vertices), bool)
        for end in (0, 1):
            has_copy[indices[edges] % 32, pairs[edges, end]] = True
        total += int(np.count_nonzero(has_copy))
    return total
