from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import spark_bis as bis
from spark_bis.partitioning.strategies.blocks.adjacency import merged
from spark_bis.partitioning.strategies.blocks.numbering import (
    Counts,
    ends_by_block,
    keyed_block,
    numbered_block,
)
from spark_bis.partitioning.strategies.clustered import search_rounds
from spark_bis.partitioning.strategies.clustered.states import states_of
from spark_bis.plans.hashing import hash_pair
from spark_bis.plans.labelings import BySlot, ByTable
from spark_bis.plans.vertex_labels import VertexLabels
from tests.oracle import figures, placed, planted, replication, skewed

PAIRS = planted(40_000, 4000)


class InTurn(list):
    def each(self, task, shared):
        return [task(block, shared) for block in self]

    def some(self, numbers, task, shared):
        return [task(self[number], shared) for number in numbers]

    def gather(self, task, then, shared):
        return then(self.each(task, shared), shared)


@pytest.mark.parametrize(
    ("k", "system"), [(2, None), (4, None), (10, "paper"), (19, None), (32, None), (50, "paper")]
)
def test_the_rounds_report_what_the_finished_rule_does(k, system, monkeypatch):
    monkeypatch.setattr(
        search_rounds, "_COARSE_EDGES", 10_000
    )  # So that clusters grow block by block.
    rule = replace(bis.make_plan(k, system=system)._rule, labeling=BySlot((0,)))
    ends = hash_pair(0, np.r_[PAIRS, PAIRS[:, ::-1]])
    keyed = [keyed_block(*ends[half].T, rule) for half in (ends[:, 0] < 0, ends[:, 0] >= 0)]
    keys, volumes, *_ = Counts.joined([block.counts for block in keyed])
    states, steps = states_of(rule), []
    problem = search_rounds.Problem(states, volumes, np.zeros(k, int), 2, 0, 1.05)
    state = search_rounds.fit_states(
        InTurn(numbered_block(b, keys) for b in keyed), problem, 3, steps.append
    ).state

    labels = VertexLabels(keys, states.labels[state], states.anchors[state])
    found = figures(placed(replace(rule, labeling=ByTable(labels, rule.labeling)), PAIRS), k)
    reported = f"replication {found['avg_replication']:.3f}, imbalance {found['imbalance']:.3f}"
    assert any(step.endswith(reported) for step in steps)
    assert found["imbalance"] <= 1.01 + 3 * (k / len(PAIRS)) ** 0.5 or found["imbalance"] <= 1.05
    assert found["max_replication"] <= rule.system.max_rank
    assert found["avg_replication"] < figures(placed(bis.make_plan(k), PAIRS), k)["avg_replication"]


def test_blocks_count_the_rule_exactly_and_bound_its_heavy_vertices():
    pairs = np.r_[skewed(3000, 500), [[0, 0], [0, 1], [0, 1], [7, 7]]]
    rule = replace(bis.make_plan(12)._rule, heavy=(0, 1), labeling=BySlot((0, 5), (2, 3)))
    cut = ends_by_block(*hash_pair(0, pairs.ravel()).reshape(-1, 2).T, 7)
    counts = Counts.joined([keyed_block(*ends, rule).counts for _, ends in cut])
    rows = placed(rule, pairs)
    copies = replication(rows)
    assert counts.keys.tolist() == sorted(hash_pair(0, list(copies.keys() - {0, 1})).tolist())
    assert counts.replicas == sum(copies.values())
    assert (
        counts.loads.tolist() == (2 * np.bincount([row[2] for row in rows], minlength=12)).tolist()
    )
    assert copies[0] + copies[1] <= counts.heavy_replicas <= 24


def test_merging_adds_weights_of_any_size():
    random = np.random.default_rng(0)
    rows, columns = random.integers(0, 9, 500), random.choice([0, 3, 9_999_999], 500)
    weights, expected = random.choice([1, 32_767, 32_768, 10**6], 500), Counter()
    for row, column, weight in zip(rows, columns, weights, strict=True):
        expected[row, column] += weight
    starts, neighbours, sums = merged(rows, columns, weights, 10)
    pairs = zip(np.repeat(np.arange(10), np.diff(starts)), neighbours, strict=True)
    assert list(zip(pairs, sums, strict=True)) == sorted(expected.items())
