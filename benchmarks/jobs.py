"""Whole jobs, from a Parquet file to a written result: ours, GraphFrames', and SciPy's alone."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from scipy.sparse import csgraph, csr_matrix

import spark_bis as bis
from benchmarks.graphs import stored
from benchmarks.harness import (
    RESULTS,
    Table,
    apart,
    arguments,
    gain,
    plain_session,
    seconds,
    verdict,
)
from benchmarks.rival import OUTPUT, Case, fastest
from spark_bis.graphs.generate import power_law

JOBS = ("components", "PageRank", "paths")
_GENERATED = ("power-law", "hashed")
_REAL = ("ego-Twitter", "web-cnr-2000", "road-FLA")
_TURNS = 4
_PATIENCE = 600.0
"""Seconds after which GraphFrames is stopped."""


def ours(spark: SparkSession, case: Case, job: str, **options: Any) -> None:
    """Read, fit, pack, run and write."""
    edges = spark.read.parquet(case.path)
    if job == "components":
        result = bis.connected_components(edges, **options)
    elif job == "PageRank":
        result = bis.page_rank(edges, iterations=10, **options)
    else:
        result = bis.shortest_paths(edges, [case.source], directed=case.directed, **options)
    result.write.mode("overwrite").parquet(OUTPUT)


def alone(case: Case, job: str) -> None:
    """Do the job with PyArrow and SciPy on one core, after pandas has numbered the ids."""
    u, v = (column.to_numpy() for column in pq.read_table(case.path, use_threads=False).columns)
    numbers, ids = pd.factorize(np.concatenate([u, v]))
    u, v = np.split(numbers, 2)
    n = len(ids)
    matrix = csr_matrix((np.ones(len(u)), (u, v)), shape=(n, n))
    if job == "components":
        values = csgraph.connected_components(matrix, directed=False)[1]
    elif job == "paths":
        source = np.flatnonzero(ids == case.source)[0]
        values = csgraph.dijkstra(matrix, case.directed, source, unweighted=True)
    else:
        values, leaving = np.ones(n), np.bincount(u, minlength=n)
        for _ in range(10):
            sunk = values[leaving == 0].sum() / n
            values = 0.15 + 0.85 * (matrix.T @ (values / np.maximum(leaving, 1)) + sunk)
    pq.write_table(pa.table({"id": ids, "value": values}), f"{OUTPUT}.parquet")


def generated(spark: SparkSession, edges: int, hashed: bool = False) -> Case:
    """Store a power-law graph of mean degree 40, perhaps with sparse 64-bit ids."""
    graph, name = power_law(spark, edges, max(edges // 20, 2)), f"power-law-{edges}" + "-h" * hashed
    stored(name, graph.selectExpr("xxhash64(src) src", "xxhash64(dst) dst") if hashed else graph)
    source = spark.sql("SELECT xxhash64(0L)").collect()[0][0] if hashed else 0
    return Case(str(RESULTS / "data" / name), source, True)


def compare(
    spark: SparkSession,
    cases: dict[str, Case],
    warm: Case,
    jobs: Sequence[str],
    rival_jobs: Sequence[str],
) -> None:
    """Time each job with our defaults and in SciPy, taking turns, and then in GraphFrames."""
    table = Table("jobs", "graph", "job", "ours", "SciPy")
    for name, case in cases.items():
        for job in jobs:
            sides = partial(ours, spark, case, job), partial(alone, case, job)
            turns = [[seconds(side) for side in sides] for _ in range(_TURNS)]
            table.add(name, job, *map(min, zip(*turns, strict=True)))
    for row in table.rows:
        verdict(f"{row['job']} on {row['graph']} over SciPy", row["ours"] / row["SciPy"], 1.25)
    rows = [row for row in table.rows if row["job"] in rival_jobs]
    theirs = apart(fastest, warm, [(cases[row["graph"]], row["job"], _PATIENCE) for row in rows])
    table = Table("jobs-graphframes", "graph", "job", "ours", "GraphFrames", "its setting")
    for row, rival in zip(rows, theirs, strict=True):
        table.add(row["graph"], row["job"], row["ours"], *rival)
    for row in table.rows:
        target = 15 if (row["job"], row["graph"]) == ("components", "hashed") else 12
        gain(f"{row['job']} on {row['graph']}", row["GraphFrames"] / row["ours"], target)


def main() -> None:
    args, spark = arguments(__doc__, [*_GENERATED, *_REAL]), plain_session()
    m = int(1e7 * args.scale)
    cases = {
        name: generated(spark, m, name == "hashed") for name in _GENERATED if name in args.only
    }
    for name in (name for name in _REAL if args.graphs and name in args.only):
        path = str(args.graphs / f"{name}.parquet")
        hub = spark.read.parquet(path).groupBy("src").count().orderBy("count", "src").tail(1)[0]
        cases[name] = Case(path, hub.src, False)  # These list each pair once, in either direction.
    if cases:
        # Naming jobs in --only limits the slow rival to those.
        rival_jobs = [job for job in JOBS if job in args.only] or JOBS
        compare(spark, cases, generated(spark, m // 50), JOBS, rival_jobs)


if __name__ == "__main__":
    main()
