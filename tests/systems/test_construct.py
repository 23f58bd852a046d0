import csv
import math
from itertools import combinations

import numpy as np
import pytest

import spark_bis as bis
from spark_bis.systems.singer import difference_set
from tests.places import SHARED, needs_shared


def brute_force_loads(system):
    sets, loads = list(system.sets), np.zeros(system.k)
    for i, first in enumerate(system.weights):
        for j, second in enumerate(system.weights):
            choices = system.choices(i, j)
            assert choices.keys() <= sets[i] & sets[j], (i, j)
            assert sum(choices.values()) == pytest.approx(1)
            for part, chance in choices.items():
                loads[part] += first * second * chance
    return loads


@pytest.mark.parametrize("q", [2, 3, 4, 5, 7, 8, 9, 16, 25, 27, 32])
def test_any_two_lines_of_a_plane_meet_in_one_point(q):
    system = bis.build_system(q * q + q + 1, construction="paper")
    assert {len(line) for line in system.sets} == {q + 1}
    assert {len(a & b) for a, b in combinations(list(system.sets), 2)} == {1}


def test_there_is_no_plane_of_order_six():
    with pytest.raises(bis.BisError, match="prime power"):
        difference_set(6)


@pytest.mark.parametrize("construction", ["best", "paper"])
@pytest.mark.parametrize("k", [*range(1, 24), 32, 40, 50, 64, 128, 200])
def test_every_pair_of_labels_meets_and_all_parts_are_equal(k, construction):
    system = bis.build_system(k, construction=construction)
    assert brute_force_loads(system) * k == pytest.approx(np.ones(k), abs=1e-6)
    sizes = [len(parts) for parts in system.sets]
    assert system.average_rank == pytest.approx(system.weights @ sizes)
    assert system.max_rank == max(sizes)


@pytest.mark.parametrize(("k", "rank"), [(1, 1), (2, 1 + 1 / math.sqrt(2)), (3, 2), (4, 2.375)])
def test_the_smallest_systems_have_the_papers_optimal_rank(k, rank):
    assert bis.build_system(k).average_rank == pytest.approx(rank)


@pytest.mark.process
def test_the_papers_construction_lies_within_the_papers_bounds():
    powers = sorted(p**e for p in (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31) for e in range(1, 6))
    for k in range(7, 1025):
        system = bis.build_system(k, construction="paper")
        r = math.floor(math.sqrt(k - 0.75) - 0.5)
        gap = r - max(q for q in powers if q <= r)
        assert math.sqrt(k) <= system.average_rank <= system.max_rank + 1e-9, k
        assert system.max_rank <= r + gap + 3, k


@needs_shared
@pytest.mark.process
def test_every_k_up_to_1024_reaches_the_reference_ranks():
    table = list(csv.DictReader((SHARED / "ranks.tsv").read_text().splitlines(), delimiter="\t"))
    assert {int(row["k"]) for row in table} >= set(range(5, 1025))
    for row in table:
        system = bis.build_system(k := int(row["k"]))
        assert system.imbalance <= 1 + 1e-6, k
        assert system.average_rank <= float(row["reached_avg"]) + 0.02, k
        assert system.max_rank <= min(int(row["paper_max"]), math.ceil(math.sqrt(k)) + 2), k


@pytest.mark.process
def test_the_largest_k_is_no_worse_than_the_papers():
    best, paper = (bis.build_system(32768, construction=c) for c in ("best", "paper"))
    assert best.imbalance <= 1 + 1e-6
    assert best.average_rank <= paper.average_rank
    assert best.max_rank <= paper.max_rank


@pytest.mark.parametrize("k", [0, -1, 32769, 2.0, "8", True, None])
def test_a_bad_k_is_refused_with_the_range(k):
    with pytest.raises(bis.BisError, match="from 1 to 32,768"):
        bis.build_system(k)
