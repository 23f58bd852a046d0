"""Random numbers that depend only on a seed and a vertex, so that all workers draw the same."""

import numpy as np

from spark_bis.engine.api import Array, hash64

_BITS = 31


def draw_below(limit: int, numbers: Array, seed: int) -> Array:
    """Return an integer in `range(limit)` for each of `numbers`, by hashing it with the seed."""
    bits = hash64(numbers.astype(np.int64) ^ (seed << _BITS)) >> np.uint64(64 - _BITS)
    return np.asarray((bits.view(np.int64) * limit) >> _BITS)


def shuffle_positions(positions: Array, seed: int) -> Array:
    """Return `positions` in a random order that the seed determines."""
    # `sort` is faster than `argsort`, so each position is stored in the low bits of its sort key.
    sort_keys = (draw_below(1 << _BITS, positions, seed) << _BITS) | positions
    return np.asarray(np.sort(sort_keys) & ((1 << _BITS) - 1))
