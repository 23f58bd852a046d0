"""What a round costs, and what it owes to the layout: the same code on random, 2D and our parts."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any, cast

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_bis as bis
from benchmarks.graphs import communities, stored
from benchmarks.harness import Table, apart, arguments, gain, plain_session, seconds, verdict
from spark_bis.cli.session import is_submitted
from spark_bis.graphs.endpoints import endpoints_of
from spark_bis.graphs.generate import power_law
from spark_bis.partitioning.options import RunnerName, StrategyName
from spark_bis.report.baselines import graphx_columns
from spark_bis.spark.scratch import ScratchFrame

K, FEATURES = 32, 64
LAYOUTS = ("random", "2D", "balanced", "clustered", "refined")
_PATIENCE = 11
"""The shuffle runner is stopped once it has taken this many times as long as resident workers."""


def packed(edges: DataFrame, layout: str) -> bis.PackedGraph:
    """Fit and pack."""
    if layout not in LAYOUTS[:2]:
        return bis.pack(edges, K, strategy=cast(StrategyName, layout))
    ops = ScratchFrame(edges)
    name = "EdgePartition2D" if layout == "2D" else "RandomVertexCut"
    part = graphx_columns(ops, endpoints_of(edges, "src", "dst"), K)[name]
    return bis.pack(ops.frame.select("src", "dst", part.alias("part")), K, part="part")


def features_of(edges: DataFrame) -> DataFrame:
    """Return random floats for each vertex."""
    ids = edges.select(F.explode(F.array("src", "dst")).alias("id")).distinct()
    vector = f"transform(sequence(1, {FEATURES}), i -> cast(xxhash64(id, i) / 1e19 AS float)) AS x"
    return ids.selectExpr("id", vector).localCheckpoint()


def one_round(run: Callable[..., object], rounds: int) -> tuple[float, float]:
    """Return the MB and the mean seconds of a round, from runs of one and of many rounds.

    Progress lines reach the driver in batches, so only the first and the last one are timed.
    """
    sent = []
    for count in (1, rounds):
        lines: list[tuple[float, str]] = []
        run(count, progress=lambda line, lines=lines: lines.append((perf_counter(), line)))
        sent.append(int(re.findall(r"([\d,]+) bytes", lines[-1][1])[0].replace(",", "")))
    ends = [time for time, line in lines if line.startswith(("round", "hop"))]
    return (sent[1] - sent[0]) / (rounds - 1) / 1e6, (ends[-1] - ends[0]) / (len(ends) - 1)


def layouts(edges: DataFrame, names: list[str], title: str) -> list[dict[str, Any]]:
    """Measure a round of each job on each layout, and say when fitting pays."""
    features = features_of(edges)
    jobs = [
        f"{way} {job}" for job in ("PageRank", "propagate") for way in ("directed", "undirected")
    ]
    columns = [f"{job} {unit}" for job in jobs for unit in ("MB", "s")]
    table = Table(title, "layout", "fit and pack s", "replication", *columns)
    packed(edges.limit(20_000), names[-1]).close()  # Warms the JVM, and Numba for a fit.
    for layout in names:
        start = perf_counter()
        with packed(edges, layout) as graph:
            found = [perf_counter() - start, graph.copies / graph.vertices]
            runs: list[tuple[Any, int]] = [
                (lambda n, g=graph, **x: bis.page_rank(g, iterations=n, **x), 401),
                (lambda n, g=graph, **x: bis.propagate(g, features, "x", hops=n, **x), 16),
            ]
            for run, rounds in runs:
                for directed in (True, False):
                    found += one_round(partial(run, directed=directed), rounds)
        table.add(layout, *found)
    rows = {row["layout"]: row for row in table.rows}
    for name in (name for name in LAYOUTS[2:] if {name, "2D"} <= rows.keys()):
        cost = rows[name]["fit and pack s"] - rows["2D"]["fit and pack s"]
        for job in jobs:
            saved = rows["2D"][f"{job} s"] - rows[name][f"{job} s"]
            when = f"after {max(math.ceil(cost / saved), 0):,} rounds" if saved > 0 else "never"
            print(f"- against 2D, {name} pays for itself in {job} {when}")
    return table.rows


def ratio(rows: list[dict[str, Any]], column: str) -> float:
    """Return a figure of 2D over that of refined."""
    found = {row["layout"]: float(row[column]) for row in rows}
    return found["2D"] / found["refined"]


def traffic(path: str) -> None:
    """Count the bytes of a PageRank round among 16 workers, which share this machine's cores."""
    edges = plain_session(16).read.parquet(path)
    table = Table("rounds-traffic", "layout", "directed MB", "undirected MB")
    for layout in LAYOUTS:
        with packed(edges, layout) as graph:

            def run(rounds: int, **options: Any) -> None:
                bis.page_rank(graph, iterations=rounds, runner="resident", **options)

            table.add(layout, *(one_round(partial(run, directed=x), 5)[0] for x in (True, False)))
    gain("undirected bytes, 2D over refined", ratio(table.rows, "undirected MB"), 15)


def one_more(edges: DataFrame) -> None:
    """Time one more round of PageRank on each runner."""
    table = Table("rounds-runners", "runner", "s a round")
    for runner, k, rounds in ((None, 1, 100), ("resident", K, 100), ("shuffle", K, 10)):
        with bis.pack(edges, k, runner=cast(RunnerName | None, runner)) as graph:
            few, many = (
                min(seconds(partial(bis.page_rank, graph, iterations=n)) for _ in "12")
                for n in (1, 1 + rounds)
            )
        table.add(runner or "one task", (many - few) / rounds)
    verdict("resident over one task", table.rows[1]["s a round"] / table.rows[0]["s a round"], 4)


def long_paths(edges: DataFrame) -> None:
    """Time hundreds of rounds of shortest paths on both runners."""
    table, limit = Table("rounds-paths", "runner", "rounds done", "s"), math.inf
    source = edges.agg(F.min("src")).collect()[0][0]
    for runner in ("resident", "shuffle"):
        start, lines = perf_counter(), list[str]()

        def note(line: str, end: float = start + limit, lines: list[str] = lines) -> None:
            lines += [line] * line.startswith("round")
            if perf_counter() > end:
                raise KeyboardInterrupt

        with suppress(KeyboardInterrupt):
            options: Any = {"k": K, "strategy": "balanced", "directed": False, "runner": runner}
            found = bis.shortest_paths(edges, [source], progress=note, **options)
            found.write.format("noop").mode("overwrite").save()
        table.add(runner, len(lines), perf_counter() - start)
        limit = _PATIENCE * table.rows[0]["s"]


def main() -> None:
    args = arguments(__doc__, [*LAYOUTS, "runners", "paths", "traffic"])
    spark = SparkSession.builder.getOrCreate() if is_submitted() else plain_session()
    if args.graphs:
        edges = spark.read.parquet(str(args.graphs / "ego-Twitter.parquet"))
    else:
        edges = stored("communities", communities(spark, int(2e6 * args.scale)))
    if names := [name for name in LAYOUTS if name in args.only]:
        rows = layouts(edges, names, "rounds")
        if is_submitted() and {"2D", "refined"} <= set(names):
            gain("a hop's seconds, 2D over refined", ratio(rows, "undirected propagate s"), 3)
    if "runners" in args.only:
        m = int(1e7 * args.scale)
        one_more(stored(f"power-law-{m}", power_law(spark, m, m // 20)))
    if "paths" in args.only and args.graphs:
        long_paths(spark.read.parquet(str(args.graphs / "road-FLA.parquet")))
    if "traffic" in args.only and args.graphs:
        apart(traffic, str(args.graphs / "ego-Twitter.parquet"))


if __name__ == "__main__":
    main()
