"""Single linkage on workers in this process, against its sequential definition."""

import math

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spark_bis import BisError
from spark_bis.algorithms.linkage import limited_merging, unique_values
from spark_bis.algorithms.linkage.program import SingleLinkage
from tests.algorithms.answers import single_linkage
from tests.engine.simulation import run, workers_of

VERTICES = st.integers(0, 15)
WEIGHT = "score", 0


def link(run, graph, thresholds, max_size, values, **options):
    """`values` has a tuple for each vertex, in which None stands for a null."""
    keys = [
        [0 if x is None else 2 * (9 * x + i) + 1 for i, x in enumerate(v)] for v in values.values()
    ]
    given = [list(values), *zip(*keys, strict=True)] if values else ()
    levels = thresholds and sorted(thresholds, reverse=True)
    program = SingleLinkage(WEIGHT, levels, max_size, bool(values))
    return sorted(zip(*run(program, graph, given, **options), strict=True))


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    edges=st.lists(st.tuples(VERTICES, VERTICES, st.integers(-2, 2)), min_size=1, max_size=30),
    thresholds=st.none() | st.sets(st.sampled_from([-5.0, -1.0, 0.5, 2.0]), min_size=1, max_size=2),
    max_size=st.none() | st.integers(1, 6),
    values=st.dictionaries(VERTICES, st.tuples(*[st.none() | st.integers(0, 4)] * 2)),
    memory=st.sampled_from([3000, 8000, 1 << 30]),
    name=st.sampled_from([int, b"%d".__mod__]),
    weight_type=st.sampled_from([int, float]),
)
@pytest.mark.parametrize(("count", "replay"), [(1, False), (3, False), (2, True)])
def test_the_clusters_are_those_of_the_sequential_definition(
    monkeypatch, count, replay, edges, thresholds, max_size, values, memory, name, weight_type
):
    monkeypatch.setattr(unique_values, "_MASK_BITS", 3)  # The other values count as rare.
    edges = [(name(u), name(v), weight_type(weight)) for u, v, weight in edges]
    values = {name(v): row for v, row in values.items()}
    graph = workers_of(edges, count, list(values))
    found = link(run, graph, thresholds, max_size, values, spill_at=memory, replay=replay)
    assert found == single_linkage(edges, thresholds, max_size, values)


@pytest.mark.parametrize("shape", ["random", "tied path", "tied star", "repeats"])
def test_no_task_gets_a_component_that_is_too_large_for_it(monkeypatch, shape):
    random, n = np.random.default_rng(0), 1500
    ends = {
        "random": random.integers(n // 3, size=(n, 2)),
        "tied path": np.c_[np.arange(n), np.arange(1, n + 1)],
        "tied star": np.c_[np.arange(n), np.full(n, 5)],
        "repeats": np.tile([[1, 2], [2, 3]], (n // 2, 1)),
    }[shape]
    edges = np.c_[ends, random.integers(100 if shape == "random" else 1, size=n)]
    values = {v: (int(random.integers(60)),) for v in range(0, n, 5)}
    sizes, merge_in_order = [], limited_merging.merge_in_order

    def measured(rows, *others):
        sizes.append(len(rows[0]))
        return merge_in_order(rows, *others)

    monkeypatch.setattr(limited_merging, "merge_in_order", measured)
    found = link(run, workers_of(edges, 3, list(values)), None, 9, values, spill_at=200_000)
    assert found == single_linkage(edges.tolist(), None, 9, values)
    assert 0 < max(sizes) <= 600


def test_a_cluster_with_more_values_than_a_task_should_hold_takes_many_edges_at_a_time():
    edges, lines = [(v, v + 1, -v) for v in range(400)], []
    values = {v: (v % 350,) for v in range(401)}
    found = link(run, workers_of(edges, 2), None, None, values, spill_at=60_000, lines=lines)
    assert found == single_linkage(edges, None, None, values)
    assert sum("a run has" in line for line in lines) < 40


def test_longs_beyond_the_doubles_keep_their_order():
    edges = [(1, 2, 2**60), (2, 3, 2**60 + 1), (4, 5, 2**60 - 1), (6, 7, -(2**63))]
    found = link(run, workers_of(edges, 2), [float(2**60), -math.inf], 2, {})
    assert found == single_linkage(edges, [float(2**60), -math.inf], 2, {})
    assert {(3, 2**60, 2), (5, 2**60, 5), (7, -math.inf, 6)} <= set(found)


def test_a_weight_that_is_not_a_number_and_a_repeated_vertex_are_named():
    with pytest.raises(BisError, match="column 'score' holds NaN"):
        run(SingleLinkage(WEIGHT), workers_of([(1, 2, math.nan)], 1))
    with pytest.raises(BisError, match="the vertices list the vertex 2 more than once"):
        run(SingleLinkage(WEIGHT, has_unique=True), workers_of([(1, 2, 0)], 2), [[2, 2], [1, 3]])
