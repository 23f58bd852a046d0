"""Other partitioners as columns. GraphX's 1D and 2D are exact for integer ids, also under ANSI."""

import math

from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bis.errors import LONG
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.arithmetic import ColumnArithmetic
from spark_bis.spark.grouping import aggregated
from spark_bis.spark.scratch import ScratchFrame

GRAPHX = ("EdgePartition2D", "EdgePartition1D", "RandomVertexCut", "CanonicalRandomVertexCut")
EXACT = GRAPHX[:2]
_LOW = 0xFFFFFFFF


def graphx_columns(ops: ScratchFrame, edges: Endpoints, k: int) -> dict[str, Column]:
    """Return each edge's part under GraphX's strategies; other ids are hashed to longs first."""
    u, v = ops.alongside(ops.keep, edges.ids if edges.kind == "integer" else edges.keys(0))
    source, target = _mixed(ops, u), _mixed(ops, v)
    side = math.isqrt(k - 1) + 1
    if side * side == k:
        grid = _remainder(source, side) * side + _remainder(target, side)
    else:
        rows = -(-k // side)
        column = ops.keep(ColumnArithmetic().divide(_remainder(source, k), rows))
        height = F.when(column < side - 1, rows).otherwise(k - rows * (side - 1))
        grid = column * rows + _remainder(target, height)
    parts = (
        grid,
        _remainder(source, k),
        F.xxhash64(u, v),
        F.xxhash64(F.least(u, v), F.greatest(u, v)),
    )
    kept = ops.alongside(lambda part: ops.keep(F.pmod(part, F.lit(k))), parts)
    return dict(zip(GRAPHX, kept, strict=True))


def dbh_column(ops: ScratchFrame, edges: Endpoints, k: int) -> Column:
    """Return each edge's part under degree-based hashing: a hash of its end of lower degree."""
    ends = edges.frame.select(F.explode_outer(F.array(edges.keys(0))).alias("key"))
    degrees, ranked = aggregated(ends, ["key"]), []
    for key in ops.alongside(ops.keep, edges.keys(0)):
        listed, degree = ops.new_name(), ops.new_name()
        # Without the hint, Spark might gather a table of every vertex on the driver.
        ops.frame = ops.frame.join(degrees.toDF(listed, degree).hint("merge"), key == F.col(listed))
        ranked.append(F.struct(F.col(degree).alias("degree"), key.alias("key")))
    part: Column = ops.keep(F.pmod(F.least(*ranked)["key"], F.lit(k)))
    return part


def _mixed(ops: ScratchFrame, x: Column) -> Column:
    """Multiply by GraphX's prime, 2^50 - 27, wrapping as Java does but without an overflow."""
    low = x.bitwiseAND(_LOW)
    high = F.shiftleft(low, 18) - F.shiftright(x, 32) * 27 + F.shiftright(low * -27, 32)
    product: Column = ops.keep(F.shiftleft(high, 32).bitwiseOR((low * -27).bitwiseAND(_LOW)))
    return product


def _remainder(x: Column, n: int | Column) -> Column:
    """Return Java's `abs(x) % n`, in which the least long stays negative."""
    return F.when(x == LONG[0], x % n).otherwise(F.abs(x % n))
