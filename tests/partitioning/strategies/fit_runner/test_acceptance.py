import numpy as np

from spark_bis.partitioning.strategies.fit_runner.acceptance import accept_groups
from spark_bis.partitioning.strategies.fit_runner.ledger import Ledger, LoadPenalty

PENALTY = LoadPenalty(prices=np.zeros(3), square=1.0, cube=0.0)


def accepted(gains, load_changes, excess):
    ledger = Ledger(np.zeros((1, 3)), np.array(gains, float), np.array(load_changes, float))
    return accept_groups([ledger.to_proposals(0)], len(gains), np.array(excess), PENALTY).tolist()


def test_of_moves_that_would_overfill_a_part_together_the_best_are_accepted():
    move, nothing = [-10, 10, 0], [0, 0, 0]
    is_accepted = accepted([1, 3, 0, 2], [move, move, nothing, move], excess=[0, -20, 0])
    assert is_accepted == [False, True, True, True]


def test_a_move_is_accepted_once_a_move_with_less_gain_has_made_room_for_it():
    into_full_part, out_of_it = [-10, 10, 0], [0, -10, 10]
    assert accepted([2], [into_full_part], excess=[0, 0, -10]) == [False]
    assert accepted([2, 1], [into_full_part, out_of_it], excess=[0, 0, -10]) == [True, True]
