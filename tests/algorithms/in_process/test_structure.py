"""Labels, triangles, cores, strong components and communities, against NetworkX."""

from collections import Counter
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spark_bis.algorithms import louvain
from spark_bis.algorithms.cores.function import Cores
from spark_bis.algorithms.label_propagation import LabelPropagation
from spark_bis.algorithms.louvain import Louvain
from spark_bis.algorithms.modularity import Modularity
from spark_bis.algorithms.strong_components import StrongComponents
from spark_bis.algorithms.triangles.function import Triangles
from tests.algorithms import answers
from tests.engine.simulation import mapping, run, workers_of
from tests.oracle import planted

LONE = 999
PAIRS = st.integers(2, 25).flatmap(
    lambda n: st.lists(st.tuples(st.integers(-1, n), st.integers(0, n)), max_size=4 * n)
)
MEMORY = st.sampled_from([1, 3000, 1 << 30])
quickly = settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])


def simple(pairs, kind=nx.Graph):
    graph = kind(pair for pair in pairs if pair[0] != pair[1])
    graph.add_nodes_from([LONE, *(v for pair in pairs for v in pair)])
    return graph


def strong(graph):
    return {v: min(group) for group in nx.strongly_connected_components(graph) for v in group}


@quickly
@given(PAIRS, st.integers(0, 4), st.sampled_from([None, 1.0, 0.1, 1e-320, 4e307]))
def test_labels_have_the_most_weight_and_are_the_smallest_on_a_tie(spread, pairs, rounds, unit):
    # The weights are 0, 1, 2 or 4 units, so their sums are exact multiples of the unit.
    multiples = [[0, 1, 2, 4][(i + u) % 4] if unit else 1 for i, (u, _) in enumerate(pairs)]
    edges = [(u, v, w) for (u, v), w in zip([(0, 1), *pairs], [1, *multiples], strict=True)]
    labels = {v: v for v in simple([edge[:2] for edge in edges])}
    for _ in range(rounds):
        votes = {v: Counter() for v in labels}
        for u, v, weight in edges:
            votes[u][labels[v]] += weight
            votes[v][labels[u]] += weight
        labels = {v: max(sorted(+x), key=x.get, default=labels[v]) for v, x in votes.items()}
    count, run = spread
    workers = workers_of([(u, v, w * (unit or 7.0)) for u, v, w in edges], count, [LONE])
    assert mapping(run(LabelPropagation(rounds, weighted=bool(unit)), workers)) == labels


def test_small_weights_still_count_beside_huge_ones_elsewhere():
    edges = [(0, 5, 1e-200), (9, 5, 2e-200), (20, 21, 1e200)]
    assert mapping(run(LabelPropagation(1, weighted=True), workers_of(edges, 2)))[5] == 9


@quickly
@given(PAIRS, st.sampled_from([500, 1 << 30]))
def test_triangles_and_coefficients(spread, pairs, memory):
    (count, run), plain, directed = spread, simple(pairs), simple(pairs, nx.DiGraph)
    graph = workers_of(pairs, count, [LONE], memory=memory)
    assert mapping(run(Triangles(), graph)) == nx.triangles(plain)
    assert mapping(run(Triangles(as_coefficient=True), graph)) == pytest.approx(
        nx.clustering(plain)
    )
    expected = {v: nx.density(directed.subgraph(plain[v])) for v in plain}
    assert mapping(run(Triangles(True, directed=True), graph)) == pytest.approx(expected)


@quickly
@given(PAIRS, MEMORY)
def test_cores_and_strong_components(spread, pairs, memory):
    count, run = spread
    graph = workers_of(pairs, count, [LONE], memory=memory)
    assert mapping(run(Cores(), graph)) == nx.core_number(simple(pairs))
    assert mapping(run(StrongComponents(), graph)) == strong(simple(pairs, nx.DiGraph))


@pytest.mark.parametrize("seed", range(3))
def test_strong_components_that_only_colours_can_find(spread, seed):
    random = np.random.default_rng(seed)
    pairs = random.integers(12, size=(900, 2)) + 12 * random.integers(10, size=(900, 1))
    pairs = random.permutation(120)[np.r_[pairs, np.sort(random.integers(120, size=(60, 2)))]]
    count, run = spread
    found = mapping(run(StrongComponents(), workers_of(pairs, count, [LONE], memory=1)))
    assert found == strong(simple(pairs.tolist(), nx.DiGraph))


def shape(name, n=6000):
    """Return a shape that takes a naive method about n rounds or n² steps, with shuffled ids."""
    i = np.arange(n - 1)
    path = np.c_[i, i + 1]
    pairs = {
        "path": path,
        "cycle": np.r_[path, [[n - 1, 0]]],
        "chain of cycles": np.r_[path, np.c_[i[2::3], i[:-2:3]]],
        "ladder": np.r_[path[::2], np.c_[i[:-1], i[:-1] + 2]],
        "hub": np.r_[np.c_[0 * i, i + 1], np.c_[i + 1, 0 * i]],
        "clique": np.array(list(combinations(range(110), 2))),
    }[name]
    return np.random.default_rng(0).permutation(n)[pairs] + 1000


@pytest.mark.parametrize("name", ["path", "cycle", "chain of cycles", "ladder", "hub", "clique"])
def test_a_hard_shape_that_fits_no_worker_takes_few_exchanges(name):
    pairs = shape(name)
    graph, plain = workers_of(pairs, 3, [LONE], memory=50_000), simple(pairs.tolist())
    for program, expected in [
        (Cores(), nx.core_number(plain)),
        (StrongComponents(), strong(simple(pairs.tolist(), nx.DiGraph))),
        (Triangles(), nx.triangles(plain)),
    ]:
        traffic = []
        assert mapping(run(program, graph, traffic=traffic)) == expected
        assert len(traffic) < 400


@pytest.mark.parametrize(("one_by_one", "weighted"), [(0, True), (300, False), (10**6, True)])
def test_communities_are_good_connected_and_the_same_everywhere(monkeypatch, one_by_one, weighted):
    monkeypatch.setattr(louvain, "_SMALL_LEVEL_EDGES", one_by_one)
    pairs = np.r_[planted()[::3], [[-1, -1], [-2, -3]]].tolist()
    weights = np.random.default_rng(0).integers(4, size=len(pairs)) * 1e307
    edges = [(*pair, weight) for pair, weight in zip(pairs, weights, strict=True)]
    network = answers.network([(u, v, w / 1e307) for u, v, w in edges], False, weighted, [-9])
    program = Louvain(weighted, 1.0, 7)
    found = mapping(run(program, workers_of(edges, 1, [-9])))
    for count, memory, replay in [(3, 1, False), (5, 100_000, False), (2, 100_000, True)]:
        graph = workers_of(edges, count, [-9], memory=memory)
        assert mapping(run(program, graph, replay=replay)) == found

    groups = list(nx.utils.groups(found).items())
    assert all(name == min(x) and nx.is_connected(network.subgraph(x)) for name, x in groups)
    theirs = nx.community.modularity(network, nx.community.louvain_communities(network, seed=0))
    ours = nx.community.modularity(network, [group for _, group in groups])
    assert ours >= 0.98 * theirs
    facts = {}
    run(Modularity(weighted, 1.0), graph, [list(found), list(found.values())], facts=facts)
    assert facts["modularity"] == pytest.approx(ours)


def test_the_resolution_sets_the_size_of_the_communities():
    graph = workers_of(shape("cycle", 400), 1)
    counts = [len(set(run(Louvain(False, x, 0), graph)[1])) for x in (0, 0.2, 1, 5, 1e9)]
    assert counts[0] == 1 < counts[1] < counts[2] < counts[3] < counts[4] == 400


def test_louvain_takes_edges_of_weights_1_and_2_for_one_of_weight_3():
    for size in range(5, 40):
        # A grid is full of ties, which the rounding of any weight would break.
        grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, size))
        whole = [(u, v, 3.0) for u, v in grid.edges] + [(-1, -2, 7.0)]
        split = [(u, v, w) for u, v in list(grid.edges)[::2] for w in (1.0, 2.0)] + whole[1:-1:2]
        program = Louvain(True, 1.0, 0)
        found = run(program, workers_of([*split, whole[-1]], 1))
        assert found == run(program, workers_of(whole, 1))
