"""Find vertices of a `Graph` by their ids, and ids by their numbers, in two exchanges each."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from spark_bis.engine.api.graph import Graph
from spark_bis.engine.api.values import VertexValues
from spark_bis.engine.local.arrays import (
    Array,
    factorize,
    find_positions,
    find_ranges,
    repeat_ids,
    take_rows,
)
from spark_bis.engine.local.messages import Exchanges
from spark_bis.engine.local.serialization import Stored
from spark_bis.engine.spilling.batches import Batch, Buckets, drain, merge

_Sent = Iterator[tuple[int, Array, Batch]]


class DeliveredRows(NamedTuple):
    """The user's rows about vertices, once they have reached those vertices."""

    counts: VertexValues
    """How many rows each vertex has."""
    columns: list[VertexValues]
    """The values in those rows, or zeros for a vertex that has none."""
    unknown: list[Stored]
    """Batches of the rows whose ids are not vertices. Equal ids reach the same worker."""


def deliver(graph: Graph, rows: Sequence[Stored], add_up: bool = False) -> Exchanges[DeliveredRows]:
    """Take batches of an id and columns of numbers to their vertices. The first may be empty.

    Of several rows about one vertex any one is kept, unless `add_up` asks for their sum.
    """
    peers, routes, store = graph.peers, graph.routes, graph.store
    slices = len(routes.directories)
    _, *like = rows[0].load()

    def to_directories() -> _Sent:
        by_slice = Buckets(store)
        for batch in drain(list(rows), store.batch_bytes):
            by_slice.add(find_ranges(graph.bounds, batch[0]), batch)
        for i in range(slices):
            bounds = routes.directories[i].load().bounds
            yield from ((i, find_ranges(bounds, x[0]), x) for x in by_slice.drain(i))

    def to_masters() -> _Sent:
        for i in range(slices):
            directory = routes.directories[i].load()
            for batch in at_directories.drain(i):
                entries = find_positions(directory.ids, batch[0])
                known, unknown = np.flatnonzero(entries >= 0), np.flatnonzero(entries < 0)
                numbers = entries[known] + np.int64(directory.first_numbers[peers.index])
                columns = [take_rows(column, known) for column in batch[1:]]
                yield i, directory.masters[entries[known]], [numbers, *columns]
                strangers = [take_rows(column, unknown) for column in batch]
                yield slices, np.full(len(unknown), peers.index), strangers

    at_directories = yield from peers.send_rows(to_directories())
    at_masters = yield from peers.send_rows(to_masters())
    pieces = []
    for i, size in enumerate(routes.master_counts):
        own_numbers = routes.numbers[i].load().take(routes.links[i].load().masters)
        counts = np.zeros(size, np.int64)
        arrays = [np.zeros((size, *column.shape[1:]), column.dtype) for column in like]
        for numbers, *columns in at_masters.drain(i):
            positions = find_positions(own_numbers, numbers)
            counts += np.bincount(positions, minlength=size)
            for array, column in zip(arrays, columns, strict=True):
                if add_up:
                    np.add.at(array, positions, column)
                else:
                    array[positions] = column
        pieces.append([store.put(array) for array in (counts, *arrays)])
    counted, *delivered = (VertexValues(list(x)) for x in zip(*pieces, strict=True))
    return DeliveredRows(counted, delivered, at_masters.pieces[slices])


def find_ids(graph: Graph, numbers: VertexValues) -> Exchanges[VertexValues]:
    """Return the ids of some vertex numbers, as a column for a result; see `repeat_ids`.

    `numbers` may be values of another graph on the same workers.
    """
    peers, routes, store = graph.peers, graph.routes, graph.store
    if peers.count == len(routes.directories) == 1:
        ids = routes.directories[0].load().ids
        return VertexValues([store.put(repeat_ids(ids, x.load())) for x in numbers.pieces])
    range_starts = routes.first_numbers[:, :-1].ravel()

    def requests() -> _Sent:
        for piece_index, piece in enumerate(numbers.pieces):
            distinct = factorize(piece.load())[0]
            # Slice after slice, each worker has the directory of one range of the numbers.
            ranges = find_ranges(range_starts, distinct) - 1
            cuts = np.searchsorted(ranges, peers.count * np.arange(len(routes.directories) + 1))
            for i in np.flatnonzero(np.diff(cuts)).tolist():
                asked = slice(cuts[i], cuts[i + 1])
                askers = np.full(cuts[i + 1] - cuts[i], piece_index << 16 | peers.index, np.int32)
                yield i, ranges[asked] % peers.count, [distinct[asked], askers]

    def replies() -> _Sent:
        for i, piece in enumerate(routes.directories):
            ids = piece.load().ids
            for asked, askers in requested.drain(i):
                answers = ids.take(asked - routes.first_numbers[i, peers.index])
                by_piece = Buckets(store)
                by_piece.add(askers >> 16, [askers & 0xFFFF, asked, answers])
                for piece_index in list(by_piece.pieces):
                    yield from ((piece_index, x[0], x[1:]) for x in by_piece.drain(piece_index))

    requested = yield from peers.send_rows(requests())
    answered = yield from peers.send_rows(replies())
    nothing: Any = [np.empty(0, np.int64), graph.bounds[:0]]
    pieces = []
    for piece_index, piece in enumerate(numbers.pieces):
        distinct, ids = merge([nothing, *answered.drain(piece_index)])
        order = np.argsort(distinct)
        pieces.append(store.put(repeat_ids(ids, order[factorize(piece.load())[1]])))
    return VertexValues(pieces)
