"""The annealing schedule of `refined`: the temperature falls, and the load penalty rises.

The *temperature* sets how likely a move that raises the cost is to be accepted. Early sweeps over
the vertices have a high temperature and let the parts become uneven, so that vertices can regroup.
Late sweeps have a temperature of 0, force the parts to be even, and count little besides the real
number of replicas (vertex copies). All costs are in replicas.

Even loads do not make the replicas even: a part with a dense core of the graph has few vertices,
and a part with the graph's sparse fringe has many. So in a part with too many replicas, each
replica costs a *surcharge* on top of 1. The part then gives up its vertices of low degree, and
takes edges between vertices that it already has.

The load penalty and the surcharge each have two terms. One depends on how full the part is at this
moment. The other, its *price*, builds up from turn to turn while the part stays too full, and falls
again afterwards. The load penalty is scaled by the *typical edge cost*, which is the number of
replicas per edge if the average vertex has two replicas.
"""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array, serializable
from spark_bis.partitioning.strategies.fit_runner.ledger import LoadPenalty
from spark_bis.partitioning.strategies.refined.set_records import MAX_COUNT
from spark_bis.systems.system import Floats

_FIRST_AFFINITY = 1.5
_FIRST_TEMPERATURE = 0.6
_COOLING_SHARE = 0.85
"""The temperature falls to 0 over this share of the sweeps. In the rest, `affinity` falls."""
_TOLERANCE = 0.02
"""Sets the scale of the load penalty. In a part that is this share above the mean load, an edge
pays the typical edge cost times a *steepness*, which rises from about 0.03 to 8 over the sweeps."""
_FINAL_STEEPNESS = 15
"""How much steeper the load penalty gets in the last sweeps, the last chance to even out a part."""
_FLOOR_SHARE = 0.9
"""An edge earns a reward in a part below this share of the mean load, so that none runs empty."""
_MAX_REWARD = 3
"""The largest such reward for an edge, in typical edge costs."""
_MAX_PRICE_STEP = 0.1
"""The most that a part's price for an edge changes in one sweep, in typical edge costs."""
_TARGET_REPLICAS = 1.2
"""A part's target of replicas, relative to the mean. Parts end a little higher; we aim at 1.25."""
_FIRST_SLOPE = 3.0
_LAST_SLOPE = 18.0
"""In a part that is above its target of replicas by x times the mean, the surcharge is the price
plus x times a slope. The slope rises from `_FIRST_SLOPE` to this over the sweeps."""
_REPLICA_PRICE_RATE = 90.0
"""If a part stayed above its target of replicas by x times the mean for all sweeps, its price for a
replica would rise by x times this."""
_MAX_REPLICA_EXCESS = 1 / 6
"""The largest x that counts for `_REPLICA_PRICE_RATE`, which limits how fast a price changes."""
MAX_SURCHARGE = 20.0
"""The largest extra cost of a replica. Because of this cap, even loads take priority where the
loads and the replicas cannot both be even."""


@serializable
class Prices(NamedTuple):
    """Each part's extra cost for an edge and for a replica, which rises while it has too many."""

    edges: Floats
    replicas: Floats


class ReplicaSurcharge(NamedTuple):
    """The extra cost of a vertex copy in a part with too many: `price + slope * excess`.

    The excess is `replicas - target`. The cost is clipped to the range from 0 to `MAX_SURCHARGE`.
    """

    replicas: Array
    """The vertex copies in each part. In a sequential fit, every move updates this array."""
    target: float
    prices: Floats
    slope: float


class TurnSettings(NamedTuple):
    """The costs and the temperature for the vertices that move at the same time."""

    affinity: float
    """How strongly an edge is drawn to parts where its ends have other edges; see `move_costs`."""
    end_costs: Floats
    """`end_costs[c]` is what an edge costs at one end, in a part where that vertex has edges to c
    other neighbours. `end_costs[0]` includes the new replica."""
    temperature: float
    prices: Floats
    """For each part, the cost of every edge in it."""
    stiffness: float
    """An edge in a part that is x edges above `target_load` also pays this times x squared."""
    target_load: float
    floor_load: float
    """An edge in a part that is x edges below this earns `stiffness` times x squared."""
    max_reward: float
    """The largest reward that an edge can earn in a part below `floor_load`."""
    surcharge: ReplicaSurcharge
    move_weight: float
    """How many times a block counts each of its own moves in the loads; see `Fit.move_weight`."""
    is_single_block: bool
    turn: int
    """This turn's index in its sweep, or -1 in a sequential fit, where vertices move one by one."""
    seed: int

    @property
    def load_penalty(self) -> LoadPenalty:
        """The penalty for a part's whole load, which is the integral of the penalty per edge."""
        return LoadPenalty(
            self.prices,
            square=0.0,
            cube=self.stiffness / 3,
            floor=self.floor_load - self.target_load,
            max_reward=self.max_reward,
        )


@serializable
class Schedule(NamedTuple):
    """The size of the graph and the length of the annealing, from which the settings follow."""

    vertices: int
    edges: int
    is_single_block: bool
    move_weight: float
    sweeps: int
    """The planned number of sweeps. The sweeps of a retry come after these. They have a temperature
    of 0, and each after the first doubles `TurnSettings.stiffness`."""

    def settings_for(
        self, sweep: int, turn: int, prices: Prices, replicas: Array, seed: int
    ) -> TurnSettings:
        """Return the settings of one turn. `replicas` has the number of replicas in each part."""
        progress = min(sweep / max(self.sweeps - 1, 1), 1.0)
        affinity = _FIRST_AFFINITY * min(1.0, 0.1 + (1 - progress) / (1 - _COOLING_SHARE))
        end_costs = affinity / np.arange(1, MAX_COUNT + 2)
        end_costs[0] += 1
        # Products give the same bits on every machine, which `**` does not promise.
        late_rise = _FINAL_STEEPNESS * progress * progress * progress * progress
        steepness = 0.5 * (0.05 + progress + late_rise) * (1 << max(sweep - self.sweeps, 0))
        mean_load = self.edges / len(replicas)
        tolerated_excess = _TOLERANCE * mean_load
        mean_replicas = int(replicas.sum()) / len(replicas)
        slope = _FIRST_SLOPE + (_LAST_SLOPE - _FIRST_SLOPE) * progress
        surcharge = ReplicaSurcharge(
            replicas, _TARGET_REPLICAS * mean_replicas, prices.replicas, slope / mean_replicas
        )
        return TurnSettings(
            affinity=affinity,
            end_costs=end_costs,
            temperature=_FIRST_TEMPERATURE * max(1 - progress / _COOLING_SHARE, 0.0),
            prices=prices.edges,
            stiffness=self._typical_edge_cost * steepness / tolerated_excess / tolerated_excess,
            target_load=mean_load,
            floor_load=_FLOOR_SHARE * mean_load,
            max_reward=_MAX_REWARD * self._typical_edge_cost,
            surcharge=surcharge,
            move_weight=self.move_weight,
            is_single_block=self.is_single_block,
            turn=-1 if self.is_single_block else turn,
            seed=seed,
        )

    def adjust_prices(
        self, prices: Prices, loads: Floats, replicas: Array, share_of_sweep: float
    ) -> Prices:
        """Return the prices after a turn: higher for parts that are too full, and else lower."""
        load_excess = loads * len(loads) / self.edges - 1 - _TOLERANCE / 2
        steps = np.clip(2 * load_excess, -_MAX_PRICE_STEP, _MAX_PRICE_STEP)
        edge_prices = np.maximum(prices.edges + share_of_sweep * self._typical_edge_cost * steps, 0)

        replica_excess = replicas * len(replicas) / replicas.sum() - _TARGET_REPLICAS
        replica_excess = np.clip(replica_excess, -_MAX_REPLICA_EXCESS, _MAX_REPLICA_EXCESS)
        steps = _REPLICA_PRICE_RATE / self.sweeps * replica_excess
        replica_prices = np.clip(prices.replicas + share_of_sweep * steps, 0, MAX_SURCHARGE)
        return Prices(edge_prices, replica_prices)

    @property
    def _typical_edge_cost(self) -> float:
        """The number of replicas per edge, if the average vertex has two replicas."""
        return 2 * self.vertices / self.edges
