"""One Spark for all tests and docstring examples: classic, or with --connect a real server."""

import logging
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import pyspark
import pytest
from hypothesis import settings
from pyspark.sql import SparkSession

from spark_bis.spark.internals.fallback import FALLBACK_LOG
from tests.oracle import configured
from tests.other_sparks import BEGINNINGS_BY_MARKER
from tests.places import ROOT, SPARK_SUBMIT, jars, storage_jars

os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
os.environ["SPARK_HOME"] = str(Path(pyspark.__file__).parent)
# Many images set this. Every new process would then compile all that it imports from source.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
# For every JVM that a test starts: jobs are short, so the optimising compiler, a concurrent
# collector and checking Spark's own classes all cost more than they save.
os.environ["SPARK_SUBMIT_OPTS"] = (
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m -XX:+UseSerialGC -Xmn400m "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote -XX:-PrintWarnings "
    "-XX:MetaspaceSize=300m -XX:+IgnoreUnrecognizedVMOptions -XX:+UseTransparentHugePages"
)
# The shared session of `make test` runs for minutes, and so gains from the optimising compiler if
# that is kept to the most used methods.
OPTIMISING = (
    "-XX:TieredStopAtLevel=4 -XX:Tier4InvocationThreshold=15000 -XX:Tier4CompileThreshold=40000 "
    "-XX:Tier4MinInvocationThreshold=2000 -XX:MaxInlineLevel=6 -XX:FreqInlineSize=120 "
    "-XX:InlineSmallCode=600 -Xmn900m"
)
# Compiling a query takes longer than running it on a test's few rows. Spark 3.5, the clusters
# and the tests that are marked `codegen` generate code, as Spark does by default.
INTERPRETED = {
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
}
GENERATED = {"spark.sql.codegen.wholeStage": "true", "spark.sql.codegen.factoryMode": "FALLBACK"}
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--connect", action="store_true", help="test against a Spark Connect server")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that use the shared session, and those that run again on other Sparks."""
    for item in items:
        if "spark" in item.fixturenames or _is_example_with_spark(item):
            item.add_marker("spark")
        for marker, beginnings in BEGINNINGS_BY_MARKER.items():
            if item.nodeid.startswith(beginnings):
                item.add_marker(marker)


def _is_example_with_spark(item):
    examples = getattr(getattr(item, "dtest", None), "examples", ())
    return any(re.search(r"\bspark\b(?!-)", example.source) for example in examples)


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    conf = {
        "spark.master": "local[2]",
        "spark.driver.memory": "3g",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "3",
        "spark.local.dir": str(folder / "local"),
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.execution.arrow.pyspark.enabled": "true",
        "spark.shuffle.sort.bypassMergeThreshold": "8",
        # The rest only save time.
        "spark.sql.dataFrameQueryContext.enabled": "false",
        "spark.python.daemon.module": "tests.warm_daemon",
        "spark.sql.codegen.cache.maxEntries": "2000",
        "spark.sql.ui.explainMode": "simple",
        "spark.buffer.pageSize": "1m",
    }
    if not pyspark.__version__.startswith("3."):
        conf |= INTERPRETED
    if request.config.getoption("--connect"):
        yield from _connected(conf, folder)
        return
    conf["spark.driver.extraClassPath"] = os.pathsep.join(map(str, jars()))
    conf["spark.executorEnv.PYTHONPATH"] = str(ROOT)
    # Otherwise each copy of the session has a class loader, and so generates all code again.
    conf["spark.sql.artifact.isolation.enabled"] = "false"
    if "PYTEST_XDIST_WORKER" in os.environ:
        conf["spark.driver.extraJavaOptions"] = OPTIMISING
    if request.config.getoption("markexpr") == "storage":
        conf["spark.driver.extraClassPath"] += os.pathsep + storage_jars()
        conf["spark.sql.extensions"] = "io.delta.sql.DeltaSparkSessionExtension"
        conf["spark.sql.catalog.spark_catalog"] = "org.apache.spark.sql.delta.catalog.DeltaCatalog"
        conf["spark.databricks.delta.snapshotPartitions"] = "1"
    session = SparkSession.builder.config(map=conf).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


def _connected(conf, folder):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    conf["spark.connect.grpc.binding.address"] = "127.0.0.1"
    conf["spark.connect.grpc.binding.port"] = port
    command = [SPARK_SUBMIT, "--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    command += [*(f"--conf={key}={value}" for key, value in conf.items()), "spark-internal"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with open(folder / "server.log", "w") as log:
        server = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder, env=environment)
    try:
        deadline = time.monotonic() + 120
        while not _listens(port):
            assert server.poll() is None, (folder / "server.log").read_text()
            assert time.monotonic() < deadline, "the Connect server did not start"
            time.sleep(0.5)
        session = SparkSession.builder.remote(f"sc://127.0.0.1:{port}").getOrCreate()
        yield session
        session.stop()
    finally:
        server.terminate()
        server.wait()


def _listens(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(autouse=True)
def _spark_in_docstrings(request, doctest_namespace):
    if _is_example_with_spark(request.node):
        doctest_namespace["spark"] = request.getfixturevalue("spark")


@pytest.fixture(autouse=True)
def _generated_code(request):
    if "spark" in request.fixturenames and request.node.get_closest_marker("codegen"):
        with configured(request.getfixturevalue("spark"), GENERATED):
            yield
    else:
        yield


@pytest.fixture(autouse=True)
def _no_unexpected_fallback(request, caplog):
    """Fail a test in which a use of Spark's private API fell back on the public API."""
    caplog.set_level(logging.DEBUG, FALLBACK_LOG.name)
    yield
    if not request.node.get_closest_marker("falls_back"):
        records = caplog.get_records("setup") + caplog.get_records("call")
        assert [x.getMessage() for x in records if x.name == FALLBACK_LOG.name] == []
