"""The move of the annealing: place one vertex's edges again, in a new and small set of parts.

`set_cover` finds the new parts, and `move_costs` gives the cost of the old and the new ones. The
move is accepted by the Metropolis rule: always if it lowers the cost, and otherwise with a
probability that shrinks as the temperature falls.
"""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled, inlined, prefetch, scramble, signed
from spark_bis.partitioning.strategies.fit_runner.fit import BlockEdges
from spark_bis.partitioning.strategies.fit_runner.ledger import Ledger
from spark_bis.partitioning.strategies.refined.move_costs import (
    replica_surcharge,
    take_own_cost,
)
from spark_bis.partitioning.strategies.refined.move_scratch import (
    UNSEEN,
    Movable,
    PartView,
    new_movable,
    new_part_view,
)
from spark_bis.partitioning.strategies.refined.schedule import TurnSettings
from spark_bis.partitioning.strategies.refined.set_cover import (
    add_candidate,
    assign_edges,
    list_offers,
    log_uniform,
    open_parts,
)
from spark_bis.partitioning.strategies.refined.set_records import (
    COUNT_BITS,
    HEAVY_FLAG,
    EdgeMoves,
)
from spark_bis.partitioning.strategies.refined.set_updates import (
    Placement,
    add_neighbour,
    entry_range,
    find_edge,
    prefetch_record,
    rebuild_set,
    remove_neighbour,
    set_part,
)
from spark_bis.systems.system import Ints

_RANDOM_PARTS = 2
"""A vertex also considers this many random parts, so that empty parts can fill."""


class _Proposed(NamedTuple):
    """The edge moves that a worker proposes, and whether each gives the neighbour a new replica."""

    moves: EdgeMoves
    is_new_part: Array


def move_vertices(
    edges: BlockEdges, placement: Placement, ledger: Ledger, settings: TurnSettings, movers: Ints
) -> tuple[EdgeMoves, Array]:
    """Give each of `movers`, in the given order, one chance to move to a better set.

    In a sequential fit, the moves are made at once, and none are returned. In a parallel fit, only
    their gains and load changes are added to the totals in `ledger`. The proposed edge moves are
    then returned, with a mask of those for which the neighbour needs a new replica.
    """
    records = placement.records
    degrees = edges.starts[movers + 1] - edges.starts[movers]
    max_rows = int(degrees.max(initial=0)) + 1
    max_offers = max_rows * records.width + min(max_rows, len(records.heavy_numbers)) * records.k
    capacity = 0 if settings.is_single_block else int(degrees.sum())
    moves = EdgeMoves(*(np.empty(capacity, dtype) for dtype in (np.int32, np.int32, np.uint16)))
    proposed = _Proposed(moves, np.empty(capacity, bool))
    movable = new_movable(max_rows, max_offers)
    view = new_part_view(records.k)
    count = _move_vertices(edges, placement, ledger, settings, movers, movable, view, proposed)
    return EdgeMoves(*(column[:count] for column in moves)), proposed.is_new_part[:count]


@compiled
def _move_vertices(
    edges: BlockEdges,
    placement: Placement,
    ledger: Ledger,
    settings: TurnSettings,
    movers: Ints,
    movable: Movable,
    view: PartView,
    proposed: _Proposed,
) -> int:
    """Try to move each of `movers`, and return the number of proposed edge moves."""
    records = placement.records
    move_count = 0
    for i in range(len(movers)):
        _prefetch_movers(edges, placement, movers, i)
        vertex = movers[i]
        group = edges.groups[vertex] - edges.first_group
        block = group >> edges.group_bits
        first_part = placement.parts[edges.starts[vertex]]
        has_room = ledger.block_loads[block, first_part] <= settings.target_load
        is_crowded = replica_surcharge(first_part, settings) > 0
        if has_room and not is_crowded and _is_interior(edges, placement, vertex):
            continue

        seed = scramble(settings.seed, edges.numbers[vertex])
        rows, candidates, old_cost = list_offers(edges, placement, vertex, settings, movable, view)
        for draw in range(_RANDOM_PARTS):
            random_part = (scramble(seed, -2 - draw) * records.k) >> 31
            candidates = add_candidate(random_part, candidates, view)
        for j in range(candidates):
            part = view.candidates[j]
            view.loads[part] = ledger.block_loads[block, part] - view.added_loads[part]
            view.surcharges[part] = replica_surcharge(part, settings)
        old_own_cost, old_penalty = take_own_cost(candidates, settings, view)

        is_heavy = records.words[vertex * records.width] & HEAVY_FLAG
        max_parts = records.k if is_heavy else records.width - 1
        opened = open_parts(max_parts, rows, candidates, settings, movable, view, seed)
        new_cost = assign_edges(rows, candidates, opened, settings, movable, view)
        new_own_cost, new_penalty = take_own_cost(candidates, settings, view)

        allowance = -settings.temperature * log_uniform(seed, -1)
        gain = old_cost + old_own_cost - new_cost - new_own_cost + allowance
        if gain > new_penalty - old_penalty:
            if settings.is_single_block:
                _make_move(edges, placement, vertex, rows, ledger, movable)
                rebuild_set(edges, placement, vertex, view.rebuild_counts)
            else:
                count_before = move_count
                move_count = _propose_move(
                    edges, placement, vertex, rows, ledger, settings, movable, proposed, move_count
                )
                if move_count > count_before:
                    ledger.gains[group] += gain
        for j in range(candidates):
            view.status[view.candidates[j]] = UNSEEN
            view.pinned_neighbours[view.candidates[j]] = 0
    return move_count


@inlined
def _prefetch_movers(edges: BlockEdges, placement: Placement, movers: Ints, i: int) -> None:
    """Prefetch the data of the next vertices, in stages, as each read gives the next address."""
    last = len(movers) - 1
    prefetch(edges.starts, movers[min(i + 8, last)])
    prefetch(edges.neighbours, edges.starts[movers[min(i + 4, last)]])
    prefetch(placement.parts, edges.starts[movers[min(i + 4, last)]])
    upcoming = movers[min(i + 1, last)]
    for edge in range(edges.starts[upcoming], edges.starts[upcoming + 1]):
        prefetch_record(placement.records, edges.neighbours[edge])


@inlined
def _is_interior(edges: BlockEdges, placement: Placement, vertex: int) -> bool:
    """Tell whether a vertex and all its neighbours have only one replica each, in the same part."""
    words = placement.records.words
    part = placement.parts[edges.starts[vertex]]
    for edge in range(edges.starts[vertex], edges.starts[vertex + 1]):
        first_word = entry_range(placement.records, edges.neighbours[edge])[0]
        if words[first_word + 1] or words[first_word] >> COUNT_BITS != part:
            return False
    return True


@inlined
def _make_move(
    edges: BlockEdges,
    placement: Placement,
    vertex: int,
    rows: int,
    ledger: Ledger,
    movable: Movable,
) -> None:
    """Move a vertex's edges to their new parts at both ends, which this worker must own."""
    for row in range(rows):
        edge = signed(movable.edges[row])
        old_part = placement.parts[edge]
        new_part = movable.new_parts[row]
        if old_part == new_part:
            continue
        ledger.block_loads[0, old_part] -= movable.repeats[row]
        ledger.block_loads[0, new_part] += movable.repeats[row]
        set_part(edges, placement, vertex, edge, new_part)
        neighbour = edges.neighbours[edge]
        if neighbour != vertex:
            set_part(edges, placement, neighbour, find_edge(edges, neighbour, vertex), new_part)
            remove_neighbour(placement, neighbour, old_part)
            add_neighbour(placement, neighbour, new_part)


@inlined
def _propose_move(
    edges: BlockEdges,
    placement: Placement,
    vertex: int,
    rows: int,
    ledger: Ledger,
    settings: TurnSettings,
    movable: Movable,
    proposed: _Proposed,
    move_count: int,
) -> int:
    """List in `proposed` the edges that would change part, and add the load changes to `ledger`.

    Returns the new number of edge moves in `proposed`.
    """
    group = edges.groups[vertex] - edges.first_group
    block = group >> edges.group_bits
    for row in range(rows):
        edge = signed(movable.edges[row])
        old_part = placement.parts[edge]
        new_part = movable.new_parts[row]
        if old_part == new_part:
            continue
        repeats = movable.repeats[row]
        ledger.block_loads[block, old_part] -= repeats * settings.move_weight
        ledger.block_loads[block, new_part] += repeats * settings.move_weight
        ledger.load_changes[group, old_part] -= repeats
        ledger.load_changes[group, new_part] += repeats
        proposed.moves.vertices[move_count] = vertex
        proposed.moves.neighbours[move_count] = edges.neighbours[edge]
        proposed.moves.parts[move_count] = new_part
        proposed.is_new_part[move_count] = movable.is_new_part[row]
        move_count += 1
    return move_count
