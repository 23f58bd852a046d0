"""Labels fitted vertex by vertex, and their Parquet file."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spark_bis.errors import BisError, require
from spark_bis.systems.system import Ints

MAX_VERTICES = 10_000_000
MAX_LABEL_BYTES = 32 * MAX_VERTICES
COLUMNS = ("key", "label", "anchor")


@dataclass(frozen=True, eq=False)
class VertexLabels:
    """For each vertex key, in rising order: its label, and one part of that label's set."""

    keys: Ints
    labels: Ints
    anchors: Ints

    @cached_property
    def digest(self) -> str:
        """A checksum of the values, which ties them to one plan file."""
        state = hashlib.sha256()
        for column in (self.keys, self.labels, self.anchors):
            state.update(column.astype("<i8").tobytes())
        return state.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, VertexLabels) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def find(self, keys: Ints) -> tuple[Ints, Ints]:
        """Return each key's label and anchor, or -1 for both if it is not listed."""
        rows = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        listed = self.keys[rows] == keys
        return np.where(listed, self.labels[rows], -1), np.where(listed, self.anchors[rows], -1)

    def to_arrow(self) -> Any:
        """Return the labels as an Arrow table."""
        columns = self.keys, self.labels.astype(np.int32), self.anchors.astype(np.int32)
        return _arrow("pyarrow").table(list(columns), names=list(COLUMNS))

    def to_parquet(self) -> bytes:
        """Return the labels as the bytes of a Parquet file."""
        sink = _arrow("pyarrow").BufferOutputStream()
        _arrow("pyarrow.parquet").write_table(self.to_arrow(), sink)
        return bytes(sink.getvalue())

    @classmethod
    def from_parquet(cls, data: bytes, digest: str) -> "VertexLabels":
        """Read labels back, or refuse them unless they have the expected checksum."""
        arrow, parquet = _arrow("pyarrow"), _arrow("pyarrow.parquet")
        try:
            file = parquet.ParquetFile(arrow.BufferReader(data))
            if 0 < file.metadata.num_rows <= MAX_VERTICES:
                table = file.read(list(COLUMNS), use_threads=False)
                labels = cls(*(table[name].to_numpy().astype(np.int64) for name in COLUMNS))
                if labels.digest == digest:
                    return labels
        except (arrow.ArrowException, OSError, KeyError, ValueError):
            pass
        raise BisError("its labels file is damaged or belongs to another plan")


def _arrow(module: str) -> Any:
    return require(module, "a clustered plan", "clustered")
