"""Labels fitted to the graph's communities, on top of a balanced rule for all other vertices."""

import math
from dataclasses import replace
from functools import partial

from spark_bis.errors import BisError, require, warn
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.census import count_slots
from spark_bis.partitioning.strategies import balanced
from spark_bis.partitioning.strategies.blocks.key_ranges import keyed_blocks
from spark_bis.partitioning.strategies.blocks.numbering import (
    Counts,
    KeyedBlock,
    keyed_block,
    numbered_block,
)
from spark_bis.partitioning.strategies.clustered.states import states_of
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.labelings import ByTable
from spark_bis.plans.rule import Rule
from spark_bis.plans.vertex_labels import MAX_VERTICES, VertexLabels

MAX_PARTS = 2048
BLOCK_EDGES = 1_000_000
_MAX_COUNTS = 256_000_000
"""Each round broadcasts one byte for each vertex and each part of its set."""
_UNSURE = 0.97
"""The first count of vertices is an estimate, which must not turn away a graph at the limit."""
_IMBALANCE = 1.05
_SMALL_EDGES = 5_000_000
"""Up to this size the default effort is 3; beyond it, 1."""


def fit(edges: Endpoints, rule: Rule, tuning: Tuning) -> Rule:
    """Return the rule with vertex labels, or without them if they do not beat `balanced`."""
    fitted, shortfall = attempt(edges, rule, tuning)
    if shortfall:
        warn(shortfall)
    return fitted


def effort_for(tuning: Tuning, m: int) -> int:
    """Return the effort that was asked for, or the default for m edges."""
    return tuning.effort or (3 if m <= _SMALL_EDGES else 1)


def attempt(edges: Endpoints, rule: Rule, tuning: Tuning) -> tuple[Rule, str | None]:
    """Return the rule, and if that is only `balanced`'s, why."""
    k = rule.system.k
    if k > MAX_PARTS:
        why = (
            f"{rule.strategy} fits labels for at most {MAX_PARTS:,} parts; this plan is balanced's"
        )
        return balanced.fit(edges, rule, tuning), why
    for module in ("numba", "pyarrow", "pandas"):
        require(module, f"the strategy {rule.strategy}", "clustered")
    census = count_slots(edges, rule, with_vertices=True)
    _check_size(int(census.vertices[0] * _UNSURE), rule)
    plain = balanced.fit(edges, rule, tuning)
    return (
        _with_labels(edges, plain, tuning, census.edges)
        if census.edges and k > 1
        else (plain, None)
    )


def _with_labels(edges: Endpoints, plain: Rule, tuning: Tuning, m: int) -> tuple[Rule, str | None]:
    from spark_bis.partitioning.strategies.clustered.search_rounds import (  # Imports Numba.
        Problem,
        fit_states,
    )

    k, count = plain.system.k, min(-(-m // BLOCK_EDGES), 4096)
    tuning.progress(f"grouping the edges into blocks: {count:,}")
    with keyed_blocks(edges, plain.seed, count, partial(keyed_block, rule=plain)) as keyed:
        found = Counts.joined(keyed.each(_counts, None))
        plain = plain.with_loads(found.loads // 2)
        if not len(found.keys):
            return plain, None
        _check_size(len(found.keys), plain)
        states = states_of(plain)
        problem = Problem(states, found.volumes, found.heavy_loads, count, plain.seed, _IMBALANCE)
        with keyed.converted(numbered_block, found.keys) as blocks:
            best = fit_states(blocks, problem, effort_for(tuning, m), tuning.progress)

    n, replicas = len(found.keys) + len(plain.heavy), best.replicas + found.heavy_replicas
    ours, theirs = (int(x.max()) * k / int(x.sum()) for x in (best.loads, found.loads))
    outcome = (
        f"replication {'at most ' if plain.heavy else ''}{replicas / n:.2f} and imbalance "
        f"{ours:.3f}, against balanced's {found.replicas / n:.2f} and {theirs:.3f}"
    )
    tuning.progress(outcome)
    if ours > max(_IMBALANCE, 1.01 + 3 * math.sqrt(k / m), theirs) or replicas >= found.replicas:
        return plain, f"the fitted labels give {outcome}, so the plan is balanced's"
    labels = VertexLabels(found.keys, states.labels[best.state], states.anchors[best.state])
    assert plain.labeling.slots
    return replace(plain, labeling=ByTable(labels, plain.labeling.slots)).with_loads(
        best.loads // 2
    ), None


def _counts(block: KeyedBlock, _: None) -> Counts:
    return block.counts


def _check_size(vertices: int, rule: Rule) -> None:
    limit = min(MAX_VERTICES, _MAX_COUNTS // rule.system.max_rank)
    if vertices > limit:
        raise BisError(
            f"{rule.strategy} broadcasts a table, which at k={rule.system.k} serves up to "
            f"{limit:,} "
            f'vertices; this graph has about {vertices:,}. Use strategy="balanced"'
        )
