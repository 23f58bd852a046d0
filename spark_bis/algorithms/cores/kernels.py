"""The inner loop, compiled by Numba. It does not depend on the order of a row's entries."""

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled, prefetch


@compiled
def peel_cores(
    starts: Array, entries: Array, degrees: Array, order: Array, places: Array, degree_starts: Array
) -> None:
    """Lower the degrees to the core numbers, by Batagelj and Zaversnik's algorithm.

    `order` lists the vertices by degree, `places` has each vertex's index in it, and
    `degree_starts` has the index at which each degree starts.
    """
    for i in range(len(order)):
        vertex = order[i]
        for entry in range(starts[vertex], starts[vertex + 1]):
            prefetch(degrees, entries[entry])
        for entry in range(starts[vertex], starts[vertex + 1]):
            neighbour = entries[entry]
            if degrees[neighbour] > degrees[vertex]:
                # Swap the neighbour to the front of its degree, and move that boundary past it.
                front = degree_starts[degrees[neighbour]]
                displaced = order[front]
                order[front], order[places[neighbour]] = neighbour, displaced
                places[displaced], places[neighbour] = places[neighbour], front
                degree_starts[degrees[neighbour]] += 1
                degrees[neighbour] -= 1
