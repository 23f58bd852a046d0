"""The edges that a caller hands to the engine, and the queries that measure them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from spark_bis.engine.local.arrays import Array
from spark_bis.engine.planning.inputs import GraphSize
from spark_bis.spark.internals.frames import is_plain_scan, under_settings

ID_OFFSET_BYTES = 16
"""What Arrow adds to the two string or binary ids of an edge."""
_SAMPLED_ENDS = 1_000_000
_SAMPLED_ROWS_PER_WORKER = 1000
_UNEVEN = 1.5
_ONE_JOB = {"spark.sql.adaptive.enabled": "false", "spark.sql.shuffle.partitions": "1"}


@dataclass(frozen=True)
class EdgeSource:
    """A graph before it is loaded. Ids are longs, or binary values that sort as Spark's strings."""

    edges: DataFrame
    """The columns `u` and `v`, then the edges' values, and last `part` if the edges bring one."""
    integer_ids: bool
    value_types: tuple[str, ...] = ()
    """NumPy's type for each column of values."""
    extra_vertices: Sequence[DataFrame] = ()
    """Frames of one column `u`, whose ids are vertices even if they have no edge."""
    known_size: GraphSize | None = None
    partition: Callable[[int], DataFrame] | None = None
    """Takes k, and returns the edges with the `part` that a plan for k parts gives them."""
    worker_of_vertex: Callable[[Array, int], Array] | None = None
    """Takes ids and the number of workers. An edge then goes to the workers of both its ends."""

    def where(self, condition: Column) -> "EdgeSource":
        """Return the graph of the edges that meet a condition on `u` and `v`."""
        partition = self.partition
        return replace(
            self,
            edges=self.edges.where(condition),
            known_size=None,
            partition=partition and (lambda k: partition(k).where(condition)),
        )


def measure_graph(source: EdgeSource) -> GraphSize:
    """Count the edges, the bytes of their ids and the extra vertices, in at most one query."""
    size = source.known_size
    id_bytes = f"octet_length(u) + octet_length(v) + {ID_OFFSET_BYTES}"
    inputs = [
        frame.selectExpr("0L AS edge", "0L AS bytes", "1L AS vertex")
        for frame in source.extra_vertices
    ]
    if size is None:
        bytes_column = "0L AS bytes" if source.integer_ids else f"bigint({id_bytes}) AS bytes"
        inputs.append(source.edges.selectExpr("1L AS edge", bytes_column, "0L AS vertex"))
        size = GraphSize(0)
    edges = total_bytes = vertices = last_partition = last_row = 0
    if inputs:
        rows = reduce(lambda a, b: a.union(b), inputs)
        # The lower 33 bits of this id count the rows of a partition, and the others the partitions.
        numbered = rows.selectExpr("*", "monotonically_increasing_id() AS row")
        sums = "sum(edge)", "sum(bytes)", "sum(vertex)"
        (totals,) = _collect(
            rows, numbered.selectExpr(*sums, "shiftright(max(row), 33)", f"max(row & {2**33 - 1})")
        )
        edges, total_bytes, vertices, last_partition, last_row = (total or 0 for total in totals)
    is_even = not source.extra_vertices and last_row + 1 <= _UNEVEN * edges / (last_partition + 1)
    return GraphSize(
        edges=size.edges + edges,
        vertices=max(size.vertices, vertices // max(len(source.extra_vertices), 1)),
        id_bytes=size.id_bytes + total_bytes,
        value_columns=len(source.value_types),
        even_partitions=last_partition + 1 if is_even else 0,
    )


def estimate_vertices(source: EdgeSource, edge_count: int) -> int:
    """Estimate the number of vertices, by counting those whose hash is in a sample."""
    step = 1 + 2 * edge_count // _SAMPLED_ENDS
    keys = sample_ends(source.edges, step).select("key")
    return int(step * keys.agg(F.approx_count_distinct("key", 0.02)).collect()[0][0])


def sample_ends(edges: DataFrame, step: int) -> DataFrame:
    """Return a row for each edge end at one vertex in `step`, with the vertex's hash as `key`."""
    touches_sample = f"pmod(xxhash64(u), {step}) = 0 OR pmod(xxhash64(v), {step}) = 0"
    keys = F.explode(F.array(F.xxhash64("u"), F.xxhash64("v"))).alias("key")
    return edges.where(touches_sample).select(keys, "*").where(f"pmod(key, {step}) = 0")


def splits_evenly(source: EdgeSource, edge_count: int, workers: int) -> bool:
    """Tell whether the input's partitions can be merged into an even share for each worker."""
    # Grouping one row in many is enough, and much faster than grouping all.
    mask = (1 << (edge_count // (_SAMPLED_ROWS_PER_WORKER * workers)).bit_length()) - 1
    sample = source.edges.select().where(f"(monotonically_increasing_id() & {mask}) = 0")
    counts = sample.coalesce(workers).groupBy(F.spark_partition_id()).count()
    sizes = [row["count"] for row in _collect(source.edges, counts)]
    return len(sizes) == workers and max(sizes) <= _UNEVEN * sum(sizes) / workers


def _collect(rows: DataFrame, totals: DataFrame) -> list[Row]:
    """Collect an aggregate. Over a plain scan, adaptive execution would only add a job."""
    query: Any = under_settings(totals, _ONE_JOB) if is_plain_scan(rows) else None
    return list((totals if query is None else query).collect())
