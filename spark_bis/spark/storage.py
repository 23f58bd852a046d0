"""Small file operations on the driver, on the file systems that Spark reads."""

import os
import re
from abc import ABC, abstractmethod
from typing import NamedTuple

from spark_bis.errors import BisError, brief

PathLike = str | os.PathLike[str]
_URI = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):/")


class Entry(NamedTuple):
    """A file or a folder."""

    path: str
    is_dir: bool
    size: int

    @property
    def name(self) -> str:
        """The last step of the path."""
        return self.path.rpartition("/")[2]


class Storage(ABC):
    """One file system. Paths other than those given to `resolve` must be resolved ones."""

    @abstractmethod
    def resolve(self, path: str) -> str:
        """Return the absolute form of a path, as Spark takes it, with local links followed."""

    @abstractmethod
    def stat(self, path: str) -> Entry | None:
        """Return what is at a path, or None."""

    @abstractmethod
    def children(self, path: str) -> list[Entry]:
        """Return what is directly inside a folder, by name."""

    @abstractmethod
    def glob(self, pattern: str) -> list[Entry]:
        """Return what matches a pattern, by name."""

    @abstractmethod
    def read(self, path: str, limit: int) -> bytes:
        """Return the first `limit` bytes of a file."""

    @abstractmethod
    def write(self, path: str, data: bytes) -> None:
        """Write a file, and make its folder if need be."""

    @abstractmethod
    def rename(self, old: str, new: str) -> None:
        """Move a file or folder to a path at which nothing is."""

    @abstractmethod
    def delete(self, path: str) -> None:
        """Remove a file or folder, if it is there."""


def path_text(path: object) -> str:
    """Return a path as a string, or refuse it."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise BisError(f"path must be a string or a Path, got {brief(path)}")
    return str(os.fspath(path))


def is_uri(path: str) -> bool:
    """Tell whether a path names its file system."""
    return bool(_URI.match(path))


def literal(path: str) -> str:
    """Return a path in the form in which Spark's readers do not take it for a pattern."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)
