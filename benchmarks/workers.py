"""The bytes of a round among 16 workers, and the time of a round by shuffle beside a release's."""

import re
from typing import Any

from pyspark.sql import DataFrame

import spark_bis as bis
from benchmarks.graphs import stored
from benchmarks.harness import RESULTS, Table, apart, arguments, plain_session, run_script, verdict
from spark_bis.graphs.generate import power_law

WORKERS = 16
_EARLIER_RELEASE = "c7e6f3b"
_ROUND_SCRIPT = """
import sys, time
from pyspark.sql import SparkSession
import spark_bis as bis
builder = SparkSession.builder.master("local[*]").config("spark.driver.host", "127.0.0.1")
edges = builder.getOrCreate().read.parquet(sys.argv[1])
ends = []
note = lambda line: line.startswith("round") and ends.append(time.perf_counter())
bis.page_rank(edges, k=32, runner="shuffle", iterations=29, progress=note)
print((ends[28] - ends[4]) / 24)
"""
"""Prints the mean seconds of 24 rounds, which include two checkpoints. Any release can run it."""


def bytes_of_a_round(edges: DataFrame, **options: Any) -> int:
    """Return the bytes that one more undirected round of PageRank sends."""
    sent = []
    for rounds in (1, 2):
        lines: list[str] = []
        bis.page_rank(edges, directed=False, iterations=rounds, progress=lines.append, **options)
        assert f"on {WORKERS} resident workers" in "".join(lines), lines
        sent.append(int(re.findall(r"each other ([\d,]+) bytes", lines[-1])[0].replace(",", "")))
    return sent[1] - sent[0]


def compare_bytes(edge_count: int) -> None:
    """Compare the default and a hashed layout with k = 16, on slots that share this machine."""
    spark = plain_session(WORKERS)
    edges = stored(f"uniform-{edge_count}", power_law(spark, edge_count, edge_count // 20, skew=1))
    layout = str(RESULTS / "data" / "layout-200")
    bis.write_partitioned(edges, layout, 200, strategy="bisp", overwrite=True)
    # With this little memory the graph needs several workers, as a larger graph would.
    memory = 10 * edge_count
    table = Table("workers-bytes", "input", "MB a round")
    table.add("k = 16", bytes_of_a_round(edges, k=WORKERS, task_memory=memory) / 1e6)
    table.add("default", bytes_of_a_round(edges, task_memory=memory) / 1e6)
    from_layout = bytes_of_a_round(bis.read_partitioned(spark, layout), task_memory=memory)
    table.add("a bisp layout of 200 parts", from_layout / 1e6)
    for row in table.rows[1:]:
        verdict(
            f"{row['input']} over k = 16", row["MB a round"] / table.rows[0]["MB a round"], 1.05
        )


def store_power_law(edge_count: int) -> str:
    """Write a power-law graph, and return its path."""
    name = f"power-law-{edge_count}"
    stored(name, power_law(plain_session(), edge_count, edge_count // 20))
    return str((RESULTS / "data" / name).resolve())


def compare_shuffle_rounds(path: str) -> None:
    """Time one more PageRank round by shuffle, in this checkout and in an earlier release."""
    table = Table("workers-shuffle", "code", "s a round")
    table.add("this checkout", float(run_script(_ROUND_SCRIPT, None, path)))
    table.add(_EARLIER_RELEASE, float(run_script(_ROUND_SCRIPT, _EARLIER_RELEASE, path)))
    verdict(
        "a round over the release's", table.rows[0]["s a round"] / table.rows[1]["s a round"], 0.5
    )


def main() -> None:
    args = arguments(__doc__, ["bytes", "shuffle"])
    if "bytes" in args.only:
        apart(compare_bytes, int(4e6 * args.scale))
    if "shuffle" in args.only:
        compare_shuffle_rounds(apart(store_power_law, int(1e7 * args.scale)))


if __name__ == "__main__":
    main()
