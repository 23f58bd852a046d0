"""Implement `max_imbalance` by trying rules until one gives parts that are even enough.

A *candidate* is one such rule. The candidates are numbered, and differ in their hash function or in
their assignment of labels. One pass over the edges counts the part sizes of several candidates.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from spark_bis.errors import warn
from spark_bis.graphs.endpoints import Endpoints
from spark_bis.partitioning.census import count_loads
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.rule import Rule

CANDIDATES_PER_PASS = 4
MAX_PASSES = 16


def search_for_imbalance(
    measure_candidates: Callable[[range], Sequence[Rule]], tuning: Tuning
) -> Rule:
    """Return the most even candidate, stopping at the first pass that meets `max_imbalance`.

    `measure_candidates` builds the candidates with the given numbers, and counts their part sizes.
    If `MAX_PASSES` passes do not meet the limit, the best candidate is returned with a warning.
    """
    assert tuning.max_imbalance is not None
    best: Rule | None = None
    for first in range(0, MAX_PASSES * CANDIDATES_PER_PASS, CANDIDATES_PER_PASS):
        tried = first + CANDIDATES_PER_PASS
        candidates = measure_candidates(range(first, tried))
        best = min([best, *candidates] if best else candidates, key=lambda rule: rule.measured)
        imbalance = best.imbalance or 1.0
        tuning.progress(f"tried {tried} candidates: imbalance {imbalance:.4f}")
        if imbalance <= tuning.max_imbalance:
            return best
    assert best is not None
    alternative = "fewer parts" if best.labeling.buckets else 'strategy="balanced"'
    warn(
        f"max_imbalance={tuning.max_imbalance} was not met: the best of {tried} candidates "
        f"has imbalance {imbalance:.4f}, and is used. Allow a higher one, or use {alternative}"
    )
    return best


def search_hash_family(edges: Endpoints, rule: Rule, tuning: Tuning) -> Rule:
    """Try hash functions until one meets `max_imbalance`, and return the rule with the best one.

    The functions come from a 6-independent family, as in the paper's deterministic variant. Without
    `max_imbalance`, the rule is returned unchanged.
    """
    if tuning.max_imbalance is None:
        return rule

    def measure_candidates(members: range) -> list[Rule]:
        candidates = [replace(rule, member=member) for member in members]
        all_loads, _ = count_loads(edges, candidates)
        return [
            candidate.with_loads(loads)
            for candidate, loads in zip(candidates, all_loads, strict=True)
        ]

    return search_for_imbalance(measure_candidates, tuning)
