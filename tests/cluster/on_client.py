"""Run on the cluster's client: the UDF and the GraphX strategy across executors."""

import json
import sys

from pyspark.sql import SparkSession

import spark_bis as bis

source, plan_file = sys.argv[1:]
spark = SparkSession.builder.getOrCreate()
plan, edges = bis.load_plan(plan_file), spark.read.parquet(source)
by_udf = edges.repartition(6).select("src", "dst", plan.udf()("src", "dst")).collect()

java = spark.sparkContext._jvm.sparkbis
strategy = java.BisPartitionStrategy.load(plan_file, spark.sparkContext._jsc.hadoopConfiguration())
text = ",".join(f"{src} {dst}" for src, dst, _ in by_udf)
graph = java.Probe.partitioned(spark.sparkContext._jsc, strategy, text, plan.k)
print(json.dumps({"udf": by_udf, "graphx": java.Probe.grouped(graph)}))
