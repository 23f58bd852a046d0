"""`routing_table`: one row for each copy of a vertex, with its local id and its master."""

from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.checks import MAX_PARTS, check_k
from spark_bis.errors import BisError
from spark_bis.graphs.endpoints import INTEGERS, Endpoints, endpoints_of, find_column
from spark_bis.graphs.frames import edges_of
from spark_bis.partitioning.metrics import check_k_covers_partitions, checked_parts, evaluate
from spark_bis.partitioning.origin import origin_of, read_edges_once
from spark_bis.partitioning.placement import PARTS_KEY
from spark_bis.partitioning.plan import Plan
from spark_bis.partitioning.routing.copies import find_copies
from spark_bis.partitioning.routing.masters import choose_masters
from spark_bis.spark.internals.partitions import freeze_partitions
from spark_bis.spark.jobs import operation
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.session import is_connect, refusal
from spark_bis.spark.shuffle import shuffle_to_parts

if TYPE_CHECKING:
    from graphframes import GraphFrame

_ROW_IN_PARTITION = 2**33 - 1
"""The bits of `monotonically_increasing_id` that number the rows of one partition from 0."""


@operation("routing_table", "finding the copies")
def routing_table(
    edges: "DataFrame | GraphFrame",
    *,
    part: str | None = None,
    k: int | None = None,
    src: str = "src",
    dst: str = "dst",
    drop_nulls: bool = False,
) -> DataFrame:
    """Return a row for each copy of a vertex, with its number in that part and its master.

    A part has a copy of every vertex that one of its edges touches. The master is the one copy that
    owns the vertex. No part owns more than 1.05 times the mean, wherever the copies allow that.

    The table depends only on which edges are in which part. The order of the rows, the width of
    integer ids and the Spark version change nothing. No Python runs on the executors.

    Parameters
    ----------
    edges : DataFrame or GraphFrame
        Partitioned edges, as `repartition` or `read_partitioned` returns them. Unless `part` is
        given, each Spark partition is one part.
    part : str, optional
        An integer column that holds each edge's part, from 0 to k-1, such as `assign` adds.
    k : int, optional
        The number of parts, including empty ones. The default is the number of partitions. With
        `part`, it is the k that `assign` used, or else the column's largest value plus one.
    src, dst : str, default "src" and "dst"
        The columns that hold the two ids.
    drop_nulls : bool, default False
        Ignore the edges that have a null id. By default such an edge fails the job.

    Returns
    -------
    DataFrame
        The columns `id`, `part` (int), `local_id` (long) and `master` (int). Partition i holds part
        i, sorted by id. `local_id` numbers a part's vertices from 0 in that order. `master` is the
        part that owns the vertex, and is the same in all rows of that vertex.

    Raises
    ------
    BisError
        If a column is missing, an id is null, or a part is not between 0 and k-1.

    Notes
    -----
    The call runs jobs to choose the masters. On Spark Connect each of them scans the edges again,
    after storing those that do not come straight from files.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2, 0), (2, 3, 1), (3, 4, 1)], "src int, dst int, p int")
    >>> routing_table(edges, part="p").show()
    +---+----+--------+------+
    | id|part|local_id|master|
    +---+----+--------+------+
    |  1|   0|       0|     0|
    |  2|   0|       1|     0|
    |  2|   1|       0|     0|
    |  3|   1|       1|     1|
    |  4|   1|       2|     1|
    +---+----+--------+------+
    """
    frame = edges_of(edges)
    ends = endpoints_of(frame, src, dst, drop_nulls)
    if frame.isStreaming:
        raise BisError(
            "a streaming DataFrame has no routing table; call routing_table on the edges that it "
            "wrote"
        )
    k = None if k is None else check_k(k)
    origin = origin_of(frame)
    part_names = []
    if part is not None:
        k = checked_parts(frame, part, k)[1]
        part_names.append(find_column(frame, part, "part").name)
    # Classic Spark keeps the copies in a shuffle, so only the search for k is a second reading.
    is_read_again = is_connect(frame.sparkSession) or (part is not None and k is None)
    # Null ids are dropped later, because Spark may choose other partitions for filtered rows.
    all_rows = replace(ends, frame=frame)
    reading = read_edges_once(all_rows, origin, *part_names)
    with reading if is_read_again else nullcontext(all_rows) as all_rows:
        vertices, k = _find_copies_and_k(all_rows, origin.plan, part, k, drop_nulls)
        masters = choose_masters(vertices, k)
    copies = masters.select("id", "master", F.explode_outer("parts").alias("part"))
    by_part = shuffle_to_parts(ScratchFrame(copies), F.col("part"), k).sortWithinPartitions("id")
    return by_part.select(
        _restore_id_type(ends).alias("id"),
        F.col("part").alias("part", metadata={PARTS_KEY: k}),
        F.monotonically_increasing_id().bitwiseAND(_ROW_IN_PARTITION).alias("local_id"),
        "master",
    )


def _find_copies_and_k(
    edges: Endpoints, stored_plan: Plan | None, part: str | None, k: int | None, drop_nulls: bool
) -> tuple[DataFrame, int]:
    """Decide which part each edge is in. Return the result of `find_copies`, and k."""
    frame, src, dst = edges.frame, edges.src_name, edges.dst_name
    ends = endpoints_of(frame, src, dst, drop_nulls)
    is_frozen = stored_plan is not None  # A stored layout is read without a shuffle.
    if part is None:
        part_column = F.spark_partition_id()
        if stored_plan:
            partitions = stored_plan.k
        elif frozen := freeze_partitions(frame):
            ends = endpoints_of(frozen.frame, src, dst, drop_nulls)
            partitions = frozen.partitions
            is_frozen = True
        else:
            partitions = evaluate(frame, src=src, dst=dst, drop_nulls=drop_nulls).parts
            part_column = _checked_partition_id(partitions)
        k = _count_parts(k, partitions)
    else:
        part_column, k = checked_parts(ends.frame, part, k)
        k = k or (ends.frame.agg(F.max(part_column)).collect()[0][0] or 0) + 1
    return find_copies(ends, part_column, k, is_frozen=is_frozen), k


def _checked_partition_id(partitions: int) -> Column:
    """Return each row's partition, and fail if Spark has made more of them than it did before."""
    error = refusal("the edges' partitions differ from job to job; cache the edges first")
    return F.when(F.spark_partition_id() < partitions, F.spark_partition_id()).otherwise(error)


def _count_parts(k: int | None, partitions: int) -> int:
    """Return the number of parts of edges whose partitions are their parts."""
    if partitions > MAX_PARTS:
        raise BisError(
            f"the edges are in {partitions:,} partitions, and at most {MAX_PARTS:,} parts are "
            "supported; call repartition first"
        )
    return check_k_covers_partitions(k, partitions)


def _restore_id_type(edges: Endpoints) -> Column:
    """Return the column `id` in the user's own type. We have widened integer ids to longs."""
    if edges.kind != "integer":
        return F.col("id")
    types = {
        edges.frame.schema[name].dataType.simpleString()
        for name in (edges.src_name, edges.dst_name)
    }
    if types <= set(INTEGERS):
        return F.col("id").cast(max(types, key=INTEGERS.index))
    return F.col("id").cast(types.pop()) if len(types) == 1 else F.col("id")
