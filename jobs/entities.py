"""Matched pairs of records in, one row for each entity out: spark-submit jobs/entities.py in out

The input is a CSV file with the columns left_id, right_id and score.
"""

import sys

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

import spark_bis as bis


def entities(spark: SparkSession, pairs: str, output: str) -> None:
    """Write each entity, named by its least record, with all its records."""
    matches = bis.read_edges(spark, pairs, src="left_id", dst="right_id", string_ids=True)
    groups = bis.connected_components(matches.where("score >= 0.9"))
    records = F.sort_array(F.collect_list("id")).alias("records")
    groups.groupBy(F.col("component").alias("entity")).agg(records).write.parquet(output)


if __name__ == "__main__":
    entities(SparkSession.builder.getOrCreate(), *sys.argv[1:])
