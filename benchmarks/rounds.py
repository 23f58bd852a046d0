"""What a round owes to the layout: the same code on random, 2D and our parts."""

import math
from collections.abc import Callable
from itertools import pairwise
from statistics import median
from time import perf_counter
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_bis as bis
from benchmarks.graphs import communities, stored
from benchmarks.harness import Table, arguments, session, shuffled_bytes, verdict
from spark_bis.cli.session import is_submitted
from spark_bis.graphs.endpoints import endpoints_of
from spark_bis.report.baselines import graphx_columns
from spark_bis.spark.scratch import ScratchFrame

K, FEATURES = 32, 64
LAYOUTS = ("random", "2D", "balanced", "clustered", "refined")


def packed(edges: DataFrame, layout: str) -> bis.PackedGraph:
    """Fit and pack."""
    if layout not in LAYOUTS[:2]:
        return bis.pack(edges, K, strategy=layout)
    ops = ScratchFrame(edges)
    name = "EdgePartition2D" if layout == "2D" else "RandomVertexCut"
    part = graphx_columns(ops, endpoints_of(edges, "src", "dst"), K)[name]
    return bis.pack(ops.frame.select("src", "dst", part.alias("part")), K, part="part")


def rounds_of(spark: SparkSession, run: Callable[..., object]) -> list[tuple[float, float]]:
    """Return the MB and the seconds of each round but the first, which includes the start."""
    marks = []

    def mark(_: str) -> None:
        ended = perf_counter()
        marks.append((shuffled_bytes(spark) / 1e6, ended, perf_counter()))

    run(progress=mark)
    return [(b[0] - a[0], b[1] - a[2]) for a, b in pairwise(marks)]


def measure(spark: SparkSession, edges: DataFrame, features: DataFrame, layout: str) -> list[Any]:
    """Return the seconds to fit and pack, the replication, and a median round of each job."""
    start = perf_counter()
    with packed(edges, layout) as graph:
        found = [perf_counter() - start, graph.copies / graph.vertices]
        for rounds in (
            rounds_of(spark, lambda **x: bis.page_rank(graph, iterations=6, **x)),
            rounds_of(spark, lambda **x: bis.propagate(graph, features, "x", hops=4, **x)),
        ):
            found += map(median, zip(*rounds, strict=True))
    return found


def features_of(edges: DataFrame) -> DataFrame:
    """Return random floats for each vertex."""
    ids = edges.select(F.explode(F.array("src", "dst")).alias("id")).distinct()
    vector = f"transform(sequence(1, {FEATURES}), i -> cast(xxhash64(id, i) / 1e19 AS float)) AS x"
    return ids.selectExpr("id", vector).localCheckpoint()


def main() -> None:
    args = arguments(__doc__, [*LAYOUTS, "long"])
    spark = SparkSession.builder.getOrCreate() if is_submitted() else session()
    if args.graphs:
        edges = spark.read.parquet(str(args.graphs / "ego-Twitter.parquet"))
    else:
        edges = stored("communities", communities(spark, int(2e6 * args.scale)))
    features = features_of(edges)
    measure(spark, edges, features, "random")  # Warms the JVM.
    columns = [f"{job} {unit}" for job in ("PageRank", "propagate") for unit in ("MB", "s")]
    table = Table("rounds", "layout", "fit and pack s", "replication", *columns)
    for layout in (layout for layout in LAYOUTS if layout in args.only):
        table.add(layout, *measure(spark, edges, features, layout))

    grid = next((row for row in table.rows if row["layout"] == "2D"), None)
    for row in (row for row in table.rows if grid and row["layout"] in LAYOUTS[2:]):
        for job in ("PageRank", "propagate") if grid else ():
            assert grid
            saved, cost = (
                grid[f"{job} s"] - row[f"{job} s"],
                row["fit and pack s"] - grid["fit and pack s"],
            )
            when = f"after {max(math.ceil(cost / saved), 0):,} rounds" if saved > 0 else "never"
            print(f"- against 2D, {row['layout']} pays for itself in {job} {when}")
    if "long" in args.only:
        with bis.pack(edges, 4) as graph:
            rounds = rounds_of(
                spark,
                lambda **x: bis.page_rank(
                    graph, iterations=int(201 * min(args.scale * 5, 1)) + 1, **x
                ),
            )
        early, late = (median(time for _, time in some) for some in (rounds[:20], rounds[-20:]))
        verdict(
            f"the last 20 of {len(rounds)} rounds ({late:.2f} s) against the first",
            late / early,
            1.1,
        )


if __name__ == "__main__":
    main()
