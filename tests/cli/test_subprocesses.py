import json
import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress

import pyarrow.parquet as pq
import pytest

import spark_bis as bis
from tests.oracle import figures, frame, placed, skewed
from tests.places import ROOT, SPARK_SUBMIT

pytestmark = pytest.mark.process
COMMAND = [sys.executable, "-m", "spark_bis"]


def run(*command, cwd=None, **env):
    return subprocess.run(
        command, cwd=cwd, capture_output=True, text=True, env=os.environ | env, check=False
    )


def test_spark_submit_partitions_a_file_under_the_users_settings_and_ours(tmp_path):
    source, output, logs = tmp_path / "edges.txt", tmp_path / "out", tmp_path / "logs"
    pairs = list(map(tuple, skewed(500).tolist()))
    source.write_text("".join(f"{u}\t{v}\n" for u, v in pairs))
    logs.mkdir()
    settings = {"eventLog.enabled": "true", "eventLog.dir": logs, "eventLog.compress": "false"}
    settings |= {
        "ui.enabled": "false",
        "shuffle.sort.bypassMergeThreshold": 9,
        "sql.shuffle.partitions": 2,
    }
    flags = [f"--conf=spark.{key}={value}" for key, value in settings.items()]
    job = ROOT / "jobs" / "partition.py"
    options = "-k", "3", "--strategy", "bisp", "--json"
    done = run(SPARK_SUBMIT, "--master", "local[1]", *flags, job, source, output, *options)
    assert done.returncode == 0, done.stdout + done.stderr

    triples = list(zip(*pq.read_table(output).to_pydict().values(), strict=True))
    assert sorted(row[:2] for row in triples) == sorted(pairs)
    assert json.loads(done.stdout) == {**figures(triples, 3), "dropped_rows": 0}

    events = "".join(
        file.read_text()
        for file in logs.rglob("*local-*")
        if file.is_file() and file.suffix != ".crc"
    )
    assert '"spark.master":"local[1]"' in events
    assert '"spark.shuffle.sort.bypassMergeThreshold":"9"' in events
    assert '"spark.serializer":"org.apache.spark.serializer.KryoSerializer"' in events
    assert " INFO " not in done.stderr


def test_the_streaming_job_assigns_what_has_arrived(spark, tmp_path):
    plan, pairs = bis.make_plan(3), skewed(50)
    plan.save(tmp_path / "plan.json")
    frame(spark, pairs).write.parquet(str(tmp_path / "in"))
    paths = [tmp_path / name for name in ("plan.json", "in", "out", "checkpoint")]
    done = run(
        SPARK_SUBMIT, "--conf=spark.ui.enabled=false", ROOT / "jobs" / "stream.py", *paths, "--once"
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert sorted(map(tuple, spark.read.parquet(str(paths[2])).collect())) == sorted(
        placed(plan, pairs)
    )


def test_a_terminal_sees_progress_and_a_failed_job_no_stack_trace(spark, tmp_path):
    spark.createDataFrame([(1, None)], "src long, dst long").write.parquet(str(tmp_path / "in"))
    ours, theirs = pty.openpty()
    command = [*COMMAND, "partition", tmp_path / "in", tmp_path / "out", "-k", "2"]
    process = subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    seen = b""
    with suppress(OSError):
        while chunk := os.read(ours, 4096):
            seen += chunk
    assert process.wait() == 2
    assert b"counting edge ends" in seen
    assert seen.endswith(b"holds a null id; remove such rows, or pass --drop-malformed\r\n")
    assert b"Traceback" not in seen and b"\tat " not in seen


@pytest.mark.parametrize("version", [None, "1.7.0_80"])
def test_a_missing_or_old_java_gets_one_line(tmp_path, version):
    if version:
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin" / "java").write_text(
            f"#!/bin/sh\necho 'java version \"{version}\"' >&2\n"
        )
        (tmp_path / "bin" / "java").chmod(0o755)
    done = run(*COMMAND, "demo", JAVA_HOME=str(tmp_path))
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert ("Java 7" if version else "no Java") in done.stderr and "install Java 17" in done.stderr


FROM_A_ZIP = """
import spark_bis as bis
from pyspark.sql import SparkSession

assert ".zip" in bis.__file__
edges = SparkSession.builder.getOrCreate().range(999).selectExpr("id % 90 AS src", "id % 9 AS dst")
print(bis.triangle_count(edges, k=2).count())
"""


def test_an_algorithm_with_compiled_loops_runs_from_a_zip_without_a_home(tmp_path):
    package = shutil.make_archive(tmp_path / "package", "zip", ROOT, "spark_bis")
    (job := tmp_path / "job.py").write_text(FROM_A_ZIP)
    flags = "--master=local[1]", "--conf=spark.ui.enabled=false", "--py-files", package
    nowhere = {"HOME": str(job / "home"), "XDG_CACHE_HOME": str(job / "cache"), "PYTHONPATH": ""}
    done = run(SPARK_SUBMIT, *flags, job, cwd=tmp_path, **nowhere)
    assert done.stdout.splitlines()[-1:] == ["90"], done.stdout + done.stderr
