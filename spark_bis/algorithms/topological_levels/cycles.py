"""Find one cycle among vertices that each have a predecessor among them."""

import numpy as np

from spark_bis.engine.api import (
    Array,
    Phase,
    State,
    Step,
    Worker,
    all_gather,
    numbered_edges,
    vertex_tables,
)


class CycleState(State):
    """The caller gives `is_member`, and reads `cycle`. The other arrays are vertex tables too."""

    is_member: Array
    predecessors: Array
    """The smallest predecessor of each member. Any other vertex has itself."""
    ancestors: Array
    """Where 2 ** `jumps` steps from predecessor to predecessor lead."""
    smallest: Array
    """The smallest vertex on that way."""
    jumps: int = 0
    cycle: Array
    """On worker 0, the vertex numbers of the cycle in the order of its edges. Elsewhere empty."""

    def __init__(self, is_member: Array) -> None:
        self.is_member = is_member


class FindCycle(Step[CycleState]):
    """Walking backwards from any member ends in a cycle. Pointer jumping takes O(log n) rounds.

    The cycle does not depend on how the edges are split among the workers.
    """

    def start(self, worker: Worker, state: CycleState) -> Phase:
        """Give each member its smallest predecessor among the members."""
        graph, numbers = worker.graph, vertex_tables.own_numbers(worker)
        is_member = yield from vertex_tables.lookup(worker, state.is_member, worker.routes.numbers)
        is_inside = is_member[graph.sources] & is_member[graph.targets]
        sources, targets = (ends[is_inside] for ends in numbered_edges(worker))
        state.predecessors = np.where(state.is_member, worker.vertices, numbers).astype(
            numbers.dtype
        )
        yield from vertex_tables.combine_into(
            worker, state.predecessors, targets, sources, np.minimum
        )
        state.ancestors = state.predecessors.copy()
        state.smallest = numbers
        return self.jump

    def jump(self, worker: Worker, state: CycleState) -> Phase:
        """Double the length of each walk, until it is longer than any path."""
        table = np.column_stack([state.ancestors, state.smallest])
        ancestors, smallest = (yield from vertex_tables.lookup(worker, table, state.ancestors)).T
        state.ancestors = ancestors.copy()
        state.smallest = np.minimum(state.smallest, smallest)
        state.jumps += 1
        return self.jump if 2**state.jumps < worker.vertices else self.list_cycle

    def list_cycle(self, worker: Worker, state: CycleState) -> Phase:
        """Send the cycle with the smallest vertex to worker 0, which puts it in order."""
        ends = state.ancestors[state.is_member]
        is_on_cycle = np.zeros(len(state.ancestors), bool)
        yield from vertex_tables.combine_into(
            worker, is_on_cycle, ends, np.ones(len(ends), bool), np.logical_or
        )
        own_first = int(state.smallest[is_on_cycle].min(initial=worker.vertices))
        first = min((yield from all_gather(worker.count, own_first)))
        rows = np.flatnonzero(is_on_cycle & (state.smallest == first))
        numbers, predecessors = yield from vertex_tables.send_to_first_worker(
            worker, vertex_tables.own_numbers(worker)[rows], state.predecessors[rows]
        )
        successors = numbers[np.argsort(predecessors)]
        numbers = np.sort(numbers)
        next_index = np.searchsorted(numbers, successors)
        order = np.zeros(len(numbers), np.int64)
        for i in range(1, len(order)):
            order[i] = next_index[order[i - 1]]
        state.cycle = numbers[order]
        return None
