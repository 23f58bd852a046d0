"""Graphs that do not fit in memory, on real YARN with two default containers and no option.

Every time is that of a whole job, from Parquet to a written result. Linux only.
"""

import argparse
import json
import re
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pyspark.sql import DataFrame

import spark_bis as bis
from benchmarks.graphs import stored
from benchmarks.harness import (
    RESULTS,
    Table,
    apart,
    arguments,
    gain,
    plain_session,
    run_script,
    seconds,
    verdict,
)
from benchmarks.rival import OUTPUT
from benchmarks.yarn import start, time_graphframes
from spark_bis.graphs.generate import power_law
from tools.yarn import count_containers_killed_for_memory, yarn_cluster

DEFAULT = {"spark.executor.instances": "2", "spark.executor.memory": "2g"}
_AMPLE = {**DEFAULT, "spark.executor.memoryOverhead": "3584m"}
_FOUR_CORES = {**DEFAULT, "spark.executor.cores": "4", "spark.executor.memory": "8g"}
NODE_MEMORY_MB = 20_000
_MILLION = 1_000_000
_PATIENCE = 11
"""GraphFrames is stopped once it has taken this many times as long as we have."""
_RELEASE_IN_MEMORY = "2b0e85a"
"""The last release whose workers could not spill."""
_IN_MEMORY_SCRIPT = """
import json, sys, time
from pyspark.sql import SparkSession
import spark_bis as bis
builder = SparkSession.builder.master("local[*]").config("spark.driver.host", "127.0.0.1")
edges = builder.getOrCreate().read.parquet(sys.argv[1])
source = edges.first().src
jobs = {
    "PageRank": lambda: bis.page_rank(edges, iterations=10),
    "labels": lambda: bis.label_propagation(edges),
    "paths": lambda: bis.shortest_paths(edges, [source]),
    "components": lambda: bis.connected_components(edges),
}
times = {name: [] for name in jobs}
for name in [*jobs] * 3:
    start = time.perf_counter()
    jobs[name]().write.mode("overwrite").parquet(sys.argv[2])
    times[name].append(time.perf_counter() - start)
print(json.dumps({name: min(x) for name, x in times.items()}))
"""
_IDS = {
    "hashed": ("xxhash64(src)", "xxhash64(dst)"),
    "URLs": tuple(f"concat('https://example.com/', md5(string({x})))" for x in ("src", "dst")),
    "one hub": ("xxhash64(monotonically_increasing_id())", "0L"),
}


def _with_every_vertex(edges: DataFrame, value: str) -> DataFrame:
    ids = edges.selectExpr("explode(array(src, dst)) AS id").distinct()
    return ids.selectExpr("id", f"{value} AS x")


def _score_groups(edges: DataFrame, **options: Any) -> DataFrame:
    score = bis.modularity(edges, _with_every_vertex(edges, "id % 1000"), **options)
    return edges.sparkSession.range(1).selectExpr(f"{score} AS modularity")


JOBS: dict[str, Callable[..., DataFrame]] = {
    "PageRank": partial(bis.page_rank, iterations=10),
    "labels": bis.label_propagation,
    "paths": lambda edges, **options: bis.shortest_paths(edges, [edges.head()[0]], **options),
    "propagate": lambda edges, **options: bis.propagate(
        edges, _with_every_vertex(edges, "array_repeat(1D, 4)"), "x", **options
    ),
    "pregel": partial(
        bis.pregel,
        start=lambda v: {"rank": 1.0},
        send=lambda src, dst, edge: src["rank"] / src["out_degree"],
        update=lambda v, total: {"rank": 0.15 + 0.85 * total},
        iterations=10,
    ),
    "modularity": _score_groups,
}


class Measured(NamedTuple):
    """One job."""

    seconds: float
    task_mebibytes: int
    """The peak resident memory of a Python worker, with its libraries."""
    disk: str
    """The most local disk that a worker used, as the job reports it."""
    runner: str


@contextmanager
def generated(edges: int, ids: str = "hashed") -> Iterator[str]:
    """Yield the path of a power-law graph with 20 edges a vertex and ids of some kind."""
    path = apart(_store_graph, edges, ids)
    try:
        yield path
    finally:
        shutil.rmtree(path)


def _store_graph(edges: int, ids: str) -> str:
    name = f"any-size-{edges}"
    graph = power_law(plain_session(), edges, edges // 20)
    stored(name, graph.selectExpr(*_IDS[ids]).toDF("src", "dst"))
    return str((RESULTS / "data" / name).resolve())


def measure(
    settings: Mapping[str, str], warm_up: str, path: str, job: str, **options: str
) -> Measured:
    """Run a job in an application of its own, after the same job on a small graph."""
    spark = start(settings)
    lines: list[str] = []

    def run(edges: str) -> None:
        result = JOBS[job](spark.read.parquet(edges), progress=lines.append, **options)
        result.write.mode("overwrite").parquet(OUTPUT)

    run(warm_up)
    lines.clear()
    with _watching_python(spark.sparkContext.applicationId) as peaks:
        time = seconds(lambda: run(path))
    spark.stop()
    runners = [line.partition(", because")[0] for line in lines if line.startswith("running")]
    disk = re.findall(r"used up to (\w+) of local disk", "\n".join(lines))
    return Measured(time, max(peaks) >> 10, "".join(disk) or "none", ", then ".join(runners))


@contextmanager
def _watching_python(application_id: str) -> Iterator[list[int]]:
    """Yield a list that receives the peak kibibytes of the application's Python workers."""
    peaks = [0]
    has_ended = threading.Event()

    def watch() -> None:
        while not has_ended.wait(0.5):
            for process in Path("/proc").glob("[0-9]*"):
                with suppress(OSError):
                    is_python = b"pyspark.daemon" in (process / "cmdline").read_bytes()
                    if is_python and application_id in str((process / "cwd").readlink()):
                        peaks.extend(
                            map(
                                int, re.findall(r"VmHWM:\s*(\d+)", (process / "status").read_text())
                            )
                        )

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        has_ended.set()
        watcher.join()


def _measure_by_shuffle(settings: Mapping[str, str], warm_up: str, path: str, job: str) -> Measured:
    return measure(settings, warm_up, path, job, runner="shuffle")


def compare_in_memory(edges: int) -> None:
    """Time jobs on a graph that fits, in local mode, beside the release. The best of 3 counts."""
    with generated(edges) as path:
        ours, theirs = (
            json.loads(run_script(_IN_MEMORY_SCRIPT, release, path, OUTPUT))
            for release in (None, _RELEASE_IN_MEMORY)
        )
    table = Table("any-size-in-memory", "job", "s", f"s in {_RELEASE_IN_MEMORY}")
    for job in ours:
        table.add(job, ours[job], theirs[job])
    for job in ours:
        verdict(f"{job} in memory, over the release", ours[job] / theirs[job], 1.1)


def main() -> None:
    args = arguments(
        __doc__,
        ["release", "ample", "graphframes", "growth", "cores", "shuffle", "others", "shapes"],
    )
    if "release" in args.only:
        compare_in_memory(int(10 * _MILLION * args.scale))
    if set(args.only) != {"release"}:
        measure_on_yarn(args)


def measure_on_yarn(args: argparse.Namespace) -> None:
    """Run the sections that the arguments ask for."""
    table = Table("any-size", "job", "edges", "executors", "s", "task MiB", "disk", "runner")
    with (
        tempfile.TemporaryDirectory() as folder,
        yarn_cluster(Path(folder), NODE_MEMORY_MB) as cluster,
        generated(100_000) as warm_up,
    ):

        def time(
            job: str, millions: int, path: str, executors: str = "default", ids: str = ""
        ) -> Measured:
            settings = {"ample": _AMPLE, "4 cores": _FOUR_CORES}.get(executors, DEFAULT)
            function = _measure_by_shuffle if executors == "default, by shuffle" else measure
            measured = apart(function, {**cluster, **settings}, warm_up, path, job)
            table.add(job, f"{millions * args.scale:g}M {ids}".strip(), executors, *measured)
            return measured

        def graph(millions: int, ids: str = "hashed") -> AbstractContextManager[str]:
            return generated(int(millions * _MILLION * args.scale), ids)

        with graph(30) as path:
            small = time("PageRank", 30, path)
            if "ample" in args.only:
                ratio = time("labels", 30, path).seconds / time("labels", 30, path, "ample").seconds
                verdict("labels on 30M edges, over ample memory", ratio, 1.5)
            if "shuffle" in args.only:
                time("PageRank", 30, path, "default, by shuffle")
            for job in (
                ("paths", "propagate", "pregel", "modularity") if "others" in args.only else ()
            ):
                time(job, 30, path)
            if "graphframes" in args.only:
                limits = {"PageRank": _PATIENCE * small.seconds}
                theirs = apart(time_graphframes, {**cluster, **DEFAULT}, warm_up, path, limits)
                gain(
                    f"PageRank against GraphFrames ({theirs['PageRank'][1]})",
                    theirs["PageRank"][0] / small.seconds,
                    10,
                )
        if {"ample", "cores"} & set(args.only):
            with graph(100) as path:
                if "ample" in args.only:
                    ratio = (
                        time("PageRank", 100, path).seconds
                        / time("PageRank", 100, path, "ample").seconds
                    )
                    verdict("PageRank on 100M edges, over ample memory", ratio, 1.5)
                if "cores" in args.only:
                    time("PageRank", 100, path, "4 cores")
        for ids in ("URLs", "one hub") if "shapes" in args.only else ():
            with graph(10, ids) as path:
                for job in ("PageRank", "labels"):
                    time(job, 10, path, ids=ids)
        if "growth" in args.only:
            with graph(300) as path:
                large = time("PageRank", 300, path)
            verdict("time for 300M edges over 30M", large.seconds / small.seconds, 12)
            verdict(
                "a task's peak memory, likewise", large.task_mebibytes / small.task_mebibytes, 1.1
            )
        if "billion" in args.only:  # This needs about 40 GB of disk, so it runs only if asked for.
            with graph(1000) as path:
                time("PageRank", 1000, path)
        verdict("containers killed for memory", count_containers_killed_for_memory(Path(folder)), 0)


if __name__ == "__main__":
    main()
