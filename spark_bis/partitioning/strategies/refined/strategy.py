"""A set of parts for each vertex, improved from where `clustered` puts its edges."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from spark_bis.errors import warn
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.census import count_slots, find_heavy, hub_degree
from spark_bis.partitioning.strategies.blocks.key_ranges import keyed_blocks
from spark_bis.partitioning.strategies.clustered import strategy as clustered
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.dealing import deal_anchors
from spark_bis.plans.labelings import BySets
from spark_bis.plans.rule import MAX_HEAVY, Rule
from spark_bis.systems.system import Ints

if TYPE_CHECKING:
    from spark_bis.partitioning.strategies.refined.vertex_parts import KeyedRows

LONE_EDGES = 3_000_000
"""Up to this size a graph is one block: a job for each turn would cost more than the turn."""
BLOCK_EDGES = 1_500_000
_MAX_SLOTS = 150_000_000
"""Each turn broadcasts six bytes for each part that a vertex may have."""
_SWEEPS = 10
"""For each unit of effort."""
_QUICK_SWEEPS = 8
"""At the least effort, which large graphs get: two more would save under 1% of the copies."""
_IMBALANCE = 1.05
_HEAVY_SHARE = 0.01


def fit(edges: Endpoints, rule: Rule, tuning: Tuning) -> Rule:
    """Return the rule with vertex sets, or `clustered`'s if they do not beat that."""
    start, shortfall = clustered.attempt(edges, rule, tuning)
    fitted = None
    if start.measured and 1 < rule.system.k <= clustered.MAX_PARTS:
        fitted = _with_sets(edges, start, tuning)
    if shortfall and not fitted:
        warn(shortfall)
    return fitted or start


def block_count(m: int) -> int:
    """Return how many blocks m edges are cut into: one, or as many for each turn."""
    from spark_bis.partitioning.strategies.refined.annealing import TURNS

    return 1 if m <= LONE_EDGES else min(TURNS * -(-m // (TURNS * BLOCK_EDGES)), 4096)


def _with_sets(edges: Endpoints, start: Rule, tuning: Tuning) -> Rule | None:
    from spark_bis.partitioning.strategies.refined import (
        annealing,  # They import Numba.
        balancing,  # They import Numba.
        first_sets,  # They import Numba.
        vertex_parts,  # They import Numba.
    )

    k, m = start.system.k, start.measured[1]
    tuning.progress(f"grouping the edges into blocks for their sets: {block_count(m):,}")
    with keyed_blocks(edges, start.seed, block_count(m), vertex_parts.keyed_rows) as keyed:
        found = keyed.each(_vertices_of, None)
        firsts = np.r_[0, np.cumsum([len(keys) for keys, _ in found])]
        keys, degrees = map(np.concatenate, zip(*found, strict=True))
        del found
        rule = _with_more_heavy(edges, start, degrees, tuning)
        limits = np.where(np.isin(keys, rule.heavy_keys), k, rule.system.max_rank)
        # One beyond the degree lets a neighbour's block offer a part before the old one has gone.
        slots = np.minimum(degrees + 1, limits)
        if slots.sum() > _MAX_SLOTS:
            warn(f"the sets would list more than {_MAX_SLOTS:,} parts, so the plan is clustered's")
            return None
        effort = clustered.effort_for(tuning, m)
        sweeps = _SWEEPS * effort if effort > 1 else _QUICK_SWEEPS
        course = annealing.Course(firsts, m, sweeps, rule.seed)
        with keyed.converted(vertex_parts.numbered_rows, keys, annealing.TURNS) as blocks:
            own, loads = first_sets.first_sets(blocks, start, keys, slots)
            before = np.count_nonzero(own.parts >= 0)
            annealing.refine(blocks, course, own, loads, tuning.progress)
            table, best = balancing.finish(blocks, course, own, keys, k, tuning.progress)

    ours, theirs = best.loads.max() * k / m, loads.max() * k / m
    tuning.progress(
        f"replication {best.replicas / len(keys):.2f} and imbalance {ours:.3f}, against "
        f"clustered's {before / len(keys):.2f} and {theirs:.3f}"
    )
    if best.replicas > before or ours > max(_IMBALANCE, theirs):
        return None
    assert rule.labeling.slots
    return replace(rule, labeling=BySets(table, rule.labeling.slots)).with_loads(best.loads)


def _vertices_of(block: "KeyedRows", _: None) -> tuple[Ints, Ints]:
    return block.keys, block.degrees


def _with_more_heavy(edges: Endpoints, rule: Rule, degrees: Ints, tuning: Tuning) -> Rule:
    """Free the hubs with 16 edges for each part from the rank; at most one vertex in a hundred.

    With a set of its own a heavy vertex takes only the parts that pay, so more can be heavy.
    """
    slots, k, census = rule.labeling.slots, rule.system.k, count_slots(edges, rule)
    most = min(int(_HEAVY_SHARE * len(degrees)), MAX_HEAVY)
    rare = int(np.partition(degrees, -most - 1)[-most - 1]) + 1
    degree = hub_degree(edges, rule, max(16 * k, rare))
    chosen = tuning.heavy_degree is not None or not tuning.allow_heavy
    if chosen or not slots or np.count_nonzero(degrees >= degree) <= len(rule.heavy):
        return rule
    if not slots.anchors:
        no_edges = np.zeros(len(slots.labels), np.int64), np.zeros(k, np.int64)
        slots = replace(slots, anchors=deal_anchors(rule.system, slots.labels, *no_edges))
    return replace(rule, heavy=tuple(find_heavy(edges, rule, census, degree)), labeling=slots)
