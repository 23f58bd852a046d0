"""What a run refuses, moves, survives and leaves behind."""

import logging
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import spark_bis as bis
from spark_bis.engine import rounds, sizing
from spark_bis.engine.pins import Pins
from tests.algorithms import answers
from tests.algorithms.answers import keyed
from tests.oracle import frame, skewed

EDGES = answers.awkward(60, 30)
NETWORK = answers.network(EDGES)


@pytest.fixture(scope="module")
def edges(spark):
    return frame(spark, EDGES, "src long, dst long, w double")


@pytest.fixture(scope="module")
def small(spark):
    with bis.pack(frame(spark, [(1, 2), (2, 3)])) as graph:
        yield graph


def cached(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


def shuffled(spark):
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    return context.statusStore().executorList(True).head().totalShuffleWrite()


def shuffles_on_disk(spark):
    return {
        x.name.split("_")[1] for x in Path(spark.conf.get("spark.local.dir")).rglob("shuffle_*")
    }


@pytest.mark.parametrize("value", ["-1", "null", "'NaN'", "'Infinity'"])
def test_a_weight_that_means_nothing_is_named(edges, value):
    bad = edges.selectExpr("src", "dst", f"if(src = -5, cast({value} AS double), w) AS w")
    with pytest.raises(
        bis.BisError, match=f"'w' must hold finite numbers .* got {value.strip(chr(39))}"
    ):
        bis.page_rank(bad, weight="w")


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ([(1, [1.0]), (2, [1.0, 2.0]), (3, [1.0, 2.0])], "one length, 2, but the vertex 1 has 1"),
        ([(1, [1.0]), (2, None), (3, [1.0])], "the vertex 2 has null"),
        ([(1, [1.0]), (2, [None]), (3, [1.0])], "vertex 2 hold a null"),
        ([(1, [1.0]), (3, [1.0])], "vertex 2 has no features"),
        ([(v, [1.0]) for v in (1, 2, 3, 3)], "vertex 3 more than once"),
    ],
)
def test_features_that_do_not_fit_the_graph_are_named(spark, small, features, message):
    with pytest.raises(bis.BisError, match=message):
        bis.propagate(small, spark.createDataFrame(features, "id int, x array<double>"), "x")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: bis.shortest_paths(g, [9]), "source 9 is not a vertex"),
        (lambda g: bis.shortest_paths(g, ["1"]), "string ids and the edges integer"),
        (lambda g: bis.shortest_paths(g, 1), "a list of ids"),
        (lambda g: bis.shortest_paths(g, [1], weight="w"), "not packed with weight='w'"),
        (lambda g: bis.page_rank(g, personalization=[9]), "names 9, which is not a vertex"),
        (lambda g: bis.page_rank(g, personalization={1: 0}), "a weight above zero"),
        (lambda g: bis.page_rank(g, damping=1), "damping must be"),
        (lambda g: bis.page_rank(g, tolerance=0), "tolerance must be"),
        (lambda g: bis.page_rank(g, k=4), "already fixes k"),
        (lambda g: bis.page_rank(g, directed="no"), "True or False"),
        (lambda g: bis.connected_components("edges.csv"), "read_edges"),
    ],
)
def test_bad_arguments_are_named(small, call, message):
    with pytest.raises(bis.BisError, match=message):
        call(small)


def test_k_follows_from_the_memory_and_a_part_that_cannot_fit_is_refused(spark):
    edges = frame(spark, skewed(2000))
    with pytest.raises(bis.BisError, match=r"at k=1 a part needs .* use k=(\d+)"):
        bis.pack(edges, 1, task_memory="64k")
    lopsided = edges.selectExpr("*", "0 AS p")
    with pytest.raises(bis.BisError, match=r"at k=4 a part needs .* use k=12,"):
        bis.pack(lopsided, 4, part="p", task_memory="64k")
    with bis.pack(edges, task_memory="100k", strategy="bisp") as graph:
        assert graph.k >= 2 * 2000 * sizing.EDGE_BYTES / 100 / 1024
    with pytest.raises(bis.BisError, match="is closed"):
        bis.connected_components(graph)
    with bis.pack(edges, task_memory="200k") as graph:  # Only because it has few vertices.
        assert graph.k == 1


def test_arrays_in_several_chunks_give_the_same_answer(edges, monkeypatch):
    monkeypatch.setattr(sizing, "_CHUNK_BYTES", 100)
    assert keyed(bis.shortest_paths(edges, [0], k=2)) == answers.distances(NETWORK, [0])


def test_a_stored_layout_keeps_its_parts(spark, edges, tmp_path):
    metrics = bis.write_partitioned(edges, tmp_path, bis.make_plan(5))
    with bis.pack(bis.read_partitioned(spark, tmp_path)) as graph:
        assert (graph.k, graph.copies) == (5, round(metrics.avg_replication * metrics.vertices))
        assert keyed(bis.page_rank(graph, iterations=2)) == pytest.approx(
            answers.ranks_after(NETWORK, 2)
        )
    assert keyed(bis.connected_components(bis.read_edges(spark, tmp_path))) == answers.components(
        NETWORK
    )


@pytest.mark.classic
def test_neither_packing_a_layout_nor_a_round_moves_an_edge(spark, tmp_path, caplog):
    pairs = np.random.default_rng(0).integers(300, size=(200_000, 2))
    bis.write_partitioned(frame(spark, pairs), tmp_path, bis.make_plan(4))
    before = shuffled(spark)
    with caplog.at_level(logging.DEBUG, "spark_bis"):
        bis.page_rank(bis.read_partitioned(spark, tmp_path), k=4, iterations=2)
    assert shuffled(spark) - before < len(pairs) / 2
    assert "falling back" not in caplog.text


@pytest.mark.classic
@pytest.mark.parametrize("failure", [None, KeyboardInterrupt])
def test_a_run_leaves_no_cache_and_no_files_but_its_results(spark, edges, failure):
    def step(line):
        if failure and line.startswith("round 3"):
            raise failure

    rdds, files = cached(spark), shuffles_on_disk(spark)
    with pytest.raises(failure) if failure else nullcontext():
        ranks = bis.page_rank(edges.coalesce(1), k=bis.make_plan(3), iterations=4, progress=step)
    assert cached(spark) <= rdds
    deadline = time.monotonic() + 20  # Executors delete files in their own time.
    while len(shuffles_on_disk(spark) - files) > 1 and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(shuffles_on_disk(spark) - files) <= 1
    if not failure:
        assert keyed(ranks) == pytest.approx(answers.ranks_after(NETWORK, 4))


@pytest.mark.classic
@pytest.mark.parametrize("hold", [Pins.pin, lambda pins, rows: pins.settle(rows, "id", 1)[0]])
def test_the_plan_that_spark_shows_does_not_grow_with_the_steps(spark, hold):
    def nodes(shown):
        children = shown.children()
        return 1 + sum(nodes(children.apply(i)) for i in range(children.size()))

    describe = spark._jvm.org.apache.spark.sql.execution.SparkPlanInfo.fromSparkPlan
    rows, sizes = spark.range(0, 1, 1, 1), set()
    with Pins() as pins:
        for _ in range(3):
            rows = hold(pins, rows.union(rows)).rows
            sizes.add(nodes(describe(rows._jdf.queryExecution().executedPlan())))
        assert rows.count() == 8
    assert len(sizes) == 1


@pytest.mark.classic
@pytest.mark.parametrize(
    ("cut_every", "folder", "restarts"), [(20, False, 0), (2, False, 1), (2, True, 0)]
)
def test_losing_every_cached_block_changes_no_result(
    spark, edges, tmp_path, monkeypatch, cut_every, folder, restarts
):
    context, steps = spark.sparkContext, []
    monkeypatch.setattr(rounds, "CUT_EVERY", cut_every)

    def lose(line):
        if line.startswith("round 3") and not any(step.startswith("round 3") for step in steps):
            for number in cached(spark) - others:
                context._jsc.sc().unpersistRDD(number, True)
        steps.append(line)

    others = cached(spark)
    context._jsc.sc().setCheckpointDir(str(tmp_path) if folder else None)
    try:
        found = bis.page_rank(edges, k=bis.make_plan(3), iterations=4, progress=lose)
    finally:
        context._jsc.sc().setCheckpointDir(None)
    assert keyed(found) == pytest.approx(answers.ranks_after(NETWORK, 4))
    assert sum("starting again" in step for step in steps) == restarts
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == []
