"""The paper's DBISP: BISP, with the edges of heavy vertices spread over all parts."""

import math
from dataclasses import replace

from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.census import Census, count_slots, find_heavy
from spark_bis.partitioning.strategies.search import search_members
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.rule import Rule


def fit(edges: Endpoints, rule: Rule, tuning: Tuning) -> Rule:
    """Return the rule with its heavy vertices."""
    tuning.progress("counting degrees")
    census = count_slots(edges, rule)
    degree = tuning.heavy_degree or _heavy_degree(census, rule.system.k)
    heavy = find_heavy(edges, rule, census, degree)
    return search_members(edges, replace(rule, heavy=tuple(heavy)), tuning)


def _heavy_degree(census: Census, k: int) -> int:
    """Return the geometric mean of the ends of the paper's window, mk/n and m/(k log k).

    It exists even where the window is empty. A vertex that fills a part is heavy in any case.
    """
    middle = census.edges // math.isqrt(max(census.vertices, 1) * k.bit_length())
    return max(min(middle, census.edges // k), census.hub_floor)
