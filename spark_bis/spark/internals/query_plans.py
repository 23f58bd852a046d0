"""Tell from a query's plan whether every reading of it gives the same rows.

Spark's own flag `deterministic` is not enough. It takes an RDD, a database and any function of the
user's on trust, and it ignores the clock and the choice of rows by `limit` or `first`.
"""

import re
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_bis.spark.internals.fallback import if_possible
from spark_bis.spark.internals.jvm import java_class
from spark_bis.spark.session import is_connect

FILE_SCAN_NAME = "spark-bis file scan"
"""The name that we give an RDD of our own which only reads files."""
_REPEATABLE_NODES = {
    *("LocalRelation", "OneRowRelation", "Range", "InMemoryRelation", "HiveTableRelation"),
    *("Project", "Filter", "Generate", "Expand", "Union", "Join", "Distinct", "Sort"),
    *("Repartition", "RepartitionByExpression", "SubqueryAlias", "View", "ResolvedHint"),
}
_SPARKS_EXPRESSIONS = (
    "org.apache.spark.sql.catalyst.expressions.",
    "org.apache.spark.sql.catalyst.analysis.Unresolved",  # Some keep their arguments as written.
)
_OPAQUE_EXPRESSION = re.compile(
    r"UDF|UDTF|Reflection|Invoke|ApplyFunction|UserDefined|Current|Now$|LocalTimestamp"
)
_CLASS_IN_JSON = re.compile(r'\{"class":"([^"]+)","num-children"')
_FILE_TABLE = re.compile("(Parquet|Orc|CSV|Json|Text|Avro)Table")
_PRINTED_FILE_SCAN = re.compile(r"Relation \S*\[.*\] (parquet|orc|csv|json|text|avro)", re.I)
_PRINTED_PURE_CALLS = {"cast", "coalesce", "concat", "isnotnull", "isnull", "decimal", "Some"}


def is_repeatable(frame: DataFrame) -> bool:
    """Tell whether a query gives the same rows whenever it runs. In doubt, the answer is no.

    We trust files, constants and Spark's cache, and Spark's own deterministic functions on them.
    """
    with if_possible():
        if is_connect(frame.sparkSession):
            connect_frame: Any = frame
            return _prints_as_repeatable(connect_frame._explain_string(extended=True))
        plan = frame._jdf.queryExecution().withCachedData()
        return bool(plan.deterministic()) and _is_repeatable_plan(frame.sparkSession, plan)
    return False


def _is_repeatable_plan(spark: SparkSession, plan: Any) -> bool:
    """Walk a plan down to its leaves. A cached query is a leaf, however long its own plan is."""
    holder = java_class(spark, f"{_SPARKS_EXPRESSIONS[0]}Coalesce")
    waiting = [plan]
    while waiting:
        node = waiting.pop()
        if node.nodeName() not in _REPEATABLE_NODES:
            if _reads_stored_rows(node):
                continue
            return False
        # One call lists the classes of all the node's expressions, and of their subqueries' nodes.
        classes = _CLASS_IN_JSON.findall(holder(node.expressions()).toJSON())
        if not all(map(_is_repeatable_class, set(classes))):
            return False
        children = node.children()
        waiting += map(children.apply, range(children.size()))
    return True


def _is_repeatable_class(class_name: str) -> bool:
    name = class_name.rpartition(".")[2]
    if class_name.startswith(_SPARKS_EXPRESSIONS):
        return not _OPAQUE_EXPRESSION.search(name)
    return name in _REPEATABLE_NODES


def _reads_stored_rows(leaf: Any) -> bool:
    """Tell whether a node of a plan is a leaf that reads files or a checkpoint."""
    kind = leaf.nodeName()
    if kind == "LogicalRelation":
        return bool(leaf.relation().getClass().getSimpleName() == "HadoopFsRelation")
    if kind == "DataSourceV2Relation":
        return bool(_FILE_TABLE.fullmatch(leaf.table().getClass().getSimpleName()))
    if kind == "LogicalRDD":
        return bool(leaf.rdd().name() == FILE_SCAN_NAME or leaf.rdd().isCheckpointed())
    return False


def _prints_as_repeatable(explanation: str) -> bool:
    """Judge the printed plan, which is all that a Spark Connect client can get.

    A user's function prints just like one of Spark's, so only a few known calls are trusted.
    """
    analyzed = explanation.partition("== Analyzed Logical Plan ==\n")[2].partition("\n\n")[0]
    nodes = [line.lstrip("+-: ") for line in analyzed.splitlines()[1:]]  # Line 0 is the schema.
    for node in nodes:
        if _PRINTED_FILE_SCAN.fullmatch(node):
            continue
        calls = set(re.findall(r"([^\s(\[,]+)\(", node))
        is_known = node.partition(" ")[0] in _REPEATABLE_NODES and calls <= _PRINTED_PURE_CALLS
        if not is_known or "more fields" in node:
            return False
    return bool(nodes)
