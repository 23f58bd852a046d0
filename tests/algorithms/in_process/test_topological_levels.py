"""Topological levels against NetworkX, on workers in this process."""

import re

import networkx as nx
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spark_bis import BisError
from spark_bis.algorithms.topological_levels.function import TopologicalLevels
from tests.engine.simulation import mapping, run, workers_of

PAIRS = st.lists(st.tuples(st.integers(0, 14), st.integers(0, 14)), max_size=30)
MEMORY = st.sampled_from([1, 3000, 1 << 30])
quickly = settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])


def levels_of(network):
    generations = enumerate(nx.topological_generations(network))
    return {v: level for level, generation in generations for v in generation}


@quickly
@given(PAIRS, st.permutations(range(15)), MEMORY)
def test_levels_are_networkxs_generations(spread, pairs, ids, memory):
    count, run = spread
    edges = [(ids[min(pair)], ids[max(pair)]) for pair in pairs if pair[0] != pair[1]]
    network = nx.DiGraph(edges)
    network.add_node(99)
    workers = workers_of(edges, count, [99], memory=memory)
    assert mapping(run(TopologicalLevels(), workers)) == levels_of(network)


@quickly
@given(PAIRS, st.lists(st.integers(0, 14), min_size=1, max_size=9, unique=True), MEMORY)
def test_the_error_lists_a_real_cycle_which_is_the_same_on_any_workers(spread, pairs, ring, memory):
    count, run = spread
    edges = pairs + list(nx.utils.pairwise(ring, cyclic=True))
    messages = set()
    for workers in (workers_of(edges, 1), workers_of(edges, count, memory=memory)):
        with pytest.raises(BisError) as caught:
            run(TopologicalLevels(), workers)
        messages.add(str(caught.value))
    (message,) = messages
    cycle = list(map(int, re.search("the cycle (.*);", message)[1].split(" -> ")))
    assert cycle[0] == cycle[-1] and len(set(cycle)) == len(cycle) - 1
    assert nx.is_path(nx.DiGraph(edges), cycle)


@pytest.mark.parametrize("shape", ["path", "tree", "tree upwards", "hub", "hub upwards"])
def test_a_deep_or_wide_graph_that_fits_no_worker_takes_few_exchanges(shape):
    children = np.arange(1, 5000)
    parents = {"path": children - 1, "tree": children // 2, "hub": 0 * children}[shape.split()[0]]
    edges = np.c_[children, parents] if "upwards" in shape else np.c_[parents, children]
    edges, traffic = np.random.default_rng(0).permutation(5000)[edges], []
    levels = run(TopologicalLevels(), workers_of(edges, 3, memory=20_000), traffic=traffic)
    assert mapping(levels) == levels_of(nx.DiGraph(edges.tolist()))
    assert len(traffic) < 60


def test_a_long_cycle_is_cut_short_in_the_error():
    ring = np.arange(5000)
    with pytest.raises(BisError, match=r"cycle 0 -> 1 -> .* -> 99 -> \(4,900 more\) -> 0;"):
        run(TopologicalLevels(), workers_of(np.c_[ring, np.roll(ring, -1)], 3, memory=20_000))
