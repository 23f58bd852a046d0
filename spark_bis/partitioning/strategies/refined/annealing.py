"""The loop on the driver for `refined`: blocks take turns at improving their vertices' sets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array, Blocks
from spark_bis.partitioning.strategies.blocks.byte_arrays import narrowed
from spark_bis.partitioning.strategies.refined import set_moves
from spark_bis.partitioning.strategies.refined.set_moves import FIXED, FROZEN, OPEN, Terms, Turn
from spark_bis.partitioning.strategies.refined.vertex_parts import (
    Rows,
    Sets,
    edge_parts,
    loads_of,
    recount,
)
from spark_bis.plans.hashing import hash_pair
from spark_bis.systems.system import Floats, Ints

TURNS = 8
"""A sweep has so many turns, and each moves one block out of every run of so many. With half of all
vertices moving at once, neighbours undo each other's moves."""
_AFFINITY, _TEMPERATURE = 1.5, 0.6
"""At the start, in replicas; `set_moves` says what they do."""
_COOLING = 0.85
"""The share of the sweeps over which the temperature falls; the rest let the affinity fade."""
_SLACK = 0.02
"""How far over its share a part may be before its penalty is what an edge costs in replicas."""
_STIFFENING = 15
"""How much steeper that penalty gets in the last sweeps, when nothing can undo an overfull part."""
_MAX_REWARD = 3
"""The most that an edge earns in a part that is running empty, in what edges cost."""
_PRICE_STEP = 0.1
"""The most that a price moves in a sweep, in what edges cost."""
_LONE_SWEEPS = 10
"""The sweeps in one job, where there is only one block."""


class Course(NamedTuple):
    """What the driver knows of the graph, and how long it means to work."""

    firsts: Ints
    """The first vertex of each block, and the number of vertices."""
    edges: int
    sweeps: int
    seed: int
    first: int = 0
    """The sweep to go on from. Those of a course that goes on are cold, and ever stiffer."""


class Standing(NamedTuple):
    """Where a fit stands between turns."""

    sets: Sets
    loads: Floats
    prices: Floats


class TurnInput(NamedTuple):
    """What the blocks of a turn are told."""

    course: Course
    standing: Standing
    moving: Ints
    sweeps: range
    turn: int


class Changes(NamedTuple):
    """What a block did in its turn."""

    slots: Array
    parts: Array
    counts: Array
    """To be added."""
    ends: Ints
    """The block's edge ends by part, before its moves."""
    loads: Floats
    """The edges that its moves added to each part."""
    prices: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        return narrowed(self, "parts", "counts")


def refine(
    blocks: Blocks, course: Course, sets: Sets, loads: Floats, progress: Callable[[str], object]
) -> Sets:
    """Improve some sets in place. The sets of neighbours meet before, and after every turn."""
    count, n = len(course.firsts) - 1, int(course.firsts[-1])
    turns, step = min(TURNS, count), _LONE_SWEEPS if count == 1 else 1
    prices, places = np.zeros(len(loads)), np.arange(count)
    surveys = blocks.each(_survey, Standing(sets, loads, prices)) if count > 1 else [2 * loads]
    ends = np.array(surveys, dtype=float)
    for first in range(course.first, course.sweeps, step):
        sweeps = range(first, min(first + step, course.sweeps))
        order = np.lexsort((hash_pair(course.seed + first, places), places // turns))
        for turn in range(turns):
            moving = np.sort(order[turn::turns])
            given = TurnInput(course, Standing(sets, ends.sum(0) / 2, prices), moving, sweeps, turn)
            changes = blocks.some(moving.tolist(), _take_turn, given)
            for change in changes:
                sets.parts[change.slots] = change.parts
                sets.counts[change.slots] = np.maximum(sets.counts[change.slots] + change.counts, 0)
            # A moved edge's other end is in any block, which tells the truth in its own turn.
            ends[moving] = [change.ends + change.loads for change in changes]
            ends += np.sum([change.loads for change in changes], axis=0) / count
            loads = ends.sum(0) / 2
            prices = (
                changes[0].prices if count == 1 else _repriced(prices, loads, course, 1 / turns)
            )
        replication = np.count_nonzero(sets.parts >= 0) / n
        progress(f"sweep {sweeps.stop} of {course.sweeps}: replication {replication:.3f}")
    return sets


def _survey(rows: Rows, standing: Standing) -> Ints:
    parts = edge_parts(rows, standing.sets, _AFFINITY, standing.prices)
    return loads_of(rows, parts, len(standing.loads))


def _take_turn(rows: Rows, given: TurnInput) -> Changes:
    course, (before, loads, prices) = given.course, given.standing
    sets = Sets(before.starts, before.parts.copy(), before.counts.copy())
    parts = edge_parts(rows, sets, _AFFINITY, prices)
    recount(rows, parts, sets)
    lone, rivals = len(course.firsts) == 2, float(np.sqrt(len(given.moving)))
    ends = loads_of(rows, parts, len(loads))
    loads = ends / 2 if lone else loads
    turn = Turn(sets, loads.copy(), parts, _freedom(rows, given))
    for number in given.sweeps:
        terms = _terms(course, number, prices, rivals)
        order = np.argsort(hash_pair(terms.seed + rows.first, np.arange(len(rows.starts) - 1)))
        set_moves.sweep(rows, turn, terms, order)
        prices = _repriced(prices, turn.loads, course, 1)
    slots = np.flatnonzero((sets.parts != before.parts) | (sets.counts != before.counts)).astype(
        np.int32
    )
    added = sets.counts[slots] - before.counts[slots]
    return Changes(slots, sets.parts[slots], added, ends, (turn.loads - loads) / rivals, prices)


def _freedom(rows: Rows, given: TurnInput) -> Array:
    """Let just one of the moving blocks give a resting vertex new parts, which keeps its limit."""
    firsts, moving = given.course.firsts, given.moving
    place = int(np.searchsorted(firsts[moving], rows.first))
    freedom = np.full(firsts[-1], FIXED, dtype=np.int8)
    freedom[(place + given.sweeps.start + given.turn) % len(moving) :: len(moving)] = OPEN
    for block in moving:
        freedom[firsts[block] : firsts[block + 1]] = OPEN if block == moving[place] else FROZEN
    return freedom


def _terms(course: Course, sweep: int, prices: Floats, rivals: float) -> Terms:
    done = 1.0 if course.first else sweep / max(course.sweeps - 1, 1)
    affinity, temperature = (
        _AFFINITY * min(1.0, 0.1 + (1 - done) / (1 - _COOLING)),
        _TEMPERATURE * max(1 - done / _COOLING, 0.0),
    )
    steepness = 0.5 * (0.05 + done + _STIFFENING * done * done * done * done)
    if course.first:
        steepness *= 1 << (sweep - course.first)
    mean, cost = course.edges / len(prices), _edge_cost(course)
    stiffness = cost * steepness / (_SLACK * mean) / (_SLACK * mean)
    seed = int(hash_pair(course.seed, sweep)[0]) & 0xFFFFFFFF
    return Terms(affinity, temperature, prices, stiffness, mean, _MAX_REWARD * cost, rivals, seed)


def _repriced(prices: Floats, loads: Floats, course: Course, share: float) -> Floats:
    """Raise the price of parts above their share, and lower that of the others."""
    over = loads * len(loads) / course.edges - 1 - _SLACK / 2
    step = np.clip(2 * over, -_PRICE_STEP, _PRICE_STEP)
    return np.asarray(np.maximum(prices + share * _edge_cost(course) * step, 0))


def _edge_cost(course: Course) -> float:
    """Return about what one edge costs in replicas."""
    return 2 * int(course.firsts[-1]) / course.edges
