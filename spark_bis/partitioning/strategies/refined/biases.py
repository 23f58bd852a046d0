"""Even out the parts' loads by steering the edges that could go to more than one part.

A plan stores only the sets, so it does not know in which part the annealing left an edge. If the
sets of an edge's ends share several parts, the edge is *flexible*, and a lottery places it. Each
shared part draws a *lot*, which is a random number computed from the edge's hash and the part. The
part adds its *bias*, which is an integer that is the same for all edges, and the highest sum wins.
Lowering a part's bias therefore moves flexible edges out of the part, and needs no replica outside
the sets.

This module samples the flexible edges, fits the k biases on that sample, and places the edges with
these biases. Its arithmetic must match `plans.vertex_sets` and `plans.hashing` bit for bit.
"""

from typing import Any, NamedTuple

import numpy as np

from spark_bis.engine.api import Array, offsets_from_sizes
from spark_bis.engine.api.kernels import compiled, inlined, scramble, signed, unsigned
from spark_bis.partitioning.strategies.fit_runner.fit import BlockEdges
from spark_bis.partitioning.strategies.refined.set_records import COUNT_BITS, SetRecords
from spark_bis.partitioning.strategies.refined.set_updates import entry_range, prefetch_record
from spark_bis.plans.draws import PRIME
from spark_bis.plans.hashing import PRIMES, SPARK_SEED
from spark_bis.plans.vertex_sets import LOT_BITS, MAX_BIAS, PART_BITS
from spark_bis.systems.system import Ints

_MAX_ITERATIONS = 120
_GOOD_IMBALANCE = 1.002
_LOTS = 1 << LOT_BITS
_PART_MASK = (1 << PART_BITS) - 1
_PREFETCH_DISTANCE = 16
_PRIME_1, _PRIME_2, _PRIME_3, _PRIME_4, _PRIME_5 = PRIMES


class EdgeSample(NamedTuple):
    """A sample of the edges that can go to several parts, and a count of all other edges."""

    fixed_loads: Ints
    """For each part, the number of edges whose ends share only that part."""
    sizes: Array
    """For each sampled edge, how many parts it can go to."""
    weights: Ints
    """For each sampled edge, how many edges it stands for."""
    scores: Array
    """The random number (lot) that each part draws for a sampled edge that can go to it.

    The part's number is kept in the low bits, so the largest score also tells which part has won.
    """


class _Scratch(NamedTuple):
    """Space for intersecting the set of one vertex with those of its neighbours."""

    marked_by: Ints
    """For each part, the latest vertex whose set `_mark_parts` has found to contain the part."""
    shared_parts: Ints


def sample_flexible_edges(
    edges: BlockEdges, records: SetRecords, keys: Ints, one_in: int
) -> EdgeSample:
    """Sample one in `one_in` of the edges whose ends share several parts, and count the others.

    Each edge is handled only at the end with the smaller vertex number, so it is counted once.
    """
    capacity = len(edges.neighbours) // one_in + 1
    while True:
        sample = EdgeSample(
            fixed_loads=np.zeros(records.k, np.int64),
            sizes=np.empty(capacity, np.int16),
            weights=np.empty(capacity, np.int64),
            scores=np.empty(4 * capacity, np.int32),
        )
        count, scores = _fill_sample(edges, records, keys, one_in, _new_scratch(records.k), sample)
        if count <= len(sample.sizes) and scores <= len(sample.scores):
            return sample._replace(
                sizes=sample.sizes[:count],
                weights=sample.weights[:count],
                scores=sample.scores[:scores],
            )
        capacity = max(count, scores // 4 + 1)


def fit_biases(sample: EdgeSample) -> Ints:
    """Search for a bias for each part, such that the largest part is as small as possible.

    Each iteration lowers the biases of the parts above the mean load, and raises the biases of the
    parts below it. A part's step grows while its direction stays the same, and is halved when the
    direction changes. The biases of the best iteration are returned.
    """
    k = len(sample.fixed_loads)
    best_biases = np.zeros(k, np.int64)
    if not len(sample.sizes):
        return best_biases
    starts = offsets_from_sizes(sample.sizes)
    best_max_load = np.inf
    biases = np.full(k, MAX_BIAS / 2)
    steps = np.full(k, _LOTS / 16)
    last_directions = np.zeros(k)
    for _ in range(_MAX_ITERATIONS):
        whole_biases = biases.astype(np.int64)
        loads = sample.fixed_loads.copy()
        _add_winners(starts, sample.scores, sample.weights, whole_biases << PART_BITS, loads)
        if loads.max() < best_max_load:
            best_biases = whole_biases
            best_max_load = loads.max()
        if best_max_load * k <= _GOOD_IMBALANCE * loads.sum():
            break
        directions = np.sign(loads.sum() / k - loads)
        steps = np.clip(steps * np.where(directions == last_directions, 1.2, 0.5), 1, _LOTS / 8)
        biases = np.clip(biases + directions * steps, 0, MAX_BIAS)
        last_directions = directions
    return best_biases


def place_edges(
    edges: BlockEdges, records: SetRecords, keys: Ints, biases: Ints, parts: Array
) -> None:
    """Write to `parts` the part that a plan with these sets and biases gives each edge."""
    if not _place_edges(edges, records, keys, biases, _new_scratch(records.k), parts):
        raise AssertionError("the sets of two neighbours share no part")


def _new_scratch(k: int) -> _Scratch:
    return _Scratch(np.full(k, -1), np.empty(k + 1, np.int64))


@compiled
def _add_winners(starts: Array, scores: Array, weights: Ints, biases: Ints, loads: Ints) -> None:
    """Add each sampled edge's weight to the load of the part with the highest score plus bias.

    `biases` must already be shifted left by `PART_BITS`, to line up with the hashes in `scores`.
    """
    for edge in range(len(weights)):
        best = 0
        for i in range(unsigned(starts[edge]), unsigned(starts[edge + 1])):
            best = max(best, scores[i] + biases[unsigned(scores[i] & _PART_MASK)])
        loads[best & _PART_MASK] += weights[edge]


@compiled
def _fill_sample(
    edges: BlockEdges,
    records: SetRecords,
    keys: Ints,
    one_in: int,
    scratch: _Scratch,
    sample: EdgeSample,
) -> tuple[int, int]:
    """Fill the arrays of `sample` as far as they have room.

    Returns the numbers of edges and scores in the whole sample, so that the caller can try again
    with larger arrays.
    """
    last_edge = len(edges.neighbours) - 1
    edge_count = 0
    score_count = 0
    for vertex in range(len(edges.starts) - 1):
        edge, end = edges.starts[vertex], edges.starts[vertex + 1]
        if edge < end:
            _mark_parts(records, vertex, scratch)
        while edge < end:
            first_repeat = edge
            neighbour = edges.neighbours[edge]
            while edge < end and edges.neighbours[edge] == neighbour:
                upcoming = edges.neighbours[min(edge + _PREFETCH_DISTANCE, last_edge)]
                prefetch_record(records, upcoming)
                edge += 1
            if neighbour < vertex:
                continue
            repeats = (edge - first_repeat) // 2 if neighbour == vertex else edge - first_repeat
            size = _list_shared_parts(records, vertex, neighbour, scratch)
            if size == 1:
                sample.fixed_loads[scratch.shared_parts[0]] += repeats
                continue

            # An edge that is repeated at least `one_in` times is always in the sample, so its
            # weight is not scaled up.
            weight = repeats
            if repeats < one_in:
                random_bits = scramble(edges.numbers[vertex], edges.numbers[neighbour])
                if (random_bits * one_in) >> 31 != 0:
                    continue
                weight = repeats * one_in
            if edge_count < len(sample.sizes) and score_count + size <= len(sample.scores):
                sample.sizes[edge_count] = size
                sample.weights[edge_count] = weight
                edge_hash = _hash_edge(keys[vertex], keys[neighbour])
                for i in range(size):
                    sample.scores[score_count + i] = _score(edge_hash, scratch.shared_parts[i])
            edge_count += 1
            score_count += size
    return edge_count, score_count


@compiled
def _place_edges(
    edges: BlockEdges,
    records: SetRecords,
    keys: Ints,
    biases: Ints,
    scratch: _Scratch,
    parts: Array,
) -> bool:
    """Write each edge's part to `parts`. Stop and return False if an edge's ends share no part."""
    last_edge = len(edges.neighbours) - 1
    for vertex in range(len(edges.starts) - 1):
        if edges.starts[vertex] < edges.starts[vertex + 1]:
            _mark_parts(records, vertex, scratch)
        for edge in range(edges.starts[vertex], edges.starts[vertex + 1]):
            prefetch_record(records, edges.neighbours[min(edge + _PREFETCH_DISTANCE, last_edge)])
            neighbour = edges.neighbours[edge]
            size = _list_shared_parts(records, vertex, neighbour, scratch)
            if size == 0:
                return False
            if size == 1:
                parts[edge] = scratch.shared_parts[0]
                continue
            edge_hash = _hash_edge(keys[vertex], keys[neighbour])
            best = 0
            for i in range(size):
                part = scratch.shared_parts[i]
                best = max(best, _score(edge_hash, part) + (biases[part] << PART_BITS))
            parts[edge] = best & _PART_MASK
    return True


@inlined
def _mark_parts(records: SetRecords, vertex: int, scratch: _Scratch) -> None:
    word, end = entry_range(records, vertex)
    while word < end and records.words[word]:
        scratch.marked_by[records.words[word] >> COUNT_BITS] = vertex
        word += 1


@inlined
def _list_shared_parts(records: SetRecords, vertex: int, neighbour: int, scratch: _Scratch) -> int:
    """List in `scratch.shared_parts` the parts that both sets have, and return their number.

    `_mark_parts` must have been called for `vertex`.
    """
    word, end = entry_range(records, neighbour)
    size = 0
    while word < end and records.words[word]:
        # To avoid a branch, every part is written to the end of the list, and the list's length
        # grows only if the part is shared.
        part = records.words[word] >> COUNT_BITS
        scratch.shared_parts[size] = part
        size += scratch.marked_by[part] == vertex
        word += 1
    return size


@inlined
def _score(edge_hash: int, part: int) -> int:
    """Return the random lot that a part draws for an edge, with the part in the low bits.

    The lot is the same as that of `plans.vertex_sets.draw_lot`.
    """
    point = ((edge_hash & PRIME) + ((edge_hash >> 32) & PRIME) * part) % PRIME
    lot = (point * point % PRIME) & (_LOTS - 1)
    return (lot << PART_BITS) | part


@inlined
def _hash_edge(key: int, other_key: int) -> int:
    """Return Spark's `xxhash64` of the smaller key and then the larger key."""
    first_hash = _hash_long(min(key, other_key), unsigned(SPARK_SEED))
    return int(signed(_hash_long(max(key, other_key), first_hash)))


@inlined
def _hash_long(value: int, seed: int) -> int:
    """Return XXH64 of the eight bytes of a long."""
    word = _rotate_left(unsigned(value) * _PRIME_2, 31) * _PRIME_1
    bits = _rotate_left((seed + _PRIME_5 + unsigned(8)) ^ word, 27) * _PRIME_1 + _PRIME_4
    bits = (bits ^ (bits >> unsigned(33))) * _PRIME_2
    bits = (bits ^ (bits >> unsigned(29))) * _PRIME_3
    return bits ^ (bits >> unsigned(32))  # type: ignore[no-any-return]


@inlined
def _rotate_left(bits: Any, count: int) -> Any:
    return (bits << unsigned(count)) | (bits >> unsigned(64 - count))
