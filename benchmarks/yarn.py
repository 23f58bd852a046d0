"""Whole jobs on real YARN: dynamic allocation beside fixed executors, and GraphFrames."""

import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

from pyspark.sql import DataFrame, SparkSession

import spark_bis as bis
from benchmarks.harness import Table, apart, arguments, gain, seconds, verdict
from benchmarks.rival import LABEL_ROUNDS, OUTPUT, Case, time_fastest_setting
from benchmarks.workers import store_power_law
from spark_bis.engine.memory_failures import find_memory_failure
from spark_bis.spark.causes import causes_of
from tools.yarn import count_containers_killed_for_memory, yarn_cluster

JOBS: dict[str, Callable[..., DataFrame]] = {
    "components": bis.connected_components,
    "PageRank": partial(bis.page_rank, iterations=10),
    "paths": partial(bis.shortest_paths, sources=[0]),
    "labels": partial(bis.label_propagation, iterations=LABEL_ROUNDS),
}
_NODE_MEMORY_MB = 16_000
_EMR_OVERHEAD = {"spark.executor.memoryOverheadFactor": "0.1875"}
_TWO_SLOTS = {"spark.executor.cores": "1", "spark.executor.memory": "5g", **_EMR_OVERHEAD}
"""Two such executors fill this machine's cores. The heap is as large as GraphFrames needs."""
_FIXED = {"spark.executor.instances": "2"}
_DYNAMIC = {
    "spark.dynamicAllocation.enabled": "true",
    "spark.dynamicAllocation.initialExecutors": "2",
    "spark.dynamicAllocation.maxExecutors": "2",
}
_PATIENCE = 11
"""GraphFrames is stopped once it has taken this many times as long as we have."""


def start(settings: Mapping[str, str]) -> SparkSession:
    """Start an application."""
    spark = SparkSession.builder.config(map=dict[str, Any](settings)).getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def run_job(spark: SparkSession, path: str, job: str, **options: Any) -> str:
    """Read, run and write. Return the progress line that names the runner."""
    lines: list[str] = []
    result = JOBS[job](spark.read.parquet(path), progress=lines.append, **options)
    result.write.mode("overwrite").parquet(OUTPUT)
    return [line for line in lines if line.startswith("running")][-1].partition(", because")[0]


def time_our_jobs(settings: Mapping[str, str], path: str) -> dict[str, tuple[float, float]]:
    """Return each job's best seconds of four runs: by default, and on two resident workers."""
    spark = start(settings)
    run_job(spark, path, "labels", k=2)
    times = {}
    for job in JOBS:
        runs = (
            partial(run_job, spark, path, job),
            partial(run_job, spark, path, job, k=2, runner="resident"),
        )
        by_default, resident = (min(seconds(run) for _ in range(4)) for run in runs)
        times[job] = by_default, resident
    spark.stop()
    return times


def time_graphframes(
    settings: Mapping[str, str], warm_up: str, path: str, limits: Mapping[str, float]
) -> dict[str, tuple[float, str]]:
    """Return the seconds and the name of GraphFrames' likeliest fastest setting for each job."""
    jars = str(Path("build/jars/2.13").resolve() / "*")
    spark = start({
        **settings,
        "spark.driver.extraClassPath": jars,
        "spark.executor.extraClassPath": jars,
        "spark.serializer": "org.apache.spark.serializer.KryoSerializer",
        "spark.sql.shuffle.partitions": "8",
    })  # fmt: skip
    spark.sparkContext.setCheckpointDir(str(Path(OUTPUT).with_name("checkpoints")))
    for job in limits.keys() & {"components", "PageRank"}:
        time_fastest_setting(spark, Case(warm_up, 0, True), job, 10, most_settings=1)
    times = {}
    for job, limit in limits.items():
        began = perf_counter()
        try:
            times[job] = time_fastest_setting(spark, Case(path, 0, True), job, limit, 1)
        except Exception as error:
            causes = causes_of(error)
            if causes[0].is_python:  # This is a fault in the benchmark, and no failed Spark job.
                raise
            failure = find_memory_failure(causes, limits_address_space=False)
            why = failure.value if failure else f"of {causes[-1].name}: {causes[-1].message[:120]}"
            times[job] = perf_counter() - began, f"failed, because {why}"
    spark.stop()
    return times


def compare_allocation(cluster: Mapping[str, str], edge_count: int, with_rival: bool) -> None:
    """Time the jobs with fixed executors and under dynamic allocation, and then GraphFrames'."""
    path = apart(store_power_law, edge_count)
    fixed = apart(time_our_jobs, {**cluster, **_TWO_SLOTS, **_FIXED}, path)
    dynamic = apart(time_our_jobs, {**cluster, **_TWO_SLOTS, **_DYNAMIC}, path)
    table = Table("yarn", "job", "fixed", "dynamic", "fixed, resident", "dynamic, resident")
    for job in JOBS:
        table.add(job, fixed[job][0], dynamic[job][0], fixed[job][1], dynamic[job][1])
    for job in JOBS:
        verdict(
            f"{job} on resident workers, dynamic over fixed", dynamic[job][1] / fixed[job][1], 1.2
        )
    if with_rival:
        limits = {job: _PATIENCE * dynamic[job][0] for job in JOBS}
        warm_up = apart(store_power_law, edge_count // 50)
        theirs = apart(
            time_graphframes, {**cluster, **_TWO_SLOTS, **_DYNAMIC}, warm_up, path, limits
        )
        table = Table("yarn-graphframes", "job", "ours", "GraphFrames", "its setting")
        for job in JOBS:
            table.add(job, dynamic[job][0], *theirs[job])
        for job in JOBS:
            gain(f"{job} against GraphFrames", theirs[job][0] / dynamic[job][0], 10)


def main() -> None:
    args = arguments(__doc__, ["allocation", "graphframes"])
    with (
        tempfile.TemporaryDirectory() as folder,
        yarn_cluster(Path(folder), _NODE_MEMORY_MB) as cluster,
    ):
        if "allocation" in args.only:
            compare_allocation(cluster, int(1e7 * args.scale), "graphframes" in args.only)
        verdict("containers killed for memory", count_containers_killed_for_memory(Path(folder)), 0)


if __name__ == "__main__":
    main()
