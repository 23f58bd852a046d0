"""The entry point of `clustered`, which fits the vertices' labels to the graph's communities."""

from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.strategies.clustered.program import Clustered
from spark_bis.partitioning.strategies.fit_runner.running import fit_rule
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.rule import Rule


def fit(edges: Endpoints, rule: Rule, tuning: Tuning) -> Rule:
    """Return a rule that gives the vertices of a community the same preferred part.

    If that saves no vertex copies or makes the parts too uneven, return the rule of `balanced`.
    """
    return fit_rule(edges, rule, tuning, Clustered)
