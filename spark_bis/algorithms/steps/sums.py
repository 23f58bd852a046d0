"""Sums along a worker's edges, and weighted degrees that neither overflow nor underflow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spark_bis.engine.api import Array, EdgeMode, Exchanges, LocalGraph, Worker, serializable

Coefficients = Callable[[Array, Array, Array], Array]
"""Takes the senders, the receivers and the weights of some edges, and returns a factor for each."""
_ORDINARY_WEIGHTS = 2.0**-300, 2.0**300
"""Sums, products and quotients of a few weights in this range stay well within the doubles."""
_TINY = np.finfo(float).smallest_subnormal


class Sums:
    """For each copy, the sum of the values that its edges on this worker bring to it.

    Each value is multiplied by the edge's coefficient, which by default is its weight or 1. In an
    undirected graph a loop counts once.
    """

    def __init__(
        self,
        graph: LocalGraph,
        mode: EdgeMode,
        coefficients: Coefficients | None = None,
        dtype: Any = np.float64,
    ) -> None:
        self._backward = None
        self._loops = None
        if coefficients is None:
            # Both directions share one matrix, which for weights shares the graph's arrays.
            matrix = graph.matrix(graph.values[0] if mode.weighted else None, dtype)
            if not mode.directed:
                self._backward = matrix
                self._loops = matrix.diagonal()
        else:
            sources, targets = graph.sources, graph.targets
            weights = graph.values[0] if mode.weighted else np.ones(1)
            matrix = graph.matrix(coefficients(sources, targets, weights).astype(dtype, copy=False))
            if not mode.directed:
                backward = coefficients(targets, sources, weights).astype(dtype, copy=False)
                backward[sources == targets] = 0
                self._backward = graph.matrix(backward)
        self._forward = matrix.T

    def of(self, values: Array) -> Array:
        """Return the sums of some values. Both have one row for each copy."""
        sums: Array = self._forward @ values
        if self._loops is not None:
            sums -= (self._loops * values.T).T
        if self._backward is not None:
            sums += self._backward @ values
        return sums


@serializable
class Degrees(NamedTuple):
    """Sums of weights, each written as `unit * total`.

    The unit is 1 for ordinary weights. Where they are extremely large or small, it is the largest.
    """

    unit: Array
    total: Array

    def shares(self, vertices: Array, weights: Array) -> Array:
        """Return each weight divided by the degree of its vertex."""
        return np.asarray(weights / self.unit[vertices] / self.total[vertices])

    def root_shares(self, vertices: Array, weights: Array) -> Array:
        """Return the square roots of `shares`, even where the shares would underflow."""
        return np.asarray(np.sqrt(weights) / (np.sqrt(self.unit) * np.sqrt(self.total))[vertices])


def count_local_degrees(graph: LocalGraph, mode: EdgeMode, outgoing: bool) -> Array:
    """Return each copy's out-degree or in-degree on this worker, for `combine_degrees`.

    Without weights it is a count. With weights it is a row of a unit and a total.
    """
    if not mode.weighted:
        if mode.directed and outgoing:
            return np.diff(graph.starts).astype(np.float64)
        return Sums(graph, mode).of(np.ones(graph.size))

    weights = graph.values[0]
    if mode.directed:
        sides = [(graph.sources if outgoing else graph.targets, weights)]
    else:
        sources, targets = graph.sources, graph.targets
        sides = [(sources, weights), (targets, np.where(sources == targets, 0, weights))]
    units = np.ones(graph.size)
    smallest, largest = _ORDINARY_WEIGHTS
    if weights.max(initial=0) > largest or weights.min(initial=1, where=weights > 0) < smallest:
        units[:] = _TINY
        for ends, amounts in sides:
            np.maximum.at(units, ends, amounts)
        sides = [(ends, amounts / units[ends]) for ends, amounts in sides]
    totals = sum(np.bincount(ends, amounts, graph.size) for ends, amounts in sides)
    return np.column_stack([np.where(totals, units, _TINY), totals])


def combine_degrees(
    worker: Worker,
    local: Array,
    mode: EdgeMode,
    outgoing: bool,
    *,
    add_loop: bool = False,
    to_mirrors: bool = True,
) -> Exchanges[Degrees]:
    """Add up `count_local_degrees` over the workers, and perhaps add a loop of weight 1.

    The result is right at the masters. With `to_mirrors`, which takes a second exchange, it is also
    right at the mirrors that have such edges.
    """
    role = mode.senders if outgoing else mode.receivers
    combined = local.copy()
    yield from worker.gather(combined, role, _add_with_units if mode.weighted else np.add)
    if to_mirrors:
        yield from worker.scatter(combined, role)
    if not mode.weighted:
        return Degrees(np.ones(len(combined)), combined + add_loop)
    if add_loop:
        combined = _add_with_units(combined, np.ones((1, 2)))
    units, totals = combined.T
    return Degrees(np.where(totals > 0, units, 1), totals.copy())


def _add_with_units(first: Array, second: Array) -> Array:
    """Add rows of a unit and a total, in the larger of the two units."""
    units = np.maximum(first[:, 0], second[:, 0])
    totals = first[:, 1] * (first[:, 0] / units) + second[:, 1] * (second[:, 0] / units)
    return np.column_stack([units, totals])
