"""What we assume about executors' containers, checked against Spark's own classes."""

import re
import subprocess
import sys
from contextlib import contextmanager

import pytest

from spark_bis.engine.api import Needs
from spark_bis.engine.cluster import _describe_memory
from spark_bis.engine.memory_failures import MemoryFailure, find_memory_failure
from spark_bis.engine.planning.inputs import Cluster
from spark_bis.engine.planning.memory import MIB, default_task_memory, library_memory, setting_for
from spark_bis.spark.causes import Cause, causes_in_trace
from spark_bis.spark.internals.jvm import java_class
from spark_bis.spark.internals.scheduler import _PLANNED_REMOVAL
from spark_bis.spark.session import spark_version
from tests.places import ROOT

pytestmark = pytest.mark.classic
KUBERNETES = "k8s://https://127.0.0.1"
IS_PYTHON = {
    "yarn": {"spark.yarn.isPython": "true"},
    KUBERNETES: {"spark.kubernetes.resource.type": "python"},
}


class Session:
    """The settings and the version of a session."""

    def __init__(self, spark, settings):
        self.conf = settings
        self.version = spark.version


def scala_object(spark, name):
    return getattr(java_class(spark, f"org.apache.spark.{name}$"), "MODULE$")


@contextmanager
def default_profile(spark, conf):
    profiles = scala_object(spark, "resource.ResourceProfile")
    profiles.clearDefaultProfile()
    try:
        yield profiles.getOrCreateDefaultProfile(conf)
    finally:
        profiles.clearDefaultProfile()
        profiles.getOrCreateDefaultProfile(spark.sparkContext._jsc.sc().conf())


def container_by_spark(spark, master, settings):
    """Return the bytes that Spark would ask the cluster manager for."""
    package = spark._jvm.org.apache.spark
    conf = package.SparkConf(False).set("spark.master", master).set("spark.app.name", "test")
    conf.set("spark.kubernetes.container.image", "image").set("spark.driver.host", "127.0.0.1")
    for key, value in settings.items():
        conf.set(key, value)
    none = spark._jvm.scala.Option.empty()
    with default_profile(spark, conf) as profile:
        if master == KUBERNETES:
            k8s = package.deploy.k8s
            step = k8s.features.BasicExecutorFeatureStep(
                k8s.KubernetesExecutorConf(conf, "application", "1", none, profile.id()),
                package.SecurityManager(conf, none, spark_config(spark, "AUTH_SECRET_FILE")),
                profile,
            )
            container = step.configurePod(k8s.SparkPod.initialPod()).container()
            return int(container.getResources().getLimits()["memory"].getAmount()) * MIB

        def setting(name):
            return conf.get(spark_config(spark, name))

        # YarnAllocator needs a resource manager, so this makes its call.
        least = [setting("EXECUTOR_MIN_MEMORY_OVERHEAD")] if spark_version(spark) >= (4,) else []
        resources = scala_object(spark, "resource.ResourceProfile").getResourcesForClusterManager(
            *(profile.id(), profile.executorResources(), *least),
            *(setting("EXECUTOR_MEMORY_OVERHEAD_FACTOR"), conf, setting("IS_PYTHON_APP")),
            spark._jvm.PythonUtils.toScalaMap({}),
        )
        return resources.totalMemMiB() * MIB


def spark_config(spark, name):
    return getattr(scala_object(spark, "internal.config.package"), name)()


def cluster_of(spark, master, settings):
    cores = int(settings.get("spark.executor.cores", 1))
    memory = _describe_memory(Session(spark, settings), master, True, cores, 1)
    return Cluster(cores, cores, cores, memory)


@pytest.mark.parametrize("master", IS_PYTHON)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"spark.executor.memory": "16g"},
        {"spark.executor.memory": "8191", "spark.executor.memoryOverheadFactor": "0.25"},
        {"spark.executor.memory": "5g", "spark.kubernetes.memoryOverheadFactor": "0.4"},
        {"spark.executor.memoryOverhead": "2GB"},
        {"spark.yarn.executor.memoryOverhead": "900"},
        {"spark.executor.minMemoryOverhead": "500m"},
    ],
    ids=str,
)
def test_the_overhead_is_what_spark_asks_for(spark, master, settings):
    memory = cluster_of(spark, master, settings).memory
    assert memory.heap + memory.outside_heap == container_by_spark(spark, master, settings)


def test_emrs_factor_counts(spark):
    settings = {"spark.executor.memory": "4g", "spark.yarn.executor.memoryOverheadFactor": "0.1875"}
    assert cluster_of(spark, "yarn", settings).memory.outside_heap == 768 * MIB


@pytest.mark.parametrize("master", IS_PYTHON)
@pytest.mark.parametrize("is_python", [False, True])
def test_tasks_fit_the_container_under_pyspark_memory_and_the_advice_works(
    spark, master, is_python
):
    def task_memory(settings):
        cluster = cluster_of(spark, master, settings)
        memory = default_task_memory(cluster, Needs())
        used = cluster.memory.heap + 2 * (memory + library_memory(Needs()))
        assert used <= container_by_spark(spark, master, settings)
        return memory

    settings = {"spark.executor.memory": "16g", "spark.executor.cores": "2"}
    settings |= {"spark.executor.pyspark.memory": "8g"} | (IS_PYTHON[master] if is_python else {})
    assert (task_memory(settings) > 3000 * MIB) == is_python
    advice = setting_for(5000 * MIB, cluster_of(spark, master, settings), Needs())
    assert task_memory(settings | dict(re.findall(r"(\S+)=(\S+)", advice))) >= 5000 * MIB


def test_a_decommissioned_executor_is_not_lost(spark):
    scheduler, none = spark._jvm.org.apache.spark.scheduler, spark._jvm.scala.Option.empty()
    planned = [
        scheduler.ExecutorDecommission(none, "the node is going").toString(),
        scala_object(spark, "scheduler.ExecutorLossMessage").decommissionFinished(),
        scala_object(spark, "scheduler.ExecutorKilled").toString(),
    ]
    assert all(map(_PLANNED_REMOVAL.match, planned))
    assert not _PLANNED_REMOVAL.match(scheduler.ExecutorExited.apply(137, True).toString())


@pytest.mark.parametrize(
    ("reason", "failure"),
    [
        ("Container killed on request. Exit code is 137", MemoryFailure.KILLED),
        ("Command exited with code 137", MemoryFailure.KILLED),
        ("The node was low on resource: memory. Threshold quantity", MemoryFailure.KILLED),
        ("exited with exit code 137\ntermination reason: OOMKilled", MemoryFailure.CONTAINER),
        ("Container killed by YARN for exceeding physical memory limits.", MemoryFailure.CONTAINER),
        (
            "Container killed by YARN for exceeding virtual memory limits.",
            MemoryFailure.VIRTUAL_MEMORY,
        ),
        ("exited with exit code 137\nThe node was low on resource: ephemeral-storage.", None),
        ("Container container_137 on host: node137 was preempted.", None),
    ],
)
def test_a_cluster_managers_reason_is_read_alone_and_in_a_tasks_failure(spark, reason, failure):
    lost = spark._jvm.org.apache.spark.ExecutorLostFailure("1", True, spark._jvm.scala.Some(reason))
    for causes in ([Cause("ExecutorLostFailure", reason)], causes_in_trace(lost.toErrorString())):
        assert find_memory_failure(causes, limits_address_space=False) is failure


SCRIPT = """
import resource
import pyspark
from spark_bis.engine.cluster import describe_cluster

settings = {
    "spark.executor.pyspark.memory": "8g",
    "spark.executor.cores": "2",
    "spark.task.cpus": "0.5",
    "spark.ui.enabled": "false",
}
spark = pyspark.sql.SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
limits = spark.sparkContext.range(1).map(lambda _: resource.getrlimit(resource.RLIMIT_AS)[0])
print(limits.first(), describe_cluster(spark).memory.address_space)
"""


@pytest.mark.process
def test_the_address_space_is_the_limit_that_a_task_really_has():
    command = [sys.executable, "-c", SCRIPT]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr[-3000:]
    real, assumed = run.stdout.split()
    assert assumed == real
