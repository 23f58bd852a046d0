"""Decimal and long weights decide comparisons by their exact values, or the call warns."""

from decimal import Decimal

import pytest

import spark_bis as bis
from spark_bis.algorithms.inputs.exact_weights import measure_weights
from tests.algorithms.answers import keyed

DIAMOND = [(1, 2, "0.10"), (2, 4, "0.20"), (1, 3, "0.15"), (3, 4, "0.15")]


def weighted(spark, edges, kind="decimal(38, 18)"):
    rows = ", ".join(f"({src}L, {dst}L, cast('{w}' AS {kind}))" for src, dst, w in edges)
    return spark.sql(f"SELECT * FROM VALUES {rows} AS edges(src, dst, w)")


@pytest.fixture(scope="module")
def diamond(spark):
    with bis.pack(weighted(spark, DIAMOND), weight="w") as graph:
        yield graph


@pytest.mark.parametrize(("kind", "limit"), [("decimal(3, 2)", Decimal("0.30")), (None, 0.3)])
def test_a_vertex_at_exactly_the_largest_distance_is_found(spark, diamond, kind, limit):
    graph = weighted(spark, DIAMOND[:2], kind) if kind else diamond
    found = keyed(bis.shortest_paths(graph, [1], targets=[4], weight="w", max_distance=limit))
    assert found == {(4, 1): 0.3}


def test_equally_long_paths_tie(spark, diamond):
    betweenness = keyed(bis.betweenness_centrality(weighted(spark, DIAMOND), weight="w"))
    assert betweenness == pytest.approx({1: 0, 2: 1 / 12, 3: 1 / 12, 4: 0})
    assert bis.shortest_paths(diamond, [1], targets=[4], paths=True).first().path == [1, 2, 4]


def test_equal_votes_tie(spark):
    edges = weighted(spark, [(1, 9, "0.3"), (2, 9, "0.1"), (2, 9, "0.2")])
    assert keyed(bis.label_propagation(edges, weight="w", iterations=1))[9] == 1


def test_results_are_in_the_weights_own_unit(spark, diamond):
    assert keyed(bis.shortest_paths(diamond, [2])) == {(2, 2): 0, (4, 2): 0.2}
    assert keyed(bis.shortest_paths(diamond, [2], weight=None)) == {(2, 2): 0, (4, 2): 1}
    assert keyed(bis.harmonic_centrality(diamond))[2] == pytest.approx(10)
    ones = spark.range(1, 5).selectExpr("id", "array(1D) AS x")
    assert keyed(bis.propagate(diamond, ones, "x", mode="sum"))[4] == pytest.approx([1.35])
    assert keyed(bis.propagate(diamond, ones, "x"))[2] == pytest.approx(
        [0.1 / (1.25 * 1.1) ** 0.5 + 1 / (1.2 * 1.1) ** 0.5]
    )
    heaviest = bis.pregel(
        diamond,
        start=lambda v: {},
        send=lambda src, dst, edge: edge["weight"],
        combine="max",
        update=lambda v, message: {"w": message},
        iterations=1,
    )
    assert keyed(heaviest)[4] == 0.2


@pytest.mark.parametrize(
    ("weights", "kind", "call"),
    [
        (("0.1", "0.100000000000000001"), "decimal(38, 18)", bis.label_propagation),
        ((2**53, 1), "long", bis.betweenness_centrality),
        ((2**53, 1), "long", lambda graph, **options: bis.shortest_paths(graph, [1], **options)),
    ],
)
def test_sums_that_doubles_cannot_hold_give_a_warning(spark, weights, kind, call):
    edges = weighted(spark, [(1, 2, weights[0]), (2, 3, weights[1])], kind)
    with pytest.raises(bis.BisWarning, match=r"doubles cannot hold .* cast the column to double"):
        call(edges, weight="w")


def test_a_huge_weight_on_no_shortest_path_gives_no_warning(spark):
    edges = weighted(spark, [(1, 2, 2**62), (1, 3, 1), (3, 2, 2)], "long")
    assert keyed(bis.shortest_paths(edges, [1], weight="w"))[2, 1] == 3


def test_only_the_decimal_places_in_use_count(spark):
    places = {"0": None, "100": 0, "12.50": 1, "0.00000012": 8, "0.100000000000000001": 18}
    edges = weighted(spark, [(i, i, text) for i, text in enumerate(places)])
    measured = edges.groupBy("src").agg(*measure_weights(edges.schema["w"])).orderBy("src")
    assert [row.places for row in measured.collect()] == list(places.values())
