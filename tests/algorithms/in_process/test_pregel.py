"""Users' own programs, on workers in this process."""

import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spark_bis import BisError
from spark_bis.algorithms.pregel import sending
from spark_bis.algorithms.pregel.program import Pregel
from spark_bis.engine.api import EdgeMode
from tests.algorithms import answers
from tests.engine.simulation import mapping, run, workers_of

EDGES = answers.awkward()
LARGEST = 2**63 - 1
RANKS = {
    "start": lambda v: {"rank": 1.0},
    "send": lambda src, dst, edge: src["rank"] / src["out_degree"],
    "totals": lambda v: {"sunk": v["rank"] * (v["out_degree"] == 0)},
    "update": lambda v, message: {"rank": 0.15 + 0.85 * (message + v.totals["sunk"] / v.count)},
}
KEEP_MESSAGE = {"start": lambda v: {}, "update": lambda v, message: {"x": message}}


@pytest.fixture(
    params=[
        (1, False, False),
        (3, True, False),
        (13, False, False),
        (1, False, True),
        (3, False, True),
    ],
    ids=str,
)
def spread(request):
    """Types may differ between slices as they do between workers, so some runs have tiny slices."""
    count, replay, spills = request.param

    def run_spread(pregel, workers, *given, **options):
        memory = max(100 * workers[0].vertices, 400) if spills else None
        return run(pregel, workers, *given, replay=replay, spill_at=memory, **options)

    return count, run_spread


def one_round(edges, count=2, combine="sum", run=run, summary=None, **functions):
    """Run one round on edges that may have a column `w`, and return the result's only column."""
    kinds = {"w": "double" if isinstance(edges[0][-1], float) else "long"} if edges[0][2:] else {}
    pregel = Pregel(EdgeMode(), KEEP_MESSAGE | functions, combine, 1, edge_columns=kinds)
    workers = workers_of(edges, count, where=np.arange(len(edges)) * count // len(edges))
    return mapping(run(pregel, workers, facts=summary))


@pytest.mark.parametrize("directed", [True, False])
def test_page_rank_in_a_few_lines(spread, directed):
    count, run = spread
    ranks = run(Pregel(EdgeMode(directed), RANKS, "sum", 4), workers_of(EDGES, count, [999]))
    expected = answers.ranks_after(answers.network(EDGES, directed, lone=[999]), 4)
    assert mapping(ranks) == pytest.approx(expected)


def test_a_round_takes_two_exchanges_and_calls_send_once_even_by_shuffle():
    calls, traffic = [], {1: [], 4: []}
    for rounds in traffic:
        run(Pregel(EdgeMode(), RANKS, "sum", rounds), workers_of(EDGES, 3), traffic=traffic[rounds])
    assert len(traffic[4]) - len(traffic[1]) == 2 * 3
    counting = RANKS | {"send": lambda src, dst, edge: calls.append(src.round) or 1.0}
    run(Pregel(EdgeMode(), counting, "sum", 2), workers_of(EDGES, 3), replay=True)
    assert sorted(calls) == [1, 1, 1, 2, 2, 2]


def test_vertex_and_edge_columns_and_matrices(spread):
    functions = {
        "start": lambda v: {"far": np.where(v["seed"], 0, np.inf)[:, None] * [1, 1]},
        "send": lambda src, dst, edge: src["far"] + edge["km"][:, None] * [1, 2],
        "update": lambda v, message: {"far": np.minimum(v["far"], message)},
        "until": lambda old, new: old["far"] == new["far"],
    }
    count, run = spread
    pregel = Pregel(EdgeMode(), functions, "min", 99, {"seed": "boolean"}, False, {"km": "double"})
    far = mapping(run(pregel, workers_of(EDGES, count), [[0, -5], [True, True]]))
    expected = nx.multi_source_dijkstra_path_length(answers.network(EDGES, weighted=True), [0, -5])
    assert {v: x for v, x in far.items() if x[0] < np.inf} == {
        v: [x, 2 * x] for v, x in expected.items()
    }


def test_message_columns_have_their_own_combiners_and_directions(spread):
    functions = {
        "start": lambda v: {},
        "send": lambda src, dst, edge: {"parent": src["index"], "edges": True},
        "send_back": lambda src, dst, edge: {"heaviest": edge["weight"], "edges": 1},
        "update": lambda v, message: {**message, "heard": v.has_message},
    }
    combine = {"parent": "min", "edges": "sum", "heaviest": "max"}
    pregel = Pregel(EdgeMode(weighted=True), functions, combine, 1, id_columns=["parent"])
    count, run = spread
    network = answers.network(EDGES, weighted=True, lone=[999])
    rows = list(zip(*run(pregel, workers_of(EDGES, count, [999])), strict=True))
    assert len(rows) == len(network)
    for v, parent, has_parent, edges, heaviest, heard in rows:
        assert (parent if has_parent else None) == min(network.pred[v], default=None)
        assert (edges, heard) == (network.degree(v), v != 999)
        assert heaviest == max((w for *_, w in network.out_edges(v, "weight")), default=-np.inf)


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.sampled_from([-1.0, 0.75, 2.0]))),
    st.sampled_from(["sum", "min", "max"]),
)
def test_the_type_of_one_batch_or_worker_cuts_no_value_of_another(
    spread, monkeypatch, more_edges, combine
):
    monkeypatch.setattr(sending, "_BATCH_EDGES", 2)
    edges = [(0, 9, -1.0), (1, 9, -2.0), (2, 9, 0.5), (3, 9, 0.75), *more_edges]
    count, run = spread
    result = one_round(
        edges,
        count,
        combine,
        run,
        send=lambda src, dst, edge: np.array([max(False, x) if x < 2 else 2 for x in edge["w"]]),
    )
    empty = {"sum": 0, "min": np.inf, "max": -np.inf}[combine]
    for vertex, value in result.items():
        received = [max(0, w) for _, v, w in edges if v == vertex]
        assert value == {"sum": sum, "min": min, "max": max}[combine](received or [empty])


def test_a_column_that_is_whole_on_one_worker_keeps_its_fractions_on_another(spread):
    count, run = spread
    functions = {
        "start": lambda v: {"x": np.array([[0.5 if i == 2 else 1] for i in v["index"]])},
        "totals": lambda v: {"x": v["x"]},
        "send": lambda src, dst, edge: src["x"],
        "update": lambda v, message: {"x": message + v.totals["x"]},
    }
    result = one_round([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], count, run=run, **functions)
    assert result == {0: [5.5], 1: [6.5], 2: [6.5], 3: [6.0], 4: [6.5], 5: [6.5]}


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_sum_of_integers_is_exact_or_an_error(count):
    def add(*values):
        edges = [(i + 1, 0, value) for i, value in enumerate(values)]
        return one_round(edges, count, send=lambda src, dst, edge: edge["w"])[0]

    assert add(2**62, 2**62, 2**62, -(2**62) - 1) == LARGEST
    for values in [(2**62, 2**62), (2**62,) * 4, (-(2**62), -(2**62), -1)]:
        with pytest.raises(OverflowError, match="at the vertex 0 is too large for a long"):
            add(*values)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"send": lambda *_: np.uint64(2**63)}, "9223372036854775808 is too large for a long"),
        ({"totals": lambda v: {"all": 2**62}}, "the total 'all' is about 1.84e"),
        (
            {"start": lambda v: {"x": 2**53 + 1 if 0 in v["index"] else 0.5}},
            "the integer 9007199254740993 cannot be kept exactly",
        ),
        ({"send": lambda *_: np.timedelta64(1500, "ns")}, "1500 nanoseconds cannot be kept"),
    ],
)
def test_a_value_that_cannot_be_kept_is_an_error(functions, message):
    with pytest.raises(OverflowError, match=message):
        one_round([(0, 1), (2, 3)], **{"send": lambda *_: 1} | functions)


HOPS = {
    "start": lambda v: {"hops": np.where(v["index"] == 0, 0, 99)},
    "send": lambda src, dst, edge: src["hops"],
}


def test_the_minimum_of_no_messages_plus_one_does_not_wrap_in_silence():
    with pytest.raises(BisError, match=r"vertex 0 .* returned -9223372036854775808 instead of 0"):
        one_round(
            [(0, 1), (1, 2)],
            combine="min",
            update=lambda v, message: {"hops": np.minimum(v["hops"], message + 1)},
            **HOPS,
        )


@pytest.mark.parametrize(
    "has_message",
    [lambda v, _: v.has_message, lambda _, x: x != LARGEST, lambda v, _: v["in_degree"] > 0],
)
def test_a_program_may_discard_a_value_that_has_wrapped(has_message):
    def update(v, message):
        return {"hops": np.where(has_message(v, message), message + 1, v["hops"])}

    summary = {}
    result = one_round([(0, 1), (1, 2)], combine="min", summary=summary, update=update, **HOPS)
    assert (result, summary["overflow"]) == ({0: 0, 1: 1, 2: 100}, "")


@pytest.mark.parametrize(
    ("send", "overflow"),
    [
        (lambda x: x + 1, "in send, round 1, an integer overflowed, so that it returned -9223372"),
        (lambda x: x % 7 ^ x >> 3, None),
        (lambda x: x - np.random.randint(2**62, size=len(x)), None),
    ],
)
def test_an_overflow_inside_a_function_is_reported_and_nothing_else_is(send, overflow):
    summary = {}
    edges = [(0, 1, 5), (1, 2, LARGEST)]
    one_round(edges, combine="max", summary=summary, send=lambda src, dst, edge: send(edge["w"]))
    assert summary["overflow"].startswith(overflow) if overflow else not summary["overflow"]


def test_times_are_combined_and_nat_is_no_message(spread):
    functions = {
        "start": lambda v: {"since": np.where(v["index"] == 0, 0, 2**62).view("datetime64[us]")},
        "send": lambda src, dst, e: np.where(e["t"] > src["since"], e["t"], np.datetime64("NaT")),
        "update": lambda v, earliest: {"since": np.minimum(v["since"], earliest)},
    }
    count, run = spread
    edges, summary = [(0, 1, 5), (1, 2, 3), (1, 2, 9), (1, 2, 7), (2, 3, 6)], {}
    pregel = Pregel(EdgeMode(), functions, "min", 3, edge_columns={"t": "timestamp"})
    assert mapping(run(pregel, workers_of(edges, count), facts=summary)) == {
        0: 0,
        1: 5,
        2: 7,
        3: 2**62,
    }
    assert summary["types"] == {"since": ["timestamp", None]}


@pytest.mark.parametrize(
    ("update", "rounds", "repeats"),
    [
        (lambda v: v["x"] * np.nan, 2, 1),
        (lambda v: (v["x"] + 1) % 3, 7, 4),
        (lambda v: v["x"] + 1, 50, None),
        (lambda v: np.nan if v.round < 20 else 0.0, 21, None),
    ],
)
def test_a_program_that_can_never_converge_stops_early(spread, update, rounds, repeats):
    functions = {
        "start": lambda v: {"x": 0.0},
        "send": lambda *_: 0,
        "update": lambda v, _: {"x": update(v)},
        "until": lambda old, new: old["x"] == new["x"],
    }
    (count, run), summary = spread, {}
    pregel = Pregel(EdgeMode(), functions, "sum", 50, stops_if_stuck=True)
    run(pregel, workers_of([(0, 1), (1, 2)], count), facts=summary)
    assert (summary["rounds"], summary["repeats_round"]) == (rounds, repeats)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            {"update": lambda v, _: {"rank": 1 // (2 - v.round)}},
            ZeroDivisionError,
            "update, round 2",
        ),
        ({"send": lambda src, *_: src["rnak"]}, KeyError, "no column rnak; .* mean 'rank'"),
        ({"send": lambda *_: np.ones(3)}, ValueError, r"got shape \(3,\) \(in send, round 1\)"),
        ({"start": lambda v: 1.0}, TypeError, "a dict of arrays"),
        ({"send": lambda *_: sys.exit(3)}, BisError, r"sys.exit\(3\).* \(in send, round 1\)"),
        ({"totals": lambda v: next(iter(()))}, BisError, r"StopIteration.* \(in totals, round 1\)"),
        ({"send_back": lambda *_: {"x": 1}}, TypeError, "both return dicts, or both return arrays"),
        ({"send": lambda *_: np.datetime64("2020")}, TypeError, "times, which cannot be added"),
    ],
)
def test_a_mistake_comes_back_with_its_cause_and_the_round(change, error, message):
    with pytest.raises(error, match=message):
        run(Pregel(EdgeMode(), RANKS | change, "sum", 4), workers_of(EDGES, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vertex_columns": {"x": "double"}}, "has no vertex columns; give it a row, or pass def"),
        ({"id_columns": ["rank"]}, "must hold an index in every row.* its type is double"),
    ],
)
def test_columns_that_do_not_fit_are_named(options, message):
    with pytest.raises(BisError, match=message):
        run(Pregel(EdgeMode(), RANKS, "sum", 1, **options), workers_of(EDGES, 2), [[0], [1.0]])
