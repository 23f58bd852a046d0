"""Run on the cluster's client: use a result only after an executor has gone for good."""

import sys
import time

from pyspark.sql import SparkSession

import spark_bis as bis

spark = SparkSession.builder.getOrCreate()
ranks = bis.page_rank(spark.read.parquet(sys.argv[1]), k=4, iterations=30, runner="resident")
spark.sparkContext._jvm.System.err.println("the ranks are ready")
while len(spark.sparkContext._jsc.sc().statusTracker().getExecutorInfos()) > 2:
    time.sleep(0.2)
print(*ranks.selectExpr("count(*)", "round(avg(pagerank), 9)").first())
