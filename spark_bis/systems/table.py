"""Small systems that list every set, and the parts that each pair of labels uses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spark_bis.checks import MAX_PARTS, check_int, check_k
from spark_bis.errors import BisError, brief
from spark_bis.systems.system import ONE, Floats, Ints, System, make_read_only, quantise

MAX_LABELS = 512
MAX_CHOICES = 1 << 20

Family = Iterable[Iterable[int]]
Choices = Mapping[tuple[int, int], Mapping[int, float]]


@dataclass(frozen=True, repr=False)
class TableSystem(System):
    """A system that is stored as a table with entries for each unordered pair of labels.

    Weights and shares are in units of 1/ONE.
    """

    k: int
    family: tuple[frozenset[int], ...]
    label_weights: tuple[int, ...]
    pair_starts: tuple[int, ...]
    """Where each pair's entries start in `pair_parts` and `pair_shares`.

    The labels i <= j form the pair with the number j(j+1)/2 + i.
    """
    pair_parts: tuple[int, ...]
    pair_shares: tuple[int, ...]
    title: str = field(default="custom", compare=False)

    @property
    def name(self) -> str:
        return self.title

    @property
    def sets(self) -> Sequence[frozenset[int]]:
        return self.family

    @cached_property
    def weights(self) -> Floats:
        return make_read_only(np.array(self.label_weights) / ONE)

    @cached_property
    def loads(self) -> Floats:
        probabilities = np.repeat(pair_probabilities(self.weights), np.diff(self.pair_starts))
        shares = np.array(self.pair_shares) / ONE
        return make_read_only(
            np.bincount(self.pair_parts, probabilities * shares, minlength=self.k)
        )

    def choices(self, i: int, j: int) -> dict[int, float]:
        pair = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
        entries = range(self.pair_starts[pair], self.pair_starts[pair + 1])
        return {self.pair_parts[entry]: self.pair_shares[entry] / ONE for entry in entries}

    def _sizes(self) -> Ints:
        return np.array([len(parts) for parts in self.family])


def make_system(
    sets: Family,
    *,
    weights: ArrayLike | None = None,
    choices: Choices | None = None,
    k: int | None = None,
) -> System:
    """Create a system from your own sets of parts.

    The defaults for `weights` and `choices` balance every symmetric family. For other families,
    `balance_family` searches for values that do.

    Parameters
    ----------
    sets : iterable of iterable of int
        Up to 512 sets of parts, which are numbered from 0. Every two sets must share a part.
    weights : array_like, optional
        The probability of each set. By default all are equal.
    choices : mapping, optional
        `choices[i, j]` maps parts to the probability that an edge between labels i and j goes
        there. By default all parts that the two sets share are equally likely. Edges have no
        direction, so entries for (i, j) and (j, i) are averaged.
    k : int, optional
        The number of parts. The default is the largest part plus one.

    Returns
    -------
    System

    Raises
    ------
    BisError
        If two sets share no part, probabilities do not sum to 1, or a choice is not in both sets.

    Examples
    --------
    >>> make_system([{0, 1}, {1, 2}, {0, 2}]).max_rank
    2
    >>> make_system([{0, 1}, {1, 2}, {2, 3}])
    Traceback (most recent call last):
    spark_bis.errors.BisError: ... but sets 0 [0, 1] and 2 [2, 3] do not
    """
    return tabulate(sets, weights, choices, k, "custom")


def tabulate(
    sets: Family, weights: ArrayLike | None, choices: Choices | None, k: int | None, title: str
) -> TableSystem:
    """Validate the arguments of `make_system`, and build the table. `title` becomes its name."""
    family, k = check_family(sets, k)
    given = choices or {}
    labels = range(len(family))
    if not isinstance(given, Mapping) or not all(
        isinstance(pair, tuple) and len(pair) == 2 and pair[0] in labels and pair[1] in labels
        for pair in given
    ):
        raise BisError(f"choices must map pairs of labels 0..{labels[-1]}, got {brief(given)}")
    starts = [0]
    parts: list[int] = []
    shares: list[int] = []
    for i, j in label_pairs(len(family)):
        common = sorted(family[i] & family[j])
        rows = [
            _choice_probabilities(given, pair, common) for pair in ((i, j), (j, i)) if pair in given
        ]
        uniform = np.full(len(common), 1 / len(common))
        # There are two rows if both (i, j) and (j, i) are given, and they are averaged.
        units = quantise((rows[0] + rows[-1]) / 2 if rows else uniform).tolist()
        parts += [part for part, unit in zip(common, units, strict=True) if unit]
        shares += [unit for unit in units if unit]
        starts.append(len(parts))
        if len(parts) > MAX_CHOICES:
            raise BisError(f"a system may list at most {MAX_CHOICES:,} choices; use fewer sets")
    units = quantise(check_weights(weights, len(family))).tolist()
    return TableSystem(k, family, tuple(units), tuple(starts), tuple(parts), tuple(shares), title)


def check_family(sets: Family, k: int | None) -> tuple[tuple[frozenset[int], ...], int]:
    """Return the sets and their number of parts. Raise BisError unless every two sets intersect."""
    last_part = (MAX_PARTS if k is None else check_k(k)) - 1
    try:
        family = tuple(
            frozenset(check_int("a part", part, 0, last_part) for part in parts) for parts in sets
        )
    except TypeError:
        raise BisError(f"sets must be collections of parts 0..k-1, got {brief(sets)}") from None
    check_int("the number of sets", len(family), 1, MAX_LABELS)
    for i, j in label_pairs(len(family)):
        if family[i].isdisjoint(family[j]):
            raise BisError(
                f"every two sets must share a part, but sets {i} {brief(sorted(family[i]))} "
                f"and {j} {brief(sorted(family[j]))} do not"
            )
    if k is None:
        last_part = max(map(max, family))
    return family, last_part + 1


def check_weights(weights: ArrayLike | None, count: int) -> Floats:
    """Return one weight for each of `count` labels. None gives equal weights."""
    return (
        np.full(count, 1 / count)
        if weights is None
        else _check_probabilities("weights", weights, count)
    )


def label_pairs(count: int) -> list[tuple[int, int]]:
    """List the pairs i <= j in table order."""
    return [(i, j) for j in range(count) for i in range(j + 1)]


def pair_probabilities(weights: Floats) -> Floats:
    """Return the probability of each unordered pair of labels, in table order."""
    j, i = np.tril_indices(len(weights))
    probabilities: Floats = weights[i] * weights[j] * np.where(i == j, 1, 2)
    return probabilities


def _choice_probabilities(choices: Choices, pair: tuple[int, int], common: list[int]) -> Floats:
    row = choices[pair]
    if not isinstance(row, Mapping) or any(
        share and part not in common for part, share in row.items()
    ):
        raise BisError(
            f"choices{list(pair)} must map parts that both sets hold, {brief(common)}, "
            f"to probabilities, got {brief(row)}"
        )
    return _check_probabilities(
        f"choices{list(pair)}", [row.get(part, 0) for part in common], len(common)
    )


def _check_probabilities(name: str, values: Any, count: int) -> Floats:
    try:
        shares = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.shape != (count,) or not (shares >= 0).all() or not abs(shares.sum() - 1) < 1e-6:
        raise BisError(
            f"{name} must be {count} non-negative numbers that sum to 1, got {brief(values)}"
        )
    return shares
