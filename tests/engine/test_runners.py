"""Which runner a job gets, and what it moves, survives and leaves behind."""

import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pyspark
import pytest
from pyspark.sql import functions as F

import spark_bis as bis
from spark_bis.algorithms.running import open_graph
from spark_bis.engine.api import Needs, Program, State
from spark_bis.engine.failures import DriverUnreachable, TooFewSlots
from spark_bis.engine.runners import resident, shuffle
from spark_bis.engine.runners.resident_task import ResidentTask
from spark_bis.engine.storage.persistence import RowStore
from spark_bis.engine.storage.rows import placeholder_rows
from tests.algorithms import answers
from tests.algorithms.answers import keyed
from tests.oracle import checkpoints, frame

EDGES = answers.awkward(60, 30)
NETWORK = answers.network(EDGES)
ANNOUNCEMENTS = {"resident": "resident workers", "shuffle": "by shuffle"}


@pytest.fixture(scope="module")
def edges(spark):
    return frame(spark, EDGES, "src long, dst long, w double")


@contextmanager
def settings(spark, **values):
    for name, value in values.items():
        spark.conf.set(f"spark.bis.{name}", value)
    try:
        yield
    finally:
        for name in values:
            spark.conf.unset(f"spark.bis.{name}")


def status_store(spark):
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    return context.statusStore()


def cached(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


def shuffles_on_disk(spark):
    folder = Path(spark.conf.get("spark.local.dir"))
    names = (name for _, _, names in os.walk(folder) for name in names)
    return {name.split("_")[1] for name in names if name.startswith("shuffle_")}


def lose(spark, rdds=(), shuffles=()):
    context = spark.sparkContext._jsc.sc()
    for number in rdds:
        context.unpersistRDD(number, True)
    for number in shuffles:
        context.cleaner().get().doCleanupShuffle(int(number), True)


def story(lines):
    return [line[:7] for line in lines if line.startswith(("round", "running"))]


def test_the_default_is_resident_as_explained_and_shows_each_round_once(edges):
    lines = []
    plan = bis.explain(edges, k=4, iterations=3)
    found = bis.page_rank(edges, k=4, iterations=3, progress=lines.append)
    assert (plan.runner, plan.workers, plan.k) == ("resident", 2, 4)
    assert f"running on 2 resident workers, because {plan.reason}" in lines
    assert story(lines) == ["running", "round 1", "round 2", "round 3"]
    assert "the replication among the workers was 1." in lines[-1]
    assert found.union(found).coalesce(1).first() is not None
    assert keyed(found) == pytest.approx(answers.ranks_after(NETWORK, 3))


@pytest.mark.parametrize("runner", ANNOUNCEMENTS)
def test_a_runner_can_be_forced_on_a_single_part(edges, runner):
    lines = []
    found = bis.connected_components(edges, k=1, runner=runner, progress=lines.append)
    assert [ANNOUNCEMENTS[runner] in line for line in lines if line.startswith("running")] == [True]
    assert keyed(found) == answers.components(NETWORK)


@pytest.mark.classic
@pytest.mark.process
def test_a_port_that_is_taken_means_another_runner_or_an_error_that_names_the_setting(spark, edges):
    lines = []
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with settings(spark, ports=f"{port}-{port}"):
            found = bis.page_rank(edges, k=2, iterations=0, progress=lines.append)
            with pytest.raises(bis.BisError, match=r'runner="resident" cannot .*spark\.bis\.ports'):
                bis.page_rank(edges, k=2, runner="resident")
    assert keyed(found) == dict.fromkeys(NETWORK, 1.0)
    assert any("in one task" in line and "on an executor, no port" in line for line in lines)


@pytest.mark.classic
def test_workers_that_cannot_reach_the_driver_meet_at_a_barrier(edges, monkeypatch):
    def unreachable(*_):
        raise DriverUnreachable("a firewall is in the way")

    monkeypatch.setattr(resident, "_watch_rendezvous", unreachable)
    found = bis.page_rank(edges, k=2, iterations=1, runner="resident")
    assert keyed(found) == pytest.approx(answers.ranks_after(NETWORK, 1))


@pytest.mark.classic
@pytest.mark.process
def test_a_busy_cluster_means_fewer_workers(spark, edges):
    context, lines = spark.sparkContext, []

    def occupy():
        context.setJobGroup("busy", "", True)
        with pytest.raises(Exception, match="cancelled"):
            spark.sql("SELECT java_method('java.lang.Thread', 'sleep', 99999L)").collect()

    other = threading.Thread(target=occupy)
    other.start()
    try:
        with settings(spark, startTimeout="1s"):
            found = bis.page_rank(edges, k=2, iterations=0, progress=lines.append)
    finally:
        context.cancelJobGroup("busy")
        other.join()
    assert "in one task, because the graph fits it, and only 1 of 2 tasks got a slot" in lines[-1]
    assert found.count() == len(NETWORK)


@pytest.mark.process
def test_two_runs_at_once_both_get_resident_workers(edges):
    def run(rounds):
        return keyed(bis.page_rank(edges, k=2, iterations=rounds, runner="resident"))

    with ThreadPoolExecutor(2) as pool:
        for rounds, found in zip((1, 2), pool.map(run, (1, 2)), strict=True):
            assert found == pytest.approx(answers.ranks_after(NETWORK, rounds))


def test_an_error_in_one_worker_reaches_the_user_as_that_error(edges):
    class Nothing(State):
        pass

    class Faulty(Program[Nothing]):
        def start(self, worker, state):
            yield from worker.all_reduce(1 // (1 - worker.index))

        def columns(self, summary):
            return {"id": "long"}

        def result(self, worker, state):
            return [np.empty(0, int)]

    with pytest.raises(ZeroDivisionError), open_graph("test", edges, {"k": 2}) as graph:
        graph.run(Faulty())


def test_a_worker_that_cannot_open_its_sockets_shows_its_error_at_once(spark, edges, monkeypatch):
    class BrokenTask(ResidentTask):
        def __call__(self, index, rows):
            import zmq

            def fail():
                raise RuntimeError("no sockets here")

            working = zmq.Context
            zmq.Context = fail if index == 1 else working
            try:
                return super().__call__(index, rows)
            finally:
                zmq.Context = working

    monkeypatch.setattr(resident, "ResidentTask", BrokenTask)
    with settings(spark, startTimeout="1d"), pytest.raises(Exception, match="no sockets here"):
        bis.page_rank(edges, k=2, runner="resident")


@pytest.mark.classic
@pytest.mark.codegen
def test_neither_loading_a_layout_nor_a_round_moves_an_edge(spark, tmp_path):
    def shuffled_bytes():
        return status_store(spark).executorList(True).head().totalShuffleWrite()

    ends = (f"pmod(xxhash64(id, '{end}'), 300) AS {end}" for end in ("src", "dst"))
    bis.write_partitioned(spark.range(200_000).selectExpr(*ends), tmp_path, bis.make_plan(4))
    for k, runner in [(4, "shuffle"), (4, None), (None, None)]:
        before = shuffled_bytes()
        bis.page_rank(bis.read_partitioned(spark, tmp_path), k=k, iterations=1, runner=runner)
        assert shuffled_bytes() - before < 100_000, (k, runner)


@pytest.mark.classic
def test_an_edges_worker_does_not_depend_on_the_order_of_the_rows(spark):
    """A retried task sees shuffled input in another order, and must send each edge as before."""
    pairs = spark.range(0, 1000, 1, 1).selectExpr("id AS src", "(7 * id) % 1000 AS dst")

    def fingerprints(order):
        shuffled = pairs.repartition(2, "dst").sortWithinPartitions(order)
        with open_graph("test", shuffled, {"k": 4, "runner": "shuffle"}) as graph:
            plan, graphs = graph._launcher.cache(Needs(), print)
        assert plan.loading == "by edge hash"
        return [report.graph_fingerprint for report in graphs.reports]

    assert fingerprints(F.asc("src")) == fingerprints(F.desc("src"))


@pytest.mark.classic
@pytest.mark.parametrize("runner", ANNOUNCEMENTS)
@pytest.mark.parametrize("failure", [None, KeyboardInterrupt])
def test_a_run_leaves_nothing_but_its_result(spark, edges, runner, failure):
    def progress(line):
        if failure and line.startswith("round 1"):
            raise failure

    rdds, files, threads = cached(spark), shuffles_on_disk(spark), threading.active_count()
    options = {"k": bis.make_plan(3), "iterations": 10**6 if failure else 1, "runner": runner}
    with pytest.raises(failure) if failure else nullcontext():
        ranks = bis.page_rank(edges.coalesce(1), progress=progress, **options)
    assert cached(spark) <= rdds
    assert threading.active_count() <= threads

    def is_tidy():
        busy = spark.sparkContext._jsc.sc().statusTracker().getExecutorInfos()[0].numRunningTasks()
        return not busy and len(shuffles_on_disk(spark) - files) <= 1

    deadline = time.monotonic() + 20  # Executors end tasks and delete files in their own time.
    while not is_tidy():
        assert time.monotonic() < deadline
        time.sleep(0.1)
    if not failure and runner == "resident":
        lose(spark, shuffles=shuffles_on_disk(spark) - files)
        with pytest.raises(Exception, match="run the algorithm again"):
            ranks.collect()


@pytest.mark.classic
def test_every_job_has_a_description_that_keeps_the_users_own(spark, edges):
    first = status_store(spark).jobsList(None).size()
    spark.sparkContext.setJobDescription("nightly")
    try:
        bis.page_rank(edges, k=2, iterations=1, strategy="balanced")
        assert spark.sparkContext.getLocalProperty("spark.job.description") == "nightly"
    finally:
        spark.sparkContext.setJobDescription(None)
    jobs = status_store(spark).jobsList(None)
    texts = [jobs.apply(i).description().get() for i in range(jobs.size() - first)]
    assert "nightly (spark-bis page_rank: running on 2 resident workers)" in texts
    assert all("nightly (spark-bis page_rank: " in text for text in texts)


if not pyspark.__version__.startswith("3."):  # Classic sessions have tags from Spark 4 on.

    @pytest.mark.classic
    @pytest.mark.parametrize("interrupt", ["interruptAll", "interruptTag"])
    def test_an_interrupt_stops_the_run(spark, edges, interrupt):
        def progress(line):
            if line.startswith("round 1:"):
                getattr(spark, interrupt)(*(["mine"] if interrupt == "interruptTag" else []))

        spark.addTag("mine")
        try:
            with pytest.raises(bis.BisError, match="cancelled"):
                bis.page_rank(edges, k=2, iterations=100_000, progress=progress)
        finally:
            spark.clearTags()


@pytest.mark.classic
@pytest.mark.parametrize("keep", [RowStore.cache, RowStore.shuffle])
def test_the_plan_that_spark_shows_does_not_grow_with_the_steps(spark, keep):
    def nodes(shown):
        children = shown.children()
        return 1 + sum(nodes(children.apply(i)) for i in range(children.size()))

    describe = spark._jvm.org.apache.spark.sql.execution.SparkPlanInfo.fromSparkPlan
    rows, sizes = placeholder_rows(spark, 1), set()
    with RowStore(spark) as store:
        for _ in range(3):
            rows = keep(store, rows.union(rows), 1).rows
            sizes.add(nodes(describe(rows._jdf.queryExecution().executedPlan())))
        assert rows.count() == 8
    assert len(sizes) == 1


@pytest.mark.classic
@pytest.mark.process
@pytest.mark.parametrize(("has_folder", "restarts"), [(False, 1), (True, 0)])
def test_losing_the_cache_and_the_shuffles_changes_no_result(
    spark, edges, tmp_path, monkeypatch, has_folder, restarts
):
    monkeypatch.setattr(shuffle, "CHECKPOINT_EVERY", 3)
    lines, rdds, files = [], cached(spark), shuffles_on_disk(spark)

    def progress(line):
        if line.startswith("round 1") and "round 1" not in story(lines):
            lose(spark, cached(spark) - rdds, shuffles_on_disk(spark) - files)
        lines.append(line)

    with checkpoints(spark, tmp_path) if has_folder else nullcontext():
        found = bis.page_rank(edges, k=2, iterations=2, runner="shuffle", progress=progress)
    assert keyed(found) == pytest.approx(answers.ranks_after(NETWORK, 2))
    assert sum("starting again" in line for line in lines) == restarts
    assert list(tmp_path.glob("*/rdd-*")) == []


def test_a_long_run_by_shuffle_is_finished_in_one_task(edges, monkeypatch):
    monkeypatch.setattr(shuffle, "CHECKPOINT_EVERY", 2)
    monkeypatch.setattr(shuffle, "MANY_EXCHANGES", 3)
    lines = []
    found = bis.page_rank(edges, k=2, iterations=30, runner="shuffle", progress=lines.append)
    assert keyed(found) == pytest.approx(answers.ranks_after(NETWORK, 30))
    assert sum("finishing it there" in line for line in lines) == 1
    assert len(story(lines)) == 31


@pytest.mark.process
def test_few_edges_beside_many_vertices_are_not_finished_in_one_task(spark, monkeypatch):
    monkeypatch.setattr(shuffle, "MANY_EXCHANGES", 3)
    lines = []
    options = {"k": 2, "runner": "shuffle", "task_memory": "1m", "progress": lines.append}
    found = bis.connected_components(
        frame(spark, [(1, 2)]), vertices=spark.range(20_000), **options
    )
    assert keyed(found) == {v: v - (v == 2) for v in range(20_000)}
    assert not any("finishing it there" in line for line in lines)


@pytest.mark.classic
def test_resident_workers_go_on_from_their_checkpoint_even_by_shuffle(
    spark, edges, tmp_path, monkeypatch
):
    monkeypatch.setattr(resident, "CHECKPOINT_SECONDS", 0.0)
    lines, watch = [], resident._watch_rendezvous

    def fail_later(*arguments):
        if "round 1" in story(lines):
            raise TooFewSlots(1)
        return watch(*arguments)

    monkeypatch.setattr(resident, "_watch_rendezvous", fail_later)
    with checkpoints(spark, tmp_path):
        found = bis.page_rank(edges, k=2, iterations=2, progress=lines.append)
    assert keyed(found) == pytest.approx(answers.ranks_after(NETWORK, 2))
    assert story(lines) == ["running", "round 1", "running", "round 2"]
    assert any(line.startswith("running by shuffle") for line in lines)


@pytest.mark.classic
@pytest.mark.process
@pytest.mark.parametrize("runner", [None, *ANNOUNCEMENTS])
def test_input_that_changes_is_never_mixed_in(spark, runner):
    chance = F.expr("double(java_method('java.lang.Math', 'random'))")
    edges = spark.range(0, 40, 1, 2).selectExpr("id AS src", "id % 7 AS dst")
    rdds, files = cached(spark), shuffles_on_disk(spark)
    with bis.pack(edges.withColumn("w", chance), weight="w", runner=runner) as graph:
        ranks = bis.page_rank(graph, iterations=0)
        lose(spark, cached(spark) - rdds, shuffles_on_disk(spark) - files)
        with pytest.raises(bis.BisError, match="now gives other rows"):
            bis.page_rank(graph, iterations=0)
    with pytest.raises(Exception, match=r"now gives other rows|run the algorithm again"):
        ranks.collect()
