"""Our GraphFrame beside the real one, on random graphs with every awkward feature."""

import inspect
from collections import Counter

import graphframes
import numpy as np
import pytest
from pyspark import StorageLevel
from pyspark.sql import functions as F

from spark_bis.graphframes import GraphFrame
from tests.oracle import checkpoints

pytestmark = pytest.mark.classic
LOCAL = {"use_local_checkpoints": True}


class Pair:
    """One graph in both classes: sinks, loops, repeats, isolated vertices and dangling edges."""

    def __init__(self, spark, kind, seed):
        random = np.random.default_rng(seed)
        self.id = (lambda v: f"v{v:02}") if kind == "string" else int
        pairs = [
            *random.integers(-2, 9, (24, 2)).tolist(),
            [3, 3],
            [1, 2],
            [1, 2],
            [2, 12],
            [20, 21],
        ]
        pairs += [[21, 20], [4, 50], [50, 5], [4, 5], [50, 22], [-9, 1]]
        edges = [(i, self.id(u), self.id(v)) for i, (u, v) in enumerate(pairs)]
        vertices = [(v % 3, self.id(v), "x", 7) for v in [*range(-2, 14), 20, 21, 22]]
        frames = (
            spark.createDataFrame(vertices, f"`a.b` int, id {kind}, pagerank string, count int"),
            spark.createDataFrame(edges, f"weight int, src {kind}, dst {kind}"),
        )
        frames = [frame.coalesce(1).localCheckpoint() for frame in frames]
        self.kind, self.ours = kind, GraphFrame(*frames)
        self.theirs = graphframes.GraphFrame(*frames)

    def both(self, call):
        return call(self.ours), call(self.theirs)


@pytest.fixture(scope="module", params=["int", pytest.param("string", marks=pytest.mark.process)])
def pair(spark, request):
    spark.conf.set("spark.sql.shuffle.partitions", "1")
    pair = Pair(spark, request.param, len(request.param))
    if request.param == "string":
        pair.ours = pair.ours.partitionBy(1).cache()
    yield pair
    pair.ours.unpersist()
    spark.catalog.clearCache()
    spark.conf.set("spark.sql.shuffle.partitions", "3")


def plain(value):
    if hasattr(value, "toArray"):
        return tuple(map(plain, value.toArray().tolist()))
    if isinstance(value, dict):
        return tuple(sorted(value.items()))
    return round(value, 9) if isinstance(value, float) else value


def counted(frame):
    return Counter(tuple(map(plain, row)) for row in frame.collect())


def assert_same(ours, theirs):
    assert ours.dtypes == theirs.dtypes
    assert counted(ours) == counted(theirs)


def assert_same_groups(ours, theirs):
    def groups(frame):
        found = {}
        for *row, label in frame.collect():
            found.setdefault(label, set()).add(tuple(row))
        return set(map(frozenset, found.values()))

    assert ours.dtypes == theirs.dtypes
    assert groups(ours) == groups(theirs)


def test_every_method_has_its_signature():
    assert issubclass(GraphFrame, graphframes.GraphFrame)
    for name, theirs in inspect.getmembers(graphframes.GraphFrame, inspect.isfunction):
        ours, theirs = (
            inspect.signature(x).parameters for x in (getattr(GraphFrame, name), theirs)
        )
        assert [(x.name, x.default) for x in ours.values()] == [
            (x.name, x.default) for x in theirs.values()
        ]


@pytest.mark.parametrize(
    "options",
    [
        {"useLabelsAsComponents": True},
        {"algorithm": "graphx"},
        {"algorithm": "randomized_contraction"},
    ],
    ids=str,
)
def test_components(spark, pair, options, tmp_path):
    ours = pair.ours.connectedComponents(**options)
    with checkpoints(spark, tmp_path):
        found = ours, pair.theirs.connectedComponents(**options, **LOCAL)
    generated = "algorithm" in options and (
        pair.kind == "string" or "graphx" not in options.values()
    )
    (assert_same_groups if generated else assert_same)(*found)


def test_strong_components(pair):
    found = pair.both(lambda g: g.stronglyConnectedComponents(20))
    (assert_same_groups if pair.kind == "string" else assert_same)(*found)


def test_labels(pair):
    # In one partition GraphFrames numbers strings in their order, so even the ties agree.
    assert_same_groups(*(found := pair.both(lambda g: g.labelPropagation(3))))
    if pair.kind != "string":
        assert_same(*found)


@pytest.mark.parametrize(
    "call",
    [
        lambda g, _: g.pageRank(maxIter=3),
        lambda g, _: g.pageRank(0.4, tol=0.05),
        lambda g, name: g.pageRank(0.5, name(1), tol=0.02),
        lambda g, name: g.parallelPersonalizedPageRank(0.2, list(map(name, (4, 1, 13, 2))), 1),
    ],
)
def test_ranks(pair, call):
    ours, theirs = pair.both(lambda g: call(g, pair.id))
    assert type(ours) is GraphFrame and isinstance(theirs, GraphFrame)
    assert_same(ours.vertices, theirs.vertices)
    # GraphFrames returns an edge once for each of its repeats.
    assert ours.edges.dtypes == theirs.edges.dtypes
    assert counted(ours.edges) == Counter(set(counted(theirs.edges)))


def test_parallel_ranks_are_those_of_each_source_alone(pair):
    """From the second round on, GraphFrames' parallel version loses what non-sources pass on."""
    ours = pair.ours.parallelPersonalizedPageRank(0.2, [pair.id(1), pair.id(4)], 3).vertices
    theirs = pair.theirs.pageRank(0.2, pair.id(4), 3).vertices
    expected = {row.id: row[-1] for row in theirs.collect()}
    assert {row.id: row.pageranks[1] for row in ours.collect()} == pytest.approx(expected)


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "graphframes", "is_directed": False}], ids=str
)
def test_distances(pair, options):
    landmarks = [pair.id(v) for v in (5, 22, 13, *[77] * (pair.kind != "string"))]
    ours, theirs = pair.both(lambda g: g.shortestPaths(landmarks, **options, **LOCAL))
    assert ours.dtypes == theirs.dtypes
    assert_same(ours.drop("_pregel_is_active"), theirs.drop("_pregel_is_active"))


def test_triangles_and_cores(pair):
    assert_same(*pair.both(lambda g: g.triangleCount(StorageLevel.MEMORY_ONLY)))
    assert_same(*pair.both(lambda g: g.k_core(**LOCAL)))


def test_the_simple_methods(pair):
    def frames(graph):
        kept = graph.filterVertices("`a.b` > 0").filterEdges(F.col("weight") > 1)
        kept = kept.dropIsolatedVertices().as_undirected()
        assert type(kept) is type(graph)
        return kept.vertices, kept.edges, graph.degrees, graph.triplets, graph.find("(a)-[]->(b)")

    for ours, theirs in zip(*pair.both(frames), strict=True):
        assert_same(ours, theirs)
