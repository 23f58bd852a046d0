"""Components of a graph that no task can hold, by randomised contraction in Spark's own joins.

In a round each vertex merges into the neighbour, or itself, of least hash. At most three quarters
of the vertices are expected to stay, whatever the graph and its ids (Bögeholz, Brand and Todor,
*In-database connected component analysis*). Joins spill, so a hub needs no room of its own.
"""

from collections.abc import Callable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.engine.pins import Pin
from spark_bis.engine.progress import Progress
from spark_bis.spark.grouping import aggregated


def contracted_labels(
    links: DataFrame,
    room: int,
    solve: Callable[[DataFrame], DataFrame],
    settle: Callable[[DataFrame], tuple[Pin, int]],
    progress: Progress,
) -> DataFrame:
    """Return `id` and `label`, the least id of its component, for the ends of links `a`, `b`.

    `solve` does the same for at most `room` links, and `settle` computes and counts a frame.
    """
    merges: list[DataFrame] = []
    edges, count = settle(_simple(links))
    while count > room:
        progress(f"round {len(merges) + 2}: contracting {count:,} links between pieces")
        merges.append(settle(_merges(edges.rows, len(merges)))[0].rows)
        renamed = edges.rows
        for end in "ab":
            renamed = _looked_up(renamed, end, merges[-1])
        earlier, (edges, count) = edges, settle(_simple(renamed))
        earlier.free()
    progress(f"round {len(merges) + 2}: joining the last {count:,} links in one task")
    labels = solve(edges.rows)
    for merge in reversed(merges):
        labels = settle(_looked_up(merge, "label", labels))[0].rows
    least = aggregated(labels, ["label"], F.min("id"))
    return _looked_up(labels, "label", least) if merges else labels


def _simple(links: DataFrame) -> DataFrame:
    return links.where("a != b").selectExpr("least(a, b) AS a", "greatest(a, b) AS b").distinct()


def _merges(edges: DataFrame, seed: int) -> DataFrame:
    def ranked(name: str) -> Column:
        return F.struct(F.xxhash64(F.lit(seed), name).alias("hash"), F.col(name).alias("id"))

    least = F.least(ranked("a"), ranked("b")).alias("least")
    offers = edges.select(F.explode(F.array("a", "b")).alias("id"), least)
    return aggregated(offers, ["id"], F.min("least")["id"].alias("label"))


def _looked_up(frame: DataFrame, name: str, pairs: DataFrame) -> DataFrame:
    """Replace a column's values by what a frame of two columns pairs them with, where it does."""
    found = frame.join(pairs.toDF("old", "new").hint("merge"), F.col(name) == F.col("old"), "left")
    return found.withColumn(name, F.coalesce("new", name)).drop("old", "new")
