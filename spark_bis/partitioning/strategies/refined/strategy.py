"""The entry point of `refined`, which fits a set of parts to each vertex."""

from functools import partial

from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.strategies.fit_runner.running import fit_rule
from spark_bis.partitioning.strategies.refined.program import Refined
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.rule import Rule


def fit(edges: Endpoints, rule: Rule, tuning: Tuning) -> Rule:
    """Return a rule with a set of parts for each vertex.

    If the sets make more replicas than the result of `clustered`, or make the parts too uneven,
    return that result.
    """
    more_heavy = tuning.allow_heavy and tuning.heavy_degree is None
    return fit_rule(edges, rule, tuning, partial(Refined, more_heavy=more_heavy))
