"""Values of all vertices, which may lie on disk. They never change: an operation makes new ones."""

from typing import Any, NamedTuple

from spark_bis.engine.local.serialization import Stored, serializable


@serializable
class VertexValues(NamedTuple):
    """A value for each vertex. Usually each piece is an array, with a row for each master."""

    pieces: list[Stored]
    """One for each slice."""


@serializable
class EndValues(NamedTuple):
    """Values that the edges can read at their ends. `Graph.share` makes them."""

    pieces: list[Stored]
    """One for each slice, with a row for each copy."""


class VertexBatch:
    """As many of a worker's vertices as fit in memory at once."""

    def __init__(self, index: int, size: int) -> None:
        self.index = index
        self.size = size
        self._loaded: dict[Stored, Any] = {}

    def read(self, values: VertexValues | EndValues) -> Any:
        """Return the values of these vertices. The caller must not write to them."""
        piece = values.pieces[self.index]
        if piece not in self._loaded:
            self._loaded[piece] = piece.load()
        return self._loaded[piece]
