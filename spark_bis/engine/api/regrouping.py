"""Bring all edges of each vertex to one worker, for an algorithm whose messages do not combine."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_bis.engine.api.graph import Graph
from spark_bis.engine.api.program import Phase, State, Step
from spark_bis.engine.local.arrays import Array
from spark_bis.engine.local.graph import EdgeBatch, LocalGraph
from spark_bis.engine.local.memory_rates import MemoryRates
from spark_bis.engine.local.routes import Routes
from spark_bis.engine.local.serialization import Stored
from spark_bis.engine.spilling.batches import Batch, drain, split
from spark_bis.engine.spilling.grid import GraphBuilder, Grid
from spark_bis.engine.spilling.slice_routes import GridRoutes, route_graph
from spark_bis.engine.spilling.slicing import choose_slicing

_RATES = MemoryRates(36, 176)
"""The new graph's ids are vertex numbers, which take less memory than most ids."""
_EDGES, _VERTICES = range(2)
_MOST_ROWS_AT_ONCE = 1 << 20


class Regrouped(State):
    """A second graph with each edge in both directions, whose ids are the first graph's numbers.

    All edges from a vertex are on the worker that answers for it.
    """

    received_edges: list[Stored]
    received_vertices: list[Stored]
    data: LocalGraph | Grid
    routes: Routes | GridRoutes

    def open(self, graph: Graph) -> Graph:
        """Return the new graph, once `Regrouping` has run on the first."""
        return Graph(graph.peers, self.data, self.routes)


@dataclass(frozen=True)
class Regrouping(Step[Regrouped]):
    """Sends each edge to both its ends, and builds a graph of what arrives."""

    weighted: bool

    def start(self, graph: Graph, state: Regrouped) -> Phase:
        """Send the edges, and the vertices too because some may have no edge."""
        peers = graph.peers
        # Each worker may get a piece from all others at once, so more workers send smaller pieces.
        rows_at_once = min(graph.store.batch_bytes // (8 * peers.count) + 1, _MOST_ROWS_AT_ONCE)

        def rows() -> Iterator[tuple[int, Array, Batch]]:
            numbers = graph.numbers_at_ends
            for edges in graph.scan_edges():
                batch = [edges.senders, edges.receivers, *edges.values[: self.weighted]]
                for senders, receivers, *weights in split(batch, len(edges) // rows_at_once + 1):
                    sources = edges.sending.read(numbers).take(senders)
                    targets = edges.receiving.read(numbers).take(receivers)
                    yield _EDGES, sources % peers.count, [sources, targets, *weights]
                    yield _EDGES, targets % peers.count, [targets, sources, *weights]
            for batch in graph.scan(graph.numbers):
                yield _VERTICES, batch[0] % peers.count, batch

        received = yield from peers.send_rows(rows())
        state.received_edges = received.pieces[_EDGES]
        state.received_vertices = received.pieces[_VERTICES]
        return self.build

    def build(self, graph: Graph, state: Regrouped) -> Phase:
        """Agree on the slices, and build this worker's part of the new graph."""
        store = graph.store
        builder = GraphBuilder(store, True, [np.float64][: self.weighted], _RATES)
        for sources, targets, *weights in drain(state.received_edges, store.batch_bytes):
            builder.add_edges(EdgeBatch(sources, targets, weights))
        for (numbers,) in drain(state.received_vertices, store.batch_bytes):
            builder.add_ids(numbers)
        surveys = yield from graph.all_gather(builder.survey(3 * store.memory // 4))
        state.data = builder.build(choose_slicing(surveys))
        return self.route

    def route(self, graph: Graph, state: Regrouped) -> Phase:
        """Find the copies of each vertex in the new graph."""
        state.routes = yield from route_graph(graph.peers, state.data)
        return None
