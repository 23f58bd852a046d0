"""Joins that leave the user's columns as they are, so that `vertices["id"]` still resolves."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.graphs.endpoints import named


def keep_edges_between(vertices: DataFrame, edges: DataFrame) -> DataFrame:
    """Return the edges whose ends are both vertices."""
    key = unused_name(edges)
    ids = vertices.select(named("id").alias(key))
    for end in ("src", "dst"):
        edges = edges.join(ids, named(end) == F.col(key), "left_semi")
    return edges


def append_columns(frame: DataFrame, key: Column, rows: DataFrame, **values: Column) -> DataFrame:
    """Append expressions over a result's rows, whose `id` is matched to the frame's `key`.

    As in GraphFrames, a column is appended even if the frame already has one of that name.
    """
    row_id = unused_name(frame) + "id"
    hidden = {name: f"{row_id}{position}" for position, name in enumerate(values)}
    hidden_values = [value.alias(hidden[name]) for name, value in values.items()]
    joined = frame.join(
        rows.select(F.col("id").alias(row_id), *hidden_values), key == F.col(row_id)
    )
    shown_values = [F.col(hidden[name]).alias(name) for name in values]
    return joined.select("*", *shown_values).drop(row_id, *hidden.values())


def with_columns_of(original: DataFrame, rows: DataFrame) -> DataFrame:
    """Return a stored copy of a DataFrame, on which `original["name"]` resolves again.

    The copy may have further columns. A union takes its columns from its first input, and Spark's
    optimiser then removes that input because it is empty.
    """
    # Without the select, `spark.range` would be a typed Dataset, which refuses further columns.
    empty = original.select("*").limit(0)
    if empty.columns == rows.columns:  # A union by name refuses a name that occurs twice.
        return empty.union(rows)
    return empty.unionByName(rows, allowMissingColumns=True)


def unused_name(frame: DataFrame) -> str:
    """Return a name that is longer than those of all the frame's columns."""
    return "_bis" + "_" * max(map(len, frame.columns))
