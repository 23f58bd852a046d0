"""Where results are stored, and what a failure to store them or a killed process leads to."""

import os
import shutil
import signal
import threading
import time

import pytest

import spark_bis as bis
from spark_bis.engine.storage import persistence
from spark_bis.engine.storage.persistence import RowStore, is_lost_checkpoint
from spark_bis.engine.storage.rows import placeholder_rows
from spark_bis.spark.internals.rdds import RowRdd
from tests.algorithms import answers
from tests.algorithms.answers import keyed
from tests.oracle import checkpoints, configured, frame

pytestmark = pytest.mark.classic
EDGES = answers.awkward(60, 30)
NETWORK = answers.network(EDGES)


@pytest.fixture(scope="module")
def edges(spark):
    return frame(spark, EDGES, "src long, dst long, w double")


@pytest.fixture
def staging(tmp_path, monkeypatch):
    """Store results as on YARN, with this staging folder."""
    monkeypatch.setattr(persistence, "is_local", lambda _: False)
    monkeypatch.setattr(persistence, "yarn_staging_folder", lambda _: tmp_path.as_uri())
    return tmp_path


def runs_in(lines):
    return sum(line.startswith("running") for line in lines)


def test_a_result_never_meets_the_files_of_an_earlier_attempt(spark, edges, staging):
    """On HDFS, Spark's writer keeps a file that exists. So every result needs a new folder."""
    ranks = bis.page_rank(edges, k=2, iterations=1)
    assert keyed(ranks) == pytest.approx(answers.ranks_after(NETWORK, 1))
    (part, _) = staging.rglob("part-*")
    # A later attempt may have the same RDD ids, and the same name of the application.
    folder_of_rdds = part.parent.parent
    assert folder_of_rdds.parent == staging
    assert RowStore(spark).checkpoint_folder != folder_of_rdds.as_uri()


def test_under_encryption_no_result_goes_to_the_staging_folder(spark, edges, staging):
    allowed = {"spark.sql.legacy.setCommandRejectsSparkCoreConfs": "false"}
    with configured(spark, allowed), configured(spark, {"spark.io.encryption.enabled": "true"}):
        ranks = bis.page_rank(edges, k=2, iterations=1)
    assert keyed(ranks) == pytest.approx(answers.ranks_after(NETWORK, 1))
    assert list(staging.iterdir()) == []


def test_a_folder_that_cannot_be_written_is_reported_once(edges, staging):
    staging.rmdir()
    staging.write_text("A file is in the folder's place.")
    lines = []
    with pytest.raises(bis.BisError, match=staging.name):
        bis.page_rank(edges, k=2, iterations=0, progress=lines.append)
    assert runs_in(lines) == 1


def test_a_cancel_while_the_result_is_written_ends_the_call(spark, edges, staging, monkeypatch):
    context, lines = spark.sparkContext, []

    def cancel_once_writing():
        deadline = time.monotonic() + 60
        while not any(staging.rglob(".part-*")) and time.monotonic() < deadline:
            time.sleep(0.05)
        context.cancelJobGroup("writing")

    def slow_rdd(rows):
        return RowRdd(rows.where("java_method('java.lang.Thread', 'sleep', 9000L) != ''"))

    monkeypatch.setattr(persistence, "RowRdd", slow_rdd)
    canceller = threading.Thread(target=cancel_once_writing)
    canceller.start()
    context.setJobGroup("writing", "", interruptOnCancel=True)
    try:
        with pytest.raises(bis.BisError, match="cancelled"):
            bis.page_rank(edges, k=2, iterations=0, progress=lines.append)
    finally:
        context._jsc.clearJobGroup()
        canceller.join()
    assert runs_in(lines) == 1
    assert list(staging.glob("*/rdd-*")) == []


@pytest.mark.parametrize("harm", ["deleted", "garbled"])
def test_a_checkpoint_that_cannot_be_read_counts_as_lost(spark, tmp_path, harm):
    with checkpoints(spark, tmp_path), RowStore(spark) as store:
        rows = store.checkpoint(placeholder_rows(spark, 1), 1).rows
        (part,) = tmp_path.rglob("part-*")
        if harm == "deleted":
            shutil.rmtree(part.parent)
        else:
            part.write_bytes(part.read_bytes()[::-1])
        with pytest.raises(Exception) as caught:
            rows.collect()
    assert is_lost_checkpoint(caught.value)


def test_workers_that_are_killed_again_and_again_probably_lack_memory(edges):
    def die(v, message):
        os.kill(os.getpid(), signal.SIGKILL)

    lines = []
    program = {"start": lambda v: {"x": 0}, "send": lambda src, dst, edge: 1, "update": die}
    with pytest.raises(bis.BisError, match="probably for using too much memory; give the exec"):
        bis.pregel(edges, **program, iterations=1, k=2, progress=lines.append)
    assert sum("probably" in line and "with tasks of" in line for line in lines) == 1
