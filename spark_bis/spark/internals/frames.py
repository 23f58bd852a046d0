"""What classic Spark can be told about a DataFrame only through its own classes.

Callers use these inside `if_possible`, and fall back on the public API.
"""

from collections.abc import Mapping
from typing import Any, cast

from pyspark.sql import DataFrame, SparkSession

from spark_bis.spark.internals.fallback import if_possible
from spark_bis.spark.internals.jvm import java_class
from spark_bis.spark.session import is_connect, spark_version
from spark_bis.spark.settings import get_setting

_SCAN_NODES = {"Project", "Filter", "Union", "Relation", "LogicalRDD", "LocalRelation", "Range"}


def frame_of(spark: SparkSession, rdd: Any, schema: Any) -> DataFrame:
    """Return an RDD of Spark's internal rows as a DataFrame with no query plan behind it."""
    return DataFrame(spark._jsparkSession.internalCreateDataFrame(rdd, schema, False), spark)


def without_plan(spark: SparkSession, rdd: Any) -> Any:
    """Return an RDD that hides the query that it came from.

    For its web UI, Spark 4.3 copies that query's plan into each plan that scans the RDD. Where
    every step reads the previous one twice, the copies would double with each step.
    """
    if spark_version(spark) < (4, 3):
        return rdd
    with if_possible():
        session = spark._jsparkSession
        empty_plan = session.emptyDataFrame().queryExecution().executedPlan()
        plan_info = _sql_class(spark, "execution.SparkPlanInfo").fromSparkPlan(empty_plan)
        hiding_rdd = _sql_class(spark, "execution.SQLExecutionRDD")
        return hiding_rdd(rdd, session.sessionState().conf(), plan_info)
    return rdd


def private_session(spark: SparkSession, settings: Mapping[str, str]) -> Any:
    """Return a copy of the JVM's session with other settings. The user's session is unchanged."""
    session = spark._jsparkSession.cloneSession()
    for key, value in settings.items():
        session.conf().set(key, value)
    return session


def restated(
    frame: DataFrame,
    *,
    size: int | None = None,
    hashed_by: str | None = None,
    is_sorted: bool = False,
    session: Any = None,
) -> DataFrame:
    """Tell Spark the size in bytes of a DataFrame made from an RDD, or how it is partitioned.

    With `hashed_by`, Spark takes the rows to be hash-partitioned by that column, and adds no
    shuffle for it. With `is_sorted` it adds no sort by that column either. Queries on the result
    are planned in `session`, if one is given.
    """
    spark = frame.sparkSession
    to_seq = java_class(spark, "org.apache.spark.api.python.PythonUtils").toSeq
    plan = frame._jdf.queryExecution().analyzed()
    fields = [plan.productElement(i) for i in range(plan.productArity())]
    if hashed_by is not None:
        column = plan.output().apply(frame.columns.index(hashed_by))
        partitions = plan.rdd().getNumPartitions()
        partitioning = _sql_class(spark, "catalyst.plans.physical.HashPartitioning")
        fields[2] = partitioning(to_seq([column]), partitions)
        if is_sorted:
            fields[3] = to_seq([_ascending(spark, column, to_seq([]))])
    other_arguments = plan.otherCopyArgs()
    _, statistics, *rest = (other_arguments.apply(i) for i in range(other_arguments.size()))
    if size is not None:
        # Py4J cannot pass Scala's big integers, so borrow the statistics of a query of this size.
        model = spark.range(size // 8).selectExpr("-id") if size >= 8 else spark.sql("SELECT 1L")
        statistics = java_class(spark, "scala.Some")(model._jdf.queryExecution().analyzed().stats())
    session = session or spark._jsparkSession
    return _planned_in(
        session,
        _sql_class(spark, "execution.LogicalRDD")(*fields, session, statistics, *rest),
        spark,
    )


def under_settings(frame: DataFrame, settings: Mapping[str, str]) -> DataFrame | None:
    """Return the same query in a copy of its session, or None where sessions cannot be copied."""
    spark: Any = frame.sparkSession
    if not is_connect(spark):
        with if_possible():
            plan = frame._jdf.queryExecution().analyzed()
            return _planned_in(private_session(spark, settings), plan, spark)
    elif spark_version(spark) >= (4, 1) and hasattr(type(spark), "cloneSession"):
        try:
            copy = spark.cloneSession()
            for key, value in settings.items():
                copy.conf.set(key, value)
        except Exception:  # Databricks serverless refuses most settings.
            return None
        frame_class: Any = type(frame)
        return cast(DataFrame, frame_class(frame._plan, copy))
    return None


def setting_of_query(frame: DataFrame, key: str) -> str | None:
    """Return a setting of the session that plans a query, which may be a copy of the user's."""
    if not is_connect(frame.sparkSession):
        with if_possible():
            return str(frame._jdf.sparkSession().conf().get(key))
    return get_setting(frame.sparkSession, key)


def is_plain_scan(frame: DataFrame) -> bool:
    """Tell whether a query only scans, filters and projects. On Spark Connect we cannot know."""
    if not is_connect(frame.sparkSession):
        with if_possible():
            lines = frame._jdf.queryExecution().optimizedPlan().treeString().splitlines()
            return {line.lstrip("+-: ").partition(" ")[0] for line in lines} <= _SCAN_NODES
    return False


def planned_text(frame: DataFrame) -> str:
    """Return a query's plan after optimisation as text, or "" if Spark hides it."""
    with if_possible():
        if is_connect(frame.sparkSession):
            return str(cast(Any, frame)._explain_string())
        return str(frame._jdf.queryExecution().optimizedPlan().treeString())
    return ""


def standing_in_for(original: DataFrame, frame: DataFrame) -> DataFrame:
    """Make `original["name"]` mean a column of `frame` on Spark Connect, which finds it by plan id.

    In a query that uses both the result and the original, such a column is ambiguous.
    """
    if is_connect(frame.sparkSession):
        frame = frame.select("*")
        with if_possible():
            plan = cast(Any, frame)._plan
            name = "_root_plan_id" if hasattr(plan, "_root_plan_id") else "_plan_id"
            setattr(plan, name, cast(Any, original)._plan._plan_id)
    return frame


def _ascending(spark: SparkSession, column: Any, equally_ordered: Any) -> Any:
    direction = getattr(_sql_class(spark, "catalyst.expressions.Ascending$"), "MODULE$")
    sort_order = _sql_class(spark, "catalyst.expressions.SortOrder")
    return sort_order(column, direction, direction.defaultNullOrdering(), equally_ordered)


def _planned_in(session: Any, plan: Any, spark: SparkSession) -> DataFrame:
    datasets = _sql_class(spark, "classic.Dataset" if spark_version(spark) >= (4,) else "Dataset")
    return DataFrame(datasets.ofRows(session, plan), spark)


def _sql_class(spark: SparkSession, name: str) -> Any:
    return java_class(spark, f"org.apache.spark.sql.{name}")
