"""The cost that the annealing of `refined` minimizes, in units of one replica (copy of a vertex).

Most moves leave the number of replicas unchanged, so that number alone would not guide the search.
An edge therefore has a cost at each of its two ends. It is `affinity / (1 + c)` in a part where
that vertex has edges to c other neighbours, plus 1 if c is 0, because the vertex then needs a new
replica. The factor *affinity* thus draws an edge to parts where its ends have many edges, so that
replicas with few edges are emptied.

Two more costs keep the parts even. An edge pays a *penalty* in a part with too many edges, and a
replica pays a *surcharge* in a part with too many replicas.
"""

from typing import Any

import numpy as np

from spark_bis.engine.api.kernels import inlined, logarithm
from spark_bis.partitioning.strategies.refined.move_scratch import (
    Movable,
    PartView,
)
from spark_bis.partitioning.strategies.refined.schedule import MAX_SURCHARGE, TurnSettings

_HARMONIC_NUMBERS = np.cumsum(np.r_[0, 1 / np.arange(1, 256)])


@inlined
def take_own_cost(candidates: int, settings: TurnSettings, view: PartView) -> tuple[float, float]:
    """Return the cost of the moving vertex's edges at its own end, and their load penalty.

    The cost includes the vertex's replicas and their surcharges. The edges are read from
    `view.added_loads` and `view.added_neighbours`, which are reset to 0.
    """
    cost = 0.0
    penalty = 0.0
    for j in range(candidates):
        part = view.candidates[j]
        if view.added_neighbours[part]:
            pinned = view.pinned_neighbours[part]
            end_costs = _harmonic(pinned + view.added_neighbours[part]) - _harmonic(pinned)
            cost += (pinned == 0) * (1 + view.surcharges[part]) + settings.affinity * end_costs
            # Simpson's rule gives the sum of the penalties, which rise from edge to edge.
            added = view.added_loads[part]
            first = edge_penalty(part, 1.0, settings, view)
            middle = edge_penalty(part, (added + 1) / 2, settings, view)
            last = edge_penalty(part, added, settings, view)
            penalty += added * (first + last + 4 * middle) / 6
            view.added_neighbours[part] = 0
            view.added_loads[part] = 0
    return cost, penalty


@inlined
def new_replica_cost(row: int, part: Any, movable: Movable, view: PartView) -> float:
    """Return the cost of giving a neighbour a new replica in a part, or 0 for a self-loop."""
    cost: float = movable.new_replica_costs[row]
    return cost + float(view.surcharges[part]) if cost > 0 else 0.0


@inlined
def replica_surcharge(part: Any, settings: TurnSettings) -> float:
    """Return what a replica costs beyond 1 in a part that has too many replicas."""
    surcharge = settings.surcharge
    excess = surcharge.replicas[part] - surcharge.target
    return float(min(max(surcharge.prices[part] + surcharge.slope * excess, 0.0), MAX_SURCHARGE))


@inlined
def edge_penalty(part: Any, added: float, settings: TurnSettings, view: PartView) -> float:
    """Return the penalty for the last of `added` new edges in a part, which rises with load."""
    excess: float = max(view.loads[part] + added - settings.target_load, 0.0)
    shortfall: float = max(settings.floor_load - view.loads[part] - added, 0.0)
    reward = min(settings.stiffness * shortfall * shortfall, settings.max_reward)
    return float(settings.prices[part] + settings.stiffness * excess * excess - reward)


@inlined
def _harmonic(n: int) -> float:
    """Return 1 + 1/2 + ... + 1/n, which is estimated for a large n."""
    last = len(_HARMONIC_NUMBERS) - 1
    if n <= last:
        return float(_HARMONIC_NUMBERS[n])
    return float(_HARMONIC_NUMBERS[last] + logarithm(n / last))
