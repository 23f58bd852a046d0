"""Move single vertices to the state that saves most replicas, at a price for filling full parts."""

from typing import Any, NamedTuple

import numpy as np

from spark_bis.clustering.blocks import Array, Block
from spark_bis.clustering.compiled import compiled, prefetch, scramble
from spark_bis.clustering.states import States
from spark_bis.systems.system import Floats, Ints

_MANY = 255
"""A count that reaches this stays there until the next survey."""
_CANDIDATES = 20
_STIFFNESS = 4.0
_long: Any = np.int64
"""Numba's `int` would leave a 16-bit state as narrow as it is."""


class Round(NamedTuple):
    """What every task is told for one round of moves."""

    states: States
    state: Array
    counts: Array
    """counts[v, i] is how many neighbours vertex v meets in the i-th of its parts."""
    excess: Floats
    """Each part's load above the level at which its price starts, in mean parts."""
    edge: float
    """One edge, in mean parts."""
    noise: float
    seed: int
    blocks: int
    sweeps: int


def survey(block: Block, shared: tuple[States, Array]) -> tuple[Array, Ints]:
    """Return the counts of the block's vertices, and twice the edges that they put in each part."""
    states, state = shared
    counts = np.zeros((len(block.own), states.places.max() + 1), dtype=np.uint8)
    loads = np.zeros(len(states.holders), dtype=np.int64)
    _survey(*block, states.parts, states.places, state, counts, loads)
    return counts, loads


def move(block: Block, shared: Round) -> Array:
    """Return better states for the block's vertices, taking other blocks' as fixed."""
    state, counts, excess = shared.state.copy(), shared.counts.copy(), shared.excess.copy()
    tables = shared.states.parts, shared.states.places, shared.states.holders
    for sweep in range(shared.sweeps):
        seed = shared.seed + sweep
        _sweep(
            *block, *tables, state, counts, excess, shared.edge, shared.noise, shared.blocks, seed
        )
    return state[block.first : block.first + len(block.own)]


@compiled
def _survey(
    first: int,
    starts: Ints,
    neighbours: Array,
    copies: Array,
    own: Ints,
    parts: Array,
    places: Array,
    state: Array,
    counts: Array,
    loads: Ints,
) -> None:
    for row in range(len(own)):
        s = state[first + row]
        loads[parts[s, s]] += 2 * own[row]
        counts[row, places[s, s]] = own[row] > 0
        for e in range(starts[row], starts[row + 1]):
            t = state[neighbours[e]]
            loads[parts[s, t]] += copies[e]
            counts[row, places[s, t]] += counts[row, places[s, t]] < _MANY


@compiled
def _sweep(
    first: int,
    starts: Ints,
    neighbours: Array,
    copies: Array,
    own: Ints,
    parts: Array,
    places: Array,
    holders: Array,
    state: Array,
    counts: Array,
    excess: Floats,
    edge: float,
    noise: float,
    blocks: int,
    seed: int,
) -> None:
    """Take each vertex out of the graph, price some states for it, and put it back in the best."""
    size, rank = len(parts), counts.shape[1]
    # By distinct state among the neighbours: which it is, its edges, and who lacks each part.
    index, near, weight = np.full(size, -1), np.empty(size, np.int64), np.empty(size)
    lacking, added = np.empty((size, rank), np.int32), np.zeros(len(excess))
    tried, reached = np.full(size, -1), np.empty(size + 1, np.int64)
    for row in range(len(own)):
        v, begin, end = first + row, starts[row], starts[row + 1]
        old, chance, kinds = _long(state[v]), scramble(seed, v), 0
        if blocks > 1 and chance % 2:  # Neighbours in other blocks must mostly hold still.
            continue
        for e in range(begin, end):
            prefetch(state, neighbours[e])
            prefetch(counts, neighbours[e])
        for e in range(begin, end):
            u = neighbours[e]
            t = state[u]
            if index[t] < 0:
                index[t], near[kinds], weight[kinds] = kinds, t, 0
                lacking[kinds] = 0
                kinds += 1
            weight[index[t]] += copies[e]
            if 0 < counts[u, places[t, old]] < _MANY:
                counts[u, places[t, old]] -= 1
            for i in range(rank):
                lacking[index[t], i] += counts[u, i] == 0
        settled = kinds == 1 and near[0] == old and excess[parts[old, old]] <= 0
        _shift(old, -1, near[:kinds], weight, own[row], parts, excess, edge)

        best, least = old, np.inf
        for trial in range(0 if settled else _CANDIDATES):
            draw = scramble(chance, trial)
            s = draw % size if trial else old
            if trial % 5 and kinds:
                s = _long(state[neighbours[begin + draw % (end - begin)]])
                if trial % 5 > 1:  # A state through the part where two neighbours' sets meet.
                    other = near[(draw >> 8) % kinds] if trial % 5 > 2 else old
                    s = _long(holders[parts[s, other], (draw >> 16) % holders.shape[1]])
            if tried[s] == row:
                continue
            tried[s], copied = row, 0
            for j in range(kinds):
                copied += lacking[j, places[near[j], s]]
            if copied >= least:
                continue
            cost, count = copied + noise * (scramble(chance, -1 - s) / 2**31), 0
            for j in range(kinds):
                reached[count] = x = parts[s, near[j]]
                count += added[x] == 0
                added[x] += weight[j]
            reached[count] = x = parts[s, s]
            count += (added[x] == 0) & (own[row] > 0)
            added[x] += own[row]
            for j in range(count):
                x = reached[j]
                before, after = max(excess[x], 0.0), max(excess[x] + added[x] * edge, 0.0)
                cost += 1 + _STIFFNESS * (after * after - before * before) / edge
                added[x] = 0
            if cost < least:
                best, least = s, cost

        # Every block sees the same prices and would make the same moves, so each counts for all.
        _shift(old, 1 - blocks, near[:kinds], weight, own[row], parts, excess, edge)
        _shift(best, blocks, near[:kinds], weight, own[row], parts, excess, edge)
        state[v], counts[v] = best, 0
        counts[v, places[best, best]] = own[row] > 0
        for e in range(begin, end):
            u = neighbours[e]
            t = state[u]
            index[t] = -1
            counts[u, places[t, best]] += counts[u, places[t, best]] < _MANY
            counts[v, places[best, t]] += counts[v, places[best, t]] < _MANY


@compiled
def _shift(
    s: int,
    times: int,
    near: Ints,
    weight: Floats,
    own: int,
    parts: Array,
    excess: Floats,
    edge: float,
) -> None:
    """Add a vertex's edges, so many times, to the parts that they have when it is in state s."""
    excess[parts[s, s]] += times * own * edge
    for j in range(len(near)):
        excess[parts[s, near[j]]] += times * weight[j] * edge
