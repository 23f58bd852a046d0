"""Summarise the quality benchmark, and draw the README's chart from it."""

import json
from statistics import geometric_mean, median

from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks.harness import RESULTS, Table

_BARS = {
    "2D": "GraphX EdgePartition2D",
    "balanced": "spark-bis balanced",
    "clustered": "spark-bis clustered",
    "refined": "spark-bis refined",
}


def main() -> None:
    rows = json.loads((RESULTS / "quality.json").read_text())
    finer = {(r["graph"], r["k"]): r for r in json.loads((RESULTS / "refined.json").read_text())}
    rows = [row | finer[row["graph"], row["k"]] for row in rows]
    table = Table("summary", "strategy", "k", "replication", "median imbalance", "worst imbalance")
    for name in ("2D", "bisp", "dbisp", "balanced", "clustered", "refined"):
        for k in (32, 128):
            copies, uneven = (
                [r[f"{name} {x}"] for r in rows if r["k"] == k]
                for x in ("replication", "imbalance")
            )
            table.add(name, k, geometric_mean(copies), median(uneven), max(uneven))

    shown = [row for row in table.rows if row["k"] == 128 and row["strategy"] in _BARS]
    figure = Figure(figsize=(8, 2), layout="constrained")
    titles = {
        "replication": "copies of a vertex (geometric mean)",
        "worst imbalance": "largest part over the mean (worst)",
    }
    for axes, column in zip(figure.subplots(1, 2, sharey=True), titles, strict=True):
        bars = axes.barh(
            list(_BARS.values()),
            [r[column] for r in shown],
            color=["#999", "#0072b2", "#009e73", "#d55e00"],
        )
        axes.bar_label(bars, fmt="%.2f", padding=3)
        axes.set(xticks=[], ylim=(3.5, -0.5), xmargin=0.15)
        axes.set_title(titles[column], loc="left", size=10)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.supxlabel(f"{len(rows) // 2} graphs in 128 parts; lower is better", size=9)
    with rc_context({"svg.hashsalt": "spark-bis", "svg.fonttype": "none"}):
        figure.savefig(RESULTS / "chart.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
