"""Graphs in which few vertices hold one end of every edge. Those have negative ids here."""

import numpy as np
import pytest

import spark_bis as bis
from spark_bis.partitioning.strategies import balanced
from spark_bis.partitioning.strategies.refined.set_records import SetRecords
from spark_bis.partitioning.strategies.refined.set_updates import entry_range
from spark_bis.partitioning.strategies.small_side import SideSearch
from tests.oracle import figures, frame, placed, replication, two_sided

pytestmark = pytest.mark.codegen
K = 16
PAIRS = two_sided(20_000, 2000, 150)


def copies(plan, pairs):
    """Return a plan's replication over that of hashing by the large side, if the parts are even."""
    found = figures(placed(plan, pairs), plan.k)
    assert found["imbalance"] <= max(1.01 + 3 * (plan.k / len(pairs)) ** 0.5, 1.05)
    by_large_side = [(u, v, max(u, v) % plan.k) for u, v in pairs.tolist()]
    return found["avg_replication"] / figures(by_large_side, plan.k)["avg_replication"]


def test_a_small_side_becomes_heavy_whatever_the_order_and_direction_of_the_edges(spark):
    plan = bis.fit_plan(frame(spark, PAIRS), K)
    assert sorted(plan.heavy) == list(range(-150, 0))
    assert copies(plan, PAIRS) < 1.01
    assert bis.fit_plan(frame(spark, np.sort(PAIRS)[::-1]).repartition(5), K) == plan


def test_small_merchants_are_told_from_customers_of_the_same_degree(spark):
    pairs = two_sided(20_000, 2000, 700, skew=4)
    assert copies(bis.fit_plan(frame(spark, pairs), 32), pairs) < 1.04


def test_string_ids_whose_edges_are_repeated_unevenly_are_scored_by_their_neighbours(spark):
    pairs = PAIRS.repeat(np.where(PAIRS.max(axis=1) % 10, 1, 20), axis=0)
    plan = bis.fit_plan(frame(spark, pairs).selectExpr("string(src) src", "string(dst) dst"), K)
    assert sorted(map(int, plan.heavy)) == list(range(-150, 0))


@pytest.mark.parametrize("options", [{"allow_heavy": False}, {"heavy_degree": 1000}])
def test_the_options_about_heavy_vertices_overrule_the_search(spark, options):
    assert bis.fit_plan(frame(spark, PAIRS), K, **options).heavy == ()


def test_the_side_stays_light_if_the_other_is_too_small_to_fill_the_parts_evenly(spark):
    pairs = np.argwhere(np.ones((20, 5))).repeat(100, axis=0) * [1, -1] - [0, 1]
    steps = []
    plan = bis.fit_plan(frame(spark, pairs), K, progress=steps.append)
    assert any("spreading" in step for step in steps)
    assert not plan._rule.tiers


@pytest.mark.parametrize(("small", "samples"), [(100, 1), (5000, 0), (0, 0)])
def test_a_large_graph_is_sampled_again_only_if_the_census_cannot_see_its_side(
    spark, monkeypatch, small, samples
):
    monkeypatch.setattr(balanced, "_CHEAP_PASS_EDGES", 0)
    sample, calls = SideSearch._sample, []
    monkeypatch.setattr(SideSearch, "_sample", lambda *given: calls.append(1) or sample(*given))
    dst = f"-1 - pmod(hash(id, 1), {small})" if small else "pmod(hash(id, 1), 60000)"
    edges = spark.range(600_000).selectExpr("pmod(hash(id), 60000) AS src", f"{dst} AS dst")
    plan = bis.fit_plan(edges, K)
    assert len(calls) == samples
    assert sum(vertex < 0 for vertex in plan.heavy) >= 0.98 * small
    assert len(plan.heavy) <= 1.2 * small


def test_the_engine_holds_fewer_copies(spark):
    edges = frame(spark, PAIRS)
    with bis.pack(edges, K) as graph, bis.pack(edges, K, allow_heavy=False) as unspread:
        assert graph.copies <= 2000 + 150 * K < 0.6 * unspread.copies
        assert graph.worker_replication < 0.7 * unspread.worker_replication


@pytest.mark.process
def test_refined_starts_from_the_small_side(spark, tmp_path):
    pairs = two_sided(20_000, 2000, 150, skew=3)
    plan = bis.fit_plan(frame(spark, pairs), K, strategy="refined", effort=1)
    assert copies(plan, pairs) < 1
    later = replication(placed(plan, pairs))
    assert max(later[v] for v in later.keys() - plan.heavy) <= plan.system.max_rank
    plan.save(tmp_path / "plan.json")
    assert bis.load_plan(tmp_path / "plan.json") == plan


@pytest.mark.process
def test_clustered_still_finds_communities_that_span_both_sides(spark):
    towns = np.concatenate([two_sided(600, 60, 4) * 32 + town for town in range(32)])
    steps = []
    plan = bis.fit_plan(frame(spark, towns), K, strategy="clustered", progress=steps.append)
    assert any("spreading" in step for step in steps)
    assert figures(placed(plan, towns), K)["avg_replication"] < 1.1


def test_refined_has_room_for_more_than_65536_heavy_vertices():
    numbers = np.arange(70_000)
    records = SetRecords.empty(numbers, numbers, max_rank=2, k=2)
    records.words[entry_range(records, 69_999)[0]] = 1
    _, sizes, _ = records.to_plan_entries(numbers, np.zeros(2))
    assert np.flatnonzero(sizes).tolist() == [69_999]
    assert records.heavy_records[69_999, 0] == 1
