"""Save and load a rule: on the driver's disk, or through Spark for a path with a scheme."""

import os
import uuid
from collections.abc import Callable
from pathlib import Path

from pyspark.sql import SparkSession

from spark_bis.errors import BisError
from spark_bis.plans import format
from spark_bis.plans.rule import Rule
from spark_bis.plans.vertex_labels import MAX_LABEL_BYTES
from spark_bis.spark.file_systems import storage_for
from spark_bis.spark.storage import Storage, is_uri

LAYOUT_PLAN = "_spark_bis/plan.json"


def save_rule(rule: Rule, path: str, storage: Storage | None = None) -> None:
    """Write a rule's labels, if it has any, and then its plan file."""
    storage, path = _locate(path, storage)
    write: Callable[[str, bytes], None] = storage.write if storage else _replace
    data = format.dumps(rule)
    if table := rule.labeling.table:
        write(_labels_path(path, table.digest), table.to_parquet())
    write(path, data)


def load_rule(path: str, storage: Storage | None = None) -> Rule:
    """Read the rule in a plan file, or in a layout's folder."""
    storage, path = _locate(path, storage)
    if (entry := storage.stat(path)) and entry.is_dir if storage else os.path.isdir(path):
        path = f"{path}/{LAYOUT_PLAN}"

    def read(file: str, limit: int) -> bytes:
        if not (storage.stat(file) if storage else os.path.lexists(file)):
            raise BisError(f"{file} does not exist; check the path")
        if storage:
            return storage.read(file, limit + 1)
        try:
            with open(file, "rb") as stream:
                return stream.read(limit + 1)
        except OSError as error:
            raise BisError(f"cannot read {file}: {error.strerror}") from None

    data = read(path, format.MAX_PLAN_BYTES)
    return format.loads(data, path, lambda sha: read(_labels_path(path, sha), MAX_LABEL_BYTES))


def _locate(path: str, storage: Storage | None) -> tuple[Storage | None, str]:
    if storage or not is_uri(path):
        return storage, path
    if path.startswith("file:"):
        return None, "/" + path.removeprefix("file:").lstrip("/")
    spark = SparkSession.getActiveSession()
    if spark is None:
        raise BisError(f"{path} can only be reached through Spark; start a session first")
    storage = storage_for(spark, path)
    return storage, storage.resolve(path)


def _labels_path(plan_path: str, digest: str) -> str:
    """Name the labels by content, so that a plan can be renamed, or replaced in one step."""
    return os.path.join(os.path.dirname(plan_path), f"labels-{digest[:16]}.parquet")


def _replace(path: str, data: bytes) -> None:
    target = Path(path)
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(data)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise BisError(f"cannot write {path}: {error.strerror}; choose another path") from None
