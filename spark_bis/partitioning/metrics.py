"""Measure exactly how even the parts are and how often vertices are copied, on the cluster."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.checks import MAX_PARTS, check_k
from spark_bis.errors import BisError
from spark_bis.graphs.endpoints import INTEGERS, Endpoints, endpoints_of, find_column, named, padded
from spark_bis.graphs.frames import edges_of
from spark_bis.partitioning.placement import PARTS_KEY
from spark_bis.spark.grouping import aggregated
from spark_bis.spark.internals.frames import under_settings
from spark_bis.spark.internals.partitions import freeze_partitions
from spark_bis.spark.jobs import operation
from spark_bis.spark.session import plain_errors, refusal

if TYPE_CHECKING:
    from graphframes import GraphFrame

_KEEP_EMPTY_PARTITIONS = {
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.optimizer.excludedRules": (
        "org.apache.spark.sql.catalyst.optimizer.PropagateEmptyRelation"
    ),
}


@dataclass(frozen=True)
class Metrics:
    """How even a graph's parts are, and how often they copy its vertices.

    `evaluate`, `compare` and `write_partitioned` return these. A part has a *copy* of each vertex
    that one of its edges touches.

    Attributes
    ----------
    edges : int
        The number of edges. Duplicates and loops count.
    vertices : int
        The number of vertices that have an edge.
    parts : int
        The number of parts, including empty ones.
    imbalance : float
        The edges in the largest part, divided by the mean over all parts. It is 1 without edges.
    avg_replication : float
        The mean number of copies of a vertex. It is 0 without edges.
    max_replication : int
        The largest number of copies of any vertex.
    part_sizes : list of int
        The number of edges in each part.
    vertex_imbalance : float
        The vertex copies in the part that has the most, divided by the mean over all parts. A
        worker's memory for vertex values depends on it. It is 1 without edges. It is None if you
        construct a `Metrics` without it, and `==` does not compare it.

    Examples
    --------
    >>> metrics = Metrics(6, 4, 2, 1.0, 1.5, 2, [3, 3])
    >>> metrics.vertices * metrics.avg_replication / metrics.parts  # copies in the mean part
    3.0
    """

    edges: int
    vertices: int
    parts: int
    imbalance: float
    avg_replication: float
    max_replication: int
    part_sizes: list[int] = field(repr=False)
    # A plain default would be a class attribute, which would keep `__getattr__` from being called.
    vertex_imbalance: float | None = field(
        default_factory=lambda: None, compare=False, kw_only=True
    )

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as a dictionary that can be written as JSON.

        Returns
        -------
        dict
            The value of each field, by its name.
        """
        return asdict(self)

    def __getattr__(self, name: str) -> Any:
        # Python calls this only for a missing attribute, and only `lazy_metrics` leaves fields out.
        if name not in self.__dataclass_fields__:
            raise AttributeError(f"'Metrics' object has no attribute {name!r}")
        attributes = vars(self)
        attributes.update(attributes["_measure"]().to_dict())
        return attributes[name]

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Metrics that an earlier release pickled have no vertex imbalance.
        vars(self).update({"vertex_imbalance": None, **state})


def lazy_metrics(measure: Callable[[], Metrics], known_fields: dict[str, int]) -> Metrics:
    """Return metrics that call `measure` when a field outside `known_fields` is first read."""
    metrics = object.__new__(Metrics)
    vars(metrics).update(known_fields, _measure=measure)
    return metrics


@dataclass
class PartCounts:
    """The counts from which the metrics of one assignment of edges to parts are computed."""

    edges_by_part: Counter[int] = field(default_factory=Counter)
    copies_by_part: Counter[int] = field(default_factory=Counter)
    vertex_histogram: Counter[tuple[int, int]] = field(default_factory=Counter)
    """The number of vertices for each pair of replication and floor(log2(degree))."""

    @property
    def parts_in_use(self) -> int:
        """One more than the highest part that has an edge, or 0 without edges."""
        return max(self.edges_by_part, default=-1) + 1

    def to_metrics(self, k: int) -> Metrics:
        """Return the metrics, given that there are k parts."""
        part_sizes = [self.edges_by_part[part] for part in range(k)]
        copies = [self.copies_by_part[part] for part in range(k)]
        vertices = self.vertex_histogram.total()
        return Metrics(
            edges=sum(part_sizes),
            vertices=vertices,
            parts=k,
            imbalance=_imbalance(part_sizes),
            avg_replication=sum(copies) / vertices if vertices else 0.0,
            max_replication=max((count for count, _ in self.vertex_histogram), default=0),
            part_sizes=part_sizes,
            vertex_imbalance=_imbalance(copies),
        )


def _imbalance(sizes: list[int]) -> float:
    return max(sizes) * len(sizes) / sum(sizes) if any(sizes) else 1.0


@operation("evaluate", "measuring the parts")
def evaluate(
    edges: "DataFrame | GraphFrame",
    *,
    part: str | None = None,
    k: int | None = None,
    src: str = "src",
    dst: str = "dst",
    drop_nulls: bool = False,
) -> Metrics:
    """Measure how even the parts are and how often they copy vertices, exactly and in one pass.

    Parameters
    ----------
    edges : DataFrame or GraphFrame
        The edges. Unless `part` is given, each Spark partition is one part.
    part : str, optional
        An integer column that holds each edge's part, from 0 to k-1.
    k : int, optional
        The number of parts, including empty ones. The default is the number of partitions. With
        `part`, it is the k that `assign` used, or else the column's largest value plus one.
    src, dst : str, default "src" and "dst"
        The columns that hold the two ids.
    drop_nulls : bool, default False
        Ignore the edges that have a null id. By default such an edge fails the job.

    Returns
    -------
    Metrics
        The replication, the imbalance of edges and of vertex copies, and the size of each part.

    Raises
    ------
    BisError
        If a column is missing, an id is null, or a part is not between 0 and k-1.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2, 0), (2, 3, 1)], "src int, dst int, part int")
    >>> evaluate(edges, part="part")
    Metrics(edges=2, vertices=3, parts=2, imbalance=1.0, avg_replication=1.33..., max_replication=2,
            vertex_imbalance=1.0)
    """
    frame = edges_of(edges)
    ends = endpoints_of(frame, src, dst, drop_nulls)
    if ends.frame.isStreaming:
        raise BisError(
            "a streaming DataFrame cannot be measured; call evaluate on the edges that it wrote"
        )
    k = None if k is None else check_k(k)
    if part is not None:
        part_column, k = checked_parts(ends.frame, part, k)
        (counts,) = count_parts(ends, [part_column])
        return counts.to_metrics(k or max(counts.parts_in_use, 1))

    counts, partitions = _count_partitions(frame, src, dst, drop_nulls)
    if not counts.edges_by_part:
        # Spark replaces a query that has no rows by one that has no partitions either.
        unoptimized = under_settings(frame, _KEEP_EMPTY_PARTITIONS)
        if unoptimized is not None:
            counts, partitions = _count_partitions(unoptimized, src, dst, drop_nulls)
    return counts.to_metrics(check_k_covers_partitions(k, partitions))


def check_k_covers_partitions(k: int | None, partitions: int) -> int:
    """Return the number of parts of edges whose partitions are their parts."""
    if k is not None and k < partitions:
        raise BisError(f"k is {k}, but the edges are in {partitions} partitions; leave k out")
    return k or max(partitions, 1)


def checked_parts(frame: DataFrame, name: str, k: int | None) -> tuple[Column, int | None]:
    """Return a user's column of parts, and k if it is given or is in the column's metadata.

    The returned column fails the job on a value that is null or out of range.
    """
    column = find_column(frame, name, "part")
    if column.dataType.simpleString() not in INTEGERS:
        raise BisError(f"column {name!r} must hold integers, got {column.dataType.simpleString()}")
    k = k or column.metadata.get(PARTS_KEY)
    last_part = (k or MAX_PARTS) - 1
    value = named(column.name)
    value_text = F.coalesce(value.cast("string"), F.lit("null"))
    error = refusal(f"column {name!r} must hold parts from 0 to {last_part}, got ", value_text)
    return F.when(value.between(0, last_part), value).otherwise(error), k


def count_parts(edges: Endpoints, assignments: Sequence[Column]) -> list[PartCounts]:
    """Count several assignments of the same edges to parts, each given as a column, in one job."""
    parts = F.array([part.cast("int") for part in assignments]).alias("parts")
    return _collect_counts(edges.frame.select(_both_ids(edges), parts), len(assignments))


def _both_ids(edges: Endpoints) -> Column:
    """Return the array column `ends` of an edge's two ids, in a form in which equal ids match."""
    return F.array(*(padded(column, edges.width) for column in edges.ids)).alias("ends")


def _count_partitions(
    frame: DataFrame, src: str, dst: str, drop_nulls: bool
) -> tuple[PartCounts, int]:
    """Count the edges with each Spark partition as one part, and count the partitions too."""
    frozen = freeze_partitions(frame)
    if frozen is None:
        return _count_partitions_by_public_api(endpoints_of(frame, src, dst, drop_nulls))
    ends = endpoints_of(frozen.frame, src, dst, drop_nulls)
    (counts,) = count_parts(ends, [F.spark_partition_id()])
    return counts, frozen.partitions


def _count_partitions_by_public_api(edges: Endpoints) -> tuple[PartCounts, int]:
    """Do the same on Spark Connect, which cannot tell us the number of partitions.

    So we append marker rows to the edges by a union, which puts them in later partitions. The
    lowest partition id of a marker then equals the edges' number of partitions, including empty
    ones. The markers are counted as a second assignment.
    """
    partition = F.spark_partition_id()
    # Reading the partition id before our union keeps Spark from merging it with one of the user's.
    rows = edges.frame.select(_both_ids(edges), partition.alias("part"))
    markers = edges.frame.sparkSession.range(0, 2, 1, 2).select(F.lit(None), F.lit(None))
    parts = F.array("part", F.when(F.col("part").isNull(), partition)).alias("parts")
    counts, marker_counts = _collect_counts(rows.union(markers).select("ends", parts), 2)
    return counts, max(min(marker_counts.edges_by_part), counts.parts_in_use)


def _collect_counts(rows: DataFrame, assignments: int) -> list[PartCounts]:
    """Aggregate rows with the arrays `ends` and `parts`. A null in `parts` is not counted."""
    placed = rows.select("ends", F.posexplode_outer("parts").alias("assignment", "part"))
    ends = placed.where("part IS NOT NULL").select(
        "assignment", "part", F.explode_outer("ends").alias("vertex")
    )
    copies = aggregated(ends, ["assignment", "vertex", "part"])
    # Each copy is counted twice, once for its vertex and once for its part. So one aggregation
    # gives a row for each vertex, whose `part` is null, and a row for each part.
    for_part = F.col("for_part")
    doubled = copies.select("*", F.explode_outer(F.lit([False, True])).alias("for_part")).select(
        "assignment",
        F.when(~for_part, F.col("vertex")).alias("vertex"),
        F.when(for_part, F.col("part")).alias("part"),
        "count",
    )
    totals = aggregated(
        doubled,
        ["assignment", "vertex", "part"],
        F.count("*").alias("copies"),
        F.sum("count").alias("edge_ends"),
    )
    histogram = aggregated(
        totals.withColumn("log_degree", F.length(F.bin("edge_ends")) - 1),
        ["assignment", "part", "copies", "log_degree"],
        F.count("*"),
        F.sum("edge_ends"),
    )
    results = [PartCounts() for _ in range(assignments)]
    with plain_errors():
        for assignment, part, copy_count, log_degree, vertices, edge_ends in histogram.collect():
            counts = results[assignment]
            if part is None:
                counts.vertex_histogram[copy_count, log_degree] = vertices
            else:
                counts.edges_by_part[part] = edge_ends // 2
                counts.copies_by_part[part] = copy_count
    return results
