"""Whole jobs, from a Parquet file to a written result: ours, GraphFrames', and SciPy's alone."""

import threading
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from scipy.sparse import csgraph, csr_matrix

import spark_bis as bis
from benchmarks.graphs import stored
from benchmarks.harness import (
    RESULTS,
    Table,
    arguments,
    drop_caches,
    seconds,
    verdict,
    with_graphframes,
)
from spark_bis.graphs.generate import power_law

JOBS = ("components", "PageRank", "paths")
_REAL = ("ego-Twitter", "web-cnr-2000", "road-FLA")
_OUTPUT = str(RESULTS / "data" / "result")
_PATIENCE = 1.25
"""GraphFrames is stopped once it has taken this many times as long as every target needs."""


class Case(NamedTuple):
    """A graph on disk, and the paths that are wanted in it."""

    path: str
    source: int
    directed: bool


def ours(spark: SparkSession, case: Case, job: str, k: int | None) -> None:
    """Read, fit, pack, run and write."""
    edges = spark.read.parquet(case.path)
    if job == "components":
        result = bis.connected_components(edges, k=k)
    elif job == "PageRank":
        result = bis.page_rank(edges, iterations=10, k=k)
    else:
        result = bis.shortest_paths(edges, [case.source], directed=case.directed, k=k)
    result.write.mode("overwrite").parquet(_OUTPUT)


def settings_of(job: str, case: Case) -> dict[str, Callable[[Any], DataFrame]]:
    """Return each way in which GraphFrames can do a job."""
    if job == "PageRank":
        return {"graphx": lambda graph: graph.pageRank(maxIter=10).vertices}

    def run(name: str, graph: Any) -> Any:
        options = {"algorithm": name, "use_local_checkpoints": True}
        if job == "components":
            return graph.connectedComponents(**options)
        return graph.shortestPaths([case.source], is_directed=case.directed, **options)

    names = ["randomized_contraction", "two_phase"] if job == "components" else ["graphframes"]
    return {name: partial(run, name) for name in ("graphx", *names)}


def rival(spark: SparkSession, case: Case, job: str, limit: float) -> tuple[float, str]:
    """Return the seconds and the name of GraphFrames' fastest setting, or the limit."""
    best = limit, "stopped"
    for name, algorithm in settings_of(job, case).items():
        edges, finished = spark.read.parquet(case.path), threading.Event()
        if job == "paths":  # GraphFrames finds the paths that lead to a landmark.
            edges = edges.selectExpr("dst AS src", "src AS dst")
        stopper = threading.Thread(target=_stop, args=(spark, finished, best[0]))
        stopper.start()
        start = perf_counter()
        try:
            algorithm(bis.make_graph(edges)).write.mode("overwrite").parquet(_OUTPUT)
            best = min(best, (perf_counter() - start, name))
        except Exception:
            if perf_counter() - start < best[0]:
                raise
        finally:
            finished.set()
            stopper.join()
        while spark.sparkContext.statusTracker().getActiveStageIds():
            spark.sparkContext.cancelAllJobs()
        spark.range(0, 4, 1, 4).count()  # Waits for a core, which a cancelled task may still hold.
        spark.catalog.clearCache()
        drop_caches(spark)
    return best


def _stop(spark: SparkSession, finished: threading.Event, limit: float) -> None:
    while not finished.wait(limit):
        spark.sparkContext.cancelAllJobs()
        limit = 0.1


def alone(case: Case, job: str) -> None:
    """Do the job with PyArrow and SciPy on one core, taking the ids as indices."""
    u, v = (column.to_numpy() for column in pq.read_table(case.path, use_threads=False).columns)
    n = int(max(u.max(), v.max())) + 1
    matrix = csr_matrix((np.ones(len(u)), (u, v)), shape=(n, n))
    if job == "components":
        values = csgraph.connected_components(matrix, directed=False)[1]
    elif job == "paths":
        values = csgraph.dijkstra(matrix, case.directed, case.source, unweighted=True)
    else:
        values, leaving = np.ones(n), np.bincount(u, minlength=n)
        for _ in range(10):
            sunk = values[leaving == 0].sum() / n
            values = 0.15 + 0.85 * (matrix.T @ (values / np.maximum(leaving, 1)) + sunk)
    pq.write_table(pa.table({"id": np.arange(n), "value": values}), f"{_OUTPUT}.parquet")


def generated(spark: SparkSession, edges: int) -> Case:
    """Store a power-law graph of mean degree 40."""
    stored(f"power-law-{edges}", power_law(spark, edges, max(edges // 20, 2)))
    return Case(str(RESULTS / "data" / f"power-law-{edges}"), 0, True)


def main() -> None:
    args, spark = arguments(__doc__, ["power-law", *_REAL, "scaling"]), with_graphframes()
    spark.sparkContext.setCheckpointDir(str(RESULTS / "data" / "checkpoints"))  # For the rival.
    cases = {"power-law": generated(spark, int(1e7 * args.scale))}
    for name in (name for name in _REAL if args.graphs and name in args.only):
        path = str(args.graphs / f"{name}.parquet")
        hub = spark.read.parquet(path).groupBy("src").count().orderBy("count", "src").tail(1)[0]
        cases[name] = Case(path, hub.src, False)  # These list each pair once, in either direction.
    warm = generated(spark, int(2e5 * args.scale))
    for job in JOBS:
        for k in (None, 32):
            ours(spark, warm, job, k)
        rival(spark, warm, job, 60)

    columns = (
        "SciPy s",
        "default s",
        "k=32 s",
        "GraphFrames s",
        "its setting",
        "default x",
        "k=32 x",
    )
    table = Table("jobs", "graph", "job", *columns)
    for name, case in ((name, case) for name, case in cases.items() if name in args.only):
        for job in JOBS:
            spread, target = (32, 8) if name == "power-law" else (None, 4)
            default = min(seconds(partial(ours, spark, case, job, None)) for _ in range(2))
            apart = spread and min(
                seconds(partial(ours, spark, case, job, spread)) for _ in range(2)
            )
            theirs, setting = rival(
                spark, case, job, _PATIENCE * max(target * default, 3 * (apart or 0))
            )
            times = seconds(partial(alone, case, job)), default, apart, theirs, setting
            table.add(name, job, *times, theirs / default, apart and theirs / apart)
    for row in table.rows:
        name, target = f"{row['job']} on {row['graph']}", 8 if row["graph"] == "power-law" else 4
        verdict(f"{name}, share of GraphFrames' time", 1 / row["default x"], 1 / target)
        if row["k=32 x"]:
            verdict(f"{name} at k = 32, share of its time", 1 / row["k=32 x"], round(1 / 3, 3))

    if "scaling" in args.only:
        table = Table("jobs-scaling", "job", "small s", "ten times the edges s", "ratio")
        both = cases["power-law"], generated(spark, int(1e8 * args.scale))
        for job in JOBS:
            small, large = (seconds(partial(ours, spark, case, job, 32)) for case in both)
            table.add(job, small, large, large / small)
        verdict("ten times the edges at k = 32, worst", max(r["ratio"] for r in table.rows), 12)


if __name__ == "__main__":
    main()
