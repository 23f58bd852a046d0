"""Choose a small set of parts for the edges of one vertex, the *mover*, by greedy set cover.

1. `list_offers` takes the vertex's edges out of their parts. Each part in which a neighbour still
   has a replica is an *offer* for the edge to that neighbour, because the edge could go there
   without giving the neighbour a new replica.
2. `open_parts` *opens* parts, which means that it picks them for the vertex's new set. It keeps
   opening the part whose offers save most, while the saving exceeds the cost of the vertex's own
   replica there. Random noise, which grows with the temperature, is added to the savings.
3. `assign_edges` puts each edge into its cheapest open part.

An edge is *pinned* to its part if both its ends move in the same turn, since neither end sees the
other's move. All other edges are *movable*. A movable edge is *costly* while it costs more than
`_CHEAP` in every open part. A *candidate* is a part that the mover considers. The arguments `rows`,
`candidates`, `opened` and `costly` are the lengths of the lists in `move_scratch`: of the
neighbours with movable edges, the candidates, the open parts and the costly edges.
"""

from typing import Any

import numpy as np

from spark_bis.engine.api.kernels import inlined, logarithm, scramble, signed
from spark_bis.partitioning.strategies.fit_runner.fit import BlockEdges
from spark_bis.partitioning.strategies.refined.move_costs import (
    edge_penalty,
    new_replica_cost,
    replica_surcharge,
)
from spark_bis.partitioning.strategies.refined.move_scratch import (
    CANDIDATE,
    OPEN,
    UNSEEN,
    Movable,
    PartView,
)
from spark_bis.partitioning.strategies.refined.schedule import TurnSettings
from spark_bis.partitioning.strategies.refined.set_records import (
    COUNT_BITS,
    MAX_COUNT,
    TURN_MASK,
)
from spark_bis.partitioning.strategies.refined.set_updates import (
    Placement,
    entry_range,
)

_FORBIDDEN = 1e9
"""The cost of a new replica for a neighbour whose set is full."""
_UNCOVERED = 20.0
"""The cost of an edge while no open part can take it, set high enough to outweigh other savings."""
_CHEAP = 0.2
"""An edge that costs no more than this is ignored in choosing the next part to open."""
_MAX_NOISE = 6
"""The noise hardly ever exceeds this times the temperature, so parts further behind are skipped."""
_REPRICE_SHARE = 0.0005
"""A part's penalty is recomputed whenever one move has added this share of the mean load to it."""


@inlined
def list_offers(
    edges: BlockEdges,
    placement: Placement,
    vertex: int,
    settings: TurnSettings,
    movable: Movable,
    view: PartView,
) -> tuple[int, int, float]:
    """List in `movable` a vertex's edges, and the parts in which each neighbour has a replica.

    The edges are also counted in their present parts, in `view.added_loads` and
    `view.added_neighbours`. Returns the number of rows in `movable`, the number of candidate parts,
    and what these edges cost at the neighbours' ends in their present parts (see `move_costs`).
    """
    records = placement.records
    rows = 0
    offers = 0
    candidates = 0
    present_cost = 0.0
    edge, end = edges.starts[vertex], edges.starts[vertex + 1]
    while edge < end:
        first_repeat = edge
        neighbour = edges.neighbours[edge]
        old_part = placement.parts[edge]
        while edge < end and edges.neighbours[edge] == neighbour:
            edge += 1
        is_loop = neighbour == vertex
        candidates = add_candidate(old_part, candidates, view)
        if (records.words[neighbour * records.width] & TURN_MASK) == settings.turn and not is_loop:
            view.pinned_neighbours[old_part] += 1
            continue

        repeats = (edge - first_repeat) // 2 if is_loop else edge - first_repeat
        movable.edges[rows] = first_repeat
        movable.repeats[rows] = repeats
        movable.offer_starts[rows] = offers
        view.added_loads[old_part] += repeats
        view.added_neighbours[old_part] += 1
        if is_loop:  # A loop has no other end, and so costs nothing in any part.
            movable.new_replica_costs[rows] = 0.0
            rows += 1
            continue

        # This is the hottest loop of the fit, so it computes with booleans in place of branches.
        has_room = False
        is_last_in_part = False
        first_word, end_word = entry_range(records, neighbour)
        for word in range(first_word, end_word):
            part = records.words[word] >> COUNT_BITS
            count = records.words[word] & MAX_COUNT
            if count == 0:
                has_room = True
                break
            is_old_part = part == old_part
            count -= is_old_part & (count < MAX_COUNT)  # Leave out the vertex itself.
            present_cost += settings.end_costs[count] * is_old_part
            movable.offer_parts[offers] = part
            movable.offer_costs[offers] = settings.end_costs[count]
            offers += count > 0
            candidates = add_candidate(part, candidates, view)
            is_last_in_part |= count == 0
        if is_last_in_part:
            has_room = True
            present_cost += replica_surcharge(old_part, settings)
        movable.new_replica_costs[rows] = settings.end_costs[0] if has_room else _FORBIDDEN
        rows += 1
    movable.offer_starts[rows] = offers
    return rows, candidates, present_cost


@inlined
def open_parts(
    max_parts: int,
    rows: int,
    candidates: int,
    settings: TurnSettings,
    movable: Movable,
    view: PartView,
    seed: int,
) -> int:
    """Grow a vertex's new set while a part saves more than a replica costs. Return its size."""
    for row in range(rows):
        movable.best_costs[row] = min(movable.new_replica_costs[row], _UNCOVERED)
        movable.costly_rows[row] = row
    for j in range(candidates):  # We guess that a part will take a quarter of the edges.
        part = view.candidates[j]
        view.penalties[part] = edge_penalty(part, rows / 4, settings, view)

    opened = 0
    costly = rows
    for j in range(candidates):
        if view.pinned_neighbours[view.candidates[j]]:
            costly = _open_part(view.candidates[j], opened, costly, movable, view)
            opened += 1
    while opened < max_parts and costly:
        _add_up_savings(costly, candidates, opened == 0, movable, view)
        best_part = _pick_part(rows, candidates, opened, settings, view, seed)
        if best_part < 0:
            break
        costly = _open_part(best_part, opened, costly, movable, view)
        opened += 1
    return opened


@inlined
def _add_up_savings(
    costly: int, candidates: int, is_first: bool, movable: Movable, view: PartView
) -> None:
    """Compute how much cheaper the edges would get if each candidate part joined the new set."""
    for j in range(candidates):
        view.savings[view.candidates[j]] = 0.0
    for i in range(costly):
        row = movable.costly_rows[i]
        # An edge that has no offer in the first part would cost its neighbour a replica. Avoiding
        # that matters most for the first part, so its offers count as saving 1 more.
        cost = movable.best_costs[row] + is_first
        for offer in range(movable.offer_starts[row], movable.offer_starts[row + 1]):
            part = movable.offer_parts[offer]
            view.savings[part] += max(cost - movable.offer_costs[offer] - view.penalties[part], 0.0)


@inlined
def _pick_part(
    rows: int, candidates: int, opened: int, settings: TurnSettings, view: PartView, seed: int
) -> int:
    """Return the part to open next, or -1 if no part saves more than a replica costs.

    If no part is open yet, the best part is returned however little it saves.
    """
    best_part = -1
    best_saving = 1 + settings.affinity if opened else -np.inf
    for j in range(candidates):
        part = signed(view.candidates[j])
        saving = view.savings[part] - view.surcharges[part]
        if opened == 0:  # All edges go to the first part, unless another one is opened.
            saving -= rows * view.penalties[part]
        if view.status[part] == OPEN or saving + _MAX_NOISE * settings.temperature <= best_saving:
            continue
        if view.savings[part] > 0 and settings.temperature > 0:
            # With Gumbel noise, the largest saving is a draw from the softmax of the savings.
            saving -= settings.temperature * logarithm(-log_uniform(seed, (opened << 16) | part))
        if saving > best_saving:
            best_part = part
            best_saving = saving
    return best_part


@inlined
def _open_part(part: int, opened: int, costly: int, movable: Movable, view: PartView) -> int:
    """Add a part to the new set, and return how many edges still cost more than `_CHEAP`."""
    view.opened[opened] = part
    view.status[part] = OPEN
    still_costly = 0
    for i in range(costly):
        row = movable.costly_rows[i]
        cost = new_replica_cost(row, part, movable, view)
        for offer in range(movable.offer_starts[row], movable.offer_starts[row + 1]):
            cost = movable.offer_costs[offer] if movable.offer_parts[offer] == part else cost
        cost = min(cost + view.penalties[part], _UNCOVERED)
        movable.best_costs[row] = min(cost, movable.best_costs[row]) if opened else cost
        movable.costly_rows[still_costly] = row
        still_costly += movable.best_costs[row] > _CHEAP
    return still_costly


@inlined
def assign_edges(
    rows: int,
    candidates: int,
    opened: int,
    settings: TurnSettings,
    movable: Movable,
    view: PartView,
) -> float:
    """Put each edge into the cheapest part of the new set, and count it in `view.added_loads`.

    Returns what the edges cost at the neighbours' ends, or infinity if one has nowhere to go.
    """
    reprice_step = _REPRICE_SHARE * settings.target_load
    for j in range(candidates):
        part = view.candidates[j]
        is_open = view.status[part] == OPEN
        view.penalties[part] = edge_penalty(part, 1.0, settings, view) if is_open else np.inf
        view.reprice_at[part] = reprice_step

    total = 0.0
    for row in range(rows):
        best_part = view.opened[0]
        best_cost = np.inf
        is_new_part = False
        for offer in range(movable.offer_starts[row], movable.offer_starts[row + 1]):
            cost = movable.offer_costs[offer] + view.penalties[movable.offer_parts[offer]]
            best_part = movable.offer_parts[offer] if cost < best_cost else best_part
            best_cost = min(cost, best_cost)
        if movable.new_replica_costs[row] < min(best_cost, _FORBIDDEN):
            for j in range(opened):
                part = view.opened[j]
                cost = new_replica_cost(row, part, movable, view) + view.penalties[part]
                if cost < best_cost:
                    best_part = part
                    best_cost = cost
                    is_new_part = True
        movable.new_parts[row] = best_part
        movable.is_new_part[row] = is_new_part
        total += best_cost - view.penalties[best_part] if best_cost < _FORBIDDEN else np.inf

        view.added_loads[best_part] += movable.repeats[row]
        view.added_neighbours[best_part] += 1
        added = view.added_loads[best_part]
        if added > view.reprice_at[best_part]:
            view.reprice_at[best_part] = added + reprice_step
            view.penalties[best_part] = edge_penalty(best_part, added + 1, settings, view)
    return total


@inlined
def add_candidate(part: Any, candidates: int, view: PartView) -> int:
    """Add a part to the list of candidates unless it is there, and return the list's length."""
    is_new = view.status[part] == UNSEEN
    view.candidates[candidates] = part
    view.status[part] = CANDIDATE
    return candidates + int(is_new)


@inlined
def log_uniform(seed: int, draw: int) -> float:
    """Return the logarithm of a random number between 0 and 1."""
    return logarithm((scramble(seed, draw) + 0.5) / 2**31)
