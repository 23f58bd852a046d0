"""PageRank, propagation and components, on workers in this process."""

import math
from collections import Counter
from fractions import Fraction

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spark_bis import BisError
from spark_bis.algorithms.components.function import Components, LastingComponents, thin_edges
from spark_bis.algorithms.page_rank import PageRank
from spark_bis.algorithms.propagation import MODES, Propagation
from spark_bis.engine.api import EdgeBatch, EdgeMode
from tests.algorithms import answers
from tests.engine.simulation import mapping, run, workers_of

EDGE_MODES = [
    EdgeMode(directed, weighted) for directed in (True, False) for weighted in (False, True)
]
EDGES = answers.awkward()
DOUBLES = st.builds(math.ldexp, st.floats(0.5, 0.99), st.integers(-1073, 1024))
WEIGHTED = st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), DOUBLES), min_size=1)


@pytest.mark.parametrize("edge_mode", EDGE_MODES, ids=str)
def test_page_rank_is_networkxs(spread, edge_mode):
    (count, run), network = spread, answers.network(EDGES, *edge_mode, lone=[999])
    graph, lines = workers_of(EDGES, count, [999, 0]), []
    found = mapping(run(PageRank(edge_mode, 0.85, 5), graph, lines=lines))
    assert found == pytest.approx(answers.ranks_after(network, 5))
    assert [line.split(":")[0] for line in lines] == [f"round {i}" for i in range(1, 6)]
    found = mapping(run(PageRank(edge_mode, 0.3, 99, 1e-12), graph, [[0, 999], [1.5e308, 5e307]]))
    expected = answers.ranks(network, alpha=0.3, personalization={0: 3, 999: 1})
    assert found == pytest.approx(expected, abs=1e-8)


def test_page_rank_settles_a_small_corner_of_a_graph_that_is_otherwise_still():
    ring = np.arange(10, 200_000)
    corner = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 3)]
    graph = workers_of(np.r_[corner, np.c_[ring, np.roll(ring, 1)]], 2)
    found = mapping(run(PageRank(EdgeMode(), 0.85, 1000, 1e-6, for_each_vertex=True), graph))
    expected = answers.ranks(answers.network([(u, v, 1) for u, v in corner]))
    assert {v: found[v] for v in expected} == pytest.approx(expected, rel=1e-5)


def exact_shares(edges, directed, by):
    """Each edge's weight over the total of its sender (0) or receiver (1), in fractions."""
    both = edges + [(v, u, w) for u, v, w in edges if u != v and not directed]
    totals = {x[by]: sum(Fraction(y[2]) for y in both if y[by] == x[by]) for x in both}
    return [(x[0], x[1], float(Fraction(x[2]) / totals[x[by]])) for x in both]


@settings(max_examples=40)
@given(WEIGHTED, st.booleans())
def test_page_rank_and_means_are_right_for_weights_of_any_size(edges, directed):
    graph, edge_mode = workers_of(edges, 2), EdgeMode(directed, True)
    network = answers.network(exact_shares(edges, directed, 0), weighted=True)
    found = mapping(run(PageRank(edge_mode, 0.85, 3), graph))
    assert found == pytest.approx(answers.ranks_after(network, 3))

    ids = sorted(network)
    features = np.array(ids, np.float32)[:, None] + 1
    found = mapping(run(Propagation(edge_mode, 1, "mean", False), graph, [ids, features]))
    shares = exact_shares(edges, directed, 1)
    for vertex, (mean,) in found.items():
        assert mean == pytest.approx(sum(w * (u + 1) for u, v, w in shares if v == vertex))
    found = run(Propagation(edge_mode, 2, "symmetric", True), graph, [ids, features])[1]
    assert np.isfinite(found).all()


def test_a_sum_beyond_the_doubles_is_an_error():
    graph, edge_mode = workers_of([(0, 1, 1e308), (1, 2, 1e308)], 2), EdgeMode(True, True)
    with pytest.raises(BisError, match=r"vertex . outgrows its type"):
        run(Propagation(edge_mode, 1, "sum", False), graph, [[0, 1, 2], [[9.0]] * 3])


@pytest.mark.parametrize("self_loops", [False, True])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("edge_mode", EDGE_MODES, ids=str)
def test_propagation_is_the_matrix_product(spread, edge_mode, mode, self_loops):
    (count, run), network = spread, answers.network(EDGES, *edge_mode, lone=[999, 1000])
    vectors = np.random.default_rng(0).normal(size=(len(network), 3))
    program, graph = Propagation(edge_mode, 2, mode, self_loops), workers_of(EDGES, count, [999])
    found = mapping(run(program, graph, [list(network), vectors]))
    features = dict(zip(network, vectors, strict=True))
    assert answers.cells(found) == pytest.approx(
        answers.propagated(network, features, 2, mode, self_loops)
    )


@pytest.mark.parametrize("memory", [2000, 1 << 30])
def test_components_are_networkxs(spread, memory):
    count, run = spread
    found = mapping(run(Components(), workers_of(EDGES, count, [999, 0], memory=memory)))
    assert found == answers.components(answers.network(EDGES, lone=[999]))


def previous_rows(votes):
    rows = [(v, name, True) for v, name in votes]
    rows += [(name, name, False) for name in {name for _, name in votes}]
    return list(zip(*rows, strict=True))


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=14),
    st.dictionaries(st.integers(0, 13), st.integers(6, 13), min_size=1),
)
def test_a_component_keeps_the_earlier_id_that_most_of_its_vertices_had(spread, pairs, previous):
    count, run = spread
    expected = {}
    for members in nx.connected_components(nx.Graph(pairs)):
        votes = Counter(previous.get(v) for v in members)
        candidates = sorted(members & set(previous.values()))
        expected |= dict.fromkeys(
            members, max(candidates, key=votes.__getitem__, default=min(members))
        )
    rows = previous_rows(previous.items())
    facts = {}
    assert (
        mapping(run(LastingComponents(), workers_of(pairs, count), rows, facts=facts)) == expected
    )
    assert facts["foreign_ids"] == len({*previous.values()} - {*previous, *expected})


def test_a_vertex_with_two_previous_components_is_named():
    with pytest.raises(BisError, match="previous components list the vertex 1 more than once"):
        run(LastingComponents(), workers_of([(1, 2)], 2), previous_rows([(1, 1), (1, 2)]))


@pytest.mark.parametrize("order", ["random", "rising", "zigzag"])
def test_a_path_too_long_for_a_task_is_contracted_in_few_rounds(order):
    ids, lines = np.arange(30_000), []
    if order != "rising":
        zigzag = np.c_[ids[:15_000], ids[:14_999:-1]].ravel()
        ids = np.random.default_rng(0).permutation(ids) if order == "random" else zigzag
    path = np.delete(np.c_[ids[:-1], ids[1:]], 1000, axis=0)
    found = mapping(run(Components(), workers_of(path, 8, memory=20_000), lines=lines))
    halves = [(half, half.min()) for half in (ids[:1001], ids[1001:])]
    assert found == {v: least for half, least in halves for v in half}
    assert 1 <= sum("contracting" in line for line in lines) <= math.log2(30_000)


@pytest.mark.parametrize("m", [30, 150, 3000])
@pytest.mark.parametrize("text", [False, True])
def test_thinned_edges_have_the_same_components(m, text):
    random = np.random.default_rng(m)
    u = random.integers(-30, 30, m)
    ends = np.c_[[u, u + 7 * random.integers(2, size=m)], [[99, 2**40], [99, 0]]]
    ends = [pa.array(map(str, x), pa.large_binary()) for x in ends] if text else ends

    def pairs(pieces):
        return [
            (*pair, 1) for x in pieces for pair in zip(x[0].tolist(), x[1].tolist(), strict=True)
        ]

    given = [EdgeBatch(*(x[:9] for x in ends)), EdgeBatch(*(x[9:] for x in ends))]
    before, after = pairs(given), pairs(thin_edges(given))
    found = answers.components(answers.network(after))
    assert found == answers.components(answers.network(before))
    assert len(after) == (len(before) if m == 30 else len(found))


def test_thinning_never_repeats_a_long_id():
    names = pa.array(["a" * 999, *map("b{}".format, [*range(9)] * 9)], pa.large_binary())
    given = [EdgeBatch(names[:-1], names[1:])]
    assert thin_edges(given) is given
