"""With a tiny budget every algorithm of any size spills, and gives what it gives in memory."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_bis import BisError
from spark_bis.algorithms.label_propagation import LabelPropagation
from spark_bis.algorithms.modularity import Modularity
from spark_bis.algorithms.page_rank import PageRank
from spark_bis.algorithms.paths.few_sources import ShortestPaths
from spark_bis.algorithms.pregel.program import Pregel
from spark_bis.algorithms.propagation import Propagation
from spark_bis.engine.api import EdgeMode
from spark_bis.graphframes.programs import GraphXPageRank, LandmarkDistances
from tests.engine.simulation import as_column, run, workers_of

PARENTS = {
    "start": lambda v: {"x": 1.0},
    "send": lambda src, dst, edge: {"x": src["x"] * dst["in_degree"], "parent": src["index"]},
    "send_back": lambda src, dst, edge: {"x": dst["x"] * src["size"]},
    "totals": lambda v: {"x": v["x"]},
    "update": lambda v, message: {**message, "x": message["x"] / (1 + v.totals["x"])},
}
RING = [(i, (i + 1) % 30, 1.0) for i in range(30)]
COMBINE = {"x": "sum", "parent": "min"}


def features(ids):
    return [ids, np.arange(2.0 * len(ids)).reshape(-1, 2)]


JOBS = {
    "page_rank": lambda mode, ids: (PageRank(mode, 0.85, 3), ()),
    "personalized": lambda mode, ids: (PageRank(mode, 0.5, 2), [ids[:3] * 2, [1.0, 2.0] * 3]),
    "propagate": lambda mode, ids: (Propagation(mode, 2, "symmetric", True), features(ids)),
    "labels": lambda mode, ids: (LabelPropagation(3, weighted=mode.weighted), ()),
    "modularity": lambda mode, ids: (
        Modularity(mode.weighted, 1.0),
        [ids, (np.arange(len(ids)) % 5 - 2) << 61],
    ),
    "paths": lambda mode, ids: (ShortestPaths(mode, as_column(ids[:2])), ()),
    "pregel": lambda mode, ids: (
        Pregel(mode, PARENTS, COMBINE, 2, {"size": "long"}, 3, id_columns=["parent"]),
        [ids[::2], np.arange(len(ids[::2]))],
    ),
    "graphx": lambda mode, ids: (
        GraphXPageRank(0.2, None, 0.05, as_column(ids[:2]), mode.weighted),
        (),
    ),
    "landmarks": lambda mode, ids: (
        LandmarkDistances(ShortestPaths(mode, as_column(ids[:2]), backwards=True)),
        (),
    ),
}
ID_KINDS = {
    "small": int,
    "hashed": lambda x: (x * 0x2545F4914F6CDD1D + 2**63) % 2**64 - 2**63,
    "text": lambda x: b"\xff\0" * (x % 7) + str(x).encode() * (x > 0),
}


def outcome(program, workers, rows, **options):
    """Return the sorted rows as a list of their ids and one of all their numbers."""
    facts = {}
    found = sorted(zip(*run(program, workers, rows, facts=facts, **options), strict=True))
    cells = [cell for row in found for cell in row]
    exact = [cell for cell in cells if not isinstance(cell, float | list)]
    numbers = [x for cell in cells if isinstance(cell, float | list) for x in np.ravel(cell)]
    return exact, [*numbers, facts.get("modularity", 0)], facts


@pytest.mark.parametrize("job", JOBS)
@settings(max_examples=10)
@given(
    edges=st.lists(
        st.tuples(st.integers(0, 25), st.integers(0, 25), st.sampled_from([0.0, 0.5, 3.0])),
        max_size=60,
    ),
    mode=st.builds(EdgeMode, st.booleans(), st.booleans()),
    kind=st.sampled_from(list(ID_KINDS)),
    how=st.sampled_from([(1, False), (2, True), (3, False), (5, False)]),
    memory=st.sampled_from([1600, 3000]),
)
def test_a_graph_on_disk_gives_the_result_in_memory(job, edges, mode, kind, how, memory):
    (count, replay), name = how, ID_KINDS[kind]
    edges = [(name(u), name(v), w) for u, v, w in edges + RING]
    ids = [name(x) for x in range(40)]
    program, rows = JOBS[job](mode, ids)
    exact, numbers, _ = outcome(program, workers_of(edges, 1, ids), rows)
    found = outcome(program, workers_of(edges, count, ids), rows, replay=replay, spill_at=memory)
    assert found[2]["slices"] > 1 and found[2]["disk"] > 0
    assert found[0] == exact
    assert found[1] == pytest.approx(numbers)


@pytest.mark.parametrize("job", JOBS)
def test_strings_give_the_results_of_integers_in_the_same_order(job):
    pairs = np.random.default_rng(0).integers(30, size=(90, 2)).tolist()

    def compute(name):
        ids = list(map(name, range(30)))
        program, rows = JOBS[job](EdgeMode(), ids)
        return outcome(program, workers_of([(name(u), name(v)) for u, v in pairs], 3, ids), rows)

    integers, strings = compute(int), compute(lambda x: b"%02d" % x)
    assert list(map(int, strings[0])) == integers[0]
    assert strings[1] == pytest.approx(integers[1])


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ([*range(50), *range(100, 400), 250], "list the vertex 250 more than once"),
        ([*range(50), 7], "list the vertex 7 more than once"),
        (range(49), "the vertex 49 has no features"),
    ],
)
def test_rows_that_do_not_fit_are_found_in_any_slice(ids, message):
    workers = workers_of([(i, i + 1) for i in range(49)], 2)
    with pytest.raises(BisError, match=message):
        run(Propagation(EdgeMode(), 1, "sum", True), workers, features(list(ids)), spill_at=2000)


@pytest.mark.parametrize("job", ["page_rank", "labels", "paths"])
@pytest.mark.parametrize("leaves", [1, 200_000])
def test_a_hub_stays_within_the_memory(job, leaves):
    memory, ends = 16 << 20, 1 + np.arange(2_000_000) % leaves
    workers = workers_of(np.c_[ends << 33, np.zeros_like(ends)], 1, pieces=50)
    program, rows = JOBS[job](EdgeMode(directed=False), [0, 1 << 33])
    tracemalloc.start()
    try:
        run(program, workers, rows, spill_at=memory, keep_result=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.1 * memory
