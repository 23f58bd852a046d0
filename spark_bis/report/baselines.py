"""The partitioners that we compare with, as Spark columns.

For integer ids, EdgePartition1D and EdgePartition2D give exactly GraphX's parts, also in ANSI mode.
The others use the original method with another hash function.
"""

import math

from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bis.checks import LONG
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.arithmetic import ColumnArithmetic
from spark_bis.spark.grouping import aggregated
from spark_bis.spark.scratch import ScratchFrame

GRAPHX_2D = "EdgePartition2D"
EXACT = (GRAPHX_2D, "EdgePartition1D")
"""The strategies that we reproduce exactly, if the ids are integers."""
GRAPHX = (*EXACT, "RandomVertexCut", "CanonicalRandomVertexCut")
DBH = "DBH"
_LOW_32_BITS = 0xFFFFFFFF


def graphx_columns(scratch: ScratchFrame, edges: Endpoints, k: int) -> dict[str, Column]:
    """Return each edge's part under each of GraphX's strategies, by the strategy's name.

    GraphX only takes long ids, so other ids are hashed to longs first.
    """
    long_ids = edges.ids if edges.kind == "integer" else edges.keys(0)
    src, dst = scratch.alongside(scratch.keep, long_ids)
    mixed_src = _multiply_by_mixing_prime(scratch, src)
    mixed_dst = _multiply_by_mixing_prime(scratch, dst)
    hashes = (
        _grid_cell(scratch, mixed_src, mixed_dst, k),
        _java_abs_remainder(mixed_src, k),
        F.xxhash64(src, dst),
        F.xxhash64(F.least(src, dst), F.greatest(src, dst)),
    )
    parts = scratch.alongside(lambda value: scratch.keep(F.pmod(value, F.lit(k))), hashes)
    return dict(zip(GRAPHX, parts, strict=True))


def dbh_column(scratch: ScratchFrame, edges: Endpoints, k: int) -> Column:
    """Return each edge's part under degree-based hashing: the hash of its end of lower degree."""
    ends = edges.frame.select(F.explode_outer(F.array(edges.keys(0))).alias("key"))
    degrees = aggregated(ends, ["key"])
    ends_with_degree = []
    for key in scratch.alongside(scratch.keep, edges.keys(0)):
        key_name = scratch.new_name()
        degree_name = scratch.new_name()
        # Without the hint, Spark might broadcast the degrees, which collects them on the driver.
        right_side = degrees.toDF(key_name, degree_name).hint("merge")
        scratch.frame = scratch.frame.join(right_side, key == F.col(key_name))
        ends_with_degree.append(F.struct(F.col(degree_name).alias("degree"), key.alias("key")))
    part: Column = scratch.keep(F.pmod(F.least(*ends_with_degree)["key"], F.lit(k)))
    return part


def _grid_cell(scratch: ScratchFrame, src: Column, dst: Column, k: int) -> Column:
    """Return EdgePartition2D's cell: the source chooses a column, and the destination a row."""
    columns = math.isqrt(k - 1) + 1
    if columns * columns == k:
        return _java_abs_remainder(src, columns) * columns + _java_abs_remainder(dst, columns)
    # If k is not a square, the last column has fewer rows than the others.
    rows = math.ceil(k / columns)
    rows_in_last_column = k - rows * (columns - 1)
    column: Column = scratch.keep(ColumnArithmetic().divide(_java_abs_remainder(src, k), rows))
    height = F.when(column < columns - 1, rows).otherwise(rows_in_last_column)
    return column * rows + _java_abs_remainder(dst, height)


def _multiply_by_mixing_prime(scratch: ScratchFrame, value: Column) -> Column:
    """Multiply by GraphX's prime, 2^50 - 27, and wrap around at 64 bits as Java does.

    An overflow is an error in ANSI mode, so the two halves of the product are computed separately.
    """
    low = value.bitwiseAND(_LOW_32_BITS)
    high = F.shiftright(value, 32)
    low_product = low * -27
    high_product = F.shiftleft(low, 18) - high * 27 + F.shiftright(low_product, 32)
    product = F.shiftleft(high_product, 32).bitwiseOR(low_product.bitwiseAND(_LOW_32_BITS))
    kept: Column = scratch.keep(product)
    return kept


def _java_abs_remainder(value: Column, divisor: int | Column) -> Column:
    """Return Java's `abs(value) % divisor`, in which the smallest long stays negative."""
    return F.when(value == LONG[0], value % divisor).otherwise(F.abs(value % divisor))
