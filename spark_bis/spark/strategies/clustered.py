"""Labels fitted to the graph's communities, on top of a balanced rule for all other vertices."""

import math
from dataclasses import replace

import numpy as np

from spark_bis.clustering.blocks import KeyedBlock, numbered_block
from spark_bis.clustering.states import states_of
from spark_bis.errors import BisError, require, warn
from spark_bis.plans.rule import Rule
from spark_bis.plans.vertex_labels import MAX_VERTICES, VertexLabels
from spark_bis.spark.arithmetic import FrameArithmetic
from spark_bis.spark.blocks import keyed_blocks
from spark_bis.spark.census import Census, count_slots
from spark_bis.spark.endpoints import Endpoints
from spark_bis.spark.metrics import tally
from spark_bis.spark.placement import part_column
from spark_bis.spark.strategies import balanced
from spark_bis.spark.strategies.tuning import Tuning
from spark_bis.systems.system import Ints

MAX_PARTS = 2048
BLOCK_EDGES = 1_000_000
_MAX_COUNTS = 256_000_000
"""Each round broadcasts one byte for each vertex and each part of its set."""
_IMBALANCE = 1.05
_EFFORT = 3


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
    labels = _fit_labels(edges, plain, tuning, census) if census.edges and k > 1 else None
    if labels is None:
        return plain

    tuning.progress("checking the labels against balanced")
    ops, rules = FrameArithmetic(edges.frame), (replace(plain, labels=labels), plain)
    columns = ops.alongside(lambda candidate: part_column(ops, edges, candidate), rules)
    ours, theirs = (t.metrics(k) for t in tally(replace(edges, frame=ops.frame), columns))
    outcome = (
        f"replication {ours.avg_replication:.2f} and imbalance {ours.imbalance:.3f}, against "
        f"balanced's {theirs.avg_replication:.2f} and {theirs.imbalance:.3f}"
    )
    tuning.progress(outcome)
    limit = max(_IMBALANCE, 1.01 + 3 * math.sqrt(k / census.edges), theirs.imbalance)
    if ours.imbalance <= limit and ours.avg_replication < theirs.avg_replication:
        return rules[0].with_loads(np.array(ours.part_sizes))
    warn(f"the fitted labels give {outcome}, so the plan is balanced's")
    return plain.with_loads(np.array(theirs.part_sizes))


def _fit_labels(
    edges: Endpoints, rule: Rule, tuning: Tuning, census: Census
) -> VertexLabels | None:
    from spark_bis.clustering.rounds import Problem, fit_states  # Imports Numba.

    count = min(-(-census.edges // BLOCK_EDGES), 4096)
    tuning.progress(f"grouping the edges into blocks: {count:,}")
    with keyed_blocks(edges, rule, count) as keyed:
        block_keys, volumes, heavy_ends = zip(*keyed.each(_vertices, None), strict=True)
        keys, states = np.concatenate(block_keys), states_of(rule)
        if not len(keys):
            return None
        _check_size(len(keys), rule)
        problem = Problem(
            states,
            np.concatenate(volumes),
            np.sum(heavy_ends, axis=0),
            count,
            rule.seed,
            _IMBALANCE,
        )
        with keyed.converted(numbered_block, keys) as blocks:
            state = fit_states(blocks, problem, tuning.effort or _EFFORT, tuning.progress)
    return VertexLabels(keys, states.labels[state], states.anchors[state])


def _vertices(block: KeyedBlock, _: None) -> tuple[Ints, Ints, Ints]:
    return block.keys, block.volumes, block.heavy_loads


def _check_size(vertices: int, rule: Rule) -> None:
    limit = min(MAX_VERTICES, _MAX_COUNTS // rule.system.max_rank)
    if vertices > limit:
        raise BisError(
            f"clustered broadcasts its labels, which at k={rule.system.k} serves up to {limit:,} "
            f'vertices; this graph has about {vertices:,}. Use strategy="balanced"'
        )
