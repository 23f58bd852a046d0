from dataclasses import replace

import numpy as np
import pytest

import spark_bis as bis
from spark_bis.clustering import rounds
from spark_bis.clustering.blocks import keyed_block, numbered_block
from spark_bis.clustering.states import states_of
from spark_bis.plans.hashing import hash_pair
from spark_bis.plans.vertex_labels import VertexLabels
from tests.oracle import figures, placed, planted

PAIRS = planted(40_000, 4000)


class InTurn(list):
    def each(self, task, shared):
        return [task(block, shared) for block in self]

    def gather(self, task, then, shared):
        return then(self.each(task, shared), shared)


@pytest.mark.parametrize(
    ("k", "system"), [(2, None), (4, None), (10, "paper"), (19, None), (32, None), (50, "paper")]
)
def test_the_rounds_report_what_the_finished_rule_does(k, system, monkeypatch):
    monkeypatch.setattr(rounds, "_COARSE_EDGES", 10_000)  # So that clusters grow block by block.
    rule = replace(bis.make_plan(k, system=system)._rule, slot_labels=(0,))
    ends = hash_pair(0, np.r_[PAIRS, PAIRS[:, ::-1]])
    keyed = [keyed_block(*ends[half].T, rule) for half in (ends[:, 0] < 0, ends[:, 0] >= 0)]
    keys, volumes = (np.concatenate([block[i] for block in keyed]) for i in (0, 1))
    states, steps = states_of(rule), []
    problem = rounds.Problem(states, volumes, np.zeros(k, int), 2, 0, 1.05)
    state = rounds.fit_states(
        InTurn(numbered_block(b, keys) for b in keyed), problem, 3, steps.append
    )

    labels = VertexLabels(keys, states.labels[state], states.anchors[state])
    found = figures(placed(replace(rule, labels=labels), PAIRS), k)
    reported = f"replication {found['avg_replication']:.3f}, imbalance {found['imbalance']:.3f}"
    assert any(step.endswith(reported) for step in steps)
    assert found["imbalance"] <= 1.01 + 3 * (k / len(PAIRS)) ** 0.5 or found["imbalance"] <= 1.05
    assert found["max_replication"] <= rule.system.max_rank
    assert found["avg_replication"] < figures(placed(bis.make_plan(k), PAIRS), k)["avg_replication"]
