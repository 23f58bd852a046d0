"""Improve each vertex's set of parts by simulated annealing.

In each sweep, every vertex gets one chance to move its edges to a better set of parts
(`set_moves`). `schedule` lowers the temperature from sweep to sweep, and raises the penalty for
uneven parts.

A small graph is fitted in one task, where each move is made at once. Otherwise a sweep has several
*turns*, each vertex moves in a random one of them, and a turn takes three exchanges:

1. `propose_moves` sends the changed sets to the workers that hold their neighbours, adds up the
   parts' loads, and lets the turn's vertices propose moves.
2. `reserve_room` accepts the moves that the parts have room for. Moving an edge also changes the
   set of its other end, so that end's owner checks that a light vertex's set stays within
   `max_rank` parts.
3. `commit_moves` makes a vertex's move if the sets of all affected neighbours have room. Otherwise
   none of that vertex's edges move.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spark_bis.engine.api import (
    Array,
    Exchanges,
    Next,
    Phase,
    State,
    Step,
    Worker,
    all_gather,
    find_positions,
    run_together,
    sort_with_order,
)
from spark_bis.partitioning.strategies.fit_runner.fit import Fit
from spark_bis.partitioning.strategies.fit_runner.kernel_imports import import_kernels
from spark_bis.partitioning.strategies.fit_runner.ledger import LoadPenalty, Proposals
from spark_bis.partitioning.strategies.fit_runner.quality import count_locally, imbalance_of
from spark_bis.partitioning.strategies.fit_runner.random_draws import shuffle_positions
from spark_bis.partitioning.strategies.refined.schedule import Prices, Schedule
from spark_bis.partitioning.strategies.refined.set_records import EdgeMoves, SetRecords

_set_moves = import_kernels("refined.set_moves")
_set_updates = import_kernels("refined.set_updates")
_TURNS_BY_EFFORT = 8, 24, 48
"""The turns into which a parallel sweep is divided, at efforts 1, 2, and 3 or more. An edge stays
in place if both its ends move in the same turn, so with few turns a hub can hardly leave a part."""


class AnnealingState(State):
    """The annealing's state. It improves the sets in `records` and the edges' `parts` in place.

    When the step ends, every worker also has the current sets of its vertices' neighbours.
    """

    turn: int
    """The number of turns that have begun in this sweep."""
    owned_turns: Array
    """For each owned vertex, the turn of this sweep in which it moves."""
    changed: Array
    """For each local vertex, whether its set must be sent to the workers that have a copy."""
    ends: Array
    """How many edges of this worker's vertices lie in each part.

    Each edge is counted at both its vertices, so all workers together count it twice.
    """
    replicas: Array
    """For each part, the replicas of this worker's own vertices in it."""
    prices: Prices
    moves: EdgeMoves
    """The edges that this worker's vertices want to move."""
    is_new_part: Array
    """For each of `moves`, whether its part is new to the neighbour's set."""
    proposals: Proposals
    excess: Array
    """For each part, its load minus the mean load, before this turn's moves."""
    penalty: LoadPenalty
    requests: EdgeMoves
    """The edges of this worker's vertices that their neighbours want to move."""
    answers: Array
    """For each of `requests`, whether the vertex's set has room; see `set_updates.reserve_room`."""

    def __init__(
        self, records: SetRecords, parts: Array, schedule: Schedule, sweep: int, end_sweep: int
    ) -> None:
        self.records = records
        self.parts = parts
        """The part of each of the worker's edges."""
        self.schedule = schedule
        self.sweep = sweep
        self.end_sweep = end_sweep
        """The step runs the sweeps in `range(sweep, end_sweep)`."""


@dataclass(frozen=True)
class Annealing(Step[AnnealingState]):
    """The step that moves edges between parts, sweep by sweep, to shrink the vertices' sets."""

    fit: Fit[Any]

    def estimate_exchanges(self, sweeps: int) -> int:
        """Return how many exchanges the step makes in the given number of sweeps."""
        return 3 * self._turns * sweeps + 1

    def start(self, worker: Worker, state: AnnealingState) -> Next:
        """Build the sets of the worker's own vertices from the parts of their edges."""
        state.turn = 0
        state.records.clear()  # So that the replicas are counted from zero, also in a retry.
        state.replicas = np.zeros(self.fit.k, np.int64)
        state.prices = Prices(np.zeros(self.fit.k), np.zeros(self.fit.k))
        state.changed = worker.routes.is_master.copy()
        state.ends = count_locally(worker, state.parts, self.fit.k).ends
        _set_updates.rebuild_sets(self.fit.edges(worker), _placement_of(state), worker.masters)
        return self.propose_moves

    def propose_moves(self, worker: Worker, state: AnnealingState) -> Phase:
        """Share the changed sets and the parts' totals, and let this turn's vertices try a move."""
        _, (ends, replicas) = yield from run_together(
            _publish_records(worker, state), worker.all_reduce(state.ends, state.replicas)
        )
        loads = ends / 2
        if state.turn > 0:
            state.prices = state.schedule.adjust_prices(
                state.prices, loads, replicas, 1 / self._turns
            )
        if state.turn == self._turns:
            state.sweep += 1
            state.turn = 0
            worker.report_progress(
                f"sweep {state.sweep} of {state.end_sweep}: "
                f"replication {replicas.sum() / worker.vertices:.3f}, "
                f"vertex imbalance {imbalance_of(replicas):.3f}"
            )
            if state.sweep == state.end_sweep:
                return None
        self._run_turn(worker, state, loads, replicas)
        state.turn += 1
        return self.propose_moves if self.fit.is_single_block else self.reserve_room

    def reserve_room(self, worker: Worker, state: AnnealingState) -> Phase:
        """Accept the moves that the parts have room for, and reserve room in neighbours' sets."""
        moves = state.moves
        non_loops = np.flatnonzero(moves.vertices != moves.neighbours)
        is_accepted, (receivers, mover_numbers, parts, is_new_part) = yield from run_together(
            self.fit.accept_groups(worker, state.proposals, state.excess, state.penalty),
            worker.to_masters(
                moves.neighbours[non_loops],
                worker.routes.numbers[moves.vertices[non_loops]],
                moves.parts[non_loops],
                state.is_new_part[non_loops],
            ),
        )
        del state.proposals, state.is_new_part
        edges = self.fit.edges(worker)
        movers = worker.positions_of(mover_numbers)
        is_wanted = is_accepted[edges.groups[movers]]
        # Only requests for a part that is new to the set compete for room. These are sorted by the
        # vertex that moves, so that the winners do not depend on which worker sent them.
        to_known_parts = np.flatnonzero(is_wanted & ~is_new_part)
        to_new_parts = np.flatnonzero(is_wanted & is_new_part)
        order = np.r_[to_known_parts, to_new_parts[sort_with_order(movers[to_new_parts])[1]]]
        state.requests = EdgeMoves(receivers, movers, parts).select(order)
        state.answers = np.empty(len(order), np.uint8)
        _set_updates.reserve_room(edges, _placement_of(state), state.requests, state.answers)
        state.moves = moves.select(np.flatnonzero(is_accepted[edges.groups[moves.vertices]]))
        return self.commit_moves

    def commit_moves(self, worker: Worker, state: AnnealingState) -> Phase:
        """Make the move of each vertex whose requests no neighbour has refused."""
        numbers = worker.routes.numbers
        requests = state.requests
        refused_here = np.unique(requests.neighbours[state.answers == _set_updates.REFUSED])
        refused_numbers = yield from all_gather(worker.count, numbers[refused_here])
        refused = find_positions(numbers, np.concatenate(refused_numbers))
        may_move = np.ones(worker.size, bool)
        may_move[refused[refused >= 0]] = False

        edges = self.fit.edges(worker)
        placement = _placement_of(state)
        is_made = may_move[requests.neighbours]
        _set_updates.commit_requests(edges, placement, requests, state.answers, is_made)
        moves = state.moves.select(may_move[state.moves.vertices])
        _set_updates.move_edges(edges, placement, moves)
        movers = moves.vertices[np.diff(moves.vertices, prepend=-1) != 0]
        _set_updates.rebuild_sets(edges, placement, movers.astype(np.int64))
        del state.moves, state.requests, state.answers
        return self.propose_moves

    @property
    def _turns(self) -> int:
        """The number of turns in a sweep."""
        if self.fit.is_single_block:
            return 1
        return _TURNS_BY_EFFORT[min(self.fit.effort, len(_TURNS_BY_EFFORT)) - 1]

    def _run_turn(
        self, worker: Worker, state: AnnealingState, loads: Array, replicas: Array
    ) -> None:
        """Make this turn's moves in a sequential fit, or only propose them in a parallel fit."""
        fit = self.fit
        edges = fit.edges(worker)
        placement = _placement_of(state)
        if state.turn == 0:
            turns = np.empty(worker.size, np.uint8)
            turn_seed = fit.seed_for(4, state.sweep)
            _set_updates.draw_turns(state.records, edges.numbers, self._turns, turn_seed, turns)
            state.owned_turns = turns[worker.masters]
        seed = fit.seed_for(3, state.sweep)
        if fit.is_single_block:
            replicas = state.replicas  # The same counts, in the array that the moves update.
        settings = state.schedule.settings_for(
            state.sweep, state.turn, state.prices, replicas, seed
        )
        movers = worker.masters[state.owned_turns == state.turn]
        ledger = fit.new_ledger(worker, loads)
        if fit.is_single_block:
            _set_moves.move_vertices(
                edges, placement, ledger, settings, shuffle_positions(movers, seed)
            )
            return
        state.moves, state.is_new_part = _set_moves.move_vertices(
            edges, placement, ledger, settings, movers
        )
        state.proposals = ledger.to_proposals(edges.first_group)
        state.excess = loads - settings.target_load
        state.penalty = settings.load_penalty


def _placement_of(state: AnnealingState) -> Any:
    """Return the state's arrays as the compiled loops take them."""
    return _set_updates.Placement(
        state.parts, state.ends, state.records, state.replicas, state.changed
    )


def _publish_records(worker: Worker, state: AnnealingState) -> Exchanges[None]:
    """Send each changed set to the workers with a copy of its vertex, or to all if it is heavy."""
    records = state.records
    heavy_rows, positions = records.find_heavy(worker.routes.numbers)
    changed_rows = heavy_rows[state.changed[positions]]
    updates, _ = yield from run_together(
        all_gather(worker.count, [changed_rows, records.heavy_records[changed_rows]]),
        worker.publish(records.vertex_records, state.changed),
    )
    for rows, heavy_records in updates:
        records.heavy_records[rows] = heavy_records
