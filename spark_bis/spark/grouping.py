"""Aggregation whose columns do not depend on the session's settings."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.spark.session import is_connect, is_on


def aggregated(frame: DataFrame, keys: list[str], *values: Column) -> DataFrame:
    """Return the keys and then the values of each group; by default one value, `count`."""
    spark = frame.sparkSession
    retained = is_connect(spark) or is_on(spark, "spark.sql.retainGroupColumns")
    shown = [] if retained else map(F.col, keys)
    return frame.groupBy(*keys).agg(*shown, *(values or [F.count("*").alias("count")]))
