"""The folder of an export: what may be replaced there, and how the new files are put in place.

Where a folder can be renamed in one step, the export is completed beside its place and swapped in,
as a layout is. On an object store the files are moved in one by one. The description is moved away
before that and written after it, so a partial export never has one. In both cases an error puts the
earlier export back.
"""

import json
import re
from contextlib import suppress
from typing import Any

from spark_bis.errors import BisError
from spark_bis.layouts.locking import Writer
from spark_bis.layouts.output import Output
from spark_bis.layouts.staging import StagedFiles
from spark_bis.partitioning.plan_files import previous_path
from spark_bis.spark.storage import Storage, has_atomic_rename

FORMAT = "spark-bis export"
VERSION = 1
_DESCRIPTION = "export.json"
_UNFINISHED = "_spark_bis_unfinished"
"""Marks the files of an interrupted export on an object store as ours."""
_PART_FOLDER = re.compile(r"part-\d{5}")
_REPLACEABLE_FILE = re.compile(
    rf"\.?(export\.json|{_UNFINISHED}|edges\.parquet|vertices\.parquet)(\.crc)?|\.DS_Store"
)
_MAX_DESCRIPTION_BYTES = 4 << 20


def prepare(output: Output, writer: Writer, overwrite: bool) -> None:
    """Repair what a killed job left, and refuse an output that may not be replaced.

    The caller must hold the lock.
    """
    storage, root = output.storage, output.root
    for name in writer.find_dead_writers():
        writer.remove_files_of(name)
    output.put_back_previous()
    entry = storage.stat(root)
    if not entry or (entry.is_dir and not storage.children(root)):
        return
    is_complete = _is_export(storage, root)
    if not is_complete and not (entry.is_dir and storage.stat(f"{root}/{_UNFINISHED}")):
        raise BisError(f"{root} exists and is not an export, so it is kept; write elsewhere")
    if is_complete:
        storage.delete(previous_path(root))
        if not overwrite:
            raise BisError(f"{root} exists; replace it with overwrite=True")
    for child in storage.children(root):
        is_part = child.is_dir and _PART_FOLDER.fullmatch(child.name)
        for file in storage.children(child.path) if is_part else [child]:
            if not _REPLACEABLE_FILE.fullmatch(file.name):
                raise BisError(f"{file.path} is not part of the export and would be lost; move it")


def commit(
    output: Output, writer: Writer, tables: dict[str, StagedFiles], description: dict[str, Any]
) -> None:
    """Make staged tables the export, each under its file name. The caller must hold the lock."""
    storage, root = output.storage, output.root
    if has_atomic_rename(root):
        finished = f"{writer.staging_folder}/export"
        _assemble(storage, finished, writer, tables, description)
        writer.check_lock()
        output.replace_with(finished, is_replaceable=_is_export)
        return
    earlier = f"{writer.staging_folder}/earlier"
    storage.write(f"{root}/{_UNFINISHED}", b"")
    names = _list_files(storage, root)
    try:
        for name in names:
            writer.check_lock()
            storage.rename(f"{root}/{name}", f"{earlier}/{name}")
        _delete_parts(storage, root, writer)
    except BaseException:
        with suppress(Exception):
            _put_back(storage, root, writer, earlier, names)
        raise
    try:
        _assemble(storage, root, writer, tables, description)
    except BaseException:
        with suppress(Exception):
            writer.check_lock()
            storage.delete(f"{root}/{_DESCRIPTION}")
            _delete_parts(storage, root, writer)
            _put_back(storage, root, writer, earlier, names)
        raise
    storage.delete(f"{root}/{_UNFINISHED}")


def _list_files(storage: Storage, root: str) -> list[str]:
    """List a complete export's files by their paths below `root`, with the description first."""
    if not _is_export(storage, root):
        return []
    parts = [child for child in storage.children(root) if _PART_FOLDER.fullmatch(child.name)]
    files = [(part, file) for part in parts for file in storage.children(part.path)]
    return [_DESCRIPTION, *(f"{x.name}/{file.name}" for x, file in files if not file.is_hidden)]


def _delete_parts(storage: Storage, root: str, writer: Writer) -> None:
    for child in storage.children(root):
        if _PART_FOLDER.fullmatch(child.name):
            writer.check_lock()
            storage.delete(child.path)


def _put_back(storage: Storage, root: str, writer: Writer, earlier: str, names: list[str]) -> None:
    """Return the files that were moved to `earlier`, with the description last."""
    for name in reversed(names):
        writer.check_lock()
        if not storage.stat(f"{root}/{name}"):
            storage.rename(f"{earlier}/{name}", f"{root}/{name}")
    if names:
        storage.delete(f"{root}/{_UNFINISHED}")


def _assemble(
    storage: Storage,
    root: str,
    writer: Writer,
    tables: dict[str, StagedFiles],
    description: dict[str, Any],
) -> None:
    """Move the staged files to their paths under `root`, and then write the description."""
    for name, staged in tables.items():
        for part, files in enumerate(staged.files):
            writer.check_lock()
            path = f"{root}/part-{part:05}/{name}"
            if files:
                storage.rename(files[0].path, path)
            else:
                storage.write(path, staged.empty_file)
    writer.check_lock()
    storage.write(f"{root}/{_DESCRIPTION}", json.dumps(description).encode())


def _is_export(storage: Storage, root: str) -> bool:
    entry = storage.stat(f"{root}/{_DESCRIPTION}")
    if entry is None or entry.is_dir:
        return False
    try:
        return bool(
            json.loads(storage.read(entry.path, _MAX_DESCRIPTION_BYTES))["format"] == FORMAT
        )
    except (ValueError, KeyError, TypeError):
        return False
