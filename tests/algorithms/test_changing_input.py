"""A call on input that differs in every reading gives the answer for one reading."""

import random
from collections import Counter

import pytest

import spark_bis as bis
from spark_bis.algorithms import propagation
from spark_bis.algorithms.paths import nearby_edges
from tests.algorithms.answers import keyed
from tests.oracle import CHANCE, frame


@pytest.mark.classic
def test_the_scans_for_nearby_edges_and_the_search_see_one_graph(spark, monkeypatch):
    monkeypatch.setattr(nearby_edges, "LEAST_EDGES", 0)
    # Each vertex has one edge, to a random vertex of the next hundred.
    drawn = spark.sparkContext.range(0, 400, 1, 2).map(
        lambda v: (v, v // 100 * 100 + 100 + random.randrange(100))
    )
    sources = spark.range(5).selectExpr(f"20 * id + bigint({CHANCE} * 20) AS id")
    found = bis.shortest_paths(drawn.toDF("src long, dst long"), sources, max_distance=3)
    assert Counter(keyed(found).values()) == {0: 5, 1: 5, 2: 5, 3: 5}


def test_all_runs_of_a_search_see_the_same_weights(spark):
    lines = []
    path = spark.range(0, 59, 1, 1).selectExpr("id AS src", "id + 1 AS dst", f"{CHANCE} AS w")
    options = {"weight": "w", "task_memory": "100k", "progress": lines.append}
    found = keyed(bis.shortest_paths(path, range(60), **options))
    assert any(line.startswith("run 2") for line in lines)
    assert found == pytest.approx({(v, s): found[v, 0] - found[s, 0] for v, s in found})


def test_pregel_takes_its_vertices_and_their_columns_from_one_reading(spark):
    vertices = spark.range(100).where(f"id < 2 OR {CHANCE} < 0.5").selectExpr("id", "id AS x")
    found = bis.pregel(
        frame(spark, [(0, 1)]),
        vertices=vertices,
        start=lambda v: {"y": v["x"]},
        send=lambda src, dst, edge: 0,
        update=lambda v, message: {},
        iterations=0,
    )
    values = keyed(found)
    assert len(values) > 2 and list(values) == list(values.values())


def test_all_slices_of_a_vector_come_from_one_reading(spark, monkeypatch):
    monkeypatch.setattr(propagation, "_MOST_VALUES_IN_A_RUN", 1)
    features = spark.range(2).selectExpr("id", f"array_repeat({CHANCE}, 2) AS x")
    vectors = keyed(bis.propagate(frame(spark, [(0, 1)]), features, "x", hops=0))
    assert [len(set(vector)) for vector in vectors.values()] == [1, 1]


def test_the_votes_and_the_candidates_of_previous_come_from_one_reading(spark):
    # In each path of ten, a random vertex other than the first votes for itself.
    paths = spark.range(200).where("id % 10 < 9").selectExpr("id AS src", "id + 1 AS dst")
    names = spark.range(20).selectExpr(f"10 * id + 1 + bigint({CHANCE} * 9) AS name", "id AS i")
    # The first vertex is a candidate with no vote, and would win if that vote were lost.
    votes = "explode(array(struct(name AS id, name AS c), struct(-1 - i AS id, 10 * i AS c))) AS r"
    previous = names.selectExpr(votes).selectExpr("r.id", "r.c AS component")
    components = set(keyed(bis.connected_components(paths, previous=previous)).values())
    assert len(components) == 20 and all(component % 10 for component in components)
