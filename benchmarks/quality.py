"""Replication and imbalance of each strategy, counted with NumPy from plans that Spark fitted."""

import math
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import DataFrame

import spark_bis as bis
from benchmarks.graphs import hard_cases, peers, real_or_generated
from benchmarks.harness import Table, arguments, session, verdict
from spark_bis.graphs.endpoints import endpoints_of
from spark_bis.partitioning.arithmetic import FrameArithmetic
from spark_bis.report.baselines import graphx_columns

_PARTS = (32, 128)
_STRATEGIES = ("bisp", "dbisp", "balanced", "clustered")
_NAMES = ("2D", *_STRATEGIES)


class Figures(NamedTuple):
    """One strategy on one graph."""

    replication: float
    imbalance: float


def measure(
    edges: DataFrame, k: int, strategies: tuple[str, ...]
) -> tuple[float, dict[str, Figures]]:
    """Return the imbalance that chance explains, and the figures of 2D and some strategies."""
    ops = FrameArithmetic(edges)
    grid = graphx_columns(ops, endpoints_of(edges, "src", "dst"), k)["EdgePartition2D"]
    src, dst, grid_parts = map(np.asarray, ops.frame.select("src", "dst", grid).toArrow().columns)
    ids, ends = np.unique(np.r_[src, dst], return_inverse=True)

    def count(parts: Any, plan: bis.Plan | None) -> Figures:
        copies = np.bincount(np.unique(ends * k + np.tile(parts, 2)) // k)
        if plan and copies[~np.isin(ids, plan.heavy)].max() > plan.system.max_rank:
            raise AssertionError(f"{plan} copies a light vertex beyond the rank")
        return Figures(float(copies.mean()), float(np.bincount(parts).max() * k / len(parts)))

    found = {"2D": count(grid_parts, None)}
    for strategy in strategies:
        plan = bis.fit_plan(edges, k, strategy=strategy)
        found[strategy] = count(plan.parts(src, dst), plan)
    return 1.01 + 3 * math.sqrt(k / len(src)), found


def main() -> None:
    args, spark = arguments(__doc__), session()
    known, results = peers(args.graphs), {}
    columns = [f"{name} {figure}" for name in _NAMES for figure in Figures._fields]
    table = Table("quality", "graph", "k", "bound", *columns, "hdrf", "ne")
    for name, edges in real_or_generated(spark, args.graphs, args.scale).items():
        for k in _PARTS if name in (args.only or [name]) else ():
            bound, found = results[name, k] = measure(edges, k, _STRATEGIES)
            others = (known.get((name, k, method)) for method in ("hdrf", "ne"))
            table.add(name, k, bound, *(x for n in _NAMES for x in found[n]), *others)

    def ratios(strategy: str, base: str) -> list[float]:
        return [
            found[strategy].replication
            / (found[base].replication if base in found else known[(*key, base)])
            for key, (_, found) in results.items()
        ]

    for strategy, floor in (("balanced", 1), ("clustered", 1.05)):
        worst = max(f[strategy].imbalance / max(bound, floor) for bound, f in results.values())
        verdict(f"{strategy} imbalance over its bound, worst", worst, 1)
    verdict("balanced against bisp, worst", max(ratios("balanced", "bisp")), 1.03)
    verdict("balanced against 2D, geometric mean", geometric_mean(ratios("balanced", "2D")), 0.84)
    if all((*key, "hdrf") in known for key in results):
        verdict(
            "clustered against HDRF, geometric mean",
            geometric_mean(ratios("clustered", "hdrf")),
            0.9,
        )
        verdict("clustered against HDRF, worst", max(ratios("clustered", "hdrf")), 1.1)
        print(f"- clustered against NE: {geometric_mean(ratios('clustered', 'ne')):.3f}")

    table = Table("hard-cases", "graph", "k", "bound", "2D", "bisp", "balanced")
    for name, edges in hard_cases(spark, args.scale).items():
        for k in _PARTS:
            bound, found = measure(edges, k, ("bisp", "balanced"))
            table.add(name, k, bound, *(figures.imbalance for figures in found.values()))
    worst = max(row["balanced"] / row["bound"] for row in table.rows)
    verdict("balanced imbalance over its bound, worst", worst, 1)


if __name__ == "__main__":
    main()
