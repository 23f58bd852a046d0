"""Find the files that a path stands for, and tell how each is written."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from spark_bis.errors import BisError
from spark_bis.readers.detection import detect
from spark_bis.readers.dialect import Dialect, Hints
from spark_bis.readers.sample import take_sample
from spark_bis.spark.storage import Entry, Storage, is_uri, literal

_MAX_SAMPLED = 500


def find_roots(storage: Storage, path: str) -> list[Entry]:
    """Return the file or folder at a path, or else those that it matches as a glob."""
    resolved = storage.resolve(path)
    if entry := storage.stat(resolved):
        if not entry.is_dir and entry.is_hidden:
            raise BisError(f"Spark skips files whose names start with _ or ., as {path}; rename it")
        return [entry]
    matches = storage.glob(_pattern(storage, path)) if re.search(r"[*?\[{]", path) else []
    return [entry for entry in matches if not entry.is_hidden]


def _pattern(storage: Storage, path: str) -> str:
    """Resolve a pattern; the folder that a relative one starts from is no part of it."""
    resolved, base = storage.resolve(path), storage.resolve(".")
    relative = not (path.startswith("/") or is_uri(path)) and resolved.startswith(f"{base}/")
    return literal(base) + resolved.removeprefix(base) if relative else resolved


def files_under(storage: Storage, entries: list[Entry]) -> Iterator[Entry]:
    """List the visible files at any depth, by name, leaving out empty ones."""
    for entry in entries:
        if ":" in entry.name and not entry.is_dir and entry.path.startswith("file:"):
            raise BisError(
                f"Hadoop cannot read a file with a colon in its name; rename {entry.path}"
            )
        if entry.is_dir:
            visible = [child for child in storage.children(entry.path) if not child.is_hidden]
            yield from files_under(storage, visible)
        elif entry.size:
            yield entry


def columnar_format(storage: Storage, file: Entry) -> str | None:
    """Return "parquet" or "orc" if a file starts as those do."""
    start = storage.read(file.path, 64)
    if start.startswith(b"PAR1") and re.search(rb"[\0-\x08\x15]", start):
        return "parquet"
    return "orc" if start.startswith(b"ORC") and re.search(rb"[\0-\x08]", start) else None


def dialects_of(storage: Storage, files: list[Entry], hints: Hints) -> dict[Dialect, list[Entry]]:
    """Group text files by how they are written. Past the first few hundred, that is assumed."""
    groups: dict[Dialect, list[Entry]] = defaultdict(list)
    dialect = None
    for number, file in enumerate(files):
        if number < _MAX_SAMPLED or len(groups) != 1 or dialect is None:
            try:
                dialect = _dialect(storage, file, hints, next(iter(groups), None))
            except BisError as error:
                raise BisError(f"cannot read {file.path}: {error}") from None
        if dialect:
            groups[dialect].append(file)
    return groups


def _dialect(storage: Storage, file: Entry, hints: Hints, first: Dialect | None) -> Dialect | None:
    sample = take_sample(file.name, partial(storage.read, file.path), hints.encoding)
    if first is None or first.format != "csv" or hints.header is not None:
        return detect(file.name, sample, hints)
    # A later file follows the first: it has a header if it repeats the first one's endpoint names.
    names = [first.names[place] for place in first.ends]
    start = "\n".join(sample.lines[:50]).lower()
    if first.header and all(name.lower() in start for name in names):
        return detect(file.name, sample, replace(hints, src=names[0], dst=names[1]))
    try:
        own = detect(file.name, sample, replace(hints, src=None, dst=None))
    except BisError:
        own = detect(file.name, sample, replace(hints, src=None, dst=None, header=False))
    if own and not own.header and own.names[0] == "_c0" and len(own.names) == len(first.names):
        return replace(own, names=first.names, ends=first.ends)
    return detect(file.name, sample, hints)
