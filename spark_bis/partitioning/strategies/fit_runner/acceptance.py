"""Decide which proposed moves of vertices are made, so that together they overfill no part.

Workers propose moves without seeing each other's, so many may pick the same part. The moves are
accepted or refused in groups (see `ledger`). Every worker receives the totals of all groups, and
goes through the groups from the highest gain to the lowest. A group is accepted if its gain covers
the rise in the penalty for uneven parts. All workers compute the same answer, so it need not be
sent.
"""

from collections.abc import Sequence

import numpy as np

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled, inlined
from spark_bis.partitioning.strategies.fit_runner.ledger import LoadPenalty, Proposals
from spark_bis.systems.system import Floats

_PASSES = 2
"""A refused group gets a second chance, because later groups may have made room for it."""


def accept_groups(
    all_proposals: Sequence[Proposals], group_count: int, excess: Floats, penalty: LoadPenalty
) -> Array:
    """Return for each group of moves whether it saves more than it adds to the load penalty.

    `excess` has each part's number of edges minus the target, before any move. A group that changes
    no part's number of edges is always accepted.
    """
    proposals = Proposals(*map(np.concatenate, zip(*all_proposals, strict=True)))
    starts = np.r_[0, np.cumsum(proposals.sizes, dtype=np.int64)]
    order = np.argsort(-proposals.gains, kind="stable")
    is_row_accepted = np.zeros(len(proposals.groups), bool)
    _accept_in_order(proposals, starts, order, excess.astype(np.float64), penalty, is_row_accepted)
    is_accepted = np.ones(group_count, bool)
    is_accepted[proposals.groups] = is_row_accepted
    return is_accepted


@compiled
def _accept_in_order(
    proposals: Proposals,
    starts: Array,
    order: Array,
    excess: Floats,
    penalty: LoadPenalty,
    is_accepted: Array,
) -> None:
    for _ in range(_PASSES):
        for row in order:
            if is_accepted[row]:
                continue
            cost = 0.0
            for entry in range(starts[row], starts[row + 1]):
                part = proposals.parts[entry]
                change = proposals.load_changes[entry]
                cost += _cost_of(excess[part] + change, penalty) - _cost_of(excess[part], penalty)
                cost += penalty.prices[part] * change
            if cost <= proposals.gains[row]:
                is_accepted[row] = True
                for entry in range(starts[row], starts[row + 1]):
                    excess[proposals.parts[entry]] += proposals.load_changes[entry]


@inlined
def _cost_of(excess: float, penalty: LoadPenalty) -> float:
    """Return the penalty of a part `excess` edges above its target, leaving out `prices`."""
    if excess > 0:
        return excess * excess * (penalty.square + penalty.cube * excess)
    if excess >= penalty.floor:
        return 0.0
    # The cost of a shortfall is cubic until its slope reaches `max_reward`, and linear from there.
    shortfall = penalty.floor - excess
    cubic = min(shortfall, float(np.sqrt(penalty.max_reward / (3 * penalty.cube))))
    return penalty.cube * cubic * cubic * cubic + penalty.max_reward * (shortfall - cubic)
