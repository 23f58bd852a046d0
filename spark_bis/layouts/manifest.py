"""The manifest, which lists a layout's files. A layout is complete when its manifest is there."""

import json
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from spark_bis.errors import BisError
from spark_bis.plans.format import checksum, parse_document
from spark_bis.spark.storage import Storage

FORMAT = "spark-bis layout"
VERSION = 1
META = "_spark_bis"
_MAX_BYTES = 64 << 20
_NAME = re.compile(r"layout-\d{6,}\.json")


@dataclass(frozen=True)
class Manifest:
    """One generation of a layout; each append makes the next."""

    generation: int
    schema: StructType
    files: list[dict[str, int]]
    """For each part, the size of each file by name."""

    def paths(self, root: str) -> list[list[str]]:
        """Return the paths of each part's files."""
        return [[f"{root}/part={i}/{name}" for name in files] for i, files in enumerate(self.files)]


def is_layout(storage: Storage, path: str) -> bool:
    """Tell whether a folder is a layout, whole or not."""
    folder = storage.stat(path)
    return bool(folder and folder.is_dir and storage.stat(f"{path}/{META}"))


def previous_path(path: str) -> str:
    """Return where a layout waits while another takes its place."""
    parent, _, name = path.rpartition("/")
    return f"{parent}/.{name}.bis-previous"


def commit_manifest(storage: Storage, root: str, manifest: Manifest) -> None:
    """Make a manifest the layout's current one, in one rename."""
    document: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "generation": manifest.generation,
        "schema": manifest.schema.json(),
        "files": manifest.files,
    }
    document["checksum"] = checksum(document)
    folder, name = f"{root}/{META}", f"layout-{manifest.generation:06}.json"
    storage.write(f"{folder}/{name}.tmp", json.dumps(document).encode())
    storage.rename(f"{folder}/{name}.tmp", f"{folder}/{name}")
    for entry in storage.children(folder):
        if _NAME.fullmatch(entry.name) and entry.name < name:
            storage.delete(entry.path)


def read_manifest(storage: Storage, root: str) -> Manifest:
    """Return a layout's current manifest, once every file that it lists has been seen whole."""
    if not is_layout(storage, root):
        found = "is not a layout" if storage.stat(root) else "does not exist"
        raise BisError(f"{root} {found}; write one with write_partitioned or spark-bis partition")
    entries = [entry for entry in storage.children(f"{root}/{META}") if _NAME.fullmatch(entry.name)]
    if not entries:
        raise BisError(f"the layout {root} is incomplete: it has no manifest; write it again")
    path = entries[-1].path
    document = parse_document(storage.read(path, _MAX_BYTES + 1), path, FORMAT, VERSION, _MAX_BYTES)
    schema = StructType.fromJson(json.loads(document["schema"]))
    manifest = Manifest(document["generation"], schema, document["files"])
    folders = {entry.name for entry in storage.children(root)}
    for part, files in enumerate(manifest.files):
        present = storage.children(f"{root}/part={part}") if f"part={part}" in folders else []
        if missing := files.items() - {(entry.name, entry.size) for entry in present}:
            raise BisError(
                f"the layout {root} is incomplete: part={part}/{min(missing)[0]} is missing or has "
                "changed; restore it, or write the layout again"
            )
    return manifest


def remember_sources(edges: DataFrame, paths: list[str]) -> None:
    """Note the files and folders that a frame was read from, so that none is written over."""
    vars(edges)["_bis_sources"] = paths


def sources_of(edges: DataFrame) -> list[str]:
    """Return what `remember_sources` noted, and the files that Spark knows the frame to read."""
    return [*vars(edges).get("_bis_sources", ()), *map(unquote, edges.inputFiles())]
