"""The programs of `clustered` and `refined`, on workers in this process."""

from functools import cache

import numpy as np
import pytest

from spark_bis.partitioning.strategies.clustered.program import Clustered
from spark_bis.partitioning.strategies.refined.program import Refined
from tests.oracle import figures, placed, planted, replication, skewed
from tests.partitioning.strategies.simulation import balanced_rule, replicas_by_part, run_fit

HUBS = np.r_[np.c_[np.full(900, -1), np.arange(900)], np.c_[np.full(700, -2), np.arange(700)]]
LOOPS_AND_REPEATS = np.r_[[[7, 7], [7, 7], [-1, -1], [-1, -2]], [[8, 9]] * 30]
PAIRS = np.r_[planted(20_000, 2000), HUBS, LOOPS_AND_REPEATS]
ODD_GRAPHS = {
    "path": np.c_[np.arange(3000), np.arange(3000) + 1],
    "star": np.c_[np.zeros(3000, int), np.arange(3000) + 1],
    "clique": np.argwhere(np.tri(60, k=-1)),
    "matching": np.arange(3000).reshape(-1, 2),
    "loops": np.c_[np.arange(200), np.arange(200)].repeat(3, axis=0),
    "loops at a heavy vertex": np.zeros((9, 2), int),
    "one edge": np.array([[1, 2]]),
    "skewed": skewed(5000, 800),
    "wide ids": planted(3000, 400) * 2**50 - 2**62,
}


def run_and_recount(program, pairs, workers=1, **options):
    """Run a fit, and check what its workers have counted against what the finished rule does."""
    rule, summary = run_fit(program, pairs, workers, **options)
    rows = placed(rule, pairs)
    replicas = replication(rows)
    reported = summary[summary["kept"]]
    assert summary["vertices"] == len(replicas)
    assert reported.part_replicas.tolist() == replicas_by_part(rows, program.k)
    assert reported.loads.tolist() == figures(rows, program.k)["part_sizes"]
    light = [count for vertex, count in replicas.items() if vertex not in rule.heavy]
    assert max(light, default=0) <= rule.system.max_rank
    return rule, summary


@cache
def refined(k, blocks):
    return run_and_recount(Refined(balanced_rule(PAIRS, k, [-1]), 2, blocks, keyed=False), PAIRS)


def imbalance_by_chance(k, pairs):
    return 1.01 + 3 * (k / len(pairs)) ** 0.5


@pytest.mark.parametrize("blocks", [1, 5])
@pytest.mark.parametrize(
    ("k", "system"), [(2, None), (4, None), (10, "paper"), (19, None), (32, None), (50, "paper")]
)
def test_labels_make_fewer_replicas_than_the_rule_in_even_parts(k, system, blocks):
    program = Clustered(balanced_rule(PAIRS, k, [-1], system), 3, blocks, keyed=False)
    _, summary = run_and_recount(program, PAIRS, workers=min(blocks, 2))
    assert summary["kept"] == "clustered"
    assert summary["clustered"].replicas < summary["balanced"].replicas
    assert summary["clustered"].imbalance <= max(1.05, imbalance_by_chance(k, PAIRS))


def test_sets_make_fewer_replicas_than_labels():
    _, labels = run_fit(Clustered(balanced_rule(PAIRS, 13, [-1]), 2, 1, keyed=False), PAIRS)
    _, sets = refined(13, 1)
    assert sets["refined"].replicas < 0.95 * labels["clustered"].replicas


@pytest.mark.process
@pytest.mark.parametrize("k", [2, 13, 70])
def test_sixty_four_blocks_that_move_at_once_do_about_as_well_as_one(k):
    _, one = refined(k, 1)
    _, many = refined(k, 64)
    assert one["kept"] == many["kept"] == "refined"
    assert many["refined"].replicas < 1.06 * one["refined"].replicas
    assert many["refined"].replicas < many["balanced"].replicas
    assert max(one["refined"].imbalance, many["refined"].imbalance) <= 1.05


@pytest.mark.process
def test_hubs_with_sixteen_edges_for_each_part_become_heavy_unless_that_is_forbidden():
    assert refined(13, 1)[0].heavy == refined(13, 64)[0].heavy == (-1, -2)
    program = Refined(balanced_rule(PAIRS, 13, [-1]), 1, 1, keyed=False, more_heavy=False)
    assert run_and_recount(program, PAIRS)[0].heavy == (-1,)


@pytest.mark.parametrize("kind", [Clustered, pytest.param(Refined, marks=pytest.mark.process)])
def test_the_plan_is_the_same_for_any_workers_runner_and_order_of_edges(kind):
    rule = balanced_rule(PAIRS, 12, [-1])
    program = kind(rule, 1, 7, keyed=False, max_split_nodes=0, max_split_edges=300)
    expected_lines = []
    expected, summary = run_and_recount(program, PAIRS, progress=expected_lines.append)
    assert summary["kept"] == kind.__name__.lower()
    for workers, replay in ((2, False), (7, False), (3, True)):
        lines = []
        rule, _ = run_fit(program, PAIRS[::-1, ::-1], workers, replay=replay, progress=lines.append)
        assert rule == expected
        assert lines == expected_lines


def test_clusters_grow_in_levels_until_few_are_left():
    path = np.c_[np.arange(40_000), np.arange(40_000) + 1]
    program = Clustered(balanced_rule(path, 3), 1, 4, keyed=False, max_split_nodes=0)
    lines = []
    _, summary = run_and_recount(program, path, workers=2, progress=lines.append)
    assert any(line.startswith("growing clusters on level 2") for line in lines)
    (last_nodes,) = (int(line.split()[1]) for line in lines if line.startswith("splitting"))
    assert last_nodes <= 3 * 64
    assert summary["clustered"].replicas < 1.02 * 40_000


@pytest.mark.parametrize("name", ODD_GRAPHS)
@pytest.mark.parametrize(
    ("blocks", "workers"), [(1, 1), pytest.param(6, 3, marks=pytest.mark.process)]
)
@pytest.mark.parametrize("kind", [Clustered, Refined])
def test_odd_graphs_are_placed_no_worse_than_by_the_rule(kind, name, blocks, workers):
    pairs = ODD_GRAPHS[name]
    rule = balanced_rule(pairs, 7, [0] if name in ("star", "loops at a heavy vertex") else [])
    _, summary = run_and_recount(kind(rule, 1, blocks, keyed=False), pairs, workers)
    kept, start = summary[summary["kept"]], summary["balanced"]
    assert kept.replicas <= start.replicas
    assert kept.imbalance <= max(1.05, start.imbalance, imbalance_by_chance(7, pairs))


def test_fewer_bytes_are_sent_as_fewer_vertices_move_and_the_exchanges_are_as_estimated():
    traffic = []
    sweep_ends = []

    def note_sweep(line):
        if line.startswith("sweep"):
            sweep_ends.append(len(traffic))

    program = Refined(balanced_rule(PAIRS, 12), 1, 4, keyed=False)
    run_fit(program, PAIRS, 4, traffic=traffic, progress=note_sweep)
    second_sweep = sum(traffic[sweep_ends[0] : sweep_ends[1]])
    last_sweep = sum(traffic[sweep_ends[-2] : sweep_ends[-1]])
    assert 0 < last_sweep < 0.7 * second_sweep
    assert 0.5 < len(traffic) / program.needs.exchanges < 1.5
