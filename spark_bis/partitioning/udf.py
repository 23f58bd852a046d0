"""Evaluate a rule on the executors, in a pandas UDF."""

from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql.pandas import functions

from spark_bis.errors import BisError
from spark_bis.optional_imports import require
from spark_bis.partitioning.distributed_table import DistributedTable
from spark_bis.plans.rule import Rule
from spark_bis.spark.session import active_session, ship


def make_udf(rule: Rule, spark: SparkSession | None) -> Any:
    """Return a pandas UDF from two id columns to the part. `spark` defaults to the active one."""
    pandas = require("pandas", "a UDF", "udf")
    require("pyarrow", "a UDF", "udf")
    spark = spark or active_session()
    if spark is None:
        raise BisError("a UDF needs a Spark session to broadcast the plan; start one first")
    if isinstance(table := rule.labeling.table, DistributedTable):
        table.in_memory()  # If the table is too large, fail here and not in every task.
    fetch_rule, _ = ship(spark, rule)

    def bis_part(src: Any, dst: Any) -> Any:
        return pandas.Series(fetch_rule().parts(src, dst), dtype="int32")

    # PySpark infers the kind of UDF from these annotations, and pandas is only imported above.
    bis_part.__annotations__ = dict.fromkeys(("src", "dst", "return"), pandas.Series)
    return functions.pandas_udf(bis_part, "int")  # type: ignore[call-overload]
