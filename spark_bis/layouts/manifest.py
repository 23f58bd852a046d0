"""The manifest, which lists a layout's files. A layout is complete when its manifest is there."""

import json
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from spark_bis.errors import BisError, warn
from spark_bis.partitioning.plan_files import MANIFEST_NAME, META, generation_of
from spark_bis.plans.format import checksum, parse_document
from spark_bis.spark.scans import stored_schema
from spark_bis.spark.storage import Storage

FORMAT = "spark-bis layout"
VERSION = 1
OUR_FILES = "edges-"
_MAX_BYTES = 64 << 20


@dataclass(frozen=True)
class Manifest:
    """One generation of a layout; each append makes the next."""

    generation: int
    schema: StructType
    files: list[dict[str, int]]
    """For each part, the size of each file by name."""
    strays: tuple[str, ...] = ()
    """Files that others have put among the layout's."""

    def warn_of_strays(self) -> None:
        """Say so if rows lie in the layout's folders that are not part of it."""
        if self.strays:
            warn(
                f"{self.strays[0]} was not written by spark-bis, so the layout lacks its rows; "
                "move such files away, and add their rows with append=True"
            )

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
        if MANIFEST_NAME.fullmatch(entry.name) and entry.name != name:
            storage.delete(entry.path)


def read_manifest(storage: Storage, root: str) -> Manifest:
    """Return a layout's current manifest, once every file that it lists has been seen whole."""
    if not is_layout(storage, root):
        found = "is not a layout" if storage.stat(root) else "does not exist"
        raise BisError(f"{root} {found}; write one with write_partitioned or spark-bis partition")
    if not (generation := generation_of(storage, root)):
        raise BisError(f"the layout {root} is incomplete: it has no manifest; write it again")
    path = f"{root}/{META}/layout-{generation:06}.json"
    document = parse_document(storage.read(path, _MAX_BYTES + 1), path, FORMAT, VERSION, _MAX_BYTES)
    schema = stored_schema(StructType.fromJson(json.loads(document["schema"])))
    manifest = Manifest(document["generation"], schema, document["files"])
    strays: list[str] = []
    folders = {entry.name for entry in storage.children(root)}
    for part, files in enumerate(manifest.files):
        present = storage.children(f"{root}/part={part}") if f"part={part}" in folders else []
        if missing := files.items() - {(entry.name, entry.size) for entry in present}:
            raise BisError(
                f"the layout {root} is incomplete: part={part}/{min(missing)[0]} is missing or has "
                "changed; restore it, or write the layout again"
            )
        strays += [x.path for x in present if not (x.is_hidden or x.name.startswith(OUR_FILES))]
    return replace(manifest, strays=tuple(strays))


def remember_sources(edges: DataFrame, paths: list[str]) -> None:
    """Note the files and folders that a frame was read from, so that none is written over."""
    vars(edges)["_bis_sources"] = paths


def sources_of(edges: DataFrame) -> list[str]:
    """Return what `remember_sources` noted, and the files that Spark knows the frame to read."""
    return [*vars(edges).get("_bis_sources", ()), *map(unquote, edges.inputFiles())]
