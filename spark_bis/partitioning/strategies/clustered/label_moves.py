"""The compiled loops that find a better set of parts for one vertex at a time.

A vertex's *choice* is its set of parts and a preferred part in it, the *anchor*. Two neighbours
*meet* in the part that their choices give the edge between them. A choice costs the sum of:

- the number of parts in which the vertex would have a replica;
- the number of neighbours that would need a new replica to meet the vertex;
- a penalty for the edges that the choice would put into full parts.

There can be thousands of choices, so a vertex tries only a few *candidates*, most of which are
derived from its neighbours' choices.

The *mover* is the vertex that is looking for a better choice. Its self-loops and its edges to heavy
vertices always go to its anchor, and are called *anchored*. Its light neighbours are grouped by
their choice into *classes*, because all edges to one class go to the same part.
"""

from typing import NamedTuple

import numpy as np

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled, inlined, prefetch, scramble, signed
from spark_bis.partitioning.strategies.clustered.choices import NO_CHOICE, ChoiceTables
from spark_bis.partitioning.strategies.clustered.neighbour_counts import MAX_COUNT, Labeling
from spark_bis.partitioning.strategies.fit_runner.fit import BlockEdges
from spark_bis.partitioning.strategies.fit_runner.ledger import Ledger
from spark_bis.systems.system import Floats, Ints

_CANDIDATES = 20
"""How many choices a vertex tries in one sweep."""


class RoundSettings(NamedTuple):
    """The penalty for full parts and the random noise, for one pass over the vertices."""

    stiffness: float
    """A part that is x edges above its target costs this times x squared, in replicas."""
    noise: float
    """The most that is added at random to the cost of a choice, in replicas."""
    move_weight: float
    """How many times a block counts each of its own moves in the loads; see `Fit.move_weight`."""
    is_single_block: bool
    seed: int


class _Mover(NamedTuple):
    """The vertex that is looking for a better choice."""

    position: int
    block: int
    anchored_edges: int
    classes: int
    """The number of distinct choices among its light neighbours."""


class _Neighbourhood(NamedTuple):
    """The mover's light neighbours, grouped into classes that have the same label and anchor."""

    class_of: Ints
    """For each choice, its class, or -1 if no neighbour has that choice."""
    choices: Ints
    """For each class, its choice."""
    edges: Floats
    """For each class, the number of edges between the mover and the neighbours in that class."""
    absent: Array
    """`absent[i, c]` is how many neighbours in class i would need a new replica to meet the mover
    in the c-th part that their edges can go to. A replica that only the mover causes counts as
    new."""


class _Scratch(NamedTuple):
    """Scratch space for computing the cost of a choice."""

    last_tried_by: Ints
    """For each choice, the last vertex that has tried it."""
    reached_parts: Ints
    added_edges: Floats
    """For each part, the edges that the choice would put there. Reset to 0 after each choice."""


def find_better_choices(
    edges: BlockEdges,
    tables: ChoiceTables,
    labeling: Labeling,
    settings: RoundSettings,
    movers: Ints,
    ledger: Ledger,
) -> Array:
    """Return the best label and anchor that each of `movers` finds, as an index into `tables`.

    In a sequential fit, each move is written to `labeling` at once. In a parallel fit, only its
    gain and its load changes are added to the totals in `ledger`. `ledger.block_loads` must hold
    each part's edges above the target, and is updated in both cases.
    """
    count = len(tables.parts)
    neighbourhood = _Neighbourhood(
        class_of=np.full(count, -1),
        choices=np.empty(count, np.int64),
        edges=np.empty(count),
        absent=np.empty((count, labeling.counts.shape[1]), np.int32),
    )
    scratch = _Scratch(np.full(count, -1), np.empty(count + 1, np.int64), np.zeros(tables.k))
    new_choices = labeling.choices[movers]
    _sweep(edges, tables, labeling, settings, movers, ledger, neighbourhood, scratch, new_choices)
    return np.asarray(new_choices)


@compiled
def _sweep(
    edges: BlockEdges,
    tables: ChoiceTables,
    labeling: Labeling,
    settings: RoundSettings,
    movers: Ints,
    ledger: Ledger,
    neighbourhood: _Neighbourhood,
    scratch: _Scratch,
    new_choices: Array,
) -> None:
    """Find each mover's best choice, and make or propose the move; see `find_better_choices`."""
    excess = ledger.block_loads
    for i in range(len(movers)):
        upcoming = movers[min(i + 1, len(movers) - 1)]
        for edge in range(edges.starts[upcoming], edges.starts[upcoming + 1]):
            prefetch(labeling.choices, edges.neighbours[edge])
            prefetch(labeling.counts, edges.neighbours[edge])
        mover = _describe_mover(edges, movers[i], tables, labeling, neighbourhood)
        old = signed(labeling.choices[mover.position])
        agrees_with_all = mover.classes == 1 and neighbourhood.choices[0] == old
        anchor_has_room = excess[mover.block, tables.parts[old, old]] <= 0
        best = old
        gain = 0.0
        if not (agrees_with_all and anchor_has_room):
            _add_edges(excess, mover.block, -1.0, old, mover, neighbourhood, tables)
            best, gain = _find_best_choice(
                mover, edges, tables, labeling, settings, excess, neighbourhood, scratch
            )
            # The edges were subtracted once above. Add them back if the choice stays the same.
            # Otherwise make the total subtracted `move_weight` times the edges.
            factor = 1.0 if best == old else 1 - settings.move_weight
            _add_edges(excess, mover.block, factor, old, mover, neighbourhood, tables)
        if best != old:
            new_choices[i] = best
            _add_edges(
                excess, mover.block, settings.move_weight, best, mover, neighbourhood, tables
            )
            if settings.is_single_block:
                _take_choice(best, mover, edges, tables, labeling)
            else:
                group = edges.groups[mover.position] - edges.first_group
                ledger.gains[group] += gain
                _add_edges(ledger.load_changes, group, -1.0, old, mover, neighbourhood, tables)
                _add_edges(ledger.load_changes, group, 1.0, best, mover, neighbourhood, tables)
        for neighbour_class in range(mover.classes):
            neighbourhood.class_of[neighbourhood.choices[neighbour_class]] = -1


@inlined
def _describe_mover(
    edges: BlockEdges,
    vertex: int,
    tables: ChoiceTables,
    labeling: Labeling,
    neighbourhood: _Neighbourhood,
) -> _Mover:
    """Group a vertex's neighbours into `neighbourhood`, and return the vertex as a `_Mover`."""
    counts = labeling.counts
    old = labeling.choices[vertex]
    classes = 0
    previous = -1
    anchored_ends = 0
    for edge in range(edges.starts[vertex], edges.starts[vertex + 1]):
        neighbour = edges.neighbours[edge]
        other = labeling.choices[neighbour]
        if other == NO_CHOICE or neighbour == vertex:
            anchored_ends += 2 if other == NO_CHOICE else 1
            continue
        if neighbourhood.class_of[other] < 0:
            neighbourhood.class_of[other] = classes
            neighbourhood.choices[classes] = other
            neighbourhood.edges[classes] = 0
            for column in range(counts.shape[1]):
                neighbourhood.absent[classes, column] = 0
            classes += 1
        neighbour_class = neighbourhood.class_of[other]
        neighbourhood.edges[neighbour_class] += 1
        if neighbour != previous:
            for column in range(counts.shape[1]):
                neighbourhood.absent[neighbour_class, column] += counts[neighbour, column] == 0
            # If the neighbour's count is 1 in the part where it meets the mover now, then it has
            # that replica only because of the mover.
            meeting = tables.columns[other, old]
            neighbourhood.absent[neighbour_class, meeting] += counts[neighbour, meeting] == 1
        previous = neighbour
    block = (edges.groups[vertex] - edges.first_group) >> edges.group_bits
    return _Mover(signed(vertex), block, anchored_ends // 2, classes)


@inlined
def _find_best_choice(
    mover: _Mover,
    edges: BlockEdges,
    tables: ChoiceTables,
    labeling: Labeling,
    settings: RoundSettings,
    excess: Floats,
    neighbourhood: _Neighbourhood,
    scratch: _Scratch,
) -> tuple[int, float]:
    """Return the cheapest candidate, and how much less it costs than the mover's old choice.

    The load penalty counts in picking the candidate, but is left out of the returned gain.
    """
    seed = scramble(settings.seed, edges.numbers[mover.position])
    best = signed(labeling.choices[mover.position])
    best_total = np.inf
    old_cost = 0.0
    gain = 0.0
    for attempt in range(_CANDIDATES):
        random_bits = scramble(seed, attempt)
        choice = _draw_candidate(
            attempt, random_bits, mover, edges, tables, labeling, neighbourhood
        )
        if scratch.last_tried_by[choice] == mover.position:
            continue
        scratch.last_tried_by[choice] = mover.position
        neighbour_replicas = _count_neighbour_replicas(choice, mover, neighbourhood, tables)
        if neighbour_replicas >= best_total:
            continue
        noise = settings.noise * (scramble(seed, -1 - choice) / 2**31)
        own_replicas, penalty = _price_choice(choice, mover, neighbourhood, tables, excess, scratch)
        cost = neighbour_replicas + noise + own_replicas
        if attempt == 0:
            old_cost = cost
        total = cost + settings.stiffness * penalty
        if total < best_total:
            best = choice
            best_total = total
            gain = old_cost - cost
    return best, gain


@inlined
def _draw_candidate(
    attempt: int,
    random_bits: int,
    mover: _Mover,
    edges: BlockEdges,
    tables: ChoiceTables,
    labeling: Labeling,
    neighbourhood: _Neighbourhood,
) -> int:
    """Return a choice to try. The first attempt is the old choice, and the others cycle through:

    1. The choice of a random neighbour.
    2. A choice that reaches the part in which the mover now meets a random neighbour.
    3. A choice that reaches the part in which two random neighbours would meet. This comes twice.
    4. Any choice.
    """
    old: int = signed(labeling.choices[mover.position])
    if attempt == 0:
        return old
    kind = attempt % 5
    if kind == 0 or mover.classes == 0:
        return _scale_below(len(tables.parts), random_bits)
    begin, end = edges.starts[mover.position], edges.starts[mover.position + 1]
    neighbour = edges.neighbours[begin + _scale_below(end - begin, random_bits)]
    choice: int = signed(labeling.choices[neighbour])
    # Shifting or multiplying the random bits gives further draws at almost no cost.
    if choice == NO_CHOICE:
        choice = neighbourhood.choices[_scale_below(mover.classes, random_bits << 10)]
    if kind == 1:
        return choice
    other = old
    if kind > 2:
        other = neighbourhood.choices[_scale_below(mover.classes, random_bits << 20)]
    index = _scale_below(tables.reaching.shape[1], random_bits * 0x2545F491)
    return int(signed(tables.reaching[tables.parts[choice, other], index]))


@inlined
def _scale_below(limit: int, random_bits: int) -> int:
    """Map the lowest 31 bits to an integer below `limit`. This is faster than a remainder."""
    return ((random_bits & 0x7FFFFFFF) * limit) >> 31


@inlined
def _count_neighbour_replicas(
    choice: int, mover: _Mover, neighbourhood: _Neighbourhood, tables: ChoiceTables
) -> int:
    """Count the neighbours that would need a replica only to meet the mover with this choice."""
    replicas = 0
    for neighbour_class in range(mover.classes):
        column = tables.columns[neighbourhood.choices[neighbour_class], choice]
        replicas += neighbourhood.absent[neighbour_class, column]
    return replicas


@inlined
def _price_choice(
    choice: int,
    mover: _Mover,
    neighbourhood: _Neighbourhood,
    tables: ChoiceTables,
    excess: Floats,
    scratch: _Scratch,
) -> tuple[int, float]:
    """Return the mover's own replicas under a choice, and the load penalty of its edges.

    The penalty is the rise in the sum of squares of the parts' edges above the target. The caller
    multiplies it by `stiffness`.
    """
    # To avoid a branch, every part is written to the end of `reached_parts`, and the list's length
    # grows only if the part is new.
    replicas = 0
    for neighbour_class in range(mover.classes):
        part = tables.parts[choice, neighbourhood.choices[neighbour_class]]
        scratch.reached_parts[replicas] = part
        replicas += scratch.added_edges[part] == 0
        scratch.added_edges[part] += neighbourhood.edges[neighbour_class]
    anchor = tables.parts[choice, choice]
    scratch.reached_parts[replicas] = anchor
    replicas += (scratch.added_edges[anchor] == 0) & (mover.anchored_edges > 0)
    scratch.added_edges[anchor] += mover.anchored_edges

    penalty = 0.0
    for i in range(replicas):
        part = scratch.reached_parts[i]
        before = max(excess[mover.block, part], 0.0)
        after = max(excess[mover.block, part] + scratch.added_edges[part], 0.0)
        penalty += after * after - before * before
        scratch.added_edges[part] = 0
    return replicas, penalty


@inlined
def _add_edges(
    loads: Floats,
    row: int,
    factor: float,
    choice: int,
    mover: _Mover,
    neighbourhood: _Neighbourhood,
    tables: ChoiceTables,
) -> None:
    """Add `factor` times the mover's edges to `loads[row]`, in the parts that `choice` gives."""
    loads[row, tables.parts[choice, choice]] += factor * mover.anchored_edges
    for neighbour_class in range(mover.classes):
        part = tables.parts[choice, neighbourhood.choices[neighbour_class]]
        loads[row, part] += factor * neighbourhood.edges[neighbour_class]


@inlined
def _take_choice(
    choice: int, mover: _Mover, edges: BlockEdges, tables: ChoiceTables, labeling: Labeling
) -> None:
    """Give the mover a new choice, and update the counts at both ends of its edges."""
    counts = labeling.counts
    vertex = mover.position
    old = labeling.choices[vertex]
    labeling.choices[vertex] = choice
    counts[vertex] = 0
    counts[vertex, tables.columns[choice, choice]] = mover.anchored_edges > 0
    previous = -1
    for edge in range(edges.starts[vertex], edges.starts[vertex + 1]):
        neighbour = edges.neighbours[edge]
        other = labeling.choices[neighbour]
        if other != NO_CHOICE and neighbour != vertex and neighbour != previous:
            _change_count(counts, neighbour, tables.columns[other, old], -1)
            _change_count(counts, neighbour, tables.columns[other, choice], 1)
            _change_count(counts, vertex, tables.columns[choice, other], 1)
        previous = neighbour


@inlined
def _change_count(counts: Array, vertex: int, column: int, change: int) -> None:
    if counts[vertex, column] < MAX_COUNT:
        counts[vertex, column] += change
