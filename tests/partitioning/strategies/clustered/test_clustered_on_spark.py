"""How `clustered` is wired to Spark. `fit_runner/test_fit_programs.py` tests what it computes."""

import numpy as np
import pytest

import spark_bis as bis
from spark_bis.partitioning.strategies.fit_runner import running
from tests.oracle import explained, figures, frame, holds_its_parts, placed, planted, replication

K = 12
PAIRS = np.r_[planted(), np.c_[np.full(600, -1), np.arange(600)], [[3, 3], [-1, -1]]]


@pytest.fixture(scope="module", autouse=True)
def _several_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(running, "block_count", lambda edges: edges // 3000 + 1)
        yield


@pytest.fixture(scope="module")
def lines():
    """The progress lines of the fixture `plan`."""
    return []


@pytest.fixture(scope="module")
def plan(spark, lines):
    edges = frame(spark, PAIRS)
    return bis.fit_plan(edges, K, strategy="clustered", effort=1, progress=lines.append)


def test_it_beats_balanced_and_keeps_the_rank_bound_on_unseen_edges(spark, plan, lines):
    clustered = figures(placed(plan, PAIRS), K)
    balanced = figures(placed(bis.fit_plan(frame(spark, PAIRS), K), PAIRS), K)
    assert clustered["avg_replication"] < 0.75 * balanced["avg_replication"]
    assert clustered["imbalance"] == plan.fitted_imbalance <= 1.01 + 3 * (K / len(PAIRS)) ** 0.5
    unseen = np.c_[np.arange(6000) % 700, np.arange(6000) + 1000]
    replicas = replication(placed(plan, np.r_[PAIRS, unseen]))
    assert plan.heavy == (-1,)
    assert max(replicas[vertex] for vertex in replicas if vertex != -1) <= plan.system.max_rank
    assert any("round 2: replication" in line for line in lines)


@pytest.mark.process
def test_the_runner_the_workers_and_the_order_of_the_rows_change_nothing(spark, plan, lines):
    reordered = frame(spark, PAIRS[::-1, ::-1]).repartition(5)
    other_lines = []
    options = {"effort": 1, "task_memory": "250k", "progress": other_lines.append}
    assert bis.fit_plan(reordered, K, strategy="clustered", **options) == plan
    assert any("by shuffle on 3 workers" in line for line in other_lines)
    assert any("on 2 resident workers" in line for line in lines)


@pytest.mark.process
def test_no_cache_is_left_after_an_interrupt(spark):
    def cached():
        return set(spark.sparkContext._jsc.getPersistentRDDs())

    def interrupt(line):
        if "growing clusters" in line:
            assert cached() - before, "the run has cached nothing that it could leave behind"
            raise KeyboardInterrupt

    before = cached()
    options = {"strategy": "clustered", "runner": "shuffle", "progress": interrupt}
    with pytest.raises(KeyboardInterrupt):
        bis.fit_plan(frame(spark, PAIRS), K, **options)
    assert cached() <= before


def test_it_is_applied_without_python_and_stored_with_its_labels(spark, plan, tmp_path):
    edges = frame(spark, PAIRS)
    partitioned = bis.repartition(edges, plan)
    assert not any(word in explained(partitioned) for word in ("Python", "InArrow"))
    assert holds_its_parts(partitioned, plan)
    bis.write_partitioned(edges, tmp_path / "layout", plan)
    assert bis.read_partitioned(spark, tmp_path / "layout").plan == plan


@pytest.mark.process
def test_labels_that_gain_nothing_give_way_to_balanced(spark):
    matching = np.arange(400).reshape(-1, 2)
    with pytest.warns(bis.BisWarning, match="as the strategy balanced does"):
        plan = bis.fit_plan(frame(spark, matching), 3, strategy="clustered", effort=1)
    assert placed(plan, matching) == placed(bis.fit_plan(frame(spark, matching), 3), matching)


@pytest.mark.process
def test_more_parts_than_the_limit_get_balanced(spark):
    edges = frame(spark, PAIRS[:9])
    with pytest.warns(bis.BisWarning, match="at most 2,048 parts"):
        plan = bis.fit_plan(edges, 2049, strategy="clustered")
    assert placed(plan, PAIRS) == placed(bis.fit_plan(edges, 2049), PAIRS)


@pytest.mark.classic
def test_the_label_join_leaves_sparks_estimate_of_the_size_about_as_it_was(spark, plan, tmp_path):
    def estimate(edges):
        return int(edges._jdf.queryExecution().optimizedPlan().stats().sizeInBytes())

    frame(spark, PAIRS).write.parquet(str(tmp_path / "edges"))
    edges = spark.read.parquet(str(tmp_path / "edges"))
    assert 0.4 < estimate(bis.repartition(edges, plan)) / estimate(edges) < 2.5
