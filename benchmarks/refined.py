"""`refined` beside NE: as Spark fits it, and with the same start cut into blocks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import geometric_mean, median
from typing import Any
from unittest.mock import patch

import numpy as np
from pyspark.sql import DataFrame

import spark_bis as bis
from benchmarks.graphs import peers, real_or_generated
from benchmarks.harness import Table, arguments, session, verdict
from benchmarks.quality import PARTS, Counted
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.strategies.blocks.numbering import ends_by_block
from spark_bis.partitioning.strategies.clustered import strategy as clustered
from spark_bis.partitioning.strategies.refined import strategy as refined

_BLOCKS = 8


class InProcess(list[Any]):
    """Blocks that give what Spark's give, without a job for each of hundreds of turns."""

    def each(self, task: Callable[[Any, Any], Any], shared: Any) -> list[Any]:
        return [task(block, shared) for block in self]

    def some(self, numbers: list[int], task: Callable[[Any, Any], Any], shared: Any) -> list[Any]:
        return [task(self[number], shared) for number in numbers]

    def gather(self, task: Callable[[Any, Any], Any], then: Callable[..., Any], shared: Any) -> Any:
        return then(self.each(task, shared), shared)

    @contextmanager
    def converted(self, task: Callable[..., Any], shared: Any, _: int) -> Iterator["InProcess"]:
        yield InProcess(self.each(task, shared))


@contextmanager
def _in_process(
    edges: Endpoints, seed: int, _: int, make: Callable[..., Any]
) -> Iterator[InProcess]:
    keys = edges.frame.select(edges.keys(seed)).toDF("u", "v")
    u, v = (np.asarray(column, np.int64) for column in keys.toArrow().columns)
    yield InProcess(make(*ends) for _, ends in ends_by_block(u, v, _BLOCKS))


def plans(edges: DataFrame, k: int) -> list[bis.Plan]:
    """Return the plans of clustered, refined, and refined in blocks; clustered is fitted once."""
    fit, started = clustered.attempt, list[Any]()

    def attempt(*given: Any) -> Any:
        started.append(started[0] if started else fit(*given))
        return started[0]

    with patch.object(clustered, "attempt", attempt):
        whole = bis.fit_plan(edges, k, strategy="refined")
        with patch.object(refined, "keyed_blocks", _in_process):
            return [bis.Plan(started[0][0]), whole, bis.fit_plan(edges, k, strategy="refined")]


def main() -> None:
    args, spark = arguments(__doc__), session()
    known, names = peers(args.graphs), ("balanced", "clustered", "refined", "blocks")
    columns = (f"{name} {figure}" for name in names for figure in ("replication", "imbalance"))
    table = Table("refined", "graph", "k", *columns, "heavy", "ne")
    for name, edges in real_or_generated(spark, args.graphs, args.scale).items():
        for k in PARTS if name in (args.only or [name]) else ():
            fitted, graph = [bis.fit_plan(edges, k), *plans(edges, k)], Counted(edges)
            figures = (x for plan in fitted for x in graph.under(plan))
            table.add(name, k, *figures, len(fitted[2].heavy), known.get((name, k, "ne")))

    rows = table.rows
    uneven = [row["refined imbalance"] for row in rows]
    verdict("imbalance, median", median(uneven), 1.02)
    verdict("imbalance, worst", max(uneven), 1.05)
    verdict(
        "against clustered, worst",
        max(r["refined replication"] / r["clustered replication"] for r in rows),
        1,
    )
    apart = [row["blocks replication"] / row["refined replication"] for row in rows]
    verdict(f"in {_BLOCKS} blocks against one, worst", max(apart), 1.05)
    verdict(
        f"imbalance in {_BLOCKS} blocks, worst", max(row["blocks imbalance"] for row in rows), 1.05
    )
    if all(row["ne"] for row in rows):
        ratios = [row["refined replication"] / row["ne"] for row in rows]
        verdict("against NE, geometric mean", geometric_mean(ratios), 0.98)
        verdict("against NE, worst", max(ratios), 1.2)


if __name__ == "__main__":
    main()
