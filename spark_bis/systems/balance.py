"""Find weights and choices under which a given family loads all parts equally."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spark_bis.checks import check_int
from spark_bis.errors import BisError, warn
from spark_bis.systems.system import Floats, System
from spark_bis.systems.table import (
    Family,
    check_family,
    check_weights,
    label_pairs,
    pair_probabilities,
    tabulate,
)

BALANCED = 1 + 1e-6
"""A system counts as balanced if its imbalance is below this."""
_DEFAULT_TRIES = 8
_MAX_DESCENT_STEPS = 60


@dataclass(frozen=True)
class Balance:
    """The result of `balance_family`.

    Attributes
    ----------
    system : System
        The most even system that was found for the family.
    balanced : bool
        Whether that system loads all parts equally.
    conclusive : bool
        False after a search that failed, because other weights may still balance the family.
    """

    system: System
    balanced: bool
    conclusive: bool

    def __str__(self) -> str:
        if self.balanced:
            return f"balanced, with average rank {self.system.average_rank:.3f}"
        best = f"imbalance {self.system.imbalance:.6f}"
        if self.conclusive:
            return f"no choices balance these weights: the least possible is {best}"
        return f"the search reached {best}; this does not prove that no balanced system exists"


def balance_family(
    sets: Family,
    *,
    weights: ArrayLike | None = None,
    k: int | None = None,
    tries: int = _DEFAULT_TRIES,
    seed: int = 0,
) -> Balance:
    """Search for weights and choices under which your sets load all parts equally.

    With `weights`, this solves a linear program, and the answer is exact. Without them it is a
    local search, which can miss a solution.

    Parameters
    ----------
    sets : iterable of iterable of int
        Up to 512 sets of parts, which are numbered from 0. Every two sets must share a part.
    weights : array_like, optional
        The probability of each set. If given, only the choices are optimised.
    k : int, optional
        The number of parts. The default is the largest part plus one.
    tries : int, default 8
        The number of starting points of the search.
    seed : int, default 0
        The seed from which the starting points are drawn.

    Returns
    -------
    Balance

    Raises
    ------
    BisError
        If two sets share no part, or the weights do not sum to 1.

    Examples
    --------
    >>> balance_family([{0}, {0, 1}]).balanced
    True
    >>> print(balance_family([{0}, {0, 1}], weights=[0.5, 0.5]))
    no choices balance these weights: the least possible is imbalance 1.500000
    """
    program = _LinearProgram(*check_family(sets, k))
    labels = len(program.family)
    best = check_weights(weights, labels)
    if weights is not None:
        for name, is_given in (("tries", tries != _DEFAULT_TRIES), ("seed", seed != 0)):
            if is_given:
                warn(f"{name} has no effect, because there is no search when weights are given")
    else:
        random = np.random.default_rng(check_int("seed", seed, 0, 2**63 - 1))
        best, best_imbalance = program.descend(best)
        for _ in range(check_int("tries", tries, 1, 10_000) - 1):
            if best_imbalance < BALANCED:
                break
            candidate, imbalance = program.descend(random.dirichlet(np.ones(labels)))
            if imbalance < best_imbalance:
                best, best_imbalance = candidate, imbalance
    system = program.system(best)
    balanced = system.imbalance < BALANCED
    return Balance(system, balanced, conclusive=balanced or weights is not None)


class _LinearProgram:
    """Minimises the largest load of a part.

    A route is a pair of labels together with one part that they share. The variables are the mass
    of edges on each route, then the change of each weight, and last the imbalance.
    """

    def __init__(self, family: tuple[frozenset[int], ...], k: int) -> None:
        self.family = family
        self.k = k
        self.pairs = label_pairs(len(family))
        routes = [
            (pair, part) for pair, (i, j) in enumerate(self.pairs) for part in family[i] & family[j]
        ]
        self.route_pairs, self.route_parts = np.array(sorted(routes)).T

    def solve(self, weights: Floats, radius: float) -> tuple[Floats, Floats, float]:
        """Return the best masses, weights and imbalance, if each weight may change by `radius`.

        The probability of a pair is linearised around `weights`, so only radius 0 is exact.
        """
        from scipy import optimize, sparse  # Slow to import, and executors need not have it.

        labels, routes, pairs = len(weights), len(self.route_pairs), len(self.pairs)
        variables = routes + labels + 1
        scale = float(pairs)  # This brings the masses near 1, which suits the solver's tolerances.

        def matrix(values: Any, rows: Any, columns: Any, height: int) -> Any:
            entries = values * np.ones(len(rows))
            return sparse.coo_matrix((entries, (rows, columns)), (height, variables))

        # Each pair's masses sum to its probability. In the last row, the changes sum to zero.
        i, j = np.array(self.pairs).T
        slope = -scale * np.where(i == j, 1, 2)
        equalities = (
            matrix(1, self.route_pairs, np.arange(routes), pairs + 1)
            + matrix(slope * weights[j], np.arange(pairs), routes + i, pairs + 1)
            + matrix(slope * weights[i], np.arange(pairs), routes + j, pairs + 1)
            + matrix(1, [pairs] * labels, routes + np.arange(labels), pairs + 1)
        )
        # No part's load, relative to the mean, is above the imbalance.
        relative_loads = matrix(self.k / scale, self.route_parts, np.arange(routes), self.k)
        imbalance = matrix(1, np.arange(self.k), [variables - 1] * self.k, self.k)
        weight_changes = [(max(-weight, -radius), radius) for weight in weights.tolist()]
        result = optimize.linprog(
            np.append(np.zeros(variables - 1), 1),
            A_ub=relative_loads - imbalance,
            b_ub=np.zeros(self.k),
            A_eq=equalities,
            b_eq=np.append(scale * pair_probabilities(weights), 0),
            bounds=[*[(0, None)] * routes, *weight_changes, (0, None)],
        )
        if result.x is None or result.fun is None:
            raise BisError(f"the solver gave up on this family ({result.message}); use fewer sets")
        moved = np.maximum(weights + result.x[routes:-1], 0)
        return np.maximum(result.x[:routes], 0), moved / moved.sum(), float(result.fun)

    def descend(self, weights: Floats) -> tuple[Floats, float]:
        """Improve weights by linear steps inside a shrinking trust region."""
        _, _, imbalance = self.solve(weights, 0)
        radius = 0.5 / len(weights)
        for _ in range(_MAX_DESCENT_STEPS):
            if imbalance < 1 + 1e-9 or radius < 1e-9:
                break
            _, moved, _ = self.solve(weights, radius)
            _, _, reached = self.solve(moved, 0)
            if reached < imbalance - 1e-12:
                weights, imbalance = moved, reached
            else:
                radius /= 4
        return weights, imbalance

    def system(self, weights: Floats) -> System:
        """Return the system with these weights and the best choices for them."""
        masses, _, _ = self.solve(weights, 0)
        totals = np.bincount(self.route_pairs, masses)
        choices: dict[tuple[int, int], dict[int, float]] = {}
        for pair, part, mass in zip(self.route_pairs, self.route_parts, masses, strict=True):
            if mass > 0:
                choices.setdefault(self.pairs[pair], {})[int(part)] = mass / totals[pair]
        return tabulate(self.family, weights, choices, self.k, "custom")
