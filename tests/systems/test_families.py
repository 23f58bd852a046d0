import math
from itertools import product

import pytest

import spark_bis as bis
from tests.oracle import figures, placed

Z10 = [{(x + d) % 10 for d in ((0, 1, 2, 5, 7) if x % 2 else (0, 1, 2, 5, 6))} for x in range(10)]


@pytest.mark.parametrize(
    ("system", "k", "rank"),
    [
        (bis.grid_system(5, 5), 25, 9),
        (bis.grid_system(2, 6), 12, 7),
        (bis.torus_system(5), 25, 7),
        (bis.torus_system(6), 36, 9),
        (bis.dual_affine_system(3), 12, 4),
        (bis.dual_affine_system(4), 20, 5),
    ],
)
def test_classic_families_are_balanced_at_their_known_rank(system, k, rank):
    assert (system.k, system.max_rank) == (k, rank)
    assert system.is_intersecting()
    assert system.imbalance == pytest.approx(1)


def test_a_cyclic_cover_exists_for_every_k_and_beats_the_grid():
    for k in range(1, 61):
        system = bis.cyclic_system(k)
        assert system.imbalance == pytest.approx(1)
        assert system.max_rank <= math.sqrt(2 * k) + 2


def test_sets_that_do_not_meet_are_named():
    with pytest.raises(bis.BisError, match=r"sets 0 \[0, 1\] and 2 \[2, 3\] do not"):
        bis.make_plan(4, system=[{0, 1}, {1, 2}, {2, 3}])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [0.5, 0.6]}, "sum to 1"),
        ({"weights": [1]}, "2 non-negative"),
        ({"choices": {(0, 1): {1: 1}}}, "both sets hold"),
        ({"choices": {(0, 2): {0: 1}}}, "pairs of labels"),
        ({"k": 1}, "a part must be"),
    ],
)
def test_a_faulty_system_is_refused(options, message):
    with pytest.raises(bis.BisError, match=message):
        bis.make_system([{0}, {0, 1}], **options)


def test_a_symmetric_family_serves_as_it_is_and_another_points_to_balancing():
    assert bis.make_plan(3, system=[{0, 1}, {1, 2}, {0, 2}]).system.imbalance == pytest.approx(1)
    with pytest.raises(bis.BisError, match="balance_family"):
        bis.make_plan(2, system=[{0}, {0, 1}])
    with pytest.raises(bis.BisError, match="k must be 7"):
        bis.make_plan(8, system=bis.build_system(7))


def test_the_papers_family_on_ten_parts_can_be_balanced():
    assert bis.make_system(Z10).imbalance > 1.001
    result = bis.balance_family(Z10)
    assert result.balanced
    assert result.system.is_intersecting()
    assert result.system.imbalance == pytest.approx(1)


def test_the_papers_unbalanceable_family_is_not_balanced_nor_claimed_to_be_proved_so():
    cores = [{(d + x) % 6 for d in (1, 2, 4)} for x in range(6)]
    sets = [core | set(range(start, start + 10)) for core in cores for start in (6, 16)]
    searched = bis.balance_family(sets, tries=2)
    assert (searched.system.k, searched.balanced, searched.conclusive) == (26, False, False)
    assert "does not prove" in str(searched)
    exact = bis.balance_family(sets, weights=[1 / 12] * 12)
    assert (exact.balanced, exact.conclusive) == (False, True)


def test_on_a_complete_graph_the_induced_system_has_the_partitions_figures():
    triples = placed(bis.make_plan(10), list(product(range(40), repeat=2)))
    system, expected = bis.induced_system(triples, k=10), figures(triples, 10)
    assert system.average_rank == pytest.approx(expected["avg_replication"])
    assert system.max_rank == expected["max_replication"]
    assert system.imbalance == pytest.approx(expected["imbalance"])


def test_the_lower_bound_falls_with_imbalance():
    assert bis.rank_lower_bound(100) == 10
    assert bis.rank_lower_bound(100, imbalance=1.001) == pytest.approx(math.sqrt(90.1))
    assert bis.rank_lower_bound(100, imbalance=2) == 1
    with pytest.raises(bis.BisError, match="at least 1"):
        bis.rank_lower_bound(100, imbalance=0.05)
