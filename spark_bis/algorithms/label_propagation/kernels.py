"""The inner loop, compiled by Numba. It does not depend on the order of a row's entries."""

import math

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled, prefetch

_PREFETCH_DISTANCE = 16


@compiled
def weights_to_votes(starts: Array, weights: Array, votes: Array) -> None:
    """Scale each row's weights by a power of two, and round them to integers whose sum fits a long.

    Sums of integers do not depend on the order of their terms. `votes` may share the memory of
    `weights`.
    """
    for row in range(len(starts) - 1):
        largest = 0.0
        for entry in range(starts[row], starts[row + 1]):
            largest = max(largest, weights[entry])
        length = float(starts[row + 1] - starts[row])
        shift = 62 - math.frexp(largest)[1] - math.frexp(length)[1]
        for entry in range(starts[row], starts[row + 1]):
            votes[entry] = math.ceil(math.ldexp(weights[entry], shift))


@compiled
def elect_labels(
    starts: Array, entries: Array, votes: Array, labels: Array, tally: Array, winners: Array
) -> None:
    """Write the label with the most votes in each row, and the smallest label on a tie.

    If `votes` is empty, each entry has one vote. A row without a vote keeps its value in
    `winners`, which must be negative. `tally` must hold zeros, and does so again afterwards.
    """
    is_weighted = len(votes) > 0
    for row in range(len(winners)):
        most = 0
        for entry in range(starts[row], starts[row + 1]):
            prefetch(labels, entries[min(entry + _PREFETCH_DISTANCE, len(entries) - 1)])
            label = labels[entries[entry]]
            tally[label] += votes[entry] if is_weighted else 1
            if tally[label] > most or (tally[label] == most and label < winners[row]):
                most = tally[label]
                winners[row] = label
        for entry in range(starts[row], starts[row + 1]):
            tally[labels[entries[entry]]] = 0
