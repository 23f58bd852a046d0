"""A Spark of its own, with the default heap and half the default stack."""

import subprocess
import sys

import pytest

SCRIPT = """
from pyspark.sql import SparkSession
import spark_bis as bis

settings = {"spark.driver.extraJavaOptions": "-Xss512k", "spark.ui.enabled": "false"}
spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
ring = spark.range(60_000).selectExpr("id AS src", "(id + 1) % 60000 AS dst")
features = spark.range(60_000).selectExpr("id", "array_repeat(float(1), 384) AS x")
print(bis.propagate(ring, features, "x", k=2, mode="sum").where("x[383] = 2").count())
print(bis.page_rank(ring.limit(90), k=4, iterations=9, runner="shuffle").count())
java = spark.sparkContext._gateway.proc
java.kill()
java.wait()
try:
    bis.page_rank(ring)
except bis.BisError as error:
    print(error)
"""


@pytest.mark.process
def test_wide_features_and_many_steps_fit_and_a_dead_jvm_is_named(tmp_path):
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.stdout.splitlines()[:2] == ["60000", "91"], done.stderr[-3000:]
    assert "Spark's JVM has died" in done.stdout
