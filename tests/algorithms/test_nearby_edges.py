"""A search of a few hops loads only the edges near its sources, and finds the same paths."""

import re

import networkx as nx
import numpy as np
import pytest

import spark_bis as bis
from spark_bis.algorithms.paths import nearby_edges
from tests.algorithms.answers import keyed

pytestmark = pytest.mark.classic
RANDOM_PAIRS = np.random.default_rng(0).integers(1000, size=(2000, 2)).tolist()
ONLY_A_TARGET, FAR_AWAY = 2001, 2003
PAIRS = [*RANDOM_PAIRS, [2000, ONLY_A_TARGET], [2002, FAR_AWAY]]


@pytest.fixture(autouse=True)
def _narrow_small_graphs(monkeypatch):
    monkeypatch.setattr(nearby_edges, "LEAST_EDGES", 0)


@pytest.fixture(scope="module")
def edges(spark):
    return spark.createDataFrame(PAIRS, "src long, dst long")


def expected(sources, hops, kind=nx.DiGraph):
    network = kind(PAIRS)
    return {
        (vertex, source): distance
        for source in sources
        for vertex, distance in nx.single_source_shortest_path_length(network, source, hops).items()
    }


def loaded_edges(lines):
    return int(re.search(r"packing ([\d,]+) edges", "\n".join(lines))[1].replace(",", ""))


def test_a_directed_search_from_a_frame_loads_few_edges(spark, edges):
    lines, sources = [], [RANDOM_PAIRS[0][0], RANDOM_PAIRS[1][0], ONLY_A_TARGET]
    frame = spark.createDataFrame([(source,) for source in sources], "id long")
    found = bis.shortest_paths(edges, frame, max_distance=3.5, progress=lines.append)
    assert keyed(found) == expected(sources, 3)
    assert loaded_edges(lines) < 100


def test_a_source_without_outgoing_edges_reaches_only_itself(edges):
    found = bis.shortest_paths(edges, [ONLY_A_TARGET], max_distance=2)
    assert keyed(found) == {(ONLY_A_TARGET, ONLY_A_TARGET): 0}


def test_an_undirected_search_keeps_targets_that_it_does_not_reach(edges):
    lines, source = [], RANDOM_PAIRS[0][0]
    within_reach = expected([source], 2, nx.Graph)
    targets = [str(vertex) for vertex, _ in within_reach] + [str(FAR_AWAY)]
    named = edges.selectExpr("string(src) AS src", "string(dst) AS dst")
    options = {"max_distance": 2, "directed": False, "progress": lines.append}
    found = bis.shortest_paths(named, [str(source)], targets=targets, **options)
    assert keyed(found) == {(str(v), str(s)): hops for (v, s), hops in within_reach.items()}
    assert max(within_reach.values()) == 2 and loaded_edges(lines) < 300
