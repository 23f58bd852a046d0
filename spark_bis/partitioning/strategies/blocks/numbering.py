"""From edges between keys to blocks of numbered vertices."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spark_bis.partitioning.strategies.blocks.adjacency import Array, Block, merged
from spark_bis.plans.arithmetic import ARRAYS
from spark_bis.plans.labelings import End
from spark_bis.plans.rule import Rule
from spark_bis.systems.system import Ints


class Counts(NamedTuple):
    """What the driver needs to know of a block. Loads are edge ends, by part."""

    keys: Ints
    """Of the light vertices, rising."""
    volumes: Ints
    heavy_loads: Ints
    """Of the edges between heavy vertices, which no label moves."""
    heavy_replicas: int
    """The most that any labels can give the block's heavy vertices."""
    loads: Ints
    """Under the rule as it is, without labels."""
    replicas: int

    @staticmethod
    def joined(blocks: list["Counts"]) -> "Counts":
        """Return the counts of a whole graph."""
        keys, volumes, *totals = zip(*blocks, strict=True)
        sums: list[Any] = list(map(sum, totals))
        return Counts(np.concatenate(keys), np.concatenate(volumes), *sums)


class KeyedBlock(NamedTuple):
    """A block whose neighbours are still keys, because the vertices are not numbered yet."""

    counts: Counts
    rows: Array
    others: Ints
    own: Ints


def ends_by_block(u: Ints, v: Ints, blocks: int) -> Iterator[tuple[int, Ints]]:
    """Cut edges into ranges of keys; yield each block's ends as two rows: own keys, others'."""
    ends = np.stack([np.r_[u, v], np.r_[v, u]])
    block = (((ends[0] >> 33) + (1 << 30)) * blocks >> 31).astype(np.int16)
    sizes, order = np.bincount(block), np.argsort(block, kind="stable")
    for number, places in enumerate(np.split(order, np.cumsum(sizes)[:-1])):
        if len(places):
            yield number, ends.take(places, axis=1)


def keyed_block(keys: Ints, others: Ints, rule: Rule) -> KeyedBlock:
    """Build a block from edge ends, given in any order as the end's key and the other end's."""
    k, parts = rule.system.k, rule.place(ARRAYS, End(keys), End(others))
    vertices, degrees = np.unique(keys, return_counts=True)
    rows = places_of(vertices, keys)
    replicas = 1 + int(np.count_nonzero(np.diff(np.sort(rows * k + parts))))
    light, to_heavy = ~rule.is_heavy(ARRAYS, vertices), rule.is_heavy(ARRAYS, others)
    from_light, loop = light[rows], keys == others
    hubs = np.bincount(rows[to_heavy], minlength=len(light))
    own = hubs + np.bincount(rows[loop], minlength=len(light)) // 2
    counts = Counts(
        vertices[light],
        (degrees + hubs)[light],  # An edge to a hub counts twice: its other end is in no block.
        np.bincount(parts[to_heavy & ~from_light], minlength=k),
        int(np.minimum(degrees[~light], k).sum()),
        np.bincount(parts, minlength=k),
        replicas,
    )
    kept, light_rows = from_light & ~to_heavy & ~loop, np.cumsum(light, dtype=np.int32) - 1
    return KeyedBlock(counts, light_rows[rows[kept]], others[kept], own[light])


def numbered_block(keyed: KeyedBlock, keys: Ints) -> Block:
    """Number a block's vertices by their place among all keys, and merge duplicate edges."""
    n = len(keyed.own)
    edges = merged(keyed.rows, places_of(keys, keyed.others), np.ones_like(keyed.rows), n)
    return Block(int(np.searchsorted(keys, keyed.counts.keys[0])) if n else 0, *edges, keyed.own)


def places_of(listed: Ints, keys: Ints) -> Ints:
    """Find keys in a sorted list of them. Hashes lie evenly, so scaling one nearly finds it."""
    low = float(listed[0])
    scale = 2 * len(listed) / (float(listed[-1]) - low + 1)
    sizes = np.bincount(((listed - low) * scale).astype(np.intp))
    found: Ints = (np.cumsum(sizes) - sizes)[((keys - low) * scale).astype(np.intp)]
    early = np.flatnonzero(listed[found] != keys)
    while len(early):
        found[early] += 1
        early = early[listed[found[early]] != keys[early]]
    return found
