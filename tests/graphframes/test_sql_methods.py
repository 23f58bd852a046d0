"""`find`, `aggregateMessages` and `pregel` on every Spark, against answers worked out by hand."""

import re

import pytest
from pyspark.sql import functions as F

from spark_bis import BisError
from spark_bis.graphframes import GraphFrame, delegation, pregel_rounds
from spark_bis.graphframes.pregel import Pregel
from tests.oracle import configured, explained, rows


@pytest.fixture
def graph(spark, monkeypatch):
    monkeypatch.setattr(delegation, "check_jars", lambda _: pytest.fail("the jar was needed"))
    vertices = spark.sql("VALUES (1, 'a'), (2, 'b'), (3, 'c'), (4, 'd') AS t(id, key)")
    edges = spark.sql("VALUES (1, 2, 5), (2, 3, 6), (3, 1, 7), (3, 4, 8) AS t(src, dst, row)")
    return GraphFrame(vertices, edges)


def test_find_matches_cycles_lengths_and_undirected_negations(graph):
    cycles = graph.find("(a)-[e]->(b); (b)-[]->(c); (c)-[]->(a)")
    assert rows(cycles.select("a.key", "e.row", "c.id")) == [("a", 5, 3), ("b", 6, 1), ("c", 7, 2)]
    paths = graph.find("(a)-[*1..2]-(b)").where("a.id = 4").select("b.id", "_hop", "_direction")
    assert list(map(tuple, paths.collect())) == [(3, 1, "in"), (2, 2, "in")]
    strangers = graph.find("(a); (b); !(a)-[]-(b)").where("a.id < b.id")
    assert rows(strangers.select("a.id", "b.id")) == [(1, 4), (2, 4)]


@pytest.mark.classic
def test_find_reads_only_what_the_query_needs_and_pushes_filters_down(graph, spark, tmp_path):
    graph.vertices.withColumn("wide", F.lit("x")).write.parquet(str(tmp_path / "v"))
    graph.edges.write.parquet(str(tmp_path / "e"))
    stored = GraphFrame(*(spark.read.parquet(str(tmp_path / name)) for name in "ve"))
    cycles = stored.find("(a)-[e]->(b); (b)-[]->(c); (c)-[]->(a)")
    query = cycles.where("a.key = 'b' AND e.row > 5 AND c.id = 1").select("b.id")
    plan = explained(query, "formatted")
    pushed = " ".join(re.findall(r"PushedFilters: .*", plan))
    for condition in ("EqualTo(key,b)", "GreaterThan(row,5)", "EqualTo(dst,1)"):
        assert condition in pushed
    assert "wide" not in plan


def test_messages_are_aggregated_and_the_result_has_no_plan_behind_it(graph):
    result = graph.aggregateMessages(
        ["sum(MSG.row) AS total", F.max("MSG.key")], sendToDst=["edge.row", F.col("src.key")]
    )
    assert rows(result) == [(1, 7, "c"), (2, 5, "a"), (3, 6, "b"), (4, 8, "c")]
    assert "Join" not in explained(result, "extended")
    with pytest.raises(BisError, match="give sendToSrc"):
        graph.aggregateMessages("count(MSG)")
    with pytest.raises(TypeError, match="sendToSrc must be a Column"):
        graph.aggregateMessages("count(MSG)", sendToSrc=1)


def distances_from_1(graph):
    offer = Pregel.src("distance") + Pregel.edge("row")
    return (
        graph.pregel.withVertexColumn(
            "distance", F.when(F.col("id") == 1, 0), F.least("distance", Pregel.msg())
        )
        .sendMsgToDst(F.when(F.coalesce(offer < Pregel.dst("distance"), F.lit(True)), offer))
        .aggMsgs(F.min(Pregel.msg()))
    )


def test_pregel_stops_early_and_its_plan_does_not_grow(graph, monkeypatch):
    plan_lines = []
    store_rows = pregel_rounds.store_rows

    def measure(pins, frame, *args):
        if "distance" in frame.columns:
            plan_lines.append(explained(frame, "cost").partition("Physical Plan")[0].count("\n"))
        return store_rows(pins, frame, *args)

    monkeypatch.setattr(pregel_rounds, "store_rows", measure)
    result = distances_from_1(graph).setMaxIter(100).setEarlyStopping(True).run()
    expected = [(1, "a", True, 0), (2, "b", True, 5), (3, "c", True, 11), (4, "d", True, 19)]
    assert rows(result) == expected
    _, *rounds = plan_lines
    assert len(rounds) == 3 and len(set(rounds)) == 1


@pytest.mark.classic
@pytest.mark.parametrize("adaptive", ["true", pytest.param("false", marks=pytest.mark.process)])
def test_messages_and_pregel_leave_nothing_cached(graph, spark, monkeypatch, adaptive):
    monkeypatch.setattr(pregel_rounds, "choose_task_count", lambda *_: 2)
    cached_before = set(spark.sparkContext._jsc.getPersistentRDDs())
    with configured(spark, {"spark.sql.adaptive.enabled": adaptive}):
        result = distances_from_1(graph).setMaxIter(2).run()
        distances = result.select(graph.vertices["id"], "distance")
        assert rows(distances) == [(1, 0), (2, 5), (3, 11), (4, None)]
        assert graph.aggregateMessages("count(MSG)", sendToSrc="1").count() == 3
    assert set(spark.sparkContext._jsc.getPersistentRDDs()) <= cached_before


def test_an_incomplete_pregel_says_what_to_call(graph):
    builder = graph.pregel
    with pytest.raises(BisError, match="call withVertexColumn"):
        builder.run()
    with pytest.raises(BisError, match="already is a column 'key'"):
        builder.withVertexColumn("key", "0", "0")
    with pytest.raises(BisError, match="call sendMsgToSrc"):
        builder.withVertexColumn("value", "0", "0").run()
    with pytest.raises(BisError, match="call aggMsgs"):
        builder.sendMsgToSrc("1").run()


def test_spark_is_asked_what_a_message_reads(spark, capfd):
    state = spark.range(2).selectExpr("struct(id, id AS rank, id AS id2, array(id) AS list) AS row")
    edges = spark.range(2).selectExpr("id AS src", "id AS dst")
    messages = {
        "dst": [
            Pregel.dst("id2"),
            F.col("dst")["rank"],
            F.to_json("dst"),
            F.when(Pregel.src("id") > Pregel.dst("id"), F.hash("dst")),
            F.expr("1 + `DST`.rank"),
            F.when(F.lit(False), Pregel.dst("rank")),
            F.transform("src.list", lambda x: x + Pregel.dst("rank")),
            F.udf(lambda row: len(row))("dst"),
        ],
        "edge": [Pregel.edge("dst"), F.col("edge")["dst"], F.to_json(F.struct("edge.*"))],
        "": [
            F.col("dst")["id"] * F.col("dst")["id"] + Pregel.dst("ID"),
            F.udf(lambda a, b: a + b)(Pregel.dst("id"), Pregel.dst("id") + 1),
            F.struct(Pregel.dst("id").alias("dst")),
            F.lit("to dst along the edge "),
            F.expr("transform(src.list, dst -> dst + 1)"),
        ],
    }
    for expected, examples in messages.items():
        for message in examples:
            read = pregel_rounds.find_what_is_read(state, edges, [message])
            assert read == set(expected.split()), message
    assert "QueryContextLogger" not in capfd.readouterr().err


def test_pregel_on_a_range_with_a_column_of_the_vertices_and_an_inactive_source(graph, spark):
    vertices = spark.range(1, 4)
    result = (
        GraphFrame(vertices, graph.edges.where("src < 3"))
        .pregel.setMaxIter(1)
        .withVertexColumn("n", F.lit(0), 10 * vertices["id"] + F.coalesce(Pregel.msg(), F.lit(0)))
        .sendMsgToDst(F.lit("to dst "))
        .aggMsgs(F.count(Pregel.msg()))
        .setInitialActiveVertexExpression(vertices["id"] == 2)
        .setUpdateActiveVertexExpression(vertices["id"] == 3)
        .setSkipMessagesFromNonActiveVertices(True)
        .run()
    )
    assert rows(result) == [(1, False, 10), (2, False, 20), (3, True, 31)]
