"""Components and single linkage of sparse graphs, on real YARN with two default containers.

Every time is that of a whole job with no option, from Parquet to a written result. Linux only.
The section `splink` needs that package, and runs only if it is asked for.
"""

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession

import spark_bis as bis
from benchmarks.containers import DEFAULT, PATIENCE, Job, Measured, Yarn, generated, running_yarn
from benchmarks.harness import Table, apart, arguments, gain, verdict
from benchmarks.rival import OUTPUT, within
from benchmarks.yarn import start, time_graphframes
from spark_bis.graphs.generate import power_law

_MILLION = 1_000_000
_IDS = {
    "long": "xxhash64({})",
    "UUID": "regexp_replace(md5(string({})), '(.{{8}})(.{{4}})(.{{4}})(.{{4}})', '$1-$2-$3-$4-')",
    "binary": "unhex(md5(string({})))",
}
_THRESHOLDS = [0.0, 0.2, 0.4, 0.6, 0.8]


def make_graph(shape: str, count: int, ids: str, spark: SparkSession) -> DataFrame:
    """Return edges in random order. They have a score if the shape starts with "scored"."""
    draw, other = (f"pmod(xxhash64(id, {seed}), {{}})" for seed in (1, 2))
    member, giant = draw.format(2 * count), count // 15
    sparse = (
        f"if(id % 10 = 0, -1 - {draw.format(giant)}, {member})",
        f"if(id % 10 = 0, -1 - {other.format(giant)}, {member} ^ (1 + {other.format(7)}))",
    )
    step = f"id * 1000003 % {count}"  # The factor is a prime, so each step comes once.
    ends = {
        "sparse": sparse,
        "path": (step, f"{step} + 1"),
        "star": ("id", "-1L"),
        "giant": (draw.format(count // 2), other.format(count // 2)),
        "dense": ("src", "dst"),
    }[shape.removeprefix("scored ")]
    rows = power_law(spark, count, count // 20) if shape == "dense" else spark.range(count)
    columns = [f"{_IDS[ids].format(x)} AS {y}" for x, y in zip(ends, ("src", "dst"), strict=True)]
    score = ["pmod(xxhash64(id, 3), 1000000) / 1e6 AS score"] if "scored" in shape else []
    return rows.selectExpr(*columns, *score)


def distinct_vertices(edges: DataFrame, **_: Any) -> DataFrame:
    """Return what Spark SQL alone makes of the vertices, as a measure of the graph's size."""
    return edges.selectExpr("explode(array(src, dst)) AS id").distinct()


def _make_records(shape: str, count: int, spark: SparkSession) -> DataFrame:
    vertices = distinct_vertices(make_graph(shape, count, "long", spark))
    return vertices.selectExpr("id", "concat('source ', pmod(id, 10)) AS source")


def _link_within_limits(records: str, pairs: DataFrame, **options: Any) -> DataFrame:
    vertices = pairs.sparkSession.read.parquet(records)
    limits: dict[str, Any] = {"max_size": 50, "unique": "source", "vertices": vertices}
    return bis.single_linkage(pairs, weight="score", thresholds=[0.0], **limits, **options)


def time_splink(settings: Mapping[str, str], runs: list[tuple[str, str, float]]) -> float | None:
    """Cluster each run's pairs and records. Return the last run's seconds, or None if stopped."""
    from splink import SparkAPI
    from splink.clustering import cluster_pairwise_predictions_at_threshold

    # Splink's guide for Spark advises a few partitions for each core, and a checkpoint folder.
    spark = start({**settings, "spark.sql.shuffle.partitions": "10"})
    spark.sparkContext.setCheckpointDir(str(Path(OUTPUT).with_name("checkpoints")))

    def cluster(pairs: str, records: str) -> None:
        clusters = cluster_pairwise_predictions_at_threshold(
            spark.read.parquet(records).select("id"),
            spark.read.parquet(pairs).select("src", "dst"),
            SparkAPI(spark_session=spark, register_udfs_automatically=False),
            *("id", "src", "dst"),
        )
        clusters.as_spark_dataframe().write.mode("overwrite").parquet(OUTPUT)

    times = [
        within(spark, partial(cluster, pairs, records), limit) for pairs, records, limit in runs
    ]
    spark.stop()
    return times[-1]


class _Sections:
    def __init__(self, yarn: Yarn, warm_up: str, args: argparse.Namespace) -> None:
        self._yarn, self._warm_up, self._args = yarn, warm_up, args
        self._table = Table(
            "components", "job", "s", "task MiB", "disk", "runner", "rounds", "edges/s a core"
        )

    def _graph(self, shape: str, millions: float, ids: str = "long") -> Any:
        return partial(make_graph, shape, self._count(millions), ids)

    def _count(self, millions: float) -> int:
        return int(millions * _MILLION * self._args.scale)

    def _time(self, runs: Mapping[str, tuple[Job, str, int]]) -> list[Measured]:
        """Run jobs in one application. Each has a name, a path and its millions of edges."""
        times = self._yarn.measure(DEFAULT, self._warm_up, [run[:2] for run in runs.values()])
        for (name, (*_, millions)), time in zip(runs.items(), times, strict=True):
            speed = round(self._count(millions) / time.seconds / 2)
            self._table.add(f"{name}, {self._count(millions):,} edges", *time[:5], f"{speed:,}")
        return times

    def sparse(self) -> None:
        """Time resident workers beside the shuffle runner and Spark SQL."""
        job = bis.connected_components
        with generated(longs=self._graph("sparse", 30)) as paths:
            longs, shuffled = self._time({
                "sparse": (job, paths["longs"], 30),
                "sparse by shuffle": (partial(job, runner="shuffle"), paths["longs"], 30),
            })  # fmt: skip
            killed = self._yarn.killed  # Containers that Spark SQL alone outgrows do not count.
            (sql,) = self._time(
                {"distinct vertices in SQL": (distinct_vertices, paths["longs"], 30)}
            )
            self._yarn.killed = killed
        verdict("components over distinct vertices", longs.seconds / sql.seconds, 1)
        verdict("by shuffle over resident workers", shuffled.seconds / longs.seconds, 1.5)

    def graphframes(self) -> None:
        """Time long ids and UUIDs, each beside GraphFrames."""
        for ids, millions in ("long", 30), ("UUID", 10):
            with generated(edges=self._graph("sparse", millions, ids)) as paths:
                run = bis.connected_components, paths["edges"], millions
                (ours,) = self._time({f"sparse with {ids} ids": run})
                settings = {**self._yarn.settings, **DEFAULT}
                limit = {"components": PATIENCE * ours.seconds}
                found = apart(time_graphframes, settings, self._warm_up, paths["edges"], limit)
            theirs, how = found["components"]
            if how.startswith("failed"):
                print(f"- {ids} ids: after {theirs:.0f} s, GraphFrames {how}", flush=True)
            else:
                gain(f"{ids} ids against GraphFrames ({how})", theirs / ours.seconds, 10)

    def shapes(self) -> None:
        """Time the graphs on which contraction could go wrong."""
        graphs = {shape: self._graph(shape, 10) for shape in ("dense", "path", "star", "giant")}
        with generated(**graphs, binary=self._graph("sparse", 10, "binary")) as paths:
            self._time({x: (bis.connected_components, path, 10) for x, path in paths.items()})

    def growth(self) -> None:
        """Time ten times the edges."""
        with generated(small=self._graph("sparse", 20), large=self._graph("sparse", 200)) as paths:
            small, large = self._time({
                "small": (bis.connected_components, paths["small"], 20),
                "large": (bis.connected_components, paths["large"], 200),
            })  # fmt: skip
        verdict("time for 200M edges over 20M", large.seconds / small.seconds, 12)
        verdict("a task's peak memory, likewise", large.task_mebibytes / small.task_mebibytes, 1.1)

    def linkage(self) -> None:
        """Time single linkage beside components, and components beside Splink."""
        with generated(
            pairs=self._graph("scored sparse", 10),
            records=partial(_make_records, "sparse", self._count(10)),
            few_records=partial(_make_records, "sparse", self._count(0.1)),
        ) as paths:
            pairs, records = paths["pairs"], paths["records"]
            five = partial(bis.single_linkage, weight="score", thresholds=_THRESHOLDS)
            plain, at_five, limited = self._time({
                "components of scored pairs": (bis.connected_components, pairs, 10),
                "five thresholds": (five, pairs, 10),
                "max_size and unique": (partial(_link_within_limits, records), pairs, 10),
            })  # fmt: skip
            verdict("five thresholds over components", at_five.seconds / plain.seconds, 3)
            verdict("max_size and unique over components", limited.seconds / plain.seconds, 3)
            if "splink" in self._args.only:
                limit = PATIENCE * plain.seconds
                runs = [(self._warm_up, paths["few_records"], 15.0), (pairs, records, limit)]
                theirs = apart(time_splink, {**self._yarn.settings, **DEFAULT}, runs)
                how = "finished" if theirs else "stopped"
                gain(f"components against Splink ({how})", (theirs or limit) / plain.seconds, 10)

    def giant(self) -> None:
        """Time single linkage within limits, where one component is far larger than a task."""
        with generated(
            pairs=self._graph("scored giant", 20),
            records=partial(_make_records, "giant", self._count(20)),
        ) as paths:
            limited = partial(_link_within_limits, paths["records"])
            self._time({"max_size and unique in one component": (limited, paths["pairs"], 20)})


def main() -> None:
    sections = ["sparse", "graphframes", "shapes", "growth", "linkage", "giant"]
    args = arguments(__doc__, sections)
    warm_up = partial(make_graph, "scored sparse", int(0.1 * _MILLION * args.scale), "long")
    with running_yarn() as yarn, generated(warm_up=warm_up) as paths:
        runs = _Sections(yarn, paths["warm_up"], args)
        for section in (name for name in sections if name in args.only):
            getattr(runs, section)()


if __name__ == "__main__":
    main()
