"""A Connect server applies its limit on a Python worker's silence to our tasks too."""

import time

import pytest

import spark_bis as bis
from tests.oracle import configured

pytestmark = pytest.mark.serverless


def test_a_worker_that_spark_kills_for_its_silence_names_the_setting(spark):
    edges = spark.range(9).selectExpr("id AS src", "0L AS dst")
    program = {
        "start": lambda v: {"x": 0},
        "send": lambda src, dst, edge: 1,
        "update": lambda v, message: time.sleep(30) or {"x": message},
    }
    prefix = "spark.sql.execution.pyspark.udf"
    settings = {f"{prefix}.idleTimeoutSeconds": "1", f"{prefix}.killOnIdleTimeout": "true"}
    with configured(spark, settings), pytest.raises(bis.BisError, match="killOnIdleTimeout to f"):
        bis.pregel(edges, **program, iterations=1)
