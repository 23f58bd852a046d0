"""How a task's memory grows with its edges and vertices."""

from typing import NamedTuple

ID_COPIES = 4
"""How many times over a task holds the bytes of its string or binary ids."""
_VALUE_BYTES = 32


class MemoryRates(NamedTuple):
    """A task's peak bytes for each edge and each vertex copy that its worker holds in memory.

    `benchmarks.memory_rates` compares them with what tasks really use.
    """

    edge: int = 48
    vertex: int = 160

    def need(self, edges: int, vertices: int, id_bytes: int, value_columns: int) -> int:
        """Return the peak bytes of a task. `id_bytes` counts the ids at both ends of all edges."""
        edge_bytes = edges * (self.edge + _VALUE_BYTES * value_columns)
        return edge_bytes + ID_COPIES * id_bytes + self.vertex * vertices
