"""A step of a random walk, in which each vertex divides a value among its outgoing edges."""

from typing import NamedTuple

import numpy as np

from spark_bis.algorithms.steps.sums import SumAlongEdges, sum_weights
from spark_bis.engine.api import (
    Array,
    EdgeMode,
    Edges,
    EndValues,
    Exchanges,
    Graph,
    VertexValues,
    run_together,
    serializable,
)


@serializable
class RandomWalk(NamedTuple):
    """What a walk needs to know about each vertex's outgoing edges. `prepare_walk` makes one."""

    mode: EdgeMode
    degrees: VertexValues
    """The number or the weight of those edges. It is 0 at a *sink*, which passes nothing on."""
    units: VertexValues | None = None
    """The unit in which each degree is counted, if some weights are too extreme for the unit 1."""
    units_at_ends: EndValues | None = None

    def share(self, graph: Graph, values: VertexValues) -> Exchanges[EndValues]:
        """Offer each vertex's value, or row of values, to its edges."""

        def divide(amounts: Array, degrees: Array) -> Array:
            return np.asarray((amounts.T / np.where(degrees, degrees, np.inf)).T)

        return graph.share(graph.map(divide, values, self.degrees), self.mode.direction)

    def follow_edges(self, graph: Graph, shared: EndValues) -> Exchanges[VertexValues]:
        """Return how much of the shared values reaches each vertex."""
        sums = SumAlongEdges(shared, self._scale_weights if self.mode.weighted else None)
        return graph.reduce(sums, self.mode.direction)

    def _scale_weights(self, edges: Edges) -> Array:
        if self.units_at_ends is None:
            return edges.values[0]
        return np.asarray(edges.values[0] / edges.sending.read(self.units_at_ends)[edges.senders])


def prepare_walk(graph: Graph, mode: EdgeMode) -> Exchanges[RandomWalk]:
    """Add up each vertex's outgoing edges."""
    rows = yield from sum_weights(graph, mode.opposite_direction, mode.weighted)
    walk = RandomWalk(mode, graph.map(lambda x: x[:, 1].copy(), rows))
    if not mode.weighted:
        return walk
    units = graph.map(lambda x: x[:, 0].copy(), rows)
    extreme = sum(np.count_nonzero(x != 1) for (x,) in graph.scan(units))
    (extreme,), at_ends = yield from run_together(
        graph.all_reduce(extreme), graph.share(units, mode.direction)
    )
    return walk._replace(units=units, units_at_ends=at_ends) if extreme else walk
