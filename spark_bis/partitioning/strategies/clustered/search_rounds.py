"""The loop on the driver: communities first, then rounds of moves until the gains fade."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array, Blocks
from spark_bis.partitioning.strategies.clustered.communities import (
    Clusters,
    coarse_edges,
    grow_clusters,
    split_clusters,
)
from spark_bis.partitioning.strategies.clustered.label_moves import (
    Round,
    Standing,
    Terms,
    move,
    survey,
)
from spark_bis.partitioning.strategies.clustered.states import States
from spark_bis.plans.hashing import hash_pair
from spark_bis.systems.system import Floats, Ints

_COARSE_EDGES = 4_000_000
"""The most edges between clusters that the one task which splits them is sent."""
_NOISE = 1.0
"""In replicas, at the start: enough to leave a local optimum by one copy."""
_QUIET = 0.01
"""The share of the noise that stays to the end, to break ties."""
_NOISY_ROUNDS = 5
"""For each unit of effort, the rounds over which the noise dies down."""
_SETTLING_ROUNDS = 11
"""The rounds that may follow, and two for each unit of effort, for prices to even the parts."""
_FADED = 0.009
"""At effort 1, the gain in a round that is no longer worth another."""
_AIM = 0.75
"""Prices start at this share of the allowed excess, because parts settle a little above that."""
_SURCHARGE_RATE, _SURCHARGE_STEP = 0.5, 0.05
"""The share of a part's excess that is added to its price each round, and the most that counts.
Faster, and vertices swing between parts."""
_GROWING_ROUNDS = 4
"""With two for each unit of effort, the most rounds that contract a large graph."""
_STILL = 50
"""Clusters have stopped growing when fewer than one vertex in this many moves."""


class Problem(NamedTuple):
    """What the driver knows of the graph."""

    states: States
    volumes: Ints
    """For each light vertex, its edge ends."""
    heavy_loads: Ints
    blocks: int
    seed: int
    max_imbalance: float


class Outcome(NamedTuple):
    """A state for each light vertex, and what those states give."""

    state: Array
    replicas: int
    loads: Ints
    """Edge ends, by part."""


def fit_states(
    blocks: Blocks, problem: Problem, effort: int, progress: Callable[[str], object]
) -> Outcome:
    """Return the best states seen that are even enough, or else the most even."""
    seeds = iter((hash_pair(problem.seed, np.arange(1000)) & 0xFFFFFFFF).tolist())
    state = _first_states(blocks, problem, effort, next(seeds), progress)
    prices, schedule = _Prices(problem), _Schedule(effort)
    best, best_score = Outcome(state, 0, problem.heavy_loads), (np.inf, np.inf)
    # A lone block sees all its own moves, so it need not wait for a survey after each sweep.
    sweeps = 2 if problem.blocks == 1 else 1
    for number in range(schedule.most_rounds):
        outcome, counts = _surveyed(blocks, problem, state)
        ends = outcome.loads
        loads, edge = ends * len(ends) / ends.sum(), 2 * len(ends) / ends.sum()
        imbalance, replication = float(loads.max()), outcome.replicas / len(state)
        progress(f"round {number}: replication {replication:.3f}, imbalance {imbalance:.3f}")
        score = (max(imbalance, problem.max_imbalance), replication)
        if score < best_score:
            best, best_score = outcome, score
        noise = schedule.noise_after(replication, imbalance <= problem.max_imbalance)
        if noise is None:
            break
        standing = Standing(state, counts, prices.excess(loads))
        terms = Terms(edge, noise, problem.blocks, next(seeds))
        state = np.concatenate(blocks.each(move, Round(problem.states, standing, terms, sweeps)))
    return best


class _Schedule:
    """Lowers the noise from round to round, and ends the rounds when the gains fade."""

    def __init__(self, effort: int) -> None:
        self._noisy_rounds, self._enough = _NOISY_ROUNDS * effort, _FADED / effort**2
        self._history: list[float] = []
        self.most_rounds = self._noisy_rounds + _SETTLING_ROUNDS + 2 * effort

    def noise_after(self, replication: float, even: bool) -> float | None:
        """Return the next round's noise, or None if no round is worth its time."""
        number, history = len(self._history), self._history
        history.append(replication)
        if even and number > 1 and abs(history[-3] - replication) < 2 * self._enough * replication:
            if number > self._noisy_rounds:
                return None
            self._noisy_rounds = 0  # The noise may be what hides the gains.
        left = 1 - number / self._noisy_rounds if self._noisy_rounds else 0
        return _NOISE * max(left, _QUIET)


class _Prices:
    """Makes a part that stays too full dearer each round, until vertices leave it."""

    def __init__(self, problem: Problem) -> None:
        self._aim = 1 + _AIM * (problem.max_imbalance - 1)
        self._surcharge = np.zeros(len(problem.heavy_loads))

    def excess(self, loads: Floats) -> Floats:
        """Return how far over its level each part counts as, given its load in mean parts."""
        over = loads - self._aim
        rise = _SURCHARGE_RATE * np.minimum(over, _SURCHARGE_STEP)
        self._surcharge = np.maximum(self._surcharge + rise, 0)
        return over + self._surcharge


def _surveyed(blocks: Blocks, problem: Problem, state: Array) -> tuple[Outcome, Array]:
    """Return what some states give, and the counts that `Standing` describes."""
    surveys = blocks.each(survey, (problem.states, state))
    counts = np.concatenate([counts for counts, _ in surveys])
    ends = problem.heavy_loads + sum(loads for _, loads in surveys)
    return Outcome(state, int(np.count_nonzero(counts)), ends), counts


def _first_states(
    blocks: Blocks, problem: Problem, effort: int, seed: int, progress: Callable[[str], object]
) -> Array:
    alone = np.arange(len(problem.volumes), dtype=np.int32)
    shared = Clusters(alone, problem.volumes, problem.states, seed, problem.blocks, _COARSE_EDGES)
    fits_one_task = problem.volumes.sum() <= 2 * _COARSE_EDGES
    for number in range(0 if fits_one_task else _GROWING_ROUNDS + 2 * effort):
        cluster = np.concatenate(blocks.each(grow_clusters, shared))
        moved = np.count_nonzero(cluster != shared.cluster)
        progress(f"growing clusters, round {number + 1}: {moved:,} vertices moved")
        shared = shared._replace(cluster=cluster, seed=shared.seed + 1)
        if moved * _STILL < len(cluster):
            break
    progress("splitting the clusters into communities")
    return blocks.gather(coarse_edges, split_clusters, shared)
