"""Improve the vertices' sets of parts by local search, in rounds, until a round gains too little.

Each round counts the replicas and the edges in each part, and then lets vertices move to a *choice*
(a set of parts, and a preferred part in it) that makes fewer replicas. Two things steer the search:

- Random *noise* is added to the costs in the early rounds, so that vertices can leave a local
  optimum.
- An edge pays a penalty in a part whose load is above a target. For every round that a part stays
  too full, its *backlog* grows. The penalty treats the backlog as further edges in the part, so it
  keeps rising until vertices leave.

The result is the best round's choices, not the last round's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spark_bis.engine.api import Array, Next, Phase, State, Step, Worker, run_together
from spark_bis.partitioning.strategies.clustered.choices import choice_tables
from spark_bis.partitioning.strategies.fit_runner.fit import Fit
from spark_bis.partitioning.strategies.fit_runner.kernel_imports import import_kernels
from spark_bis.partitioning.strategies.fit_runner.ledger import Ledger, LoadPenalty, Proposals
from spark_bis.partitioning.strategies.fit_runner.quality import MAX_IMBALANCE, imbalance_of
from spark_bis.partitioning.strategies.fit_runner.random_draws import draw_below

_label_moves = import_kernels("clustered.label_moves")
_neighbour_counts = import_kernels("clustered.neighbour_counts")
_FIRST_NOISE = 1.0
"""The largest noise in the first round, in replicas."""
_LAST_NOISE_SHARE = 0.01
"""The share of the first round's noise that stays until the last round, to break ties."""
_NOISY_ROUNDS = 5
"""For each unit of effort, the rounds over which the noise dies down."""
_SETTLING_ROUNDS = 11
"""This many rounds, plus two per unit of effort, may follow the noisy ones to even out parts."""
_MIN_GAIN = 0.009
"""The search ends once the parts are even, the noise has died down, and the replication changes by
less than this share per round. The share is divided by the square of the effort."""
_TARGET_LOAD = 1 + 0.75 * (MAX_IMBALANCE - 1)
"""A part's target of edges, relative to the mean. Parts settle a little above it."""
_BACKLOG_RATE = 0.5
"""The share of a part's edges above the target that each round adds to its backlog."""
_MAX_BACKLOG_EXCESS = 0.05
"""In one round, a part counts as at most this share of the mean load above its target. If backlogs
rose faster, vertices would swing back and forth between parts."""
_TURNS = 4
"""In a parallel fit, each vertex gets one chance to move in this many rounds. If half of all
vertices moved at once, neighbours would spoil each other's moves."""
_STIFFNESS = 4.0
"""The strength of the load penalty. In a part that exceeds its target by x times the mean load, one
more edge costs `2 * x * _STIFFNESS` replicas."""


class LabelSearchState(State):
    """The search's state. At the end, `choices` is valid for all local vertices, owned or not."""

    neighbour_counts: Array
    """For each local vertex, its number of neighbours in each part that its edges can go to."""
    changed: Array
    """For each local vertex, whether its counts or its choice must be sent to other workers."""
    replicas: int
    """The replicas of this worker's light vertices."""
    ends: Array
    """How many edges of this worker's vertices lie in each part.

    Each edge is counted at both its vertices, so all workers together count it twice.
    """
    backlogs: Array
    """For each part, how long and how far it has been too full, as a share of the mean load."""
    excess: Array
    """For each part, its load minus the target load, plus its backlog, in edges."""
    stiffness: float
    """A part that is x edges above its target costs this times x squared, in replicas."""
    noisy_rounds: int
    best_choices: Array
    proposed_choices: Array
    proposals: Proposals

    def __init__(self, choices: Array, light_vertices: int, fixed_ends: Array) -> None:
        self.choices = choices
        """For each local vertex, its label and anchor as an index into `ChoiceTables`."""
        self.light_vertices = light_vertices
        """The number of light vertices in the whole graph."""
        self.fixed_ends = fixed_ends
        """The portion of `ends` that comes from edges between heavy vertices, which never move."""
        self.replications: list[float] = []
        """The light vertices' mean replication at the start of each round so far."""
        self.best_score = (np.inf, np.inf)


@dataclass(frozen=True)
class LabelSearch(Step[LabelSearchState]):
    """The search. A round is `count_neighbours`, `move` and, in a parallel fit, `accept_moves`."""

    fit: Fit[Any]

    def estimate_exchanges(self) -> int:
        """Return how many exchanges the step makes if it takes every round that it may."""
        return 2 * self._pace * self._max_rounds

    def start(self, worker: Worker, state: LabelSearchState) -> Phase:
        """Send each vertex's first label and anchor to the workers that have a copy of it."""
        yield from worker.publish(state.choices, worker.routes.is_master.copy())
        columns = int(choice_tables(self.fit.rule, worker).columns.max()) + 1
        state.neighbour_counts = np.zeros((worker.size, columns), np.uint8)
        state.backlogs = np.zeros(self.fit.k)
        state.noisy_rounds = _NOISY_ROUNDS * self.fit.effort
        return self.count_neighbours

    def count_neighbours(self, worker: Worker, state: LabelSearchState) -> Next:
        """Count in which parts the edges of each owned light vertex lie, and so its replicas."""
        fit = self.fit
        # With several blocks, the counts are not updated after each move, so it is enough to know
        # whether a count is 0, 1 or more. Counts that are capped at 2 change less often, so fewer
        # are sent to the ghosts.
        max_count = _neighbour_counts.MAX_COUNT if fit.is_single_block else 2
        light = fit.light_vertices(worker)
        state.changed, ends = _neighbour_counts.count_neighbours(
            fit.edges(worker),
            choice_tables(fit.rule, worker),
            _neighbour_counts.Labeling(state.choices, state.neighbour_counts),
            light,
            max_count,
        )
        state.ends = ends + state.fixed_ends
        state.replicas = int(np.count_nonzero(state.neighbour_counts.take(light, axis=0)))
        return self.move

    def move(self, worker: Worker, state: LabelSearchState) -> Phase:
        """Run one round: count the replicas, keep the labels if they are the best so far, and move.

        After the last round, no more vertices move.
        """
        _, (replicas, ends) = yield from run_together(
            worker.publish(state.neighbour_counts, state.changed),
            worker.all_reduce(state.replicas, state.ends),
        )
        loads = ends // 2
        imbalance = imbalance_of(loads)
        replication = replicas / state.light_vertices
        worker.report_progress(
            f"round {len(state.replications)}: replication {replication:.3f}, "
            f"imbalance {imbalance:.3f}"
        )
        state.replications.append(replication)
        # Among the rounds within `MAX_IMBALANCE`, the one with the fewest replicas wins. If there
        # is no such round, the one with the lowest imbalance wins.
        score = max(imbalance, MAX_IMBALANCE), replication
        if score < state.best_score:
            state.best_score = score
            state.best_choices = state.choices.copy()

        noise = self._plan_next_round(state, is_even=imbalance <= MAX_IMBALANCE)
        if noise is None:
            state.choices = state.best_choices
            del state.best_choices, state.neighbour_counts
            return None
        _update_penalties(state, loads)
        if self.fit.is_single_block:
            self._make_moves(worker, state, noise)
            return self.count_neighbours
        self._propose_moves(worker, state, noise)
        return self.accept_moves

    def accept_moves(self, worker: Worker, state: LabelSearchState) -> Phase:
        """Share the proposed moves, and make those for which the parts have room."""
        penalty = LoadPenalty(np.zeros(self.fit.k), square=state.stiffness, cube=0.0)
        is_accepted, _ = yield from run_together(
            self.fit.accept_groups(worker, state.proposals, state.excess, penalty),
            worker.publish(state.proposed_choices, state.changed),
        )
        groups = self.fit.edges(worker).groups
        np.copyto(state.choices, state.proposed_choices, where=is_accepted[groups])
        del state.proposed_choices, state.proposals
        return self.count_neighbours

    @property
    def _pace(self) -> int:
        """How many rounds count as one in the schedule, as a parallel round moves few vertices."""
        return 1 if self.fit.is_single_block else _TURNS // 2

    @property
    def _max_rounds(self) -> int:
        return (_NOISY_ROUNDS + 2) * self.fit.effort + _SETTLING_ROUNDS

    def _plan_next_round(self, state: LabelSearchState, is_even: bool) -> float | None:
        """Return the next round's noise, or None if no further round is worth its time."""
        pace = self._pace
        rounds_done = (len(state.replications) - 1) / pace
        if rounds_done + 1 >= self._max_rounds:
            return None
        window = 2 * pace
        if is_even and rounds_done >= window:
            earlier, latest = state.replications[-window - 1], state.replications[-1]
            min_gain = pace * _MIN_GAIN / self.fit.effort**2
            if abs(earlier - latest) < 2 * min_gain * latest:
                if rounds_done > state.noisy_rounds:
                    return None
                state.noisy_rounds = 0  # The noise may be what hides the gains, so try without.
        share_left = 1 - rounds_done / state.noisy_rounds if state.noisy_rounds else 0
        return _FIRST_NOISE * max(share_left, _LAST_NOISE_SHARE)

    def _make_moves(self, worker: Worker, state: LabelSearchState, noise: float) -> None:
        """Give every light vertex two chances to move, in a sequential fit."""
        ledger = self.fit.new_ledger(worker, state.excess)
        for sweep in range(2):
            self._sweep(worker, state, self.fit.light_vertices(worker), ledger, noise, sweep)

    def _propose_moves(self, worker: Worker, state: LabelSearchState, noise: float) -> None:
        """Let one in `_TURNS` of the light vertices propose a move, in a parallel fit."""
        cycle, turn = divmod(len(state.replications) - 1, _TURNS)
        light = self.fit.light_vertices(worker)
        turns = draw_below(_TURNS, worker.routes.numbers[light], self.fit.seed_for(1, cycle))
        movers = light[turns == turn]
        ledger = self.fit.new_ledger(worker, state.excess)
        new_choices = self._sweep(worker, state, movers, ledger, noise, 0)
        state.proposals = ledger.to_proposals(self.fit.edges(worker).first_group)
        state.changed[movers] = new_choices != state.choices[movers]
        state.proposed_choices = state.choices.copy()
        state.proposed_choices[movers] = new_choices

    def _sweep(
        self,
        worker: Worker,
        state: LabelSearchState,
        movers: Array,
        ledger: Ledger,
        noise: float,
        sweep: int,
    ) -> Array:
        fit = self.fit
        settings = _label_moves.RoundSettings(
            stiffness=state.stiffness,
            noise=noise,
            move_weight=fit.move_weight(state.light_vertices),
            is_single_block=fit.is_single_block,
            seed=fit.seed_for(2, len(state.replications), sweep),
        )
        labeling = _neighbour_counts.Labeling(state.choices, state.neighbour_counts)
        tables = choice_tables(fit.rule, worker)
        new_choices: Array = _label_moves.find_better_choices(
            fit.edges(worker), tables, labeling, settings, movers, ledger
        )
        return new_choices


def _update_penalties(state: LabelSearchState, loads: Array) -> None:
    """Raise the penalties of the parts that have too many edges, and lower those of the others."""
    mean_load = float(loads.mean())
    relative_excess = loads / mean_load - _TARGET_LOAD
    rise = _BACKLOG_RATE * np.minimum(relative_excess, _MAX_BACKLOG_EXCESS)
    state.backlogs = np.maximum(state.backlogs + rise, 0)
    state.excess = (relative_excess + state.backlogs) * mean_load
    state.stiffness = _STIFFNESS / mean_load
