"""The entry point of `refined`, which fits a set of parts to each vertex."""

from typing import Any

from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.strategies.clustered.program import Clustered
from spark_bis.partitioning.strategies.fit_runner.fit import Fit
from spark_bis.partitioning.strategies.fit_runner.running import fit_rule
from spark_bis.partitioning.strategies.refined.program import Refined
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.rule import Rule

_MAX_HEAVY_ENTRIES = 1 << 24
"""Every worker holds k entries for each heavy vertex. If that would be more entries than this,
`refined` runs only the fit of `clustered`."""


def fit(edges: Endpoints, rule: Rule, tuning: Tuning) -> Rule:
    """Return a rule with a set of parts for each vertex.

    If the sets make more replicas than the result of `clustered`, or make the parts too uneven,
    return that result.
    """
    more_heavy = tuning.allow_heavy and tuning.heavy_degree is None

    def make_program(start: Rule, effort: int, blocks: int, keyed: bool) -> Fit[Any]:
        if len(start.heavy) * start.system.k > _MAX_HEAVY_ENTRIES:
            return Clustered(start, effort, blocks, keyed)
        return Refined(start, effort, blocks, keyed, more_heavy=more_heavy)

    return fit_rule(edges, rule, tuning, make_program)
