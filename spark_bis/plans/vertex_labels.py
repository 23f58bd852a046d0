"""Tables fitted vertex by vertex, such as labels, and their Parquet file."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from spark_bis.errors import BisError, require
from spark_bis.systems.system import Ints

MAX_VERTICES = 10_000_000
MAX_LABEL_BYTES = 1 << 30


@dataclass(frozen=True, eq=False)
class VertexTable(ABC):
    """Arrays about some vertices, by rising key."""

    keys: Ints
    columns: ClassVar[tuple[str, ...]]

    @cached_property
    def digest(self) -> str:
        """A checksum of the values, which ties them to one plan file."""
        state = hashlib.sha256()
        for field in fields(self):
            state.update(getattr(self, field.name).astype("<i8").data)
        return state.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @abstractmethod
    def find(self, keys: Ints) -> tuple[Any, ...]:
        """Return what the columns after the first hold for each key."""

    @abstractmethod
    def to_arrow(self) -> Any:
        """Return the table in Arrow."""

    @classmethod
    @abstractmethod
    def from_arrow(cls, table: Any) -> Any:
        """Return the table that `to_arrow` gave."""

    def to_parquet(self) -> bytes:
        """Return the table as the bytes of a Parquet file."""
        sink = arrow("pyarrow").BufferOutputStream()
        arrow("pyarrow.parquet").write_table(self.to_arrow(), sink)
        return bytes(sink.getvalue())

    @classmethod
    def from_parquet(cls, data: bytes, digest: str) -> Any:
        """Read a table back, or refuse it unless it has the expected checksum."""
        pa, parquet = arrow("pyarrow"), arrow("pyarrow.parquet")
        try:
            file = parquet.ParquetFile(pa.BufferReader(data))
            if 0 < file.metadata.num_rows <= MAX_VERTICES:
                table = cls.from_arrow(file.read(list(cls.columns), use_threads=False))
                if table.digest == digest:
                    return table
        except (pa.ArrowException, OSError, KeyError, ValueError, AttributeError):
            pass
        raise BisError("its labels file is damaged or belongs to another plan")

    def _rows(self, keys: Ints) -> tuple[Ints, Any]:
        """Return each key's row, and whether it has one."""
        rows = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return rows, self.keys[rows] == keys


@dataclass(frozen=True, eq=False)
class VertexLabels(VertexTable):
    """For each vertex: its label, and one part of that label's set."""

    labels: Ints
    anchors: Ints
    columns = ("key", "label", "anchor")

    def find(self, keys: Ints) -> tuple[Ints, Ints]:
        """Return each key's label and anchor, or -1 for both if it is not listed."""
        rows, listed = self._rows(keys)
        return np.where(listed, self.labels[rows], -1), np.where(listed, self.anchors[rows], -1)

    def to_arrow(self) -> Any:
        columns = self.keys, self.labels.astype(np.int32), self.anchors.astype(np.int32)
        return arrow("pyarrow").table(list(columns), names=list(self.columns))

    @classmethod
    def from_arrow(cls, table: Any) -> "VertexLabels":
        return cls(*(table[name].to_numpy().astype(np.int64) for name in cls.columns))


def arrow(module: str) -> Any:
    """Import a module of PyArrow's, or name the extra."""
    return require(module, "a clustered or refined plan", "clustered")
