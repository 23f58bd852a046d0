"""Connected components on workers in this process, in memories from ample to a few rows."""

import math
import re
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spark_bis import BisError
from spark_bis.algorithms.components.program import Components
from spark_bis.algorithms.components.thinning import thin_edges
from spark_bis.algorithms.steps import contraction
from spark_bis.algorithms.steps.union_find import find_roots
from spark_bis.engine.api import EdgeBlock, queries
from spark_bis.engine.spilling import ranges
from tests.algorithms import answers
from tests.engine.simulation import as_column, mapping, run, workers_of

WITH_FIXTURE = settings(
    max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
IDS = {
    "small": lambda v: v,
    "extreme": lambda v: (-(2**63) + v, 2**63 - 1 - v, v - 7)[v % 3],
    "binary": lambda v: b"\0" * (v % 3) + b"\xff" * (v // 3 % 2) + b"\0" * (v // 6),
    "long prefix": lambda v: b"x" * 2000 + b"%d" % v,
}


def components_of(pairs, lone=()):
    graph = nx.Graph(list(map(tuple, pairs)))
    graph.add_nodes_from(lone)
    return answers.components(graph)


def shapes(n):
    random = np.random.default_rng(n)
    ids = random.permutation(n)
    groups = random.integers(n, size=n)
    return {
        "dense": random.integers(n // 20, size=(2 * n, 2)),
        "sparse": np.c_[groups, groups // 8 * 8 + random.integers(8, size=n)],
        "shuffled path": np.c_[ids[:-1], ids[1:]],
        "rising path": np.c_[np.arange(n), np.arange(1, n + 1)],
        "star": np.c_[ids[1:], np.full(n - 1, ids[0])],
        "giant": random.integers(n // 2, size=(n, 2)),
    }


@WITH_FIXTURE
@given(
    kind=st.sampled_from(list(IDS)),
    pairs=st.lists(st.tuples(st.integers(0, 29), st.integers(0, 29)), max_size=25),
    lone=st.sets(st.integers(0, 33), min_size=1, max_size=3),
    memory=st.sampled_from([100, 5000, 1 << 30]),
    packed=st.booleans(),
)
def test_components_are_networkxs(spread, kind, pairs, lone, memory, packed):
    (count, run), name = spread, IDS[kind]
    pairs, lone = [(name(u), name(v)) for u, v in pairs], list(map(name, lone))
    graph = workers_of(pairs, min(count, 4), lone, pieces=2)
    found = mapping(run(Components(), graph, spill_at=memory + 2000 * packed, packed=packed))
    assert found == components_of(pairs, lone)


def test_a_component_may_be_named_by_the_rank_of_its_smallest_id(spread):
    count, run = spread
    graph = workers_of([("b", "e"), ("d", "c")], min(count, 4), ["a"])
    found = mapping(run(Components(as_ids=False), graph, spill_at=20))
    assert found == {b"a": 0, b"b": 1, b"e": 1, b"c": 2, b"d": 2}


@pytest.mark.parametrize("shape", shapes(40))
def test_every_shape_takes_few_rounds_and_loads_the_workers_evenly(shape, monkeypatch):
    monkeypatch.setattr(ranges, "_RANGES_AT_ONCE", 2)
    monkeypatch.setattr(contraction, "_vertices_in_a_task", lambda *_: 750)
    pairs, lines, facts = shapes(2500)[shape], [], {}
    graph = workers_of(pairs, 3, pieces=3)
    found = mapping(run(Components(), graph, lines=lines, spill_at=50_000, facts=facts))
    assert found == components_of(pairs.tolist())
    left = [int(x.replace(",", "")) for x in re.findall(r"([\d,]+) edges are left", str(lines))]
    assert left == sorted(left, reverse=True)
    assert len(left) - 1 <= math.log(len(found) / 750, 4 / 3) + 1 or len(left) == 1
    assert (len(left) > 1) == (len(found) > 750)
    assert 0 < facts["disk"] <= 1.5 * facts["least_disk"] or shape == "dense"


def test_vertex_numbers_beyond_32_bits_change_nothing(monkeypatch):
    def offsets(sizes, narrow=queries.offsets_from_sizes):
        return narrow(sizes).astype(np.int64) if sum(sizes) > 150 else narrow(sizes)

    monkeypatch.setattr(queries, "offsets_from_sizes", offsets)
    monkeypatch.setattr(contraction, "_vertices_in_a_task", lambda *_: 100)
    pairs = np.random.default_rng(0).integers(500, size=(400, 2))
    found = mapping(run(Components(), workers_of(pairs, 3), spill_at=20_000))
    assert found == components_of(pairs.tolist())


@pytest.mark.parametrize("workers", [1, 2])
def test_short_ids_that_are_named_after_long_ones_stay_within_the_memory(monkeypatch, workers):
    sizes, repeat_ids = [], queries.repeat_ids
    monkeypatch.setattr(
        queries, "repeat_ids", lambda *x: sizes.append(x[0].nbytes) or repeat_ids(*x)
    )
    pairs = [(b"http://%04d" % i + b"x" * 900, b"u%04d" % i) for i in range(2000)]
    found = mapping(run(Components(), workers_of(pairs, workers, pieces=20), spill_at=1 << 20))
    assert found == components_of(pairs)
    assert max(sizes) < (1 << 20) / 4


@pytest.mark.parametrize("shape", shapes(40))
def test_the_union_find_gives_each_vertex_the_smallest_in_its_component(shape):
    pairs = shapes(3000)[shape]
    expected = components_of(pairs.tolist(), range(3001))
    for order in (pairs, pairs[::-1]):
        assert dict(enumerate(find_roots(*order.T, 3001).tolist())) == expected


def previous_rows(votes, name=int):
    rows = [(name(v), old, True) for v, old in votes]
    rows += [(name(old), old, False) for old in {old for _, old in votes}]
    return list(zip(*rows, strict=True))


@WITH_FIXTURE
@given(
    st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), min_size=1, max_size=14),
    st.dictionaries(st.integers(0, 13), st.integers(6, 13), min_size=1),
    st.sampled_from([3000, 1 << 30]),
    st.sampled_from([int, b"%02d".__mod__]),
)
def test_a_component_keeps_the_earlier_id_that_most_of_its_vertices_had(
    spread, pairs, previous, memory, name
):
    count, run = spread
    expected = {}
    for members in nx.connected_components(nx.Graph(pairs)):
        votes = Counter(previous.get(v) for v in members)
        candidates = sorted(members & set(previous.values()))
        winner = max(candidates, key=votes.__getitem__, default=min(members))
        expected |= dict.fromkeys(members, winner)
    graph, facts = workers_of([(name(u), name(v)) for u, v in pairs], min(count, 4)), {}
    rows = previous_rows(previous.items(), name)
    found = mapping(run(Components(), graph, rows, facts=facts, spill_at=memory))
    assert found == {name(v): name(winner) for v, winner in expected.items()}
    assert facts["foreign_ids"] == len({*previous.values()} - {*previous, *expected})


def test_a_vertex_with_two_previous_components_is_named():
    with pytest.raises(BisError, match="previous components list the vertex 1 more than once"):
        run(Components(), workers_of([(1, 2)], 2), previous_rows([(1, 1), (1, 2)]))


@pytest.mark.parametrize("name", [int, str])
def test_only_a_dense_graph_is_thinned(name):
    for shape, most_edges in ("dense", 99), ("sparse", None):
        ids = as_column(list(map(name, shapes(2000)[shape].T.ravel())))
        (block,) = thin_edges([EdgeBlock(ids, None)], 1 << 30)
        assert (block.ends and len(block.ends[0])) == most_edges
