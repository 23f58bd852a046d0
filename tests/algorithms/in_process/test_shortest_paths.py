"""Shortest paths from few and from many sources, against NetworkX, on workers in this process."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from spark_bis import BisError
from spark_bis.algorithms.paths import few_sources
from spark_bis.algorithms.paths.few_sources import ShortestPaths
from spark_bis.algorithms.paths.many_sources import IS_SOURCE, IS_TARGET, ManySources
from spark_bis.algorithms.paths.rows import ROW_BYTES, STEP_BYTES, Cursor, Query
from spark_bis.engine.api import EdgeMode, lists_from_sizes, repeat_ids
from spark_bis.engine.local.serialization import deserialize
from spark_bis.engine.storage import results
from spark_bis.engine.storage.rows import ROW_BYTES as STORED_ROW_BYTES
from spark_bis.engine.storage.rows import Kind
from spark_bis.engine.storage.task_reports import TaskReport
from tests.algorithms import answers
from tests.engine.simulation import mapping, run, workers_of

EDGES = answers.awkward()
MODES = [EdgeMode(directed, weighted) for directed in (True, False) for weighted in (False, True)]
IDS = st.integers(0, 9)
TIED_EDGES = st.lists(
    st.tuples(IDS, IDS, st.sampled_from([0.0, 0.1, 0.2, 0.3, 1.0, 2.0])), min_size=1, max_size=30
)
ANY_DOUBLE = st.builds(math.ldexp, st.floats(0.5, 0.99), st.integers(-1073, 1024))


def search(workers, mode, sources, targets=None, run=run, run_sizes=None, **options):
    """Return {(vertex, source): (distance, path)} from as many runs as the memory calls for."""
    query = Query(has_targets=targets is not None, **options)
    roles = [(v, IS_SOURCE) for v in sources] + [(v, IS_TARGET) for v in targets or ()]
    ids, bits = np.array(sorted(roles), np.int64).reshape(-1, 2).T
    rows = []
    while True:
        summary = {}
        program = ManySources(mode, query, [ids[::2], bits[::2]])
        columns = run(program, workers, [ids[1::2], bits[1::2]], facts=summary)
        rows += zip(*columns, strict=True)
        assert summary["rows"] == len(columns[0] if columns else ())
        assert bool(summary["remaining_sources"]) == bool(summary["next_row"])
        if run_sizes is not None:
            run_sizes.append(columns)
        if not summary["next_row"]:
            return mapping([[row[:2] for row in rows], [row[2:] for row in rows]])
        query = replace(query, first_row=Cursor(*summary["next_row"]))


def expected_paths(network, source):
    """Of all shortest paths, the one with the fewest edges that is smallest when read backwards."""
    distances = nx.single_source_dijkstra_path_length(network, source)
    arcs = network.to_directed().edges(data="weight")
    on_shortest_paths = nx.DiGraph(
        (u, v) for u, v, w in arcs if u in distances and distances[u] + w == distances[v]
    )
    on_shortest_paths.add_node(source)
    return {
        (v, source): (
            distance,
            min(nx.all_shortest_paths(on_shortest_paths, source, v), key=lambda path: path[::-1]),
        )
        for v, distance in distances.items()
    }


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    TIED_EDGES,
    st.sampled_from(MODES),
    st.sets(IDS, max_size=6),
    st.none() | st.sets(IDS, max_size=4),
    st.sampled_from([math.inf, 0, 0.3, 1, 2.5]),
    st.booleans(),
    st.sampled_from([1500, 6000, 1 << 30]),
)
@example(
    # 0.1 + 0.2 is above 0.3, yet both give 1.3 after the next edge.
    [(0, 1, 0.1 + 0.2), (0, 2, 0.0), (2, 3, 0.0), (3, 1, 0.3), (1, 4, 1.0)],
    *(EdgeMode(True, True), {0}, None, math.inf, True, 1500),
)
def test_many_sources_give_networkxs_distances_and_the_defined_paths(
    spread, edges, mode, sources, targets, limit, with_paths, memory
):
    count, run = spread
    network = answers.network(edges, *mode, lone=range(10))
    expected = {
        (v, s): row if with_paths else row[:1]
        for source in sources
        for (v, s), row in expected_paths(network, source).items()
        if row[0] <= limit and (targets is None or v in targets)
    }
    workers = workers_of(edges, count, range(10), memory=memory)
    options = {"max_distance": limit, "with_paths": with_paths}
    assert search(workers, mode, sources, targets, run, **options) == expected


@pytest.mark.parametrize(
    ("count", "memory"),
    [(1, 200_000), (3, 200_000), pytest.param(3, 60_000, marks=pytest.mark.process)],
)
def test_all_pairs_take_several_runs_that_each_fit_the_memory(count, memory):
    network = answers.network(EDGES, weighted=True)
    workers, runs = workers_of(EDGES, count, memory=memory), []
    rows = search(workers, EdgeMode(True, True), network, run_sizes=runs, with_paths=True)
    assert {key: row[0] for key, row in rows.items()} == answers.distances(network, network)
    assert all(nx.path_weight(network, path, "weight") == d for d, path in rows.values())
    sizes = [sum(ROW_BYTES + STEP_BYTES * len(path) for path in paths) for *_, paths in runs]
    assert len(sizes) > 1 and max(sizes) <= count * memory
    assert np.mean(sizes) > memory / 10


@pytest.mark.parametrize("count", [1, 2])
def test_the_paths_of_one_source_may_take_several_runs(count):
    path, runs = np.c_[np.arange(60), np.arange(1, 61)], []
    workers = workers_of(path, count, memory=12_000 if count > 1 else 40_000)
    rows = search(workers, EdgeMode(), [0], run_sizes=runs, with_paths=True)
    assert rows == {(v, 0): (v, list(range(v + 1))) for v in range(61)}
    assert len(runs) > 1


@pytest.mark.parametrize("memory", [5_000_000, 1 << 30])
def test_a_hub_as_a_target_and_as_a_source(memory):
    leaves = np.arange(1, 50_001)
    workers = workers_of(np.c_[leaves, 0 * leaves], 3, memory=memory)
    rows = search(workers, EdgeMode(), leaves, [0])
    assert rows == {(0, leaf): (1,) for leaf in leaves}
    rows = search(workers, EdgeMode(directed=False), [7], [7, 8], with_paths=True)
    assert rows == {(7, 7): (0, [7]), (8, 7): (2, [7, 0, 8])}


def test_the_traffic_follows_what_is_reached_and_not_the_sources_times_the_vertices():
    ring = np.arange(20_000)
    workers = workers_of(np.c_[ring, np.roll(ring, 1)], 3, memory=2_000_000)

    def measure(sources):
        traffic = []
        program = ManySources(EdgeMode(), Query(2), [sources, np.full(len(sources), IS_SOURCE)])
        assert len(run(program, workers, traffic=traffic)[0]) == 3 * len(sources)
        return sum(traffic)

    assert measure(ring[::20]) - measure(ring[:1]) < 1000 * 200


@pytest.mark.parametrize(
    ("sources", "targets", "role"), [([7], [0], "source"), ([0], [7], "target")]
)
def test_an_id_that_is_not_a_vertex_is_named(sources, targets, role):
    with pytest.raises(BisError, match=f"the {role} 7 is not a vertex"):
        search(workers_of([(0, 1)], 2), EdgeMode(), sources, targets)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), ANY_DOUBLE), min_size=1))
@example([(0, 1, 1e308), (1, 2, 1e308)])
def test_a_distance_is_right_or_an_error(edges):
    source, mode = edges[0][0], EdgeMode(True, True)
    expected = answers.distances(answers.network(edges, weighted=True), [source])

    def from_few():
        ids, sources, distances = run(ShortestPaths(mode, np.array([source])), workers_of(edges, 2))
        return mapping([list(zip(ids, sources, strict=True)), distances])

    def from_many(memory):
        rows = search(workers_of(edges, 2, memory=memory), mode, [source])
        return {key: distance for key, (distance,) in rows.items()}

    for compute in (from_few, lambda: from_many(1), lambda: from_many(1 << 30)):
        if math.inf in expected.values():
            with pytest.raises(BisError, match=r"is above .* scale the weights down"):
                compute()
        else:
            assert compute() == expected


@pytest.mark.parametrize("waves", [0, 1, 48])
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_few_sources_give_dijkstras_distances(spread, mode, waves, monkeypatch):
    monkeypatch.setattr(few_sources, "_MOST_WAVES", waves)
    (count, run), sources = spread, [0, -5, 999, 2]
    network = answers.network(EDGES, *mode, lone=[999])
    for backwards in (False, True) if mode.directed else (False,):
        program = ShortestPaths(mode, np.array(sources), backwards)
        ids, starts, distances = run(program, workers_of(EDGES, count, [999]))
        expected = answers.distances(network.reverse() if backwards else network, sources)
        assert mapping([list(zip(ids, starts, strict=True)), distances]) == expected


def test_a_worker_follows_its_own_edges_first_and_sends_only_what_changed():
    path, lines, traffic = np.c_[np.arange(3000), np.arange(1, 3001)], [], []
    workers = workers_of(path, 3, where=np.arange(3000) // 1000)
    *_, distances = run(ShortestPaths(EdgeMode(), np.array([0])), workers, lines=lines)
    assert (max(distances), len(lines)) == (3000, 4)
    workers = workers_of(path, 2, where=np.arange(3000) // 10 % 2)
    run(ShortestPaths(EdgeMode(), np.array([0])), workers, traffic=traffic)
    assert max(traffic) < 8 * 100


def test_a_long_id_on_many_paths_is_not_copied_for_all_rows_at_once():
    ids = pa.array([b"x" * 2000, b"y"], pa.large_binary())
    paths = lists_from_sizes(np.full(10_000, 2), repeat_ids(ids, np.tile([0, 1], 10_000)))
    rows = results.result_rows(TaskReport(0, "done"), [[paths]], 1)
    (stored,) = [row.data for row in rows if row.kind == Kind.RESULT]
    program = ManySources(EdgeMode(), Query(), [])
    batches = [program.to_arrow(x)[0] for x in results._expand_repeated_ids(deserialize(stored))]
    assert len(stored) < 200_000 and max(batch.nbytes for batch in batches) < 1.1 * STORED_ROW_BYTES
    assert sum(map(len, batches)) == 10_000 and batches[-1][-1].as_py() == ids.to_pylist()
