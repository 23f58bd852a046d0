"""`GraphFrame.aggregateMessages` in Spark SQL."""

from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import BisError, brief
from spark_bis.graphframes.motifs.joins import find_matches
from spark_bis.graphframes.stored_rows import store_shuffled
from spark_bis.graphframes.topology import Topology

Expressions = list[Column | str] | list[Column] | list[str] | Column | str


def to_column(expression: Column | str, argument: str) -> Column:
    """Return a Column as it is, and parse a string as Spark SQL."""
    if isinstance(expression, str):
        return F.expr(expression)
    # On Spark 3.5, a Connect column is not an instance of Column.
    if type(expression).__name__ != "Column":
        raise TypeError(f"{argument} must be a Column or a SQL string, got {brief(expression)}")
    return expression


def aggregate_messages(
    graph: Topology,
    aggregates: Expressions,
    to_src: Expressions | None,
    to_dst: Expressions | None,
) -> DataFrame:
    """Send messages along the triplets, and aggregate them for each vertex that received one."""
    aggregate_columns = _to_columns(aggregates, "aggCol")
    if not aggregate_columns:
        raise TypeError("aggCol is empty; give an aggregate, such as F.sum(AggregateMessages.msg)")
    messages = {}
    for end, parts in (
        ("src", _to_columns(to_src, "sendToSrc")),
        ("dst", _to_columns(to_dst, "sendToDst")),
    ):
        if parts:
            messages[end] = parts[0] if len(parts) == 1 else F.struct(*parts)
    if not messages:
        raise BisError("there is no message to send; give sendToSrc, sendToDst or both")
    graph = graph.keep_one_reading(of_edges=len(messages) > 1)
    triplets = find_matches(graph.vertices, graph.edges, "(src)-[edge]->(dst)")
    sent = (
        triplets.select(F.col(f"{end}.id").alias("id"), message.alias("MSG"))
        for end, message in messages.items()
    )
    received = reduce(lambda a, b: a.union(b), sent)
    return store_shuffled(received.groupBy("id").agg(*aggregate_columns))


def _to_columns(expressions: Expressions | None, argument: str) -> list[Column]:
    if expressions is None:
        return []
    if isinstance(expressions, list):
        return [to_column(expression, argument) for expression in expressions]
    return [to_column(expressions, argument)]
