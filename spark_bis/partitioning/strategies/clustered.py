"""Labels fitted to the graph's communities, on top of a balanced rule for all other vertices."""

import math
from dataclasses import replace

from spark_bis.clustering.building import Counts, KeyedBlock, numbered_block
from spark_bis.clustering.states import states_of
from spark_bis.errors import BisError, require, warn
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.census import count_slots
from spark_bis.partitioning.keyed_blocks import keyed_blocks
from spark_bis.partitioning.strategies import balanced
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.labelings import ByTable
from spark_bis.plans.rule import Rule
from spark_bis.plans.vertex_labels import MAX_VERTICES, VertexLabels

MAX_PARTS = 2048
BLOCK_EDGES = 1_000_000
_MAX_COUNTS = 256_000_000
"""Each round broadcasts one byte for each vertex and each part of its set."""
_IMBALANCE = 1.05
_SMALL_EDGES = 5_000_000
"""Up to this size the default effort is 3; beyond it, 1."""


def fit(edges: Endpoints, rule: Rule, tuning: Tuning) -> Rule:
    """Return the rule with vertex labels, or without them if they do not beat `balanced`."""
    k = rule.system.k
    if k > MAX_PARTS:
        warn(f"clustered fits labels for at most {MAX_PARTS:,} parts; this plan is balanced's")
        return balanced.fit(edges, rule, tuning)
    for module in ("numba", "pyarrow", "pandas"):
        require(module, "the strategy clustered", "clustered")
    census = count_slots(edges, rule)
    _check_size(census.vertices, rule)
    plain = balanced.fit(edges, rule, tuning)
    return _with_labels(edges, plain, tuning, census.edges) if census.edges and k > 1 else plain


def _with_labels(edges: Endpoints, plain: Rule, tuning: Tuning, m: int) -> Rule:
    from spark_bis.clustering.rounds import Problem, fit_states  # Imports Numba.

    k, count = plain.system.k, min(-(-m // BLOCK_EDGES), 4096)
    tuning.progress(f"grouping the edges into blocks: {count:,}")
    with keyed_blocks(edges, plain, count) as keyed:
        found = Counts.joined(keyed.each(_counts, None))
        plain = plain.with_loads(found.loads // 2)
        if not len(found.keys):
            return plain
        _check_size(len(found.keys), plain)
        states = states_of(plain)
        problem = Problem(states, found.volumes, found.heavy_loads, count, plain.seed, _IMBALANCE)
        with keyed.converted(numbered_block, found.keys) as blocks:
            effort = tuning.effort or (3 if m <= _SMALL_EDGES else 1)
            best = fit_states(blocks, problem, effort, tuning.progress)

    n, replicas = len(found.keys) + len(plain.heavy), best.replicas + found.heavy_replicas
    ours, theirs = (int(x.max()) * k / int(x.sum()) for x in (best.loads, found.loads))
    outcome = (
        f"replication {'at most ' if plain.heavy else ''}{replicas / n:.2f} and imbalance "
        f"{ours:.3f}, against balanced's {found.replicas / n:.2f} and {theirs:.3f}"
    )
    tuning.progress(outcome)
    if ours > max(_IMBALANCE, 1.01 + 3 * math.sqrt(k / m), theirs) or replicas >= found.replicas:
        warn(f"the fitted labels give {outcome}, so the plan is balanced's")
        return plain
    labels = VertexLabels(found.keys, states.labels[best.state], states.anchors[best.state])
    assert plain.labeling.slots
    return replace(plain, labeling=ByTable(labels, plain.labeling.slots)).with_loads(
        best.loads // 2
    )


def _counts(block: KeyedBlock, _: None) -> Counts:
    return block.counts


def _check_size(vertices: int, rule: Rule) -> None:
    limit = min(MAX_VERTICES, _MAX_COUNTS // rule.system.max_rank)
    if vertices > limit:
        raise BisError(
            f"clustered broadcasts its labels, which at k={rule.system.k} serves up to {limit:,} "
            f'vertices; this graph has about {vertices:,}. Use strategy="balanced"'
        )
