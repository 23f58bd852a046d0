"""The inner loop, compiled by Numba. It does not depend on the order of a row's entries."""

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled


@compiled
def raise_levels(
    starts: Array, entries: Array, lengths: Array, levels: Array, waiting: Array, queue: Array
) -> None:
    """Raise each level to at least that of each predecessor plus the length of its edge.

    This is Kahn's algorithm. Without `lengths`, each is 1. `waiting` must hold zeros, and does so
    afterwards for all vertices that cannot be reached from a cycle.
    """
    for entry in range(len(entries)):
        waiting[entries[entry]] += 1
    queued = 0
    for vertex in range(len(levels)):
        if not waiting[vertex]:
            queue[queued] = vertex
            queued += 1
    head = 0
    while head < queued:
        vertex = queue[head]
        head += 1
        for entry in range(starts[vertex], starts[vertex + 1]):
            successor = entries[entry]
            level = levels[vertex] + (lengths[entry] if len(lengths) else 1)
            levels[successor] = max(levels[successor], level)
            waiting[successor] -= 1
            if not waiting[successor]:
                queue[queued] = successor
                queued += 1
