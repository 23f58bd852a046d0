"""Sums along the edges, and weighted degrees that neither overflow nor underflow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spark_bis.engine.api import (
    Array,
    Direction,
    Edges,
    EndValues,
    Exchanges,
    Graph,
    Reducer,
    VertexBatch,
    VertexValues,
)

_ORDINARY_WEIGHTS = 2.0**-300, 2.0**300
"""Sums, products and quotients of a few weights in this range stay well within the doubles."""
_TINY = np.finfo(float).smallest_subnormal


@dataclass(frozen=True)
class SumAlongEdges(Reducer):
    """Adds up the values that the edges bring. In an undirected graph a loop counts once."""

    sent: EndValues
    find_factors: Callable[[Edges], Array] | None = None
    """Returns what each edge multiplies its value by. A program may use only one such function."""
    dtype: Any = np.float64

    def start(self, receiving: VertexBatch) -> Array:
        return np.zeros(receiving.read(self.sent).shape, self.dtype)

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, partial: Array, edges: Edges) -> None:
        matrix = edges.cached(("sums", edges.is_reversed), lambda: self._build_matrix(edges))
        partial += matrix @ edges.sending.read(self.sent)

    def _build_matrix(self, edges: Edges) -> Any:
        if self.find_factors:
            factors = self.find_factors(edges).astype(self.dtype, copy=False)
        else:
            factors = edges.cached("ones", lambda: np.ones(len(edges), self.dtype))
        return edges.matrix(_without_repeated_loops(edges, factors))


class Degrees(NamedTuple):
    """Sums of weights, each written as `unit * total`.

    The unit is 1 for ordinary weights. Where they are extremely large or small, it is the largest.
    """

    unit: Array
    total: Array

    @classmethod
    def of(cls, rows: Array) -> "Degrees":
        """Return the degrees in some rows of `sum_weights`, with 1 in place of 0."""
        return cls(rows[:, 0], np.where(rows[:, 1], rows[:, 1], 1))

    def shares(self, vertices: Any, weights: Array) -> Array:
        """Return each weight divided by the degree of its vertex."""
        return np.asarray(weights / self.unit[vertices] / self.total[vertices])

    def root_shares(self, vertices: Any, weights: Array) -> Array:
        """Return the square roots of `shares`, even where the shares would underflow."""
        return np.asarray(np.sqrt(weights) / (np.sqrt(self.unit) * np.sqrt(self.total))[vertices])


def count_edges(graph: Graph, direction: Direction) -> Exchanges[VertexValues]:
    """Return how many edges lead to each vertex in a direction."""
    return graph.reduce(_EdgeCounts(), direction)


def sum_weights(
    graph: Graph, direction: Direction, weighted: bool, add_loop: bool = False, divisor: float = 1
) -> Exchanges[VertexValues]:
    """Return the weight of the edges to each vertex, as a row of a unit and a total.

    The weights are first divided by `divisor`. `add_loop` adds a loop of weight 1. See `Degrees`.
    """
    if not weighted:
        counts = yield from count_edges(graph, direction)
        return graph.map(lambda x: np.column_stack([np.ones(len(x)), x + add_loop]), counts)

    def complete(rows: Array) -> Array:
        rows = rows / [1, divisor]
        units, totals = (_add_with_units(rows, np.ones((1, 2))) if add_loop else rows).T
        return np.column_stack([np.where(totals > 0, units, 1), totals])

    return graph.map(complete, (yield from graph.reduce(_WeightSums(), direction)))


class _EdgeCounts(Reducer):
    def start(self, receiving: VertexBatch) -> Array:
        return np.zeros(receiving.size, np.int64)

    def add(self, partial: Array, edges: Edges) -> None:
        partial += edges.count_by_receiver()
        if len(loops := edges.repeated_loops):
            partial -= np.bincount(edges.receivers[loops], minlength=len(partial))


class _WeightSums(Reducer):
    def start(self, receiving: VertexBatch) -> Array:
        return np.tile([_TINY, 0], (receiving.size, 1))

    def add(self, partial: Array, edges: Edges) -> None:
        weights = _without_repeated_loops(edges, edges.values[0])
        units = np.ones(len(partial))
        smallest, largest = _ORDINARY_WEIGHTS
        if weights.max(initial=0) > largest or weights.min(initial=1, where=weights > 0) < smallest:
            units[:] = _TINY
            np.maximum.at(units, edges.receivers, weights)
            weights = weights / units[edges.receivers]
        totals = np.bincount(edges.receivers, weights, len(partial))
        reached = np.flatnonzero(totals)
        self.merge(partial, reached, np.column_stack([units[reached], totals[reached]]))

    def merge(self, partial: Array, rows: Array, other: Array) -> None:
        partial[rows] = _add_with_units(partial.take(rows, axis=0), other)


def _without_repeated_loops(edges: Edges, amounts: Array) -> Array:
    if len(loops := edges.repeated_loops):
        amounts = amounts.copy()
        amounts[loops] = 0
    return amounts


def _add_with_units(first: Array, second: Array) -> Array:
    """Add rows of a unit and a total, in the larger of the two units."""
    units = np.maximum(first[:, 0], second[:, 0])
    totals = first[:, 1] * (first[:, 0] / units) + second[:, 1] * (second[:, 0] / units)
    return np.column_stack([units, totals])
