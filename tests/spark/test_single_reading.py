"""Which queries are trusted to give the same rows again, and how all others are read once."""

import random

import pytest
from pyspark.sql import functions as F

import spark_bis as bis
from spark_bis.spark import single_reading
from spark_bis.spark.internals.query_plans import is_repeatable
from spark_bis.spark.single_reading import read_once
from tests.oracle import CHANCE, rows


@pytest.fixture(scope="module")
def files(spark, tmp_path_factory):
    path = str(tmp_path_factory.mktemp("edges") / "parquet")
    spark.range(0, 20, 1, 2).selectExpr("id AS src", "id % 7 AS dst").write.parquet(path)
    return spark.read.parquet(path)


def test_a_scan_of_files_is_not_copied(files):
    query = files.where("src > 3").selectExpr("int(src)", "dst + 1").union(files)
    with read_once(query, "the edges") as same:
        assert same is query


@pytest.mark.classic
def test_joins_and_sparks_own_functions_are_trusted(files):
    assert is_repeatable(files.join(files.selectExpr("src", "md5(string(dst)) AS x"), "src"))
    assert is_repeatable(bis.assign(files, bis.make_plan(7)))


def test_queries_that_may_give_other_rows_are_not_trusted(spark, files):
    queries = {
        "reflect": files.selectExpr(CHANCE),
        "rand": files.where("rand() < 0.5"),
        "udf": files.select(F.udf(lambda _: random.random(), "double")("src")),
        "clock": files.where("src < unix_micros(current_timestamp())"),
        "seconds": files.where("src < unix_timestamp()"),
        "limit": files.limit(3),
        "sample": files.sample(0.5),
        "first": files.dropDuplicates(["dst"]),
        "python": files.mapInPandas(lambda batches: batches, files.schema),
        "subquery": files.where(f"src < (SELECT {CHANCE})"),
        "wide": files.selectExpr(*(f"src AS c{i}" for i in range(40)), CHANCE),
    }
    assert [name for name, query in queries.items() if is_repeatable(query)] == []


@pytest.mark.classic
def test_an_rdd_is_trusted_only_once_it_is_stored(spark):
    drawn = spark.sparkContext.range(4).map(lambda _: (random.random(),)).toDF("x double")
    assert not is_repeatable(drawn)
    assert is_repeatable(drawn.localCheckpoint())
    assert is_repeatable(drawn.cache().where("x > 0"))
    drawn.unpersist()


@pytest.mark.classic
def test_what_our_readers_return_is_trusted(spark, files, tmp_path):
    (tmp_path / "g.csv").write_text("src,dst,weight\n1,2,0.5\n")
    (tmp_path / "g.txt").write_text("# a comment\na b\nb c\n")
    bis.write_partitioned(files, tmp_path / "layout", bis.make_plan(2))
    for name in ("g.csv", "g.txt", "layout"):
        assert is_repeatable(bis.read_edges(spark, tmp_path / name).where("src IS NOT NULL")), name


def test_a_random_query_gives_the_same_rows_in_every_job(files):
    drawn = files.selectExpr("src", f"{CHANCE} AS `a.b`", "map(1, 2) AS m", "dst")
    with read_once(drawn, "the edges", ["a.b", "m"]) as stored:
        assert stored.columns == ["a.b", "m"]
        assert rows(stored) == rows(stored)


@pytest.mark.classic
def test_lost_rows_are_an_error_only_if_they_come_back_different(files, monkeypatch):
    monkeypatch.setattr(single_reading, "is_local", lambda _: False)
    with read_once(files.dropDuplicates(), "the edges") as stored:
        assert stored.unpersist(True).count() == 20
    with (
        pytest.raises(bis.BisError, match="the edges changed during the call"),
        read_once(files.selectExpr(CHANCE), "the edges") as stored,
    ):
        stored.unpersist(True)
