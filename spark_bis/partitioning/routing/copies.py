"""Find the parts that have a copy of each vertex."""

import math

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.graphs.endpoints import Endpoints, padded
from spark_bis.spark.grouping import aggregated
from spark_bis.spark.internals.partitions import freeze_partitions
from spark_bis.spark.session import is_connect

_MAX_PARTS_AS_BITS = 256


def find_copies(edges: Endpoints, part: Column, k: int, *, is_frozen: bool) -> DataFrame:
    """Return one row for each vertex: its `id`, and the sorted array `parts` of its copies.

    Except on Spark Connect, the edges are read only once, however often the result is used.
    `is_frozen` says that the edges' own query has no shuffle that our settings could change.
    """
    src, dst = (padded(column, edges.width) for column in edges.ids)
    placed = edges.frame.select(src.alias("src"), dst.alias("dst"), part.cast("int").alias("part"))
    if not is_frozen and (frozen_edges := freeze_partitions(placed)):
        placed = frozen_edges.frame
        is_frozen = True
    vertices = _collect_parts(placed, k)
    spark = placed.sparkSession
    if is_connect(spark) or not is_frozen:
        return vertices
    # Behind one more shuffle, the result can be read again without repeating the aggregation.
    if k <= _MAX_PARTS_AS_BITS:
        cores = spark.sparkContext.defaultParallelism
        # There are far fewer vertices than edges, so they need fewer than k partitions.
        shuffled = vertices.repartition(max(k // 32, cores), F.xxhash64("id"))
        frozen_vertices = freeze_partitions(shuffled, _aggregation_settings(k, cores, edges.kind))
    else:
        frozen_vertices = freeze_partitions(vertices.repartition(F.xxhash64("id")))
    return vertices if frozen_vertices is None else frozen_vertices.frame


def _aggregation_settings(k: int, cores: int, id_kind: str) -> dict[str, str]:
    """Most of the time goes into cache misses in hash tables, which these settings reduce."""
    return {
        # More of a part's vertices fit into the quicker of Spark's two hash tables.
        "spark.sql.codegen.aggregate.fastHashMap.capacityBit": "18",
        # That table is smaller if it is stored by column. It is then outside Spark's memory
        # accounting, so we leave this off for ids of unbounded length.
        "spark.sql.codegen.aggregate.map.vectorized.enable": str(id_kind == "integer").lower(),
        # Each task after the shuffle gets a small table, and is not merged with others.
        "spark.sql.shuffle.partitions": str(max(16, k // 16, cores)),
        "spark.sql.adaptive.coalescePartitions.enabled": "false",
    }


def _collect_parts(edges: DataFrame, k: int) -> DataFrame:
    ends = edges.select(F.explode_outer(F.array("src", "dst")).alias("id"), "part")
    if k <= _MAX_PARTS_AS_BITS:
        return _collect_as_bits(ends, k)
    return aggregated(ends.distinct(), ["id"], F.sort_array(F.collect_list("part")).alias("parts"))


def _collect_as_bits(ends: DataFrame, k: int) -> DataFrame:
    """Collect each vertex's parts as the bits of a few longs, and convert them to an array.

    Spark aggregates longs in a hash table. To collect arrays it would sort the copies twice and
    shuffle them once more.
    """
    masks = [
        F.expr(f"bit_or(if(shiftright(part, 6) = {word}, shiftleft(1L, part & 63), 0L)) AS m{word}")
        for word in range(math.ceil(k / 64))
    ]
    pieces = ", ".join(_decode_four_bits(first_part) for first_part in range(0, k, 4))
    return aggregated(ends, ["id"], *masks).select("id", F.expr(f"concat({pieces}) AS parts"))


def _decode_four_bits(first_part: int) -> str:
    """Return SQL that looks up four bits of the masks in a table of the 16 possible arrays."""
    arrays = ["cast(array() AS array<int>)"]
    for bits in range(1, 16):
        parts = [str(first_part + bit) for bit in range(4) if bits & (1 << bit)]
        arrays.append(f"array({', '.join(parts)})")
    word, shift = divmod(first_part, 64)
    return f"array({', '.join(arrays)})[cast(shiftright(m{word}, {shift}) & 15 AS int)]"
