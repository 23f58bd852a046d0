"""What an algorithm of any size sees: it maps functions over vertices, and reduces along edges.

The engine owns both loops. So an algorithm is the same whether its graph is in memory or on disk.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from spark_bis.engine.api import collectives
from spark_bis.engine.api.edges import Edges, Reducer
from spark_bis.engine.api.values import EndValues, VertexBatch, VertexValues
from spark_bis.engine.local.arrays import Array, Ids, hash_ids, take_rows
from spark_bis.engine.local.graph import Direction, LocalGraph, Role
from spark_bis.engine.local.messages import Exchanges, Messages
from spark_bis.engine.local.routes import Routes, fill_outbox, read_inbox, rows_as_items
from spark_bis.engine.local.serialization import Stored
from spark_bis.engine.spilling.grid import Grid
from spark_bis.engine.spilling.peers import Peers
from spark_bis.engine.spilling.slice_routes import GridRoutes, SliceLinks
from spark_bis.engine.spilling.store import Computed

_SENDERS: dict[Direction, Role] = {"forward": "sources", "backward": "targets", "both": "all"}
_RECEIVERS: dict[Direction, Role] = {"forward": "targets", "backward": "sources", "both": "all"}


class Graph:
    """The graph as one worker sees it. All workers must make the same exchanges.

    A vertex's *id* is the user's, and its *number* is the rank of that id among all ids.
    """

    def __init__(self, peers: Peers, data: LocalGraph | Grid, routes: Routes | GridRoutes) -> None:
        self.peers = peers
        self.workers = peers.count
        self.store = peers.store
        self.vertex_rows: Sequence[Stored] = ()
        """A share of the user's rows about vertices, for `deliver`. Only the first phase has it."""
        self.report_progress: Callable[[str], object] = lambda _: None
        """Shows a line of progress. The user sees the lines of worker 0."""
        self.data = data
        self._given_routes = routes
        self._cache: dict[Hashable, Any] = {}

    @property
    def vertices(self) -> int:
        """The number of vertices in the whole graph."""
        return int(self.routes.first_numbers[-1, -1])

    @property
    def edges_per_copy(self) -> float:
        """This worker's edges for each vertex that they touch."""
        return self.data.edges / max(self.data.size, 1)

    @property
    def ids(self) -> VertexValues:
        """Each vertex's id."""
        return self._at_masters(self.ids_at_ends.pieces)

    @property
    def ids_at_ends(self) -> EndValues:
        """The id of the vertex at each end of an edge."""
        data = self.data
        if isinstance(data, LocalGraph):
            return EndValues([Computed(lambda: data.ids)])
        return EndValues([Computed(partial(_load_ids, piece)) for piece in data.vertices])

    @property
    def numbers(self) -> VertexValues:
        """Each vertex's number."""
        return self._at_masters(self.numbers_at_ends.pieces)

    @property
    def numbers_at_ends(self) -> EndValues:
        """The number of the vertex at each end of an edge."""
        number_type = np.int32 if self.vertices < 2**31 else np.int64

        def compute(i: int) -> Array:
            first = number_type(self.routes.first_numbers[i, 0])
            return np.asarray(self.routes.numbers[i].load().astype(number_type) + first)

        return EndValues([Computed(partial(compute, i)) for i in range(len(self._sizes))])

    def batches(self) -> Iterator[VertexBatch]:
        """Yield the vertices for which this worker answers. There is at least one batch."""
        return (VertexBatch(i, size) for i, size in enumerate(self.routes.master_counts))

    def scan(self, *values: Any) -> Iterator[list[Any]]:
        """Yield the arrays of some `VertexValues` for each batch. Other arguments pass through."""
        for batch in self.batches():
            yield [batch.read(x) if isinstance(x, VertexValues) else x for x in values]

    def map(self, function: Callable[..., Any], *values: Any) -> VertexValues:
        """Return new values that a function computes from the arrays of `scan`, row by row."""
        return VertexValues([self.store.put(function(*arrays)) for arrays in self.scan(*values)])

    def fill_ends(self, row: Array) -> EndValues:
        """Return the same row of values at all ends of the edges, which needs no exchange."""
        return EndValues([self.store.put(np.tile(row, (size, 1))) for size in self._sizes])

    def own_share(self, column: Any) -> Any:
        """Return this worker's share of the rows of a column that all workers have."""
        first, end = (len(column) * (self.peers.index + i) // self.workers for i in (0, 1))
        return column[first:end]

    def all_gather(self, payload: Any) -> Exchanges[list[Any]]:
        """Return every worker's payload, in the order of the workers."""
        return collectives.all_gather(self.peers.count, payload)

    def gather_reports(self, make_report: Callable[[], Any]) -> Exchanges[list[Any]]:
        """Like `all_gather`, for a report on a `reduce` that comes before it in `run_together`."""
        inbox = yield from self.peers.exchange(
            lambda: dict.fromkeys(range(self.workers), make_report())
        )
        return list(inbox.values())

    def all_reduce(self, *values: Any) -> Exchanges[list[Any]]:
        """Return the sum of each number or array over the workers."""
        return collectives.all_reduce(self.peers.count, *values)

    def send_by_key(self, batches: Iterable[Sequence[Any]]) -> Exchanges[list[Stored]]:
        """Send rows to the worker that their first column hashes to. Return those that arrive."""
        # `group_by_first_column` uses the highest bits, so it can still divide what arrives.
        bits = np.uint64(24), np.uint64(self.workers)
        rows = ((0, ((hash_ids(x[0]) >> bits[0]) % bits[1]).view(np.int64), x) for x in batches)
        return (yield from self.peers.send_rows(rows)).pieces[0]

    def share(
        self,
        values: VertexValues,
        direction: Direction,
        earlier: EndValues | None = None,
    ) -> Exchanges[EndValues]:
        """Let the edges read values at the ends that send in a direction, in one exchange.

        If these values have been shared `earlier`, only the rows that differ are sent.
        """
        if self.peers.count == 1:
            return EndValues(values.pieces)
        role = _SENDERS[direction]

        def make_outboxes() -> Iterator[Messages]:
            for i, links in enumerate(self._load_links()):
                rows = values.pieces[i].load()
                differs = None
                if earlier:
                    differs = earlier.pieces[i].load().take(links.masters, axis=0) != rows
                    differs = differs if differs.ndim == 1 else differs.any(axis=1)
                yield fill_outbox(links.to_mirrors, role, partial(take_rows, rows), differs)

        inboxes = yield from self.peers.exchange_by_slice(make_outboxes)
        pieces = []
        for i, links in enumerate(self._load_links()):
            own_rows = values.pieces[i].load()
            if earlier:
                shared = earlier.pieces[i].load().copy()
            else:
                shared = np.zeros((self._sizes[i], *own_rows.shape[1:]), own_rows.dtype)
            inbox = {sender: piece.load() for sender, piece in inboxes.pop(0).items()}
            for positions, rows in [
                (links.masters, own_rows),
                *read_inbox(links.to_masters, role, inbox),
            ]:
                if len(positions):
                    rows = np.ascontiguousarray(
                        rows.astype(shared.dtype, casting="safe", copy=False)
                    )
                    rows_as_items(shared)[positions] = rows_as_items(rows)
            pieces.append(self.store.put(shared))
        return EndValues(pieces)

    def reduce(self, reducer: Reducer, direction: Direction) -> Exchanges[VertexValues]:
        """Return for each vertex what a reducer makes of the edges to it, in one exchange."""
        role = _RECEIVERS[direction]

        def reduce_slice(i: int) -> tuple[Any, VertexBatch]:
            receiving = VertexBatch(i, self._sizes[i])
            result = reducer.start(receiving)
            for edges in self._edges_to(receiving, direction):
                reducer.add(result, edges)
            return reducer.finish(result), receiving

        if self.peers.count == 1:
            return VertexValues(
                [self.store.put(reduce_slice(i)[0]) for i in range(len(self._sizes))]
            )

        def make_outboxes() -> Iterator[Messages]:
            for i, links in enumerate(self._load_links()):
                result, receiving = reduce_slice(i)
                changed = reducer.find_changes(result, receiving)
                outbox = fill_outbox(
                    links.to_masters, role, partial(reducer.select, result), changed
                )
                yield {**outbox, self.peers.index: reducer.select(result, links.masters)}

        inboxes = yield from self.peers.exchange_by_slice(make_outboxes)
        pieces = []
        for links in self._load_links():
            inbox = {sender: piece.load() for sender, piece in inboxes.pop(0).items()}
            result = reducer.select(inbox.pop(self.peers.index), np.arange(len(links.masters)))
            for rows, other in read_inbox(links.to_mirrors, role, inbox):
                reducer.merge(result, rows, other)
            pieces.append(self.store.put(result))
        return VertexValues(pieces)

    def scan_edges(self, direction: Direction = "forward") -> Iterator[Edges]:
        """Yield this worker's edges in batches."""
        for i, size in enumerate(self._sizes):
            yield from self._edges_to(VertexBatch(i, size), direction)

    # The rest serves the engine's other operations, and not the algorithms.

    @cached_property
    def routes(self) -> GridRoutes:
        """The routes of each slice. A graph in memory has one slice."""
        routes = self._given_routes
        if isinstance(routes, GridRoutes):
            return routes
        links = SliceLinks.of(routes)
        return GridRoutes(
            [Computed(lambda: links)],
            [Computed(lambda: routes.numbers)],
            [Computed(lambda: routes.directory)],
            routes.directory.first_numbers[None],
            [len(links.masters)],
        )

    @property
    def bounds(self) -> Ids:
        """The first id of every slice but the first."""
        return self.data.bounds if isinstance(self.data, Grid) else self.data.ids[:0]

    @cached_property
    def _sizes(self) -> list[int]:
        return self.data.sizes if isinstance(self.data, Grid) else [self.data.size]

    @cached_property
    def _blocks(self) -> dict[tuple[int, int], list[Any]]:
        """The blocks by the slices of their sources and their targets."""
        if isinstance(self.data, LocalGraph):
            return {(0, 0): [self.data]} if self.data.edges else {}
        blocks = defaultdict(list)
        for i, (row, column) in enumerate(self.data.cells.tolist()):
            blocks[row, column].append(self.data.blocks[i])
        return blocks

    def _edges_to(self, receiving: VertexBatch, direction: Direction) -> Iterator[Edges]:
        for i, size in enumerate(self._sizes):
            sending = receiving if i == receiving.index else VertexBatch(i, size)
            for is_reversed, cell in enumerate([(i, receiving.index), (receiving.index, i)]):
                if direction != ("forward" if is_reversed else "backward"):
                    for block in self._blocks.get(cell, ()):
                        yield Edges(
                            block, sending, receiving, bool(is_reversed), direction, self._cache
                        )

    def _load_links(self) -> Iterator[SliceLinks]:
        return (piece.load() for piece in self.routes.links)

    def _at_masters(self, pieces: list[Stored]) -> VertexValues:
        def select(i: int) -> Any:
            return take_rows(pieces[i].load(), self.routes.links[i].load().masters)

        if self.peers.count == 1:
            return VertexValues(pieces)
        return VertexValues([Computed(partial(select, i)) for i in range(len(pieces))])


def _load_ids(vertices: Stored) -> Ids:
    return vertices.load().ids
