"""Fold a plane: merge pairs of points, then weight the lines so that every part is equal.

The solver uses only single IEEE operations in a fixed order and correctly rounded sums. It calls
no BLAS and no library solver, so it ends on the same digits on every machine and NumPy version.
"""

import math
from dataclasses import replace

import numpy as np

from spark_bis.systems.planar import PlanarSystem, point_loads, shifted_sum
from spark_bis.systems.singer import difference_set
from spark_bis.systems.system import Floats, Ints, quantise

_TOLERANCE = 1e-10
_MAX_ITERATIONS = 1500
_PATIENCE = 100


def fold(q: int, k: int) -> PlanarSystem | None:
    """Return the plane of order q folded to k parts, or None if no weights were found."""
    plane = PlanarSystem(difference_set(q))
    if 2 * k < plane.lines:
        return None
    points, crowding = _spread_points(plane, 2 * (plane.lines - k))
    folded = replace(plane, merges=_pair_up(plane, points, crowding))
    weights = _solve(folded)
    if weights is None:
        return None
    return replace(folded, line_weights=tuple(quantise(weights).tolist()))


def _spread_points(plane: PlanarSystem, count: int) -> tuple[Ints, Ints]:
    """Pick points so that no line holds many; return them and the number on each line."""
    d, n = np.array(plane.residues), plane.lines
    crowding, cost = np.zeros(n, dtype=np.int64), np.zeros(n)
    points = []
    for _ in range(count):
        point = int(np.argmin(cost))
        points.append(point)
        cost[point] = math.inf
        lines = (point - d) % n
        # Two lines through the point share no other point, so these indices do not collide.
        cost[(lines[:, None] + d) % n] += np.ldexp(1.0, crowding[lines].astype(np.int32))[:, None]
        crowding[lines] += 1
    return np.array(points, dtype=np.int64), crowding


def _pair_up(plane: PlanarSystem, points: Ints, crowding: Ints) -> tuple[tuple[int, int], ...]:
    """Pair points along the least crowded lines: those stay heavy, and each loses one part."""
    pairs = []
    while len(points):
        first, rest = int(points[0]), points[1:]
        joining = (first - plane.crossings[rest - first]) % plane.lines
        partner = int(np.argmin(crowding[joining]))
        pairs.append((first, int(rest[partner])))
        points = np.delete(rest, partner)
    return tuple(pairs)


def _solve(folded: PlanarSystem) -> Floats | None:
    """Find line weights that equalise the parts, by accelerated projected gradient descent."""
    d, k, parts = folded.residues, folded.k, folded.part_of_point
    back = [-shift for shift in d]
    rate = k / (8 * len(d))
    weights = ahead = np.full(folded.lines, 1 / folded.lines)
    run, milestone = 0, math.inf
    for iteration in range(_MAX_ITERATIONS):
        error = np.bincount(parts, point_loads(d, weights)) - 1 / k
        worst = float(np.abs(error).max()) * k
        if worst < _TOLERANCE:
            return weights
        if iteration % _PATIENCE == 0:
            if worst > milestone / 2:
                break
            milestone = worst
        error = (np.bincount(parts, point_loads(d, ahead)) - 1 / k)[parts]
        along, across = shifted_sum(back, np.stack([error * shifted_sum(d, ahead), error], 1)).T
        slope = 2 * (along - ahead * (across - np.roll(error, -d[0])))
        moved = _onto_simplex(ahead - rate * slope)
        run = 0 if _sum((ahead - moved) * (moved - weights)) > 0 else run + 1
        weights, ahead = moved, moved + run / (run + 3) * (moved - weights)
    return None


def _onto_simplex(values: Floats) -> Floats:
    """Return the nearest vector that is non-negative and sums to 1."""
    falling = np.sort(values)[::-1]
    level = ((np.cumsum(falling) - 1) / np.arange(1, len(values) + 1)).max()
    nearest: Floats = np.maximum(values - level, 0.0)
    return nearest


def _sum(values: Floats) -> float:
    return math.fsum(values.tolist())
