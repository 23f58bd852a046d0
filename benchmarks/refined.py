"""Compare `refined` with NE: by default, at the highest effort, and when cut into 64 blocks."""

from statistics import geometric_mean, median
from unittest.mock import patch

import numpy as np
from pyspark.sql import DataFrame

import spark_bis as bis
from benchmarks.graphs import peers, real_or_generated
from benchmarks.harness import Table, arguments, session, verdict
from benchmarks.quality import PARTS, Counted
from spark_bis.partitioning.strategies.fit_runner import running

_VARIANTS = ("balanced", "clustered", "refined", "effort 10", "64 blocks")
_FIGURES = ("replication", "imbalance", "vertex imbalance")


def fit_variants(edges: DataFrame, k: int) -> dict[str, bis.Plan]:
    """Return a plan for each of the variants."""
    plans = {
        "balanced": bis.fit_plan(edges, k, strategy="balanced"),
        "clustered": bis.fit_plan(edges, k, strategy="clustered"),
        "refined": bis.fit_plan(edges, k, strategy="refined"),
        "effort 10": bis.fit_plan(edges, k, strategy="refined", effort=10),
    }
    with patch.object(running, "SINGLE_BLOCK_EDGES", 0):
        plans["64 blocks"] = bis.fit_plan(edges, k, strategy="refined")
    return plans


def vertex_imbalance(graph: Counted, plan: bis.Plan) -> float:
    """Return the most vertices in one part, divided by the mean."""
    vertices = np.unique(np.r_[graph.src, graph.dst], return_inverse=True)[1]
    parts = np.tile(plan.parts(graph.src, graph.dst), 2)
    replicas = np.unique(vertices * plan.k + parts)
    return float(np.bincount(replicas % plan.k).max() * plan.k / len(replicas))


def print_verdicts(table: Table) -> None:
    """Print each figure that has a target."""

    def column(name: str) -> list[float]:
        return [row[name] for row in table.rows]

    def replication_ratios(variant: str, baseline: str) -> list[float]:
        return [row[f"{variant} replication"] / row[baseline] for row in table.rows]

    verdict("imbalance, median", median(column("refined imbalance")), 1.02)
    verdict("imbalance, worst", max(column("refined imbalance")), 1.05)
    worst_at_32 = max(row["refined vertex imbalance"] for row in table.rows if row["k"] == 32)
    verdict("vertex imbalance at k = 32, worst", worst_at_32, 1.25)
    against_clustered = replication_ratios("refined", "clustered replication")
    verdict("against clustered, worst", max(against_clustered), 1)
    against_one_block = replication_ratios("64 blocks", "refined replication")
    verdict("64 blocks against one, worst", max(against_one_block), 1.02)
    verdict("imbalance in 64 blocks, worst", max(column("64 blocks imbalance")), 1.05)
    if all(column("ne")):
        against_ne = replication_ratios("refined", "ne")
        verdict("against NE, geometric mean", geometric_mean(against_ne), 0.93)
        verdict("against NE, worst", max(against_ne), 1.2)
        at_effort_10 = geometric_mean(replication_ratios("effort 10", "ne"))
        verdict("against NE at effort 10, geometric mean", at_effort_10, 0.90)


def main() -> None:
    args = arguments(__doc__)
    spark = session()
    columns = [f"{variant} {figure}" for variant in _VARIANTS for figure in _FIGURES]
    table = Table("refined", "graph", "k", *columns, "heavy", "ne")
    peer_replication = peers(args.graphs)
    for name, edges in real_or_generated(spark, args.graphs, args.scale).items():
        if args.only and name not in args.only:
            continue
        graph = Counted(edges)
        for k in PARTS:
            plans = fit_variants(edges, k)
            cells: list[float] = []
            for variant in _VARIANTS:
                cells += [*graph.under(plans[variant]), vertex_imbalance(graph, plans[variant])]
            heavy = len(plans["refined"].heavy)
            table.add(name, k, *cells, heavy, peer_replication.get((name, k, "ne")))
    print_verdicts(table)


if __name__ == "__main__":
    main()
