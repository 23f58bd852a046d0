"""The compiled loops that move edges between parts, and update the vertices' sets to match.

Each edge is stored twice, once in the adjacency list (row) of each end, and the two rows may be on
different workers. The owner of a vertex that moves writes the new parts into that vertex's row
(`move_edges`) and rebuilds its set. The owner of each neighbour gets a *request* to move its own
copy of the edge. So that no light vertex's set grows beyond `max_rank` parts, requests are handled
in two steps: `reserve_room` answers whether the neighbour's set has room, and `commit_requests`
then makes or cancels the move.

`set_records` describes the layout of the sets.
"""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled, inlined, prefetch, scramble, signed
from spark_bis.partitioning.strategies.fit_runner.fit import BlockEdges
from spark_bis.partitioning.strategies.refined.set_records import (
    COUNT_BITS,
    HEAVY_FLAG,
    MAX_COUNT,
    TURN_MASK,
    EdgeMoves,
    SetRecords,
)

REFUSED = 0
"""The answer to a request for which the set has no room."""
RESERVED = 1
"""The answer if the set has room. Until `commit_requests`, the edge counts in both parts."""
REPLACES_OLD = 2
"""The answer if the set is full, but the edge is the vertex's only one in its old part, so the new
part can take that part's place in the set."""
_PREFETCH_DISTANCE = 8


class Placement(NamedTuple):
    """The parts of a worker's edges, and the sets and counts that are derived from these parts."""

    parts: Array
    """The part of each edge in this worker's adjacency lists, in the order of those lists."""
    ends: Array
    """How often each part occurs in `parts`. The sum over all workers is twice the part's load."""
    records: SetRecords
    replicas: Array
    """For each part, how many of the owned vertices have the part in their set."""
    changed: Array
    """For each local vertex, whether its set has changed since it was sent to other workers."""


@inlined
def entry_range(records: SetRecords, vertex: int) -> tuple[int, int]:
    """Return the start and the end of a vertex's set of parts in `records.words`."""
    header = signed(vertex) * records.width
    if records.words[header] & HEAVY_FLAG:
        row = signed(records.words[header + 1]) + (signed(records.words[header + 2]) << 16)
        start = records.heavy_start + row * records.k
        return start, start + records.k
    return header + 1, header + records.width


@inlined
def prefetch_record(records: SetRecords, vertex: int) -> None:
    """Prefetch the start of a vertex's set of parts, which may straddle two cache lines."""
    header = signed(vertex) * records.width
    prefetch(records.words, header)
    prefetch(records.words, header + min(records.width - 1, 7))


@compiled
def draw_turns(records: SetRecords, numbers: Array, count: int, seed: int, turns: Array) -> None:
    """Assign each vertex at random to one of `count` turns, in `turns` and in its set's header."""
    for vertex in range(len(turns)):
        turns[vertex] = (scramble(seed, numbers[vertex]) * count) >> 31
        header = vertex * records.width
        records.words[header] = (records.words[header] & HEAVY_FLAG) | (turns[vertex] & TURN_MASK)


def rebuild_sets(edges: BlockEdges, placement: Placement, vertices: Array) -> None:
    """Build the sets of some owned vertices from the parts of their edges."""
    _rebuild_sets(edges, placement, vertices, np.zeros(placement.records.k, np.int32))


@compiled
def _rebuild_sets(edges: BlockEdges, placement: Placement, vertices: Array, counts: Array) -> None:
    for i in range(len(vertices)):
        upcoming = vertices[min(i + _PREFETCH_DISTANCE, len(vertices) - 1)]
        prefetch(placement.parts, edges.starts[upcoming])
        prefetch(edges.neighbours, edges.starts[upcoming])
        prefetch_record(placement.records, upcoming)
        rebuild_set(edges, placement, vertices[i], counts)


@inlined
def rebuild_set(edges: BlockEdges, placement: Placement, vertex: int, counts: Array) -> None:
    """Build a vertex's set from its edges. `counts` is scratch space with a zero for each part."""
    words = placement.records.words
    previous = -1
    for edge in range(edges.starts[vertex], edges.starts[vertex + 1]):
        counts[placement.parts[edge]] += edges.neighbours[edge] != previous
        previous = edges.neighbours[edge]

    word, end = entry_range(placement.records, vertex)
    for old_word in range(word, end):
        if not words[old_word]:
            break
        placement.replicas[words[old_word] >> COUNT_BITS] -= 1
    differs = False
    for edge in range(edges.starts[vertex], edges.starts[vertex + 1]):
        part = signed(placement.parts[edge])
        if counts[part]:
            entry = (part << COUNT_BITS) | min(counts[part], MAX_COUNT)
            differs |= words[word] != entry
            words[word] = entry
            placement.replicas[part] += 1
            counts[part] = 0
            word += 1
    while word < end and words[word]:
        words[word] = 0
        differs = True
        word += 1
    placement.changed[vertex] |= differs


@compiled
def reserve_room(
    edges: BlockEdges, placement: Placement, requests: EdgeMoves, answers: Array
) -> None:
    """Write to `answers` whether each requested edge's new part fits into its vertex's set.

    If the set has room, the edge is counted in its new part at once, which reserves the room.
    """
    records = placement.records
    vertices = requests.vertices
    for i in range(len(vertices)):
        prefetch_record(records, vertices[min(i + 2 * _PREFETCH_DISTANCE, len(vertices) - 1)])
        vertex = vertices[i]
        if add_neighbour(placement, vertex, requests.parts[i]):
            answers[i] = RESERVED
        else:
            old_part = placement.parts[find_edge(edges, vertex, requests.neighbours[i])]
            count = records.words[_find_entry(records, vertex, old_part)] & MAX_COUNT
            answers[i] = REPLACES_OLD if count == 1 else REFUSED


@compiled
def commit_requests(
    edges: BlockEdges, placement: Placement, requests: EdgeMoves, answers: Array, is_made: Array
) -> None:
    """Carry out the requests that `is_made` marks, and release the room reserved for the others."""
    for i in range(len(requests.vertices)):
        _prefetch_requests(edges, placement, requests.vertices, i)
        vertex = requests.vertices[i]
        new_part = requests.parts[i]
        if is_made[i]:
            edge = find_edge(edges, vertex, requests.neighbours[i])
            old_part = set_part(edges, placement, vertex, edge, new_part)
            remove_neighbour(placement, vertex, old_part)
            if answers[i] == REPLACES_OLD:
                add_neighbour(placement, vertex, new_part)
        elif answers[i] == RESERVED:
            remove_neighbour(placement, vertex, new_part)


@compiled
def move_edges(edges: BlockEdges, placement: Placement, moves: EdgeMoves) -> None:
    """Set the new parts in the rows of the vertices that move. Their sets must then be rebuilt."""
    for i in range(len(moves.vertices)):
        vertex = moves.vertices[i]
        edge = find_edge(edges, vertex, moves.neighbours[i])
        set_part(edges, placement, vertex, edge, moves.parts[i])


@inlined
def _prefetch_requests(edges: BlockEdges, placement: Placement, vertices: Array, i: int) -> None:
    """Prefetch the sets that later requests change, and the start, middle and end of their rows."""
    last = len(vertices) - 1
    later = vertices[min(i + 2 * _PREFETCH_DISTANCE, last)]
    prefetch(edges.starts, later)
    prefetch(placement.changed, later)
    prefetch_record(placement.records, later)
    sooner = vertices[min(i + _PREFETCH_DISTANCE, last)]
    begin, end = signed(edges.starts[sooner]), signed(edges.starts[sooner + 1])
    for edge in (begin, (begin + end) >> 1, end):
        prefetch(edges.neighbours, edge)
        prefetch(placement.parts, edge)


@inlined
def find_edge(edges: BlockEdges, vertex: int, neighbour: int) -> int:
    """Return the index of the first edge from a vertex to a neighbour, by binary search."""
    low = signed(edges.starts[vertex])
    size = signed(edges.starts[vertex + 1]) - low
    while size > 1:
        half = size >> 1
        low += half * (edges.neighbours[low + half - 1] < neighbour)  # This avoids a branch.
        size -= half
    return int(low)


@inlined
def set_part(edges: BlockEdges, placement: Placement, vertex: int, edge: int, part: int) -> int:
    """Move the edge at index `edge` of a vertex's row, and its repeats, to a part.

    Returns the old part. The sets and the neighbour's row are not updated.
    """
    old_part = signed(placement.parts[edge])
    end = edge
    while end < edges.starts[vertex + 1] and edges.neighbours[end] == edges.neighbours[edge]:
        placement.parts[end] = part
        end += 1
    placement.ends[old_part] -= end - edge
    placement.ends[part] += end - edge
    return int(old_part)


@inlined
def add_neighbour(placement: Placement, vertex: int, part: int) -> bool:
    """Count one more neighbour of a vertex in a part, and add the part to its set if it is new.

    Returns False, and changes nothing, if the part is new and the set is full.
    """
    words = placement.records.words
    word, end = entry_range(placement.records, vertex)
    while word < end and words[word] and words[word] >> COUNT_BITS != part:
        word += 1
    if word == end:
        return False
    count = words[word] & MAX_COUNT
    placement.replicas[part] += count == 0
    if count < MAX_COUNT:
        words[word] = (signed(part) << COUNT_BITS) | (count + 1)
        placement.changed[vertex] = True
    return True


@inlined
def remove_neighbour(placement: Placement, vertex: int, part: int) -> None:
    """Count one neighbour less for a vertex in a part. With none left, the part leaves its set."""
    words = placement.records.words
    word = _find_entry(placement.records, vertex, part)
    count = words[word] & MAX_COUNT
    if count < MAX_COUNT:
        words[word] -= 1
        placement.changed[vertex] = True
    if count == 1:
        placement.replicas[part] -= 1
        end = entry_range(placement.records, vertex)[1]
        while word + 1 < end and words[word + 1]:
            words[word] = words[word + 1]
            word += 1
        words[word] = 0


@inlined
def _find_entry(records: SetRecords, vertex: int, part: int) -> int:
    """Return the index of the word for a part, which must be in the vertex's set."""
    word = entry_range(records, vertex)[0]
    while records.words[word] >> COUNT_BITS != part:
        word += 1
    return word
