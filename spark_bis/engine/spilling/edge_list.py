"""A worker's edges as a plain list, for programs that only scan them and need no index."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spark_bis.engine.local.arrays import Array, Ids, concat, factorize
from spark_bis.engine.local.graph import EdgeBatch, LocalGraph, fingerprint_arrays
from spark_bis.engine.local.serialization import Stored
from spark_bis.engine.spilling.batches import drain
from spark_bis.engine.spilling.grid import Grid
from spark_bis.engine.spilling.store import Store


class EdgeBlock(NamedTuple):
    """A batch of edges and the ids of their ends. An id that no edge refers to is a vertex too."""

    ids: Ids
    ends: Sequence[Array] | None
    """The index in `ids` of each source, and of each target.

    None means that the first half of `ids` are the sources, and the second half the targets.
    """
    values: Sequence[Array] = ()


class EdgeList:
    """Stores batches of edges, and yields them in an order that does not depend on arrival.

    Spark fetches the batches of a shuffle in any order, so they are sorted by their checksums.
    """

    edges = size = copies = 0
    """Every task reports these sizes of its graph. They are 0 because no graph is built."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._edges: list[tuple[int, Stored]] = []
        self._extra_ids: list[tuple[int, Stored]] = []

    @property
    def fingerprint(self) -> int:
        """A hash of the batches. It changes if the same edges come in other batches or rows."""
        return sum(checksum for checksum, _ in self._edges + self._extra_ids)

    def add_edges(self, batch: EdgeBatch) -> None:
        """Store a batch of edges."""
        columns = [batch.sources, batch.targets, *batch.values]
        self._edges.append((fingerprint_arrays(*columns), self._store.put(columns)))

    def add_ids(self, ids: Ids) -> None:
        """Store ids that are vertices even if they have no edge."""
        self._extra_ids.append((fingerprint_arrays(ids), self._store.put([ids])))

    def drain(self, batch_bytes: int) -> Iterator[EdgeBlock]:
        """Yield the edges and then the ids from `add_ids`, and free them."""
        for sources, targets, *values in drain(take_in_order(self._edges), batch_bytes):
            yield EdgeBlock(concat([sources, targets]), None, values)
        for (ids,) in drain(take_in_order(self._extra_ids), batch_bytes):
            yield _without_edges(ids)


def blocks_of_graph(graph: LocalGraph | Grid) -> Iterator[EdgeBlock]:
    """Yield the edges and the vertices of a graph that has been built."""
    if isinstance(graph, LocalGraph):
        yield EdgeBlock(graph.ids, (graph.sources, graph.targets), graph.values)
        return
    for cell, block in zip(graph.cells.tolist(), graph.blocks, strict=True):
        columns = block.load()
        (sources, source_rows), (targets, target_rows) = map(factorize, columns[:2])
        ids = [
            graph.vertices[i].load().ids.take(positions)
            for i, positions in zip(cell, (sources, targets), strict=True)
        ]
        yield EdgeBlock(concat(ids), (source_rows, target_rows + len(sources)), columns[2:])
    for piece in graph.vertices:
        ids, roles = piece.load()
        yield _without_edges(ids.take(np.flatnonzero(roles == 0)))


def fingerprint_order(graph: LocalGraph | Grid) -> int:
    """Return a hash of the order of a graph's edges, which its own fingerprint leaves out."""
    if isinstance(graph, LocalGraph):
        return fingerprint_arrays(*graph.values)
    checksums = [fingerprint_arrays(*block.load()) for block in graph.blocks]
    return fingerprint_arrays(np.array(checksums, np.int64))


def _without_edges(ids: Ids) -> EdgeBlock:
    return EdgeBlock(ids, [np.empty(0, np.int32)] * 2)


def take_in_order(pieces: list[tuple[int, Stored]]) -> list[Stored]:
    """Empty a list of (checksum, batch), and return the batches sorted by their content.

    Among thousands of batches, two may have the same checksum. A longer hash breaks such a tie.
    """
    counts = Counter(checksum for checksum, _ in pieces)

    def key(item: tuple[int, Stored]) -> tuple[int, bytes]:
        checksum, piece = item
        return checksum, hashlib.sha256(piece.read()).digest() if counts[checksum] > 1 else b""

    ordered = [piece for _, piece in sorted(pieces, key=key)]
    pieces.clear()
    return ordered
