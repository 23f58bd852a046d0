"""The strategies. Each is one function from edges and a bare BISP rule to a fitted rule."""

from collections.abc import Callable
from typing import NamedTuple

from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.strategies import balanced, bisp, dbisp
from spark_bis.partitioning.strategies.clustered.strategy import fit as fit_clustered
from spark_bis.partitioning.strategies.refined.strategy import fit as fit_refined
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.rule import Rule


class Strategy(NamedTuple):
    """A way to fit a rule, and the `Tuning` fields that it heeds."""

    fit: Callable[[Endpoints, Rule, Tuning], Rule]
    options: tuple[str, ...]


_ON_ENGINE = ("effort", "heavy_degree", "allow_heavy", "task_memory", "runner")
DEFAULT = "balanced"
STRATEGIES = {
    "bisp": Strategy(bisp.fit, ("max_imbalance", "allow_heavy")),
    "dbisp": Strategy(dbisp.fit, ("max_imbalance", "heavy_degree")),
    "balanced": Strategy(balanced.fit, ("max_imbalance", "heavy_degree", "allow_heavy")),
    "clustered": Strategy(fit_clustered, _ON_ENGINE),
    "refined": Strategy(fit_refined, _ON_ENGINE),
}
