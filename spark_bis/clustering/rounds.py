"""The loop on the driver: communities first, then rounds of moves until the gains fade."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spark_bis.clustering.blocks import Array, Blocks
from spark_bis.clustering.communities import Clusters, coarse_edges, grow_clusters, split_clusters
from spark_bis.clustering.moves import Round, move, survey
from spark_bis.clustering.states import States
from spark_bis.plans.hashing import hash_pair
from spark_bis.systems.system import Ints

_COARSE_EDGES = 4_000_000
_NOISE = 1.0
_FADED = 0.009
"""At effort 1, the gain in a round that is no longer worth another."""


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
    states, n = problem.states, len(problem.volumes)
    seeds = iter((hash_pair(problem.seed, np.arange(1000)) & 0xFFFFFFFF).tolist())
    state = _first_states(blocks, problem, effort, next(seeds), progress)
    aim = 1 + 0.75 * (problem.max_imbalance - 1)
    surcharge = np.zeros(len(problem.heavy_loads))
    noisy_rounds, enough, history = 5 * effort, _FADED / effort**2, list[float]()
    best, best_score = Outcome(state, 0, problem.heavy_loads), (np.inf, np.inf)
    for number in range(noisy_rounds + 10 + 2 * effort + 1):
        surveys = blocks.each(survey, (states, state))
        counts = np.concatenate([counts for counts, _ in surveys])
        ends = problem.heavy_loads + sum(loads for _, loads in surveys)
        outcome = Outcome(state, int(np.count_nonzero(counts)), ends)
        loads, edge = ends * len(ends) / ends.sum(), 2 * len(ends) / ends.sum()
        imbalance, replication = float(loads.max()), outcome.replicas / n
        progress(f"round {number}: replication {replication:.3f}, imbalance {imbalance:.3f}")
        score = (max(imbalance, problem.max_imbalance), replication)
        if score < best_score:
            best, best_score = outcome, score
        history.append(replication)
        faded = len(history) > 2 and abs(history[-3] - replication) < 2 * enough * replication
        if faded and imbalance <= problem.max_imbalance:
            if number > noisy_rounds:
                break
            noisy_rounds = 0
        # A part that stays too full gets dearer each round, until vertices leave it.
        surcharge = np.maximum(surcharge + 0.5 * np.minimum(loads - aim, 0.05), 0)
        noise = _NOISE * max(1 - number / noisy_rounds, 0.01) if noisy_rounds else 0.01
        sweeps = 2 if problem.blocks == 1 else 1
        excess = loads - aim + surcharge
        shared = Round(
            states, state, counts, excess, edge, noise, next(seeds), problem.blocks, sweeps
        )
        state = np.concatenate(blocks.each(move, shared))
    return best


def _first_states(
    blocks: Blocks, problem: Problem, effort: int, seed: int, progress: Callable[[str], object]
) -> Array:
    alone = np.arange(len(problem.volumes), dtype=np.int32)
    shared = Clusters(alone, problem.volumes, problem.states, seed, problem.blocks, _COARSE_EDGES)
    for number in range(4 + 2 * effort if problem.volumes.sum() > 2 * _COARSE_EDGES else 0):
        cluster = np.concatenate(blocks.each(grow_clusters, shared))
        moved = np.count_nonzero(cluster != shared.cluster)
        progress(f"growing clusters, round {number + 1}: {moved:,} vertices moved")
        shared = shared._replace(cluster=cluster, seed=shared.seed + 1)
        if moved * 50 < len(cluster):
            break
    progress("splitting the clusters into communities")
    return blocks.gather(coarse_edges, split_clusters, shared)
