"""Plans, tables and scores of edges that differ in every reading are those of one reading."""

import spark_bis as bis
from spark_bis.partitioning.placement import PARTS_KEY
from tests.oracle import CHANCE


def test_a_plan_finds_the_hub_of_the_reading_that_it_counted(spark):
    hub = spark.range(1).selectExpr(f"-1 - bigint({CHANCE} * 1e9) AS src")
    star = hub.selectExpr("src", "explode(sequence(1L, 1000L)) AS dst")
    assert len(bis.fit_plan(star, 8, strategy="dbisp").heavy) == 1


def test_every_partitioner_is_scored_on_all_edges(spark):
    edges = spark.range(50).selectExpr(f"bigint({CHANCE} * 1e9) AS src", "id AS dst")
    metrics = bis.compare(edges, 2, strategies="bisp").metrics
    assert {scores.edges for scores in metrics.values()} == {50}


def test_a_routing_table_has_the_parts_of_the_reading_that_gave_its_k(spark):
    readings = spark.range(1).selectExpr("1 AS src", "2 AS dst", f"int({CHANCE} * 8) AS p")
    for _ in range(2):
        table = bis.routing_table(readings, part="p")
        last_part = table.schema["part"].metadata[PARTS_KEY] - 1
        assert sorted(map(tuple, table.collect())) == [
            (1, last_part, 0, last_part),
            (2, last_part, 1, last_part),
        ]
