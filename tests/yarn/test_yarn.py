"""The engine on real YARN, with dynamic allocation and Spark's default locality waits."""

import os
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import networkx as nx
import numpy as np
import pytest
from pyspark.sql import SparkSession

import spark_bis as bis
from spark_bis.engine.planning.memory import LEAST_TASK_MEMORY
from spark_bis.engine.runners import resident, shuffle
from spark_bis.partitioning.strategies.fit_runner import running
from tests.algorithms import answers
from tests.algorithms.answers import keyed
from tools.yarn import count_containers_killed_for_memory, executor_pids, yarn_cluster

pytestmark = pytest.mark.yarn
VERTICES = 200
PAIRS = [(i % VERTICES, (i * i + i // 7) % VERTICES) for i in range(3000)]
NETWORK = answers.network([(u, v, 1) for u, v in PAIRS])
NODE_MEMORY_MB = 4000
"""Room for the application master and two executors, but not three."""
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
"""This only saves start-up time."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("yarn")


@pytest.fixture(scope="module")
def application(folder):
    with yarn_cluster(folder, NODE_MEMORY_MB) as cluster_settings:

        @contextmanager
        def application(settings):
            quick = {
                f"spark.{role}.extraJavaOptions": QUICK_JVM for role in ("executor", "yarn.am")
            }
            spark = SparkSession.builder.config(
                map=cluster_settings | quick | settings
            ).getOrCreate()
            spark.sparkContext.setLogLevel("OFF")
            try:
                yield spark
            finally:
                spark.stop()

        yield application


def edges_on(spark):
    ends = f"id % {VERTICES} AS src", f"(id * id + id div 7) % {VERTICES} AS dst"
    return spark.range(0, len(PAIRS), 1, 2).selectExpr(*ends)


def executors_of(spark):
    return executor_pids(spark.sparkContext.applicationId)


def assert_ranks(found, rounds):
    assert keyed(found) == pytest.approx(answers.ranks_after(NETWORK, rounds))


class TestDynamicAllocation:
    @pytest.fixture(scope="class")
    @classmethod
    def spark(cls, application):
        settings = {
            "spark.dynamicAllocation.enabled": "true",
            # These are less kind than Spark's defaults: executors go quickly, even with their data.
            "spark.dynamicAllocation.executorIdleTimeout": "8s",
            "spark.dynamicAllocation.cachedExecutorIdleTimeout": "8s",
            "spark.dynamicAllocation.shuffleTracking.timeout": "8s",
            "spark.dynamicAllocation.executorAllocationRatio": "0.3",
            "spark.speculation": "true",
            "spark.speculation.quantile": "0.1",
            "spark.speculation.multiplier": "1",
        }
        with application(settings) as spark:
            yield spark

    def test_an_idle_cluster_gives_resident_workers_whose_result_needs_no_executor(self, spark):
        lines = []
        assert executors_of(spark) == []
        ranks = bis.page_rank(edges_on(spark), k=2, iterations=3, progress=lines.append)
        assert any(line.startswith("running on 2 resident workers") for line in lines)
        deadline = time.monotonic() + 90
        while executors_of(spark):
            assert time.monotonic() < deadline
            time.sleep(0.5)
        assert_ranks(ranks, 3)

    def test_two_runs_at_once_share_the_cluster(self, spark):
        def run(rounds):
            return bis.page_rank(edges_on(spark), k=2, iterations=rounds, runner="resident")

        with ThreadPoolExecutor(2) as pool:
            for rounds, ranks in zip((1, 2), pool.map(run, (1, 2)), strict=True):
                assert_ranks(ranks, rounds)

    def test_a_fit_runs_on_resident_workers(self, spark, monkeypatch):
        monkeypatch.setattr(running, "SINGLE_BLOCK_EDGES", 0)
        lines = []
        plan = bis.fit_plan(edges_on(spark), 4, strategy="clustered", progress=lines.append)
        assert any(line.startswith("running on 2 resident workers") for line in lines), lines
        parts = plan.parts(*np.array(PAIRS).T)
        assert np.bincount(parts).max() <= 1.05 * len(PAIRS) / 4

    def test_a_cluster_that_grants_too_few_executors_means_the_shuffle(self, spark):
        lines = []
        spark.conf.set("spark.bis.startTimeout", "5s")
        try:
            options = {"k": 3, "task_memory": "145k", "progress": lines.append}
            triangles = bis.triangle_count(edges_on(spark), **options)
        finally:
            spark.conf.unset("spark.bis.startTimeout")
        assert re.search(
            r"by shuffle on 3 workers, because .* granted only [12] within 5 s", str(lines)
        )
        assert keyed(triangles) == nx.triangles(nx.Graph(NETWORK))

    def test_a_killed_executor_makes_the_shuffle_repeat_only_a_few_exchanges(
        self, spark, monkeypatch
    ):
        monkeypatch.setattr(shuffle, "CHECKPOINT_EVERY", 4)
        lines = []

        def progress(line):
            lines.append(line)
            if line.startswith("round 2:"):
                os.kill(executors_of(spark)[0], signal.SIGKILL)

        ranks = bis.page_rank(
            edges_on(spark), k=2, iterations=4, runner="shuffle", progress=progress
        )
        assert re.search(r"was lost, so Spark has repeated up to [1-4] exchanges", str(lines))
        assert_ranks(ranks, 4)

    def test_a_killed_executor_changes_no_component_by_shuffle(self, spark):
        lines = []

        def progress(line):
            if "at the start" in line and not any("at the start" in x for x in lines):
                os.kill(executors_of(spark)[0], signal.SIGKILL)
            lines.append(line)

        # A shuffle in the input lets the rows come in another order when they are read again.
        paths = spark.range(4000).where("id % 10 > 0").selectExpr("id - 1 AS src", "id AS dst")
        options = {"k": 2, "runner": "shuffle", "task_memory": "24k", "progress": progress}
        found = bis.connected_components(
            paths.repartition(3, "src").repartition(2, "dst"), **options
        )
        assert re.search("was lost|starting again", str(lines))
        assert keyed(found) == {v: v - v % 10 for v in range(4000)}

    def test_a_killed_executor_costs_spilling_workers_a_restart_from_the_checkpoint(
        self, spark, monkeypatch
    ):
        monkeypatch.setattr(resident, "CHECKPOINT_SECONDS", 0.0)
        run_stage, lines = resident._run_stage, []

        def run_long_second_stage(attempt, seconds):
            has_checkpoint = any(line.startswith("round 1:") for line in lines)
            return run_stage(attempt, 1e9 if has_checkpoint else seconds)

        def progress(line):
            if line.startswith("round 5:") and not any(x.startswith("round 5:") for x in lines):
                os.kill(executors_of(spark)[0], signal.SIGKILL)
            lines.append(line)

        monkeypatch.setattr(resident, "_run_stage", run_long_second_stage)
        ranks = bis.page_rank(edges_on(spark), iterations=150, task_memory="40k", progress=progress)
        assert any("each worker spills" in line for line in lines)
        assert sum("starting again from the last checkpoint" in line for line in lines) == 1
        assert sum(line.startswith("round 1:") for line in lines) == 1
        assert_ranks(ranks, 150)


def test_a_container_that_is_killed_for_memory_gives_the_setting_to_change(application, folder):
    def run(spark):
        # With the least task memory there is no second attempt with smaller tasks to wait for.
        options = {"runner": "resident", "task_memory": LEAST_TASK_MEMORY}
        return bis.page_rank(edges_on(spark), iterations=10**6, **options)

    # A heap that is all in use leaves Python too little of the container.
    settings = {
        "spark.executor.instances": "1",
        "spark.executor.memory": "512m",
        "spark.executor.memoryOverhead": "320m",
        "spark.executor.extraJavaOptions": f"{QUICK_JVM} -Xms512m -XX:+AlwaysPreTouch",
    }
    advice = r"too much memory; start Spark with --conf spark.executor.memoryOverhead=\d+m"
    with application(settings) as spark, pytest.raises(bis.BisError, match=advice):
        run(spark)
    assert count_containers_killed_for_memory(folder) > 0
