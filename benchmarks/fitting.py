"""Measure the time and memory of `clustered` and `refined`, on up to 30 million vertices."""

import re
from functools import partial

from pyspark.sql import SparkSession

import spark_bis as bis
from benchmarks.graphs import communities, stored
from benchmarks.harness import RESULTS, Table, apart, arguments, plain_session, seconds, verdict
from benchmarks.limits import peaks
from benchmarks.speed import fastest, plain
from spark_bis.engine.planning.inputs import GraphSize
from spark_bis.engine.planning.memory import memory_need
from spark_bis.partitioning.options import StrategyName
from spark_bis.partitioning.strategies.fit_runner.fit import memory_rates

K = 32
_TARGET_SHUFFLES: dict[StrategyName, int] = {"clustered": 6, "refined": 16}
"""The most that a fit should take, as a multiple of the time of a plain shuffle."""


def measure_speed(scale: float) -> None:
    """Time both fits, and compare them with a plain shuffle of the same edges."""
    spark = _start_warm_session()
    table = Table("fitting-speed", "edges", "vertices", "strategy", "plain s", "s", "outcome")
    vertex_count = int(1e6 * scale)
    for edge_count in (int(10e6 * scale), int(20e6 * scale)):
        edges = stored("communities", communities(spark, edge_count, vertex_count))
        (shuffle_seconds,) = fastest(partial(plain, edges, K))
        for strategy in _TARGET_SHUFFLES:
            lines: list[str] = []
            fit = partial(bis.fit_plan, edges, K, strategy=strategy, progress=lines.append)
            fit_seconds = seconds(fit)
            table.add(edge_count, vertex_count, strategy, shuffle_seconds, fit_seconds, lines[-1])
    for strategy, target in _TARGET_SHUFFLES.items():
        worst = max(row["s"] / row["plain s"] for row in table.rows if row["strategy"] == strategy)
        verdict(f"{strategy} in plain shuffles, worst", worst, target)


def measure_growth(scale: float) -> None:
    """Run `refined` on a large graph and on a tenth of it, each in a new driver."""
    table = Table(
        "fitting-size", "edges", "vertices", "fit s", "save, load and repartition s", "driver MiB",
        "workers", "task MiB", "stated MiB", "sent MB", "replication", "imbalance",
    )  # fmt: skip
    for share in (0.1 * scale, scale):
        edge_count = int(100e6 * share)
        vertex_count = int(30e6 * share)
        table.add(edge_count, vertex_count, *apart(_measure_one_size, edge_count, vertex_count))
    small, large = table.rows
    verdict("time for ten times the graph", large["fit s"] / small["fit s"], 13)
    verdict("imbalance of the large graph", large["imbalance"], 1.03)
    verdict("the driver's MiB", max(small["driver MiB"], large["driver MiB"]), 500)
    verdict("growth of the driver's memory", large["driver MiB"] / small["driver MiB"], 1.1)
    verdict("a task's memory over the stated memory", large["task MiB"] / large["stated MiB"], 1)


def _measure_one_size(edge_count: int, vertex_count: int) -> list[float]:
    """Fit a plan and use it. Return the table's cells from "fit s" on."""
    spark = _start_warm_session()
    edges = stored("communities", communities(spark, edge_count, vertex_count))
    lines: list[str] = []
    plans: list[bis.Plan] = []

    def fit() -> None:
        plans.append(bis.fit_plan(edges, K, strategy="refined", progress=lines.append))

    def save_load_and_repartition() -> None:
        path = RESULTS / "data" / "plan" / "plan.json"
        plans[0].save(path)
        bis.repartition(edges, bis.load_plan(path)).write.format("noop").mode("overwrite").save()

    _, _, idle_task_mib = peaks(lambda: None)
    fit_seconds, fit_driver_mib, task_mib = peaks(fit)
    use_seconds, use_driver_mib, _ = peaks(save_load_and_repartition)
    workers = int(_find_number(r"on ([\d,]+) (?:resident )?workers", lines, default=1))
    sent_bytes = _find_number(r"each other ([\d,]+) bytes", lines, default=0)
    share_of_graph = GraphSize(2 * edge_count // workers, vertex_count)
    stated_bytes = memory_need(share_of_graph, memory_rates(plans[0].system.max_rank))
    return [
        fit_seconds,
        use_seconds,
        max(fit_driver_mib, use_driver_mib),
        workers,
        task_mib - idle_task_mib,
        stated_bytes / 2**20,
        sent_bytes / 1e6,
        _find_number(r"replication ([\d.]+) and", lines[-1:], default=float("nan")),
        plans[0].fitted_imbalance or 1,
    ]


def _start_warm_session() -> SparkSession:
    """Start Spark, and fit a small graph so that Numba has compiled its loops before any timing."""
    spark = plain_session()
    bis.fit_plan(communities(spark, 100_000), K, strategy="refined", effort=1)
    return spark


def _find_number(pattern: str, lines: list[str], default: float) -> float:
    """Return the first number that a pattern captures in some lines of progress."""
    match = re.search(pattern, "\n".join(lines))
    return float(match[1].replace(",", "")) if match else default


def main() -> None:
    args = arguments(__doc__, ["speed", "size"])
    if "speed" in args.only:
        apart(measure_speed, args.scale)
    if "size" in args.only:
        measure_growth(args.scale)


if __name__ == "__main__":
    main()
