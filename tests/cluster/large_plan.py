"""Run on the cluster's client: fit as if the graph were large, and use the plan after a loss."""

import json
import sys
import time

from pyspark.sql import SparkSession

import spark_bis as bis
from spark_bis.partitioning.strategies.fit_runner import running

running.SINGLE_BLOCK_EDGES = running.MAX_DRIVER_VERTICES = 0
# The executors compile the loops without optimising them. That is quicker, and the plan must still
# equal the one from optimised code.
spark = SparkSession.builder.config("spark.executorEnv.NUMBA_OPT", "0").getOrCreate()
edges, say = spark.read.parquet(sys.argv[1]), spark.sparkContext._jvm.System.err.println
plan = bis.fit_plan(edges, 12, strategy="refined", effort=1, progress=say)
say("the plan is ready")
while len(spark.sparkContext._jsc.sc().statusTracker().getExecutorInfos()) > 2:
    time.sleep(0.2)
print(json.dumps(bis.assign(edges, plan).collect()))
