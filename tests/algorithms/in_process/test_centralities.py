"""Betweenness and harmonic centrality against NetworkX, on workers in this process."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spark_bis import BisError
from spark_bis.algorithms.paths.centralities import Centrality
from spark_bis.engine.api import EdgeMode
from tests.algorithms import answers
from tests.engine.simulation import mapping, run, workers_of

IDS = st.integers(0, 8)
EDGES = st.lists(st.tuples(IDS, IDS, st.sampled_from([0.5, 1.0, 1.5])), min_size=1, max_size=25)
WHOLE_OR_SPREAD = pytest.mark.parametrize(("count", "memory"), [(1, 1 << 30), (2, 1 << 30), (2, 1)])


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(EDGES, st.booleans(), st.booleans(), st.sampled_from([1, 1 << 30]))
def test_exact_values_are_networkxs(spread, edges, directed, weighted, memory):
    count, run = spread
    mode = EdgeMode(directed, weighted)
    network = answers.network(edges, *mode, lone=[99])
    workers = workers_of(edges, count, [99], memory=memory)
    assert mapping(run(Centrality("betweenness", mode), workers)) == pytest.approx(
        nx.betweenness_centrality(network, weight="weight")
    )
    assert mapping(run(Centrality("harmonic", mode), workers)) == pytest.approx(
        nx.harmonic_centrality(network, distance="weight")
    )


@pytest.mark.parametrize("measure", ["betweenness", "harmonic"])
def test_a_spread_graph_takes_several_sources_at_once_and_samples_the_same_ones(measure):
    edges, lines = answers.awkward(), []
    program = Centrality(measure, EdgeMode(), samples=20, seed=3)
    alone = mapping(run(program, workers_of(edges, 1)))
    spread = mapping(run(program, workers_of(edges, 13, memory=35_000), lines=lines))
    assert spread == pytest.approx(alone)
    assert 1 < len(lines) < 20 and lines[-1] == "searched from 20 of 20 sources"
    assert mapping(run(program, workers_of(edges, 3))) == pytest.approx(alone)


@pytest.mark.parametrize("measure", ["betweenness", "harmonic"])
def test_estimates_are_unbiased_and_their_error_is_within_the_documented_bound(measure):
    network = nx.connected_watts_strogatz_graph(60, 4, 0.1, seed=1)
    exact = np.array([x for _, x in sorted(getattr(nx, f"{measure}_centrality")(network).items())])
    workers = workers_of(list(network.edges), 1)

    def estimate(samples, seed):
        return run(Centrality(measure, EdgeMode(directed=False), samples, seed), workers)[1]

    errors = {k: np.array([estimate(k, seed) for seed in range(300)]) - exact for k in (5, 20)}
    scale = 60 if measure == "harmonic" else 1
    for samples, error in errors.items():
        assert (abs(error.mean(axis=0)) <= 4.5 * error.std(axis=0) / 300**0.5 + 1e-12).all()
        assert (error.std(axis=0) <= (exact * scale / samples) ** 0.5).all()
    assert errors[20].std() < errors[5].std() / 2
    assert estimate(1000, 0) == pytest.approx(exact)


@WHOLE_OR_SPREAD
def test_a_weight_of_zero_is_an_error_only_where_paths_are_counted(count, memory):
    edges = [(0, 1, 1.0), (1, 2, 0.0), (2, 1, 0.0), (0, 0, 0.0)]
    workers, mode = workers_of(edges, count, memory=memory), EdgeMode(weighted=True)
    with pytest.raises(BisError, match=r"vertex [12] has a weight that is 0"):
        run(Centrality("betweenness", mode), workers)
    assert mapping(run(Centrality("harmonic", mode), workers)) == {0: 0, 1: 1, 2: 1}


@WHOLE_OR_SPREAD
def test_a_centrality_beyond_the_doubles_is_an_error(count, memory):
    workers = workers_of([(0, 1, 1e-320)], count, memory=memory)
    with pytest.raises(BisError, match="the centrality of 1 is too large"):
        run(Centrality("harmonic", EdgeMode(weighted=True)), workers)


def test_more_paths_than_a_double_can_count_are_an_error():
    diamond = [(0, 1), (0, 2), (1, 3), (2, 3)]
    diamonds = [(3 * i + u, 3 * i + v) for i in range(1030) for u, v in diamond]
    with pytest.raises(BisError, match="more than 1e"):
        run(Centrality("betweenness", EdgeMode()), workers_of(diamonds, 1))


def test_a_hopeless_run_stops_at_once_and_says_so():
    workers, summary = workers_of([(0, 1), (1, 2)], 2), {}
    assert run(Centrality("harmonic", EdgeMode(), most_steps=2), workers, facts=summary)[0] == []
    assert summary == {"hopeless": [3, 2]}
    assert len(run(Centrality("harmonic", EdgeMode(), most_steps=3), workers)[0]) == 3


@pytest.mark.parametrize(("measure", "exact"), [("betweenness", 1), ("harmonic", 4)])
def test_one_sample_is_unbiased_also_for_the_sampled_vertex(measure, exact):
    star = workers_of([(0, leaf) for leaf in range(1, 5)], 1)
    programs = [Centrality(measure, EdgeMode(directed=False), 1, seed) for seed in range(30)]
    assert [mapping(run(program, star))[0] for program in programs] == pytest.approx([exact] * 30)
