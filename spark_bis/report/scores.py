"""One partitioner's score, the table of several, and the advice that follows from them."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from spark_bis.partitioning.metrics import Metrics
from spark_bis.partitioning.strategies import DEFAULT
from spark_bis.plans.rule import Rule
from spark_bis.report.baselines import GRAPHX

CURRENT = "current"
HEADINGS = ("strategy", "replication", "max", "imbalance", "cost vs 2D")
NOTES = (
    "Cost is average replication times imbalance.",
    "* Equivalent only: the same method, with another hash.",
)
_WORTH_A_CHANGE = 0.95


@dataclass(frozen=True)
class Score:
    """How one partitioner did."""

    name: str
    metrics: Metrics
    profile: Counter[tuple[int, int]]
    """The number of vertices by replication and floor(log2(degree))."""
    exact: bool
    rule: Rule | None
    """None for a partitioner that is not ours."""

    @property
    def cost(self) -> float:
        """Replication sets how much is shuffled, and the largest part how long a stage takes."""
        return max(self.metrics.avg_replication, 1) * self.metrics.imbalance


def recommend(scores: Sequence[Score]) -> tuple[str, str]:
    """Return the name of the partitioner to use, and the reason; and point to the fitted ones."""
    name, reason = _best(scores)
    if not {"clustered", "refined"} & {score.name for score in scores}:
        reason += (
            " clustered and refined were not scored. They take far longer to fit, and on a graph "
            'with communities they often halve the copies; see with strategies="refined".'
        )
    return name, reason


def _best(scores: Sequence[Score]) -> tuple[str, str]:
    ours = [score for score in scores if score.rule]
    best = min(ours, key=lambda score: score.cost * (0.98 if score.name == DEFAULT else 1))
    rival = min((s for s in scores if s.name in GRAPHX), key=lambda score: score.cost)
    current = next((score for score in scores if score.name == CURRENT), None)
    if current and min(best.cost, rival.cost) > _WORTH_A_CHANGE * current.cost:
        rival = current
    name = "the current layout" if rival is current else f"GraphX's {rival.name}"
    a, b = best.metrics, rival.metrics
    figures = (
        f"replication {a.avg_replication:.2f} against {b.avg_replication:.2f}, "
        f"imbalance {a.imbalance:.2f} against {b.imbalance:.2f}"
    )
    if best.cost > _WORTH_A_CHANGE * rival.cost:
        return rival.name, f"Keep {name}: {best.name} would not cut its cost by 5% ({figures})."
    advice = (
        f'Use strategy="{best.name}": it costs {1 - best.cost / rival.cost:.0%} less than {name}'
    )
    better = [s.name for s in scores if s.cost < _WORTH_A_CHANGE * best.cost]
    return best.name, f"{advice} ({figures})." + "".join(
        f" {other} costs less still, if you can run it." for other in better
    )


def summary(scores: Sequence[Score]) -> str:
    """Describe the graph in a line."""
    metrics = scores[0].metrics
    return f"{metrics.edges:,} edges, {metrics.vertices:,} vertices, {metrics.parts:,} parts"


def table_rows(scores: Sequence[Score]) -> list[tuple[str, ...]]:
    """Return the cells under HEADINGS, cheapest first."""
    grid = next(score for score in scores if score.name == GRAPHX[0])
    return [
        (
            score.name + ("" if score.exact else " *"),
            f"{score.metrics.avg_replication:.3f}",
            f"{score.metrics.max_replication:,}",
            f"{score.metrics.imbalance:.3f}",
            f"{score.cost / grid.cost:.2f}",
        )
        for score in sorted(scores, key=lambda score: score.cost)
    ]


def text_table(scores: Sequence[Score]) -> str:
    """Return the table for a terminal, ending with the advice."""
    rows = [HEADINGS, *table_rows(scores)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    advice = textwrap.fill(recommend(scores)[1], 80)
    return "\n".join([summary(scores), "", *lines, "", *NOTES, "", advice])
