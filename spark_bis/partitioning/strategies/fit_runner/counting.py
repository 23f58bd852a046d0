"""The compiled loop with which `quality` counts replicas and edge ends."""

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled


@compiled
def count_by_part(
    starts: Array, parts: Array, ends: Array, replicas: Array, last_vertex: Array
) -> None:
    """Add each vertex's edge ends and replicas to the per-part counts `ends` and `replicas`.

    `starts` has the offsets of the CSR rows, and `parts` has the part of each edge. `last_vertex`
    is scratch space with -1 for each part.
    """
    for vertex in range(len(starts) - 1):
        for edge in range(starts[vertex], starts[vertex + 1]):
            part = parts[edge]
            ends[part] += 1
            replicas[part] += last_vertex[part] != vertex
            last_vertex[part] = vertex
