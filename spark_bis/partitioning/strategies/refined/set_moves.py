"""Cover a vertex's edges anew with few parts: the move by which `refined` improves its sets.

An edge costs `affinity / (1 + c)` in a part where its other end has c edges, which empties weakly
held copies, and `1 + affinity` where that end would need a new one. Each edge also pays the part's
penalty.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array
from spark_bis.partitioning.strategies.blocks.compiled import (
    compiled,
    inlined,
    prefetch,
    scramble,
    signed,
)
from spark_bis.partitioning.strategies.refined.vertex_parts import Rows, Sets, fetch_set
from spark_bis.systems.system import Floats, Ints

_UNCOVERED = 20.0
"""What an edge counts for while no open part can take it; enough to outweigh any other gain."""
_BARRED = 1e9
_CHEAP = 0.2
"""An edge that costs no more than this has no say in which part is opened next."""
_LUCK = 6
"""Noise hardly ever exceeds this many temperatures, so parts further behind draw none."""
_FLOOR = 0.9
"""The share of the level below which a part pays a reward."""
_STRAYS = 2
"""Parts that a vertex tries though no neighbour is there, so that empty ones can fill."""


class Terms(NamedTuple):
    """The terms of one sweep."""

    affinity: float
    temperature: float
    """In replicas."""
    prices: Floats
    """For an edge in each part, in replicas."""
    stiffness: float
    """An edge in a part that is x edges over `level` pays this times x squared, on top."""
    level: float
    reward: float
    """The most that an edge earns in a part far below the level, which would else die out."""
    rivals: float
    """How many times over a block counts its own moves, for the others that move with it."""
    seed: int


class Turn(NamedTuple):
    """What a block knows and may change. Its own vertices' counts are exact, others' are not."""

    sets: Sets
    loads: Floats
    parts: Array
    """The part of each edge in the block's rows."""
    freedom: Array
    """For each vertex: FROZEN, FIXED or OPEN."""


FROZEN, FIXED, OPEN = range(3)
"""A vertex that another block is moving now, so its edges stay; one that must not gain a part
from this block; and one that may."""


class _Edges(NamedTuple):
    """The edges of the vertex in hand that may move."""

    place: Array
    """In the block's rows."""
    best: Floats
    """The cost in the parts opened so far."""
    anew: Floats
    """The cost in a part that has no offer for it."""
    choice: Array
    wanting: Array
    """Those that another part could still make much cheaper."""
    first_offer: Array
    offer_part: Array
    """An offer is a part in which the edge's other end has a copy."""
    offer_cost: Floats


class _Parts(NamedTuple):
    """The parts, as the vertex in hand sees them. All but the two lists are by part."""

    near: Array
    """Those with an offer, and some strays."""
    opened: Array
    status: Array
    gain: Floats
    penalty: Floats
    added: Floats
    held: Array
    """The vertex's edges there that may not move."""
    edges: Array


_NEAR, _OPENED = 1, 2


def sweep(rows: Rows, turn: Turn, terms: Terms, order: Ints) -> None:
    """Give each of the block's vertices, in order, the chance of a better set."""
    k, most = len(turn.loads), int(np.diff(rows.starts).max()) + 1
    room = int(
        np.add.reduceat(
            np.diff(turn.sets.starts)[rows.neighbours], rows.starts[:-1], dtype=np.int64
        ).max()
    )
    place, wanting, first_offer = np.empty((3, most), np.uint32)
    offers = np.empty(room, np.uint16), np.empty(room)
    edges = _Edges(
        place,
        np.empty(most),
        np.empty(most),
        np.empty(most, np.uint16),
        wanting,
        first_offer,
        *offers,
    )
    parts = _Parts(*np.zeros((3, k + 1), np.uint16), *np.zeros((3, k)), *np.zeros((2, k), np.int32))
    _sweep(rows, turn, terms, order, edges, parts)


@compiled
def _sweep(rows: Rows, turn: Turn, terms: Terms, order: Ints, edges: _Edges, parts: _Parts) -> None:
    for row in order:
        v = rows.first + row
        _fetch(rows, row, turn)
        if _is_content(rows, row, turn, terms):
            continue
        chance = scramble(terms.seed, v)
        lifted, near = _lift(rows, row, turn, terms, edges, parts)
        near = _price_parts(rows, row, near, turn, terms, parts, chance)
        limit = turn.sets.starts[v + 1] - turn.sets.starts[v]
        opened = _open_parts(limit, lifted, near, terms, edges, parts, chance)
        new = _cost(rows, lifted, near, opened, turn, terms, edges, parts)
        old = _cost(rows, lifted, near, 0, turn, terms, edges, parts)
        _settle(
            rows,
            v,
            lifted,
            new < old - terms.temperature * _log_uniform(chance, -1),
            turn,
            terms,
            edges,
        )
        for j in range(near):
            parts.status[parts.near[j]] = parts.held[parts.near[j]] = 0


@inlined
def _fetch(rows: Rows, row: int, turn: Turn) -> None:
    for e in range(rows.starts[row], rows.starts[row + 1]):
        prefetch(turn.sets.starts, rows.neighbours[e])
        prefetch(turn.freedom, rows.neighbours[e])
    for e in range(rows.starts[row], rows.starts[row + 1]):
        fetch_set(turn.sets, rows.neighbours[e])


@inlined
def _is_content(rows: Rows, row: int, turn: Turn, terms: Terms) -> bool:
    """Tell whether a vertex and all its neighbours lie in one part only, which has room."""
    sets, begin = turn.sets, rows.starts[row]
    part = turn.parts[begin]
    if turn.loads[part] > terms.level:
        return False
    for e in range(begin, rows.starts[row + 1]):
        u = rows.neighbours[e]
        for slot in range(sets.starts[u], sets.starts[u + 1]):
            if sets.parts[slot] >= 0 and sets.parts[slot] != part:
                return False
    return True


@inlined
def _lift(
    rows: Rows, row: int, turn: Turn, terms: Terms, edges: _Edges, parts: _Parts
) -> tuple[int, int]:
    """Take a vertex's edges off the loads, and list their offers as if the edges were gone.

    Returns how many edges may move, and how many parts have come up.
    """
    sets, v, lifted, offers, near = turn.sets, rows.first + row, 0, 0, 0
    for e in range(rows.starts[row], rows.starts[row + 1]):
        u, old = rows.neighbours[e], turn.parts[e]
        near = _note(old, near, parts)
        if turn.freedom[u] == FROZEN:
            parts.held[old] += 1
            continue
        turn.loads[old] -= rows.copies[e] * terms.rivals
        edges.place[lifted], edges.first_offer[lifted], has_room = e, offers, False
        for slot in range(sets.starts[u], sets.starts[u + 1] if u != v else 0):
            part = sets.parts[slot]
            count = max(sets.counts[slot] - (part == old), 0)
            if part < 0 or (count == 0 and rows.mirrors[e] >= 0):
                has_room = True
                continue
            edges.offer_part[offers] = part
            edges.offer_cost[offers] = terms.affinity / (1 + count) + (count == 0)
            offers += 1
            near = _note(part, near, parts)
        grows = has_room and turn.freedom[u] == OPEN
        edges.anew[lifted] = 0.0 if u == v else 1 + terms.affinity if grows else _BARRED
        lifted += 1
    edges.first_offer[lifted] = offers
    return lifted, near


@inlined
def _price_parts(
    rows: Rows, row: int, near: int, turn: Turn, terms: Terms, parts: _Parts, chance: int
) -> int:
    """Add the strays, and guess each part's penalty as if it took a quarter of the edges."""
    for stray in range(_STRAYS):
        near = _note(scramble(chance, -2 - stray) % len(turn.loads), near, parts)
    quarter = (rows.starts[row + 1] - rows.starts[row]) / 4
    for j in range(near):
        parts.penalty[parts.near[j]] = _penalty(parts.near[j], quarter, turn, terms)
    return near


@inlined
def _open_parts(
    limit: int, lifted: int, near: int, terms: Terms, edges: _Edges, parts: _Parts, chance: int
) -> int:
    """Open the part that saves most, while it saves more than a copy costs; count those opened."""
    opened, wanting = 0, lifted
    for i in range(lifted):
        edges.best[i], edges.wanting[i] = min(edges.anew[i], _UNCOVERED), i
    for j in range(near):
        if parts.held[parts.near[j]]:
            wanting = _open(parts.near[j], opened, wanting, edges, parts)
            opened += 1
    while opened < limit and wanting:
        _weigh_offers(wanting, near, opened == 0, edges, parts)
        chosen, most = -1, -np.inf
        for j in range(near):
            part = signed(parts.near[j])
            gain = parts.gain[part] - (0.0 if opened else lifted * parts.penalty[part])
            if parts.status[part] != _OPENED and gain + _LUCK * terms.temperature > most:
                if (
                    parts.gain[part] > 0 and terms.temperature > 0
                ):  # Gumbel's noise: a draw by Boltzmann.
                    gain -= terms.temperature * _log(-_log_uniform(chance, opened << 16 | part))
                if gain > most:
                    chosen, most = part, gain
        if chosen < 0 or (opened and most <= 1 + terms.affinity):
            break
        wanting = _open(chosen, opened, wanting, edges, parts)
        opened += 1
    return opened


@inlined
def _weigh_offers(wanting: int, near: int, is_first: bool, edges: _Edges, parts: _Parts) -> None:
    for j in range(near):
        parts.gain[parts.near[j]] = 0.0
    for w in range(wanting):
        i = edges.wanting[w]
        best = edges.best[i] + is_first
        for offer in range(edges.first_offer[i], edges.first_offer[i + 1]):
            part = edges.offer_part[offer]
            parts.gain[part] += max(best - edges.offer_cost[offer] - parts.penalty[part], 0.0)


@inlined
def _open(part: int, opened: int, wanting: int, edges: _Edges, parts: _Parts) -> int:
    """Open a part, and say how many edges are still wanting."""
    parts.opened[opened], parts.status[part], still = part, _OPENED, 0
    for w in range(wanting):
        i = edges.wanting[w]
        cost = min(_cost_in(part, i, edges) + parts.penalty[part], _UNCOVERED)
        edges.best[i] = min(cost, edges.best[i]) if opened else cost
        edges.wanting[still] = i
        still += edges.best[i] > _CHEAP
    return still


@inlined
def _cost(
    rows: Rows,
    lifted: int,
    near: int,
    opened: int,
    turn: Turn,
    terms: Terms,
    edges: _Edges,
    parts: _Parts,
) -> float:
    """Price the edges in their cheapest open parts as those fill; or where they were, if none."""
    total = 0.0
    for j in range(near):
        part = parts.near[j]
        parts.added[part], parts.edges[part] = 0.0, parts.held[part]
        closed = opened > 0 and parts.status[part] != _OPENED
        parts.penalty[part] = np.inf if closed else _penalty(part, 1.0, turn, terms)
    for i in range(lifted):
        copies, chosen = rows.copies[edges.place[i]], np.uint16(turn.parts[edges.place[i]])
        if opened:
            chosen, cost = _cheapest(i, opened, edges, parts)
            edges.choice[i] = chosen
        else:
            cost = _cost_in(chosen, i, edges) + parts.penalty[chosen]
        parts.added[chosen] += copies
        parts.edges[chosen] += 1
        parts.penalty[chosen] = _penalty(chosen, parts.added[chosen] + 1, turn, terms)
        total += cost + (copies - 1) * parts.penalty[chosen]
        total += terms.affinity / parts.edges[chosen] + (parts.edges[chosen] == 1)
    return total


@inlined
def _cheapest(i: int, opened: int, edges: _Edges, parts: _Parts) -> tuple[Any, float]:
    chosen, least = parts.opened[0], np.inf
    for offer in range(edges.first_offer[i], edges.first_offer[i + 1]):
        cost = edges.offer_cost[offer] + parts.penalty[edges.offer_part[offer]]
        chosen, least = edges.offer_part[offer] if cost < least else chosen, min(cost, least)
    for j in range(opened if edges.anew[i] < min(least, _BARRED) else 0):
        cost = edges.anew[i] + parts.penalty[parts.opened[j]]
        chosen, least = parts.opened[j] if cost < least else chosen, min(cost, least)
    return chosen, least


@inlined
def _settle(
    rows: Rows, v: int, lifted: int, accept: bool, turn: Turn, terms: Terms, edges: _Edges
) -> None:
    """Put the edges back, in their new parts or their old. All leave first, to free the slots."""
    for i in range(lifted if accept else 0):
        e = edges.place[i]
        if turn.parts[e] != edges.choice[i]:
            _count_out(turn.sets, v, turn.parts[e], True)
            if rows.neighbours[e] != v:
                _count_out(turn.sets, rows.neighbours[e], turn.parts[e], rows.mirrors[e] >= 0)
    for i in range(lifted):
        e = edges.place[i]
        if accept and turn.parts[e] != edges.choice[i]:
            turn.parts[e] = edges.choice[i]
            _count_in(turn.sets, v, turn.parts[e])
            if rows.neighbours[e] != v:
                _count_in(turn.sets, rows.neighbours[e], turn.parts[e])
            if rows.mirrors[e] >= 0:
                turn.parts[rows.mirrors[e]] = turn.parts[e]
        turn.loads[turn.parts[e]] += rows.copies[e] * terms.rivals


@inlined
def _count_out(sets: Sets, v: int, part: int, is_own: bool) -> None:
    """Only a vertex's own block sees all its edges, so only that may take a part from it."""
    for slot in range(sets.starts[v], sets.starts[v + 1]):
        if sets.parts[slot] == part:
            sets.counts[slot] = max(sets.counts[slot] - 1, 0)
            if is_own and sets.counts[slot] == 0:
                sets.parts[slot] = -1
            break


@inlined
def _count_in(sets: Sets, v: int, part: int) -> None:
    place = -1
    for slot in range(sets.starts[v], sets.starts[v + 1]):
        if sets.parts[slot] == part:
            place = slot
            break
        if sets.parts[slot] < 0 and place < 0:
            place = slot
    sets.parts[place] = part
    sets.counts[place] += 1


@inlined
def _note(part: int, near: int, parts: _Parts) -> int:
    if parts.status[part] == 0:
        parts.near[near], parts.status[part] = part, _NEAR
        near += 1
    return near


@inlined
def _cost_in(part: Any, i: int, edges: _Edges) -> float:
    cost: float = edges.anew[i]
    for offer in range(edges.first_offer[i], edges.first_offer[i + 1]):
        cost = edges.offer_cost[offer] if edges.offer_part[offer] == part else cost
    return cost


@inlined
def _penalty(part: Any, more: float, turn: Turn, terms: Terms) -> float:
    over: float = max(turn.loads[part] + more - terms.level, 0.0)
    under: float = max(_FLOOR * terms.level - turn.loads[part] - more, 0.0)
    reward = min(terms.stiffness * under * under, terms.reward)
    return float(terms.prices[part] + terms.stiffness * over * over - reward)


@inlined
def _log_uniform(chance: int, which: int) -> float:
    return _log((scramble(chance, which) + 0.5) / 2**31)


@inlined
def _log(x: float) -> float:
    """Nearly the logarithm, in single IEEE operations: libraries differ in their last bit."""
    fraction, exponent = math.frexp(x)
    ratio = (fraction - 1) / (fraction + 1)
    return 0.6931471805599453 * exponent + 2 * ratio * (1 + ratio * ratio / 3)
