"""`refined` evens out the replicas too, on graphs that have dense and sparse regions."""

import numpy as np
import pytest

from spark_bis.partitioning.strategies.clustered import initial_split
from spark_bis.partitioning.strategies.refined import schedule
from spark_bis.partitioning.strategies.refined.program import Refined
from tests.oracle import figures, placed, planted
from tests.partitioning.strategies.simulation import balanced_rule, replicas_by_part, run_fit

K = 8


def core_and_fringe():
    """One dense core, and a fringe of small, sparse communities with a few edges to the core."""
    core = np.random.default_rng(0).integers(500, size=(12_000, 2))
    fringe = planted(12_000, 4000, size=20) + 500
    random = np.random.default_rng(0)
    links = np.c_[random.integers(500, size=3000), 500 + random.integers(4000, size=3000)]
    return np.r_[core, fringe, links]


def communities_with_leaves():
    """Twenty dense communities, two of which have thousands of leaves."""
    leaves = np.c_[np.arange(4000) % 100, 1000 + np.arange(4000)]
    return np.r_[planted(20_000, 1000, size=50), leaves]


def count(program, pairs):
    """Return the figures of a program's plan, with its vertex imbalance, by brute force."""
    rows = placed(run_fit(program, pairs)[0], pairs)
    replicas = replicas_by_part(rows, K)
    return figures(rows, K) | {"vertex_imbalance": max(replicas) * K / sum(replicas)}


@pytest.mark.process
@pytest.mark.parametrize("blocks", [1, 16])
@pytest.mark.parametrize("make_graph", [core_and_fringe, communities_with_leaves])
def test_the_surcharge_evens_out_the_replicas_at_little_cost(make_graph, blocks, monkeypatch):
    pairs = make_graph()
    program = Refined(balanced_rule(pairs, K), 2, blocks, keyed=False)
    even = count(program, pairs)
    monkeypatch.setattr(schedule, "_TARGET_REPLICAS", float(K))  # No part can exceed this.
    uneven = count(program, pairs)
    assert uneven["vertex_imbalance"] > 1.35
    assert even["vertex_imbalance"] <= 1.25
    assert even["imbalance"] <= 1.05
    assert even["avg_replication"] <= 1.02 * uneven["avg_replication"]


def test_bounding_sizes_in_the_first_split_mixes_regions_that_no_edge_joins(monkeypatch):
    pairs = core_and_fringe()[:24_000]  # This leaves out the edges between the two regions.
    program = Refined(balanced_rule(pairs, K), 2, 1, keyed=False)
    monkeypatch.setattr(initial_split, "_SEPARATE_SHARE", 2.0)  # Sizes are never bounded.
    assert count(program, pairs)["vertex_imbalance"] > 1.35
    monkeypatch.setattr(initial_split, "_SEPARATE_SHARE", 0.0)  # Sizes are always bounded.
    assert count(program, pairs)["vertex_imbalance"] <= 1.25
