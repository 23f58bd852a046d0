"""`bfs`, `find`, `aggregateMessages` and `pregel` in both classes, in one default Spark session."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from graphframes.lib import Pregel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_bis as bis
from benchmarks.graphs import communities
from benchmarks.harness import RESULTS, Table, arguments, gain, plain_session, seconds
from benchmarks.rival import OUTPUT, within
from spark_bis.graphframes import GraphFrame
from spark_bis.graphframes.versions import OriginalGraphFrame
from spark_bis.graphs.generate import power_law

TRIANGLE = "(a)-[]->(b); (b)-[]->(c); (c)-[]->(a)"
PATH = "(a)-[]->(b); (b)-[]->(c)"
_HOPS = 5
_PREGEL_ROUNDS = 3


class Query(NamedTuple):
    """A call, the large graph that it runs on, and the speed-up that we aim for there."""

    call: Callable[[Any], DataFrame]
    graph: str
    target: float


def average_neighbours(graph: Any) -> DataFrame:
    """Smooth the vertices' ages over their incoming edges, with GraphFrames' Pregel builder."""
    result: DataFrame = (
        graph.pregel.setMaxIter(_PREGEL_ROUNDS)
        .withVertexColumn("x", F.col("age").cast("double"), F.coalesce(Pregel.msg(), F.col("x")))
        .sendMsgToDst(Pregel.src("x"))
        .aggMsgs(F.avg(Pregel.msg()))
        .run()
    )
    return result


def compare_ages(graph: Any) -> DataFrame:
    """Send each vertex the difference in age along its incoming edges."""
    result: DataFrame = graph.aggregateMessages(["avg(MSG) AS x"], sendToDst=["src.age - dst.age"])
    return result


QUERIES = {
    "bfs": Query(lambda g: g.bfs("role = 'source'", "role = 'target'"), "large", 10),
    "triangles": Query(lambda g: g.find(TRIANGLE), "wide", 2),
    "filtered-triangles": Query(lambda g: g.find(TRIANGLE).where("a.role = 'source'"), "wide", 1),
    "filtered-paths": Query(lambda g: g.find(PATH).where("a.role = 'source'"), "wide", 1),
    "aggregateMessages": Query(compare_ages, "large", 1),
    "pregel": Query(average_neighbours, "large", 1),
}


def write_graph(spark: SparkSession, name: str, scale: float) -> Path:
    """Write a graph unless an earlier run has, and return its folder."""
    folder = RESULTS / "data" / f"queries-{name}-{scale:g}"
    if (folder / "vertices" / "_SUCCESS").exists():
        return folder
    text = "md5(string(id))"
    if name == "wide":
        vertex_count = int(1e5 * scale)
        edges = communities(spark, 10 * vertex_count, vertex_count)
        text = f"concat(sha2({text}, 512), sha2(string(id), 512))"
    else:
        vertex_count = 50 if name == "small" else int(5e5 * scale)
        edges = power_law(spark, 100 if name == "small" else 20 * vertex_count, vertex_count)
    edges.write.parquet(str(folder / "edges"), "overwrite")
    edges = spark.read.parquet(str(folder / "edges"))
    source = edges.agg(F.max("src")).collect()[0][0]
    reached = bis.shortest_paths(edges, [source]).where(f"distance <= {_HOPS}")
    target, _, hops = reached.orderBy(F.desc("distance"), "id").limit(1).collect()[0]
    print(f"In the {name} graph, the target is {hops} hops from the source.")
    role = f"CASE id WHEN {source} THEN 'source' WHEN {target} THEN 'target' END AS role"
    vertices = spark.range(vertex_count).selectExpr("id", f"{text} AS text", "id % 90 AS age", role)
    vertices.write.parquet(str(folder / "vertices"), "overwrite")
    return folder


def run_query(spark: SparkSession, query: Query, graph_class: Any, folder: Path) -> None:
    """Read a graph, run a query, and write its result."""
    frames = (spark.read.parquet(str(folder / name)) for name in ("vertices", "edges"))
    query.call(graph_class(*frames)).write.parquet(OUTPUT, "overwrite")
    spark.catalog.clearCache()


def compare(
    spark: SparkSession, query: Query, folder: Path, runs: int, patience: float
) -> tuple[float, float, bool]:
    """Return our best seconds, GraphFrames', and whether it ended within `patience` times ours.

    Our class runs once more than `runs`, because the first run warms the session up for both.
    """
    ours = partial(run_query, spark, query, GraphFrame, folder)
    theirs = partial(run_query, spark, query, OriginalGraphFrame, folder)
    our_times = [seconds(ours)]
    their_times: list[float] = []
    for _ in range(runs):
        our_times.append(seconds(ours))
        limit = patience * min(our_times)
        if (time := within(spark, theirs, limit)) is None:
            return min(our_times), min(their_times, default=limit), bool(their_times)
        their_times.append(time)
    return min(our_times), min(their_times), True


def main() -> None:
    args = arguments(__doc__, list(QUERIES))
    jars = Path("build/jars/2.13").resolve() / "*"
    os.environ["PYSPARK_SUBMIT_ARGS"] = (
        f"--driver-memory 8g --driver-class-path '{jars}' pyspark-shell"
    )
    spark = plain_session()
    spark.sparkContext.setCheckpointDir(str(RESULTS / "data" / "checkpoints"))
    small = write_graph(spark, "small", 1)
    queries = {name: QUERIES[name] for name in args.only}
    folders = {name: write_graph(spark, query.graph, args.scale) for name, query in queries.items()}
    table = Table("drop-in-queries", "query", "graph", "ours s", "theirs s", "theirs ended")
    for name, query in queries.items():
        # The small graph warms the session up for the large one.
        table.add(name, "small", *compare(spark, query, small, runs=5, patience=10))
        patience = max(1.05 * query.target, 2)
        table.add(name, query.graph, *compare(spark, query, folders[name], 2, patience))
    for row in table.rows:
        target = 1 if row["graph"] == "small" else QUERIES[row["query"]].target
        gain(f"{row['query']}, {row['graph']} graph", row["theirs s"] / row["ours s"], target)


if __name__ == "__main__":
    main()
