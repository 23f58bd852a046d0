"""The path that a layout is written to: what may already be there, and how it is replaced."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from pyspark.sql import SparkSession

from spark_bis.errors import BisError
from spark_bis.layouts.locking import Writer
from spark_bis.layouts.manifest import is_layout, read_manifest
from spark_bis.partitioning.plan_files import META, generation_of, pending_plan, previous_path
from spark_bis.spark.file_systems import storage_for
from spark_bis.spark.storage import Storage, escape_glob, follow_links

_REPLACEABLE_NAME = re.compile(
    rf"part=\d+|{META}|_(started|committed)_\w+|\.DS_Store"
    r"|\.?_(SUCCESS|metadata|common_metadata)(\.crc)?"
)
"""What an overwrite may delete in a layout's top folder: our own entries, and marker files."""
_BELOW_THE_ROOT = re.compile(r":(//[^/]*)?/[^/]")
"""Matches a resolved path that has at least one folder name after its scheme and host."""


@dataclass(frozen=True)
class Output:
    """A resolved output path and its file system."""

    storage: Storage
    root: str

    @classmethod
    def at(cls, spark: SparkSession, path: str) -> "Output":
        """Resolve a path as the user gave it."""
        storage = storage_for(spark, path)
        return cls(storage, follow_links(storage.resolve(path)))

    def check(self, sources: list[str], overwrite: bool, append: bool) -> None:
        """Refuse a write of a layout that could lose data, before any work is done for it."""
        self.check_place(sources)
        if self.storage.stat(self.root) or self.storage.stat(previous_path(self.root)):
            with Writer(self.storage, self.root) as writer, writer.lock():
                self.check_mode(overwrite, append)

    def check_mode(self, overwrite: bool, append: bool) -> None:
        """Refuse to replace anything but a layout, or to replace one without `overwrite`.

        An interrupted overwrite is repaired first, so the caller must hold the lock.
        """
        self._recover_from_interrupted_overwrite()
        entry = self.storage.stat(self.root)
        children = self.storage.children(self.root) if entry and entry.is_dir else []
        if append or not entry or (entry.is_dir and not children):
            return
        if not is_layout(self.storage, self.root):
            raise BisError(
                f"{self.root} exists and is not a layout, so it is kept; write elsewhere"
            )
        if not overwrite and not self._is_unfinished_first_write():
            raise BisError(
                f"{self.root} exists; replace it with overwrite=True, or use append=True"
            )
        for child in children:
            if not _REPLACEABLE_NAME.fullmatch(child.name):
                raise BisError(
                    f"{self.root} also holds {child.name}, which would be lost; move it away"
                )

    def check_place(self, sources: list[str]) -> None:
        """Refuse an output that overlaps one of its inputs, or lies inside a file or a layout."""
        escape_glob(self.root)  # This raises an error for a path that Hadoop could not read back.
        # Spark spells a local file as file:///x, and the file may be behind a symbolic link.
        for source in map(follow_links, sources):
            if _overlap(source, self.root) or _overlap(source, previous_path(self.root)):
                raise BisError(
                    f"the output {self.root} overlaps the input {source}; write elsewhere"
                )
        parent = self.root.rpartition("/")[0]
        while _BELOW_THE_ROOT.search(parent):
            entry = self.storage.stat(parent)
            if entry and (not entry.is_dir or is_layout(self.storage, parent)):
                raise BisError(
                    f"the output lies inside the file or layout {parent}; write elsewhere"
                )
            parent = parent.rpartition("/")[0]

    def replace_with(
        self, staged_folder: str, is_replaceable: Callable[[Storage, str], bool]
    ) -> None:
        """Put a complete folder in place. At every moment, it or the earlier one is whole."""
        try:
            if is_replaceable(self.storage, self.root):
                self.storage.rename(self.root, previous_path(self.root))
            elif self.storage.stat(self.root) and not self.storage.children(self.root):
                self.storage.delete(self.root)
            self.storage.rename(staged_folder, self.root)
        except BaseException:
            with suppress(Exception):  # If this fails too, the next write tries again.
                self.put_back_previous()
            raise
        self.storage.delete(previous_path(self.root))

    def put_back_previous(self) -> None:
        """Undo a `replace_with` that moved the earlier folder away and put nothing in its place."""
        if self.storage.stat(previous_path(self.root)) and not self.storage.stat(self.root):
            self.storage.rename(previous_path(self.root), self.root)

    def _is_unfinished_first_write(self) -> bool:
        """Tell whether the first job to write here was killed before it committed a manifest."""
        if generation_of(self.storage, self.root):
            return False
        return self.storage.stat(pending_plan(self.root, 1)) is not None

    def _recover_from_interrupted_overwrite(self) -> None:
        """Move the earlier layout back, or delete it if the new one is already in place."""
        self.put_back_previous()
        previous = previous_path(self.root)
        if not self.storage.stat(previous):
            return
        try:
            read_manifest(self.storage, self.root)
        except BisError:
            # An object store renames a folder file by file, so both folders may be incomplete.
            raise BisError(
                f"a job was interrupted while it replaced {self.root}, and the earlier layout's "
                f"files are in {previous}; move them back, or remove both folders"
            ) from None
        self.storage.delete(previous)


def _overlap(first: str, second: str) -> bool:
    """Tell whether two paths are equal, or one is inside the other."""
    return f"{first}/".startswith(f"{second}/") or f"{second}/".startswith(f"{first}/")
