"""Run on the cluster's client, as one application because each start takes half a minute.

The test kills a worker during the fit, and kills one for good when the results are ready.
"""

import json
import sys
import time

from pyspark.sql import SparkSession

import spark_bis as bis
from spark_bis.partitioning.strategies.fit_runner import running

source, plan_file = sys.argv[1:]
# The executors compile the loops without optimising them. That is quicker, and the plan must still
# equal the one from optimised code.
spark = SparkSession.builder.config("spark.executorEnv.NUMBA_OPT", "0").getOrCreate()
context, edges, found = spark.sparkContext, spark.read.parquet(source), {}
say = context._jvm.System.err.println

plan = bis.load_plan(plan_file)
found["udf"] = edges.repartition(6).select("src", "dst", plan.udf()("src", "dst")).collect()
java = context._jvm.sparkbis
strategy = java.BisPartitionStrategy.load(plan_file, context._jsc.hadoopConfiguration())
text = ",".join(f"{src} {dst}" for src, dst, _ in found["udf"])
found["graphx"] = java.Probe.grouped(java.Probe.partitioned(context._jsc, strategy, text, plan.k))

# Fit as if the graph were large.
running.SINGLE_BLOCK_EDGES = running.MAX_DRIVER_VERTICES = 0
large_plan = bis.fit_plan(edges, 12, strategy="refined", effort=1, progress=say)
ranks = bis.page_rank(edges, k=4, iterations=30, runner="resident")

say("the results are ready")
while len(context._jsc.sc().statusTracker().getExecutorInfos()) > 2:
    time.sleep(0.2)
found["large plan"] = bis.assign(edges, large_plan).collect()
found["ranks"] = ranks.collect()
print(json.dumps(found))
