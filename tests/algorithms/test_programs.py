"""The algorithms' own work, on parts and homes in this process."""

from collections import defaultdict

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_bis.algorithms import components, shortest_paths
from spark_bis.algorithms.page_rank import PageRank
from spark_bis.algorithms.propagation import MODES, Propagation
from spark_bis.algorithms.shortest_paths import ShortestPaths
from spark_bis.engine.ids import homes_of, joined, narrowed, numbered
from spark_bis.engine.parts import Reading, announcements, build_home, build_part
from spark_bis.engine.payloads import decoded, encoded
from spark_bis.engine.program import Round, run_in_process
from tests.algorithms import answers
from tests.oracle import EXTREME

READINGS = [Reading(directed, weighted) for directed in (True, False) for weighted in (False, True)]
NONE = np.empty(0, np.int64)


def boxes(mails):
    found = defaultdict(dict)
    for sender, mail in mails.items():
        for addressee, parcel in mail.items():
            found[addressee][sender] = decoded(encoded(parcel))
    return found


def packed(edges, k, homes, lone=(), part=None):
    u, v, w = map(np.array, zip(*edges, strict=True))
    part = np.random.default_rng(k).integers(k, size=len(u)) if part is None else part
    parts = {
        p: build_part([(u[part == p], v[part == p], w[part == p], NONE)], homes)
        for p in set(part.tolist())
    }
    told = boxes({p: announcements(x.cuts, x.ids) for p, x in parts.items()})
    lone = np.array(lone, np.int64)
    return parts, [
        build_home(h, homes, told[h], [lone[homes_of(lone, homes) == h]]) for h in range(homes)
    ]


def run(program, graph, ids=(), values=()):
    ids, values, homes = np.array(ids, np.int64), np.array(values), len(graph[1])
    own = [homes_of(ids, homes) == h for h in range(homes)]
    results = run_in_process(program, *graph, {h: [(ids[x], values[x])] for h, x in enumerate(own)})
    return [np.concatenate(column).tolist() for column in zip(*results, strict=True)]


@pytest.fixture(params=[(1, 1), (7, 3), (300, 40)], ids=str)
def case(request):
    edges = answers.awkward(seed=request.param[0])
    return edges, packed(edges, *request.param, lone=[999])


@pytest.mark.parametrize("reading", READINGS, ids=str)
def test_page_rank_is_networkxs(case, reading):
    edges, graph = case
    network = answers.network(edges, *reading, lone=[999])
    found = dict(zip(*run(PageRank(reading, 0.85, 5), graph), strict=True))
    assert found == pytest.approx(answers.ranks_after(network, 5))
    ids, ranks, _ = run(PageRank(reading, 0.3, 99, 1e-12, True), graph, [0, 999], [3.0, 1.0])
    expected = answers.ranks(network, alpha=0.3, personalization={0: 3, 999: 1})
    assert dict(zip(ids, ranks, strict=True)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("waves", [0, 1, 48])
@pytest.mark.parametrize("reading", READINGS, ids=str)
def test_shortest_paths_are_dijkstras(case, reading, waves, monkeypatch):
    monkeypatch.setattr(shortest_paths, "_WAVES", waves)
    (edges, graph), sources = case, [0, -5, 999, 2]
    ids, starts, found = run(ShortestPaths(reading, np.array(sources)), graph)
    expected = answers.distances(answers.network(edges, *reading, lone=[999]), sources)
    assert sorted(zip(zip(ids, starts, strict=True), found, strict=True)) == sorted(
        expected.items()
    )


def test_a_part_settles_before_it_sends_and_sends_only_what_changed():
    seen: list[Round] = []

    class Watched(ShortestPaths):
        def is_done(self, last):
            seen.append(last)
            return super().is_done(last)

    path = [(v, v + 1, 1.0) for v in range(3000)]
    graph = packed(path, 3, 2, part=np.arange(3000) // 1000)
    assert max(run(Watched(Reading(), np.array([0])), graph)[2]) == 3000
    assert [last.totals for last in seen] == [[1], [1], [1], [0]]


@pytest.mark.parametrize("self_loops", [False, True])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("reading", READINGS[::3], ids=str)
def test_propagation_is_the_matrix_product(case, reading, mode, self_loops):
    edges, graph = case
    network = answers.network(edges, *reading, lone=[999, 1000])
    features = dict(
        zip(network, np.random.default_rng(0).normal(size=(len(network), 3)), strict=True)
    )
    program = Propagation(reading, 2, MODES[mode], self_loops, 3, np.dtype(float))
    found = dict(zip(*run(program, graph, list(features), [*features.values()]), strict=True))
    assert answers.cells(found) == pytest.approx(
        answers.propagated(network, features, 2, mode, self_loops)
    )


@pytest.mark.parametrize("m", [30, 150, 3000])
@pytest.mark.parametrize("text", [False, True])
def test_thinned_edges_have_the_same_components(m, text):
    random = np.random.default_rng(m)
    u = random.integers(-30, 30, m)
    ends = np.c_[[u, u + 7 * random.integers(2, size=m)], [[99, 2**40], [99, 0]]]
    ends = [pa.array(map(str, x), pa.large_binary()) for x in ends] if text else ends

    def pairs(pieces):
        return [(*pair, 1) for u, v in pieces for pair in zip(u.tolist(), v.tolist(), strict=True)]

    given = [[x[:9] for x in ends], [x[9:] for x in ends]]
    before, after = pairs(given), pairs(components.thinned(given))
    found = answers.components(answers.network(after))
    assert found == answers.components(answers.network(before))
    assert len(after) == (len(before) if m == 30 else len(found))


def test_thinning_never_repeats_a_long_id():
    names = pa.array(["a" * 999, *map("b{}".format, [*range(9)] * 9)], pa.large_binary())
    given = [[names[:-1], names[1:]]]
    assert components.thinned(given) is given


def test_pieces_link_up_into_networkxs_components(case):
    edges, (parts, homes) = case
    mail = boxes({p: components.find_pieces(part) for p, part in parts.items()})
    links, states = zip(
        *(components.link_pieces(x, mail[h]) for h, x in enumerate(homes)), strict=True
    )
    ids, least = components.solved(*map(joined, zip(*links, strict=True)))
    found = {}
    for home, state in zip(homes, states, strict=True):
        answer = state[0], ids[least[np.searchsorted(ids, state[0])]]
        found |= zip(*components.label_vertices(home, state, [answer]), strict=True)
    assert found == answers.components(answers.network(edges, lone=[999]))


@given(
    st.lists(st.sampled_from(EXTREME))
    | st.lists(st.integers(-9, 9))
    | st.lists(st.binary(max_size=3), min_size=1)
)
def test_ids_are_numbered_in_order_and_survive_a_parcel(values):
    is_bytes = values and isinstance(values[0], bytes)
    ids = pa.array(values, pa.large_binary()) if is_bytes else narrowed(np.array(values, np.int64))
    distinct, places, rest = decoded(encoded([*numbered(ids), ids[1:]]))
    assert distinct.tolist() == sorted(set(values))
    assert (distinct.take(places).tolist(), rest.tolist()) == (values, values[1:])
