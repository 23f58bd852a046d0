"""List the sets and preferred parts that a vertex can choose, and tabulate each edge's part.

A *choice* is a pair of a label and an anchor. The label names a set of parts in the plan's system,
and the anchor is one part of that set. An edge between two vertices with the same anchor goes to
that anchor, and any other edge goes to a part that the two labels' sets share. So a vertex has no
more replicas than the rank of its set whichever choice it takes, and the fit may pick any choice.

A choice *reaches* a part if an edge of a vertex with that choice can go there. A choice reaches
only a few of the k parts, so they are numbered from 0, and that number is the part's *column*. This
lets the label search count a vertex's neighbours by part in a short row, and not in one of k
entries.
"""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array, Worker
from spark_bis.plans.arithmetic import ARRAYS
from spark_bis.plans.labelings import between_fitted
from spark_bis.plans.rule import Rule
from spark_bis.systems.system import Floats, Ints

NO_CHOICE = -1
"""What a heavy vertex has in place of a choice."""
_SAMPLE_SIZE = 4096
"""The tables grow with the square of the number of choices. So the fit uses only an even sample if
a system has more labels than this, or more than twice as many choices."""
CLUSTERS_PER_PART = 4
"""A cluster's sum of degrees is limited to that of an average part, divided by this."""


class ChoiceTables(NamedTuple):
    """Lookup tables by *choice*: a set of parts (label) with a preferred part in it (anchor).

    The choices are numbered in order of anchor.
    """

    labels: Ints
    anchors: Ints
    weights: Floats
    """The share of the vertices that each choice should get on a graph without communities."""
    parts: Array
    """`parts[a, b]` is the part of an edge between the choices a and b."""
    columns: Array
    """`columns[a, b]` is the index of `parts[a, b]` among the distinct parts in `parts[a]`."""
    reaching: Array
    """`reaching[part]` lists the choices whose edges can go to the part. A short list is repeated,
    so that all have the same length."""

    @property
    def k(self) -> int:
        """The number of parts."""
        return len(self.reaching)


def choice_tables(rule: Rule, worker: Worker) -> ChoiceTables:
    """Return the tables for a rule of `balanced`. A task builds them only once."""
    return worker.cached("choice_tables", lambda: _build_tables(rule))


def max_cluster_volume(total_volume: float, k: int) -> float:
    """Return the limit on a cluster's sum of degrees, which lets clusters fill the parts evenly."""
    return total_volume / (k * CLUSTERS_PER_PART)


def balance_weights(tables: ChoiceTables, inside_share: float) -> Floats:
    """Return the share of all degrees that each choice's vertices should have, for even parts.

    `inside_share` is the share of the edges whose ends have the same anchor. The other edges are
    assumed to join random choices. Each iteration computes the parts' expected loads, and lowers
    the weights of the choices whose anchor is too full.
    """
    k = tables.k
    weights = tables.weights
    part_of_pair = tables.parts.ravel().astype(np.intp)
    iterations = 20 if len(weights) <= 1024 else 4
    for _ in range(iterations):
        loads_inside = np.bincount(tables.anchors, weights, k)
        loads_across = np.bincount(part_of_pair, np.outer(weights, weights).ravel(), k)
        loads = inside_share * loads_inside + (1 - inside_share) * loads_across
        weights = weights / np.sqrt(k * loads[tables.anchors])
        # Unlike `sum`, `cumsum` adds in the same order on every processor.
        weights = weights / np.cumsum(weights)[-1]
    return weights


def _build_tables(rule: Rule) -> ChoiceTables:
    anchors, labels, weights = map(np.array, zip(*_list_choices(rule), strict=True))
    count = len(labels)
    parts = np.empty((count, count), dtype=np.int16)
    for choice in range(count):
        repeated = np.full_like(labels, labels[choice]), np.full_like(labels, anchors[choice])
        parts[choice] = between_fitted(ARRAYS, rule.draws, repeated, (labels, anchors))
    columns = np.array([np.unique(row, return_inverse=True)[1] for row in parts], dtype=np.int16)
    can_reach = np.zeros((rule.system.k, count), dtype=bool)
    can_reach[parts, np.arange(count)[:, None]] = True
    width = int(can_reach.sum(axis=1).max())
    reaching = np.array([np.resize(np.flatnonzero(row), width) for row in can_reach], np.int16)
    return ChoiceTables(labels, anchors, weights / sum(weights.tolist()), parts, columns, reaching)


def _list_choices(rule: Rule) -> list[tuple[int, int, float]]:
    """Return the anchor, the label and the weight of each choice, or of an even sample of them."""
    label_weights = rule.system.weights
    if np.count_nonzero(label_weights) > _SAMPLE_SIZE:
        quantiles = (np.arange(_SAMPLE_SIZE) + 0.5) / _SAMPLE_SIZE
        sampled_labels = np.searchsorted(np.cumsum(label_weights), quantiles)
        label_weights = np.bincount(sampled_labels) / _SAMPLE_SIZE
    choices = sorted(
        (anchor, label, label_weights[label] * share)
        for label in np.flatnonzero(label_weights).tolist()
        for anchor, share in rule.system.choices(label, label).items()
    )
    if len(choices) > 2 * _SAMPLE_SIZE:
        return choices[:: len(choices) // _SAMPLE_SIZE]
    return choices
