"""Move single vertices to the state that saves most replicas, at a price for filling full parts."""

from typing import NamedTuple

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array, Block
from spark_bis.partitioning.strategies.blocks.compiled import (
    compiled,
    inlined,
    prefetch,
    scramble,
    signed,
)
from spark_bis.partitioning.strategies.clustered.states import States
from spark_bis.systems.system import Floats, Ints

_MANY = 255
"""A count that reaches this stays there until the next survey."""
_CANDIDATES = 20
"""How many states a vertex tries in one sweep, out of up to thousands."""
_STIFFNESS = 4.0
"""One more edge in a part that is x mean parts over its level costs 2x times this, in replicas."""


class Standing(NamedTuple):
    """Where all vertices and parts stand. A task changes its own copy as it goes."""

    state: Array
    counts: Array
    """counts[v, i] is how many neighbours vertex v meets in the i-th of its parts."""
    excess: Floats
    """Each part's load above the level at which its price starts, in mean parts."""


class Terms(NamedTuple):
    """The terms on which vertices move in one round."""

    edge: float
    """One edge, in mean parts."""
    noise: float
    """The most replicas that chance adds to a state's cost."""
    blocks: int
    seed: int


class Round(NamedTuple):
    """What every task is told for one round of moves."""

    states: States
    standing: Standing
    terms: Terms
    sweeps: int


class _Around(NamedTuple):
    """The neighbours of the vertex in hand, by the distinct states that they are in."""

    kind_of: Ints
    """For each state, its place in the arrays below, or -1."""
    state: Ints
    edges: Floats
    lacking: Array
    """lacking[j, i] is how many neighbours of kind j have no other edge in their i-th part."""


class _Trial(NamedTuple):
    """Room to price states in."""

    tried_by: Ints
    """For each state, the last row that tried it."""
    reached: Ints
    added: Floats
    """For each part, the edges that the state would put there; zero between trials."""


def survey(block: Block, shared: tuple[States, Array]) -> tuple[Array, Ints]:
    """Return the counts of the block's vertices, and twice the edges that they put in each part."""
    states, state = shared
    counts = np.zeros((len(block.own), states.places.max() + 1), dtype=np.uint8)
    loads = np.zeros(len(states.holders), dtype=np.int64)
    _survey(block, states, state, counts, loads)
    return counts, loads


def move(block: Block, shared: Round) -> Array:
    """Return better states for the block's vertices, taking other blocks' as fixed."""
    states, terms = shared.states, shared.terms
    standing = Standing(*(array.copy() for array in shared.standing))
    size, rank = len(states.parts), standing.counts.shape[1]
    for sweep in range(shared.sweeps):
        lacking = np.empty((size, rank), np.int32)
        around = _Around(np.full(size, -1), np.empty(size, np.int64), np.empty(size), lacking)
        added = np.zeros(len(standing.excess))
        trial = _Trial(np.full(size, -1), np.empty(size + 1, np.int64), added)
        _sweep(block, states, standing, terms._replace(seed=terms.seed + sweep), around, trial)
    return standing.state[block.first : block.first + len(block.own)]


@compiled
def _survey(block: Block, states: States, state: Array, counts: Array, loads: Ints) -> None:
    parts, places = states.parts, states.places
    for row in range(len(block.own)):
        s = state[block.first + row]
        loads[parts[s, s]] += 2 * block.own[row]
        counts[row, places[s, s]] = block.own[row] > 0
        for e in range(block.starts[row], block.starts[row + 1]):
            t = state[block.neighbours[e]]
            loads[parts[s, t]] += block.copies[e]
            counts[row, places[s, t]] += counts[row, places[s, t]] < _MANY


@compiled
def _sweep(
    block: Block, states: States, now: Standing, terms: Terms, around: _Around, trial: _Trial
) -> None:
    """Lift each vertex out of the graph, price some states for it, and put it back in the best."""
    for row in range(len(block.own)):
        v, own = block.first + row, block.own[row]
        old, chance = signed(now.state[v]), scramble(terms.seed, v)
        if terms.blocks > 1 and chance % 2:  # Neighbours in other blocks must mostly hold still.
            continue
        kinds = _lift(block, row, states, now, around)
        settled = kinds == 1 and around.state[0] == old and now.excess[states.parts[old, old]] <= 0
        _load(old, -1, own, kinds, around, states, now, terms)

        best, least = old, np.inf
        for turn in range(0 if settled else _CANDIDATES):
            s = _propose(turn, scramble(chance, turn), block, row, kinds, around, states, now)
            if trial.tried_by[s] == row:
                continue
            trial.tried_by[s] = row
            copied = _neighbours_copied(s, kinds, around, states)
            if copied < least:
                cost = copied + terms.noise * (scramble(chance, -1 - s) / 2**31)
                cost = _price(cost, s, own, kinds, around, states, now, terms, trial)
                if cost < least:
                    best, least = s, cost

        # Every block sees the same prices and would make the same moves, so each counts for all.
        _load(old, 1 - terms.blocks, own, kinds, around, states, now, terms)
        _load(best, terms.blocks, own, kinds, around, states, now, terms)
        _put_back(best, block, row, states, now, around)


@inlined
def _lift(block: Block, row: int, states: States, now: Standing, around: _Around) -> int:
    """Take a vertex out of its neighbours' counts, describe them, and count their kinds."""
    old, kinds = now.state[block.first + row], 0
    for e in range(block.starts[row], block.starts[row + 1]):
        prefetch(now.state, block.neighbours[e])
        prefetch(now.counts, block.neighbours[e])
    for e in range(block.starts[row], block.starts[row + 1]):
        u = block.neighbours[e]
        t = now.state[u]
        if around.kind_of[t] < 0:
            around.kind_of[t], around.state[kinds], around.edges[kinds] = kinds, t, 0
            around.lacking[kinds] = 0
            kinds += 1
        kind, place = around.kind_of[t], states.places[t, old]
        around.edges[kind] += block.copies[e]
        if 0 < now.counts[u, place] < _MANY:
            now.counts[u, place] -= 1
        for i in range(now.counts.shape[1]):
            around.lacking[kind, i] += now.counts[u, i] == 0
    return kinds


@inlined
def _propose(
    turn: int,
    draw: int,
    block: Block,
    row: int,
    kinds: int,
    around: _Around,
    states: States,
    now: Standing,
) -> int:
    """Return a state to try: the old one first, and then in turn one from each of these sources.

    A neighbour's; one that meets a neighbour where the old state does; two through a part where
    two neighbours meet; and any state at all.
    """
    old, source = signed(now.state[block.first + row]), turn % 5
    s: int = draw % len(states.parts) if turn else old
    if source and kinds:
        begin, end = block.starts[row], block.starts[row + 1]
        s = signed(now.state[block.neighbours[begin + draw % (end - begin)]])
        if source > 1:
            other = around.state[(draw >> 8) % kinds] if source > 2 else old
            s = signed(
                states.holders[states.parts[s, other], (draw >> 16) % states.holders.shape[1]]
            )
    return s


@inlined
def _neighbours_copied(s: int, kinds: int, around: _Around, states: States) -> int:
    """Count the neighbours that would need a new replica to meet state s."""
    copied = 0
    for j in range(kinds):
        copied += around.lacking[j, states.places[around.state[j], s]]
    return copied


@inlined
def _price(
    cost: float,
    s: int,
    own: int,
    kinds: int,
    around: _Around,
    states: States,
    now: Standing,
    terms: Terms,
    trial: _Trial,
) -> float:
    """Add to a cost the vertex's own replicas in state s, and the price of the parts it fills."""
    count = 0
    for j in range(kinds):
        trial.reached[count] = x = states.parts[s, around.state[j]]
        count += trial.added[x] == 0
        trial.added[x] += around.edges[j]
    trial.reached[count] = x = states.parts[s, s]
    count += (trial.added[x] == 0) & (own > 0)
    trial.added[x] += own
    for j in range(count):
        x = trial.reached[j]
        before = max(now.excess[x], 0.0)
        after = max(now.excess[x] + trial.added[x] * terms.edge, 0.0)
        cost += 1 + _STIFFNESS * (after * after - before * before) / terms.edge
        trial.added[x] = 0
    return cost


@inlined
def _load(
    s: int,
    times: int,
    own: int,
    kinds: int,
    around: _Around,
    states: States,
    now: Standing,
    terms: Terms,
) -> None:
    """Add a vertex's edges, so many times, to the parts that they have when it is in state s."""
    now.excess[states.parts[s, s]] += times * own * terms.edge
    for j in range(kinds):
        now.excess[states.parts[s, around.state[j]]] += times * around.edges[j] * terms.edge


@inlined
def _put_back(
    s: int, block: Block, row: int, states: States, now: Standing, around: _Around
) -> None:
    """Give a lifted vertex the state s, count its edges again, and forget its neighbours."""
    v, counts, places = block.first + row, now.counts, states.places
    now.state[v], counts[v] = s, 0
    counts[v, places[s, s]] = block.own[row] > 0
    for e in range(block.starts[row], block.starts[row + 1]):
        u = block.neighbours[e]
        t = now.state[u]
        around.kind_of[t] = -1
        counts[u, places[t, s]] += counts[u, places[t, s]] < _MANY
        counts[v, places[s, t]] += counts[v, places[s, t]] < _MANY
