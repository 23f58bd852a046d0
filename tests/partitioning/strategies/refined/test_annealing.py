import numpy as np
import pytest

import spark_bis as bis
from spark_bis.partitioning.strategies.blocks.numbering import ends_by_block
from spark_bis.partitioning.strategies.refined import annealing, balancing, first_sets, vertex_parts
from spark_bis.plans.hashing import hash_pair
from spark_bis.plans.rule import Rule
from tests.oracle import figures, planted
from tests.partitioning.strategies.clustered.test_search_rounds import InTurn

PAIRS = np.r_[planted(20_000, 2000), [[7, 7], [7, 7]], [[8, 9]] * 30]


def refined(k, count):
    plan, (u, v) = bis.make_plan(k), (hash_pair(0, ends) for ends in PAIRS.T)
    keyed = [vertex_parts.keyed_rows(*ends) for _, ends in ends_by_block(u, v, count)]
    keys, degrees = (np.concatenate([block[i] for block in keyed]) for i in range(2))
    blocks = InTurn(vertex_parts.numbered_rows(block, keys) for block in keyed)
    slots = np.minimum(degrees + 1, plan.system.max_rank)
    own, loads = first_sets.first_sets(blocks, Rule("bisp", plan.system, 0), keys, slots)
    hashed = figures(zip(*PAIRS.T, plan.parts(*PAIRS.T), strict=True), k)
    assert loads.tolist() == hashed["part_sizes"]
    assert np.count_nonzero(own.parts >= 0) == round(hashed["avg_replication"] * 2000)
    course = annealing.Course(np.cumsum([0, *(len(x.keys) for x in keyed)]), len(u), 20, 0)
    annealing.refine(blocks, course, own, loads, lambda _: None)
    table, reported = balancing.finish(blocks, course, own, keys, k, lambda _: None)
    parts = table.between(np.searchsorted(keys, u), np.searchsorted(keys, v))
    found = figures(zip(*PAIRS.T, parts, strict=True), k)
    assert (reported.replicas, reported.loads.tolist()) == (
        round(found["avg_replication"] * 2000),
        found["part_sizes"],
    )
    assert found["max_replication"] <= plan.system.max_rank and found["imbalance"] <= 1.05
    return found["avg_replication"]


@pytest.mark.parametrize("k", [2, 13, 70])
def test_blocks_that_move_at_once_keep_the_bound_and_most_of_the_gain(k):
    hashed = figures(zip(*PAIRS.T, bis.make_plan(k).parts(*PAIRS.T), strict=True), k)[
        "avg_replication"
    ]
    alone, apart = refined(k, 1), refined(k, 24)
    assert hashed - apart > 0.5 * (hashed - alone) > 0
