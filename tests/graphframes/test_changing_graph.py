"""A graph that differs on every read gets the answer for one reading."""

import pytest
from pyspark.sql import functions as F

import spark_bis as bis
from spark_bis.graphframes import GraphFrame
from spark_bis.spark.session import is_connect, spark_version
from tests.oracle import rows

COIN = "double(reflect('java.lang.Math', 'random')) < 0.5"


@pytest.fixture
def ring(spark):
    if is_connect(spark) and spark_version(spark) < (4,):
        pytest.skip("this Spark cannot store the input")
    ids = spark.range(200, numPartitions=1)
    return ids, ids.selectExpr("id AS src", "(id + 1) % 200 AS dst")


def test_the_ranked_vertices_and_edges_are_those_of_one_graph(ring):
    ids, edges = ring
    vertices = ids.where(COIN).selectExpr("string(id) AS id")
    edges = edges.where(COIN).selectExpr("string(src) AS src", "string(dst) AS dst")
    result = GraphFrame(vertices, edges).pageRank(maxIter=1)
    ranks = dict(result.vertices.select(vertices["id"], "pagerank").collect())
    assert sum(ranks.values()) == pytest.approx(len(ranks))
    targets = {row.dst for row in result.edges.collect()}
    assert targets == {vertex for vertex, rank in ranks.items() if rank > min(ranks.values())}


def test_messages_in_both_directions_use_the_same_edges(ring):
    ids, edges = ring
    graph = GraphFrame(ids.where(COIN), edges.where(COIN))
    sent = graph.aggregateMessages("collect_list(MSG) AS seen", "dst.id", "src.id")
    pairs = {(row.id, other) for row in sent.collect() for other in row.seen}
    assert pairs == {pair[::-1] for pair in pairs} != set()


def test_bfs_draws_its_conditions_once(spark, ring):
    chain = spark.range(1).selectExpr("0L AS src", "1L AS dst")
    fan = ring[0].selectExpr("id + 2 AS src", "0L AS dst")
    graph = GraphFrame(spark.range(202), chain.union(fan))
    paths = graph.bfs(f"id > 1 AND {COIN}", "id = 1", f"src = 0 OR {COIN}").select("from.id")
    assert 22 < len(rows(paths)) < 80
    both = graph.bfs(COIN, COIN).select("from.id")
    assert rows(both) == rows(both)


@pytest.mark.classic
def test_an_id_that_appears_after_the_check_is_not_restored_as_null(spark, ring):
    ids = bis.index_ids(GraphFrame(*ring))
    keys = spark.range(1).select(F.lit(12345).cast("long").alias("id"))
    with pytest.raises(Exception, match="changed after they were checked"):
        ids._restore_values(keys, "id").collect()
