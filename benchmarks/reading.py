"""A clean CSV file through read_edges and Spark's own reader, and a command's cold start."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial

from pyspark.sql import DataFrame

import spark_bis as bis
from benchmarks.harness import RESULTS, Table, arguments, plain_session, seconds, verdict
from spark_bis.graphs.generate import power_law

_SHAPES = {
    "numbers": ("src", "dst"),
    "hashed ids and weights": ("xxhash64(src) src", "xxhash64(dst) dst", "src % 97 / 8 weight"),
    "names": ("concat('user-', src) src", "concat('user-', dst) dst"),
}
_BARE = "from pyspark.sql import SparkSession as S; S.builder.getOrCreate().read.csv({!r}).count()"


def consumed(read: Callable[[], DataFrame]) -> None:
    """Open a file and parse all of it."""
    read().write.format("noop").mode("overwrite").save()


def main() -> None:
    args, spark, data = arguments(__doc__, ["files", "start"]), plain_session(), RESULTS / "data"
    m, path = int(8.9e6 * args.scale), str(data / "edges.csv")
    if "files" in args.only:
        table = Table("reading", "file", "read_edges s", "spark.read.csv s")
        for name, columns in _SHAPES.items():
            power_law(spark, m, m // 9).selectExpr(*columns).write.csv(
                path, "overwrite", header=True
            )
            readers = (
                partial(bis.read_edges, spark, path),
                partial(spark.read.csv, path, header=True, inferSchema=True),
            )
            table.add(name, *(min(seconds(partial(consumed, x)) for _ in "12") for x in readers))
        worst = max(row["read_edges s"] / row["spark.read.csv s"] for row in table.rows)
        verdict("ours over Spark's, worst", worst, 1.25)
    if "start" in args.only:
        power_law(spark, 96_000, 10_000).coalesce(1).write.csv(path, "overwrite", header=True)
        spark.stop()
        table = Table("reading-start", "new process", "s")
        for name, command in (
            (
                "spark-bis components",
                ["-m", "spark_bis", "components", path, str(data / "groups"), "--overwrite"],
            ),
            ("PySpark, counting the rows", ["-c", _BARE.format(path)]),
        ):
            run = partial(
                subprocess.run, [sys.executable, *command], check=True, capture_output=True
            )
            table.add(name, min(seconds(run) for _ in "12"))


if __name__ == "__main__":
    main()
