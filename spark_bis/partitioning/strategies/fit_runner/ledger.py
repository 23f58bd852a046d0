"""The totals of the moves that a worker's vertices propose at the same time.

Sending every move to every worker would be too slow. So the vertices are divided into *groups*, and
the moves of a group are accepted or refused together. A worker's *ledger* adds up, for each of its
groups, what the moves would gain and how they would change the parts' loads (numbers of edges). The
workers send each other these totals, from which `acceptance` decides.

A part's *excess* is its load minus a target load that the strategy sets, and so can be negative.
"""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array, serializable
from spark_bis.systems.system import Floats


@serializable
class Proposals(NamedTuple):
    """The totals that a worker sends, for each group whose moves would change a part's load.

    The load changes form a sparse matrix, with a row for each group and a column for each part.
    """

    groups: Array
    gains: Floats
    sizes: Array
    """For each group, how many entries it has in `parts` and `load_changes`."""
    parts: Array
    load_changes: Array


class Ledger(NamedTuple):
    """What one worker's proposed moves would gain, and how they would change the parts' loads.

    Row 0 of each array belongs to the worker's first block or first group.
    """

    block_loads: Floats
    """For each block, its estimate of each part's load: the load at the start of the turn, plus the
    block's own moves scaled by `Fit.move_weight`. `clustered` stores the excess in place of the
    load."""
    gains: Floats
    """For each group, how much its moves would lower the strategy's cost, in replicas. This
    includes the search's random noise, but not the penalty for uneven parts."""
    load_changes: Floats
    """For each group and each part, the net number of edges that the group's moves would add."""

    def to_proposals(self, first_group: int) -> Proposals:
        """Return the totals to send to all workers. `first_group` is this worker's first group."""
        rows, parts = np.nonzero(self.load_changes)
        sizes = np.bincount(rows, minlength=len(self.gains)).astype(np.int16)
        active = np.flatnonzero(sizes)
        return Proposals(
            active + first_group,
            self.gains[active],
            sizes[active],
            parts.astype(np.int16),
            self.load_changes[rows, parts].astype(np.float32),
        )


@serializable
class LoadPenalty(NamedTuple):
    """The cost, in vertex copies, that keeps a part from becoming too full or too empty.

    A part that is x edges above its target costs `square * x**2 + cube * x**3`. `floor` is the
    lowest excess that is free. A part that is s edges below that costs `cube * s**3`, except that
    one missing edge never adds more than `max_reward`.
    """

    prices: Floats
    """For each part, a further cost for every edge in it."""
    square: float
    cube: float
    floor: float = -np.inf
    max_reward: float = 0.0
