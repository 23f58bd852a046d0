"""Ancestors and neighbourhoods beside loops of Spark joins, and betweenness beside igraph."""

from collections.abc import Callable
from functools import partial, reduce

import igraph
import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_bis as bis
from benchmarks.harness import (
    RESULTS,
    Table,
    arguments,
    drop_caches,
    gain,
    plain_session,
    seconds,
    verdict,
)
from spark_bis.algorithms.paths.centralities import Centrality
from spark_bis.engine.api import EdgeBatch, EdgeMode, Worker, run_generator, run_to_end
from spark_bis.engine.local.graph import build_local_graph

_FOLDER = RESULTS / "paths"
Search = Callable[[DataFrame, DataFrame], DataFrame]


def ancestors_by_joins(edges: DataFrame, sources: DataFrame) -> DataFrame:
    """Join each level to the edges until none is left. A tree needs no check for repeats."""
    edges = edges.withColumnRenamed("src", "id")
    levels = [sources.selectExpr("id", "id AS source", "0L AS distance")]
    while not levels[-1].isEmpty():
        level = levels[-1].join(edges, "id")
        level = level.selectExpr("dst AS id", "source", "distance + 1 AS distance")
        levels.append(level.localCheckpoint())
    return reduce(lambda first, second: first.union(second), levels)


def two_hops_by_joins(edges: DataFrame, sources: DataFrame) -> DataFrame:
    """Join twice, in one query, and keep the shortest distance of each pair."""
    edges = edges.withColumnRenamed("src", "id")
    levels = [sources.selectExpr("id", "id AS source", "0L AS distance")]
    for hops in (1, 2):
        level = levels[-1].join(edges, "id")
        levels.append(level.selectExpr("dst AS id", "source", f"{hops}L AS distance"))
    rows = reduce(lambda first, second: first.union(second), levels)
    return rows.groupBy("id", "source").agg(F.min("distance").alias("distance"))


def store(spark: SparkSession, name: str, count: int, **numbers: str) -> str:
    """Write columns of hashed ids as Parquet, and return the path."""
    path = str((_FOLDER / name).resolve())
    columns = [f"xxhash64(cast({number} AS long)) AS {name}" for name, number in numbers.items()]
    spark.range(count).selectExpr(*columns).write.parquet(path, "overwrite")
    return path


def compare(
    spark: SparkSession, edges: str, sources: str, *searches: Search, turns: int = 1
) -> list[float]:
    """Return the rows of the result, and each search's best seconds from Parquet to Parquet."""
    output = str((_FOLDER / "result").resolve())

    def run(search: Search) -> None:
        result = search(spark.read.parquet(edges), spark.read.parquet(sources))
        result.write.parquet(output, "overwrite")

    times = dict.fromkeys(searches, float("inf"))
    checksums = set()
    for search in searches * turns:
        times[search] = min(times[search], seconds(partial(run, search)))
        drop_caches(spark)
        written = spark.read.parquet(output)
        checksums.add(written.selectExpr("count(*)", "bit_xor(xxhash64(*))").collect()[0])
    if len(checksums) > 1:
        raise RuntimeError("the searches disagree")
    return [checksums.pop()[0], *times.values()]


def ancestors(spark: SparkSession, vertices: int) -> list[float]:
    """Find all ancestors in a tree in which each vertex has four children."""
    edges = store(spark, "tree", vertices - 1, src="id + 1", dst="id div 4")
    sources = store(spark, "sources", vertices, id="id")
    return compare(spark, edges, sources, bis.shortest_paths, ancestors_by_joins)


def two_hops(spark: SparkSession, edges: int, *source_counts: int) -> list[list[float]]:
    """Find what is within two hops, in a random graph with ten edges from each vertex."""
    vertices = edges // 10
    graph = store(spark, "random", edges, src=f"id % {vertices}", dst=f"pmod(hash(id), {vertices})")
    ours = partial(bis.shortest_paths, max_distance=2)
    results = []
    for count in source_counts:
        sources = store(spark, "sources", count, id="id")
        turns = 3 if count == source_counts[0] else 1
        results.append(compare(spark, graph, sources, ours, two_hops_by_joins, turns=turns))
    return results


def hub(spark: SparkSession, leaves: int) -> None:
    """Time the algorithms of this module on a hub with edges to and from half of its leaves."""
    inward = "if(id % 2 = 0, id, -1) AS src", "if(id % 2 = 0, -1, id) AS dst"
    edges = spark.range(leaves).selectExpr(*inward)
    jobs: dict[str, Callable[..., DataFrame]] = {
        "paths": partial(bis.shortest_paths, sources=[0, 2], paths=True),
        "levels": bis.topological_levels,
        "betweenness": partial(bis.betweenness_centrality, samples=16),
        "harmonic": partial(bis.harmonic_centrality, samples=16),
    }
    runners = None, "resident", "shuffle"
    table = Table("paths-hub", "job", "one task s", "resident s", "shuffle s")
    for name, job in jobs.items():

        def run(runner: str | None, job: Callable[..., DataFrame] = job) -> None:
            job(edges, runner=runner).write.format("noop").mode("overwrite").save()

        table.add(name, *(seconds(partial(run, runner)) for runner in runners))


def betweenness(edges: int) -> None:
    """Time the computation alone, on one core. igraph is given its simple graph; we build ours."""
    table = Table("paths-betweenness", "graph", "edges", "ours s", "igraph s")
    side = int((edges / 8) ** 0.5)
    graphs = {
        "warm-up": igraph.Graph.Ring(300),
        "power law": igraph.Graph.Barabasi(edges // 10, 10),
        "grid": igraph.Graph.Lattice([side, side], circular=False),
    }
    for name, graph in graphs.items():
        sources, targets = np.array(graph.get_edgelist()).T
        worker = Worker.alone(build_local_graph([EdgeBatch(sources, targets)], []), 1 << 30)
        program = Centrality("betweenness", EdgeMode(directed=False), samples=256)
        ours = seconds(partial(run_generator, run_to_end(program, worker, program.new_state())))
        sample = np.random.default_rng(0).choice(graph.vcount(), 256, replace=False).tolist()
        theirs = seconds(partial(graph.betweenness, sources=sample))
        if name != "warm-up":
            table.add(name, graph.ecount(), ours, theirs)
    worst = max(row["ours s"] / row["igraph s"] for row in table.rows)
    verdict("betweenness over igraph's, worst", worst, 1.5)


def main() -> None:
    args = arguments(__doc__, ["ancestors", "hops", "hub", "betweenness"])
    if {"ancestors", "hops"} & set(args.only):
        spark = plain_session()
        two_hops(spark, 300_000, 1000)  # Warms up the JVM and Numba for both sides.
        table = Table("paths", "job", "rows", "ours s", "joins s")
        if "ancestors" in args.only:
            rows, ours, joins = ancestors(spark, int(1e6 * args.scale))
            table.add("ancestors", rows, ours, joins)
            gain("ancestors, against joins", joins / ours, 2)
        if "hops" in args.only:
            counts = int(1e4 * args.scale), int(1e5 * args.scale)
            few, many = two_hops(spark, int(1e7 * args.scale), *counts)
            for count, figures in zip(counts, (few, many), strict=True):
                table.add(f"two hops around {count:,}", *figures)
            gain("two hops, against joins", few[2] / few[1], 2)
            verdict("time for ten times the sources", many[1] / few[1], round(many[0] / few[0], 1))
    if "hub" in args.only:
        hub(plain_session(), int(1e6 * args.scale))
    if "betweenness" in args.only:
        betweenness(int(1e6 * args.scale))


if __name__ == "__main__":
    main()
