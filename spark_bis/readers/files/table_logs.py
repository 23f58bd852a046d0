"""Folders whose files are not their rows: only a log says which of the files count."""

import re
from collections.abc import Iterable
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession

from spark_bis.errors import BisError
from spark_bis.spark.scans import STRICT
from spark_bis.spark.session import plain_errors, root_cause
from spark_bis.spark.storage import Storage, parent_of

_MARKS = {"_delta_log": "Delta", ".hoodie": "Hudi"}
_MAX_CHECKED = 300
STREAM_LOG = "_spark_metadata"


def table_format(storage: Storage, folder: str) -> str | None:
    """Return Delta, Hudi or Iceberg if a folder is the top of such a table."""
    folder = folder.rstrip("/")
    for mark, name in _MARKS.items():
        if storage.stat(f"{folder}/{mark}"):
            return name
    entry = storage.stat(f"{folder}/metadata")
    inside = storage.children(entry.path) if entry and entry.is_dir else []
    return (
        "Iceberg" if any(re.search(r"\.metadata\.json(\.gz)?$", x.name) for x in inside) else None
    )


def read_table(spark: SparkSession, folder: str, name: str) -> DataFrame:
    """Read a table through its own format, or refuse it by name."""
    try:
        frame = spark.read.format(name.lower()).options(**STRICT).load(folder)
        frame.schema  # noqa: B018 - Connect reads nothing until it is asked.
    except Exception as error:
        raise BisError(
            f"{folder} is a table of {name}, whose log says which rows count, and this session "
            f"cannot read it ({root_cause(error)[:200]}). Start Spark with {name}'s jars and "
            "extensions, or give the table's name in a catalog"
        ) from None
    return frame


def check_outside_tables(storage: Storage, folders: Iterable[str], read_as: str = "") -> None:
    """Refuse files that lie in a table, or under the log of a stream other than `read_as`."""
    seen: set[str] = set()
    for start in folders:
        folder: str | None = start
        while folder and folder not in seen and len(seen) < _MAX_CHECKED:
            seen.add(folder)
            name = None
            with suppress(BisError), plain_errors():  # A folder further up may be closed to us.
                name = table_format(storage, folder)
                below = read_as and folder.startswith(f"{read_as}/")
                if below and storage.stat(f"{folder}/{STREAM_LOG}"):
                    name = "a stream's output"
            if name:
                raise BisError(
                    f"the input takes files from {folder}, where only the log of {name} says which "
                    "of them count; read that folder itself, and filter its rows"
                )
            folder = parent_of(folder)
