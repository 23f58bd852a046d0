"""The compiled loop with which `quality` counts the vertex copies and the edges in each part."""

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled


@compiled
def count_by_part(
    starts: Array, parts: Array, ends: Array, replicas: Array, last_vertex: Array
) -> None:
    """Count each part's adjacency-list entries into `ends`, and its vertices into `replicas`.

    `starts` has the offsets of the CSR rows, and `parts` has the part of each edge. `last_vertex`
    is scratch space with -1 for each part.
    """
    for vertex in range(len(starts) - 1):
        for edge in range(starts[vertex], starts[vertex + 1]):
            part = parts[edge]
            ends[part] += 1
            replicas[part] += last_vertex[part] != vertex
            last_vertex[part] = vertex
