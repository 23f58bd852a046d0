"""The paper's BISP: every vertex draws its label from its key."""

from spark_bis.plans.rule import Rule
from spark_bis.spark.endpoints import Endpoints
from spark_bis.spark.strategies.search import search_members
from spark_bis.spark.strategies.tuning import Tuning


def fit(edges: Endpoints, rule: Rule, tuning: Tuning) -> Rule:
    """Return the rule as it is, unless an imbalance is asked for."""
    return search_members(edges, rule, tuning)
