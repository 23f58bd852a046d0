"""A plan's vertex table that is too large for the driver, and so stays on the cluster."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bis.errors import BisError, JobError
from spark_bis.plans import vertex_labels
from spark_bis.plans.vertex_labels import MAX_LABEL_BYTES, Table, VertexTable, import_arrow
from spark_bis.spark.internals.arrow import from_arrow, to_arrow
from spark_bis.spark.jobs import job_step
from spark_bis.spark.scans import strict_reader
from spark_bis.spark.session import (
    active_session,
    is_local,
    is_stopped,
    is_unreadable_parquet,
    plain_errors,
)
from spark_bis.spark.storage import Entry, Storage, escape_glob
from spark_bis.systems.system import Ints

Folder = tuple[Storage, str]


class DistributedTable(Table):
    """A vertex table that is held by the executors, or in a folder of Parquet files, or both.

    The rows are unordered, so the digest is computed in a way that does not depend on their order.
    Files are checked against the digest before they are used.
    """

    def __init__(
        self, shape: type[VertexTable], digest: str, vertices: int, folder: Folder | None = None
    ) -> None:
        self._shape = shape
        self._digest = digest
        self._vertices = vertices
        self._folder = folder
        self._rows: DataFrame | None = None
        self._loaded: VertexTable | None = None
        self._verified_files: list[Entry] = []

    @classmethod
    def of(cls, shape: type[VertexTable], rows: DataFrame) -> "DistributedTable":
        """Return a table for rows that Spark has already computed and keeps."""
        vertices, combined_hash = _count_and_hash(rows)
        table = cls(shape, _digest_of(shape, vertices, combined_hash), vertices)
        table._rows = rows
        return table

    @property
    def shape(self) -> type[VertexTable]:
        return self._shape

    @property
    def digest(self) -> str:
        return self._digest

    @property
    def vertices(self) -> int:
        return self._vertices

    def find(self, keys: Ints) -> tuple[Any, ...]:
        return self.in_memory().find(keys)

    def in_memory(self) -> VertexTable:
        """Load the table into this process. Raise BisError if it is too large for that."""
        if not self._fits_in_memory:
            raise BisError(
                f"this needs the plan's table in memory, but it has {self.vertices:,} vertices, "
                f"over the limit of {vertex_labels.MAX_VERTICES:,}; use assign or repartition, "
                "which join the edges with it on the cluster"
            )
        if self._loaded is None:
            if (rows := self._live_rows) is None:
                self._loaded = self._read_on_driver()
            else:
                with job_step("collecting the plan's table"):
                    self._loaded = self.shape.from_rows(to_arrow(rows))
        return self._loaded

    def frame(self, spark: SparkSession) -> DataFrame:
        """Return the rows as a DataFrame, which the executors can read without Python."""
        if (rows := self._live_rows) is not None:
            return rows
        if self._folder is None or self._must_go_through_driver(spark, self._folder[1]):
            return from_arrow(spark, self.in_memory().to_arrow())
        files = self._list_files()
        if files != self._verified_files and not self._matches_files(spark, files):
            raise self._damage_error()
        self._verified_files = files
        return self._scan(spark, files)

    def check(self) -> None:
        """Raise BisError if the files are missing, or do not match the digest."""
        spark = active_session()
        if spark:
            self.frame(spark)
        elif self._fits_in_memory:
            self.in_memory()
        else:
            self._list_files()

    def write(self, storage: Storage, folder: str) -> None:
        """Write the table into a folder, unless it is there already, and verify the files."""
        spark = active_session()
        if spark is None or self._must_go_through_driver(spark, folder):
            single_file = f"{folder}/part-00000.parquet"
            storage.write(single_file, self.in_memory().to_parquet())
            for entry in storage.children(folder):
                if entry.path != single_file:
                    storage.delete(entry.path)
        elif not self._matches_files(spark, _data_files_in(storage, folder)):
            self.frame(spark).write.mode("overwrite").parquet(folder)
            if not self._matches_files(spark, _data_files_in(storage, folder)):
                raise BisError(
                    f"Spark wrote {folder}, but the driver cannot see all of it; save the plan "
                    "to storage that the driver and all executors share"
                )

    def saved_in(self, folder: Folder) -> None:
        """Remember the saved files, from which the table is read once its session has stopped."""
        self._folder = self._folder or folder

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the loaded table or the path of its files. A DataFrame cannot be pickled."""
        if self._fits_in_memory or self._folder is None:
            self.in_memory()
        folder = None if self._fits_in_memory else self._folder
        return vars(self) | {"_rows": None, "_folder": folder}

    @property
    def _fits_in_memory(self) -> bool:
        return self.vertices <= vertex_labels.MAX_VERTICES

    @property
    def _live_rows(self) -> DataFrame | None:
        """The rows on the executors, or None if there are none or their session has stopped."""
        return None if self._rows is None or is_stopped(self._rows.sparkSession) else self._rows

    def _must_go_through_driver(self, spark: SparkSession, folder: str) -> bool:
        """Tell whether the folder is on the driver's disk, which the executors may not see."""
        return folder.startswith("file:") and not is_local(spark) and self._fits_in_memory

    def _list_files(self) -> list[Entry]:
        if self._folder is None:
            raise BisError(
                "the plan's table was on a Spark session that has stopped; fit it again, and save "
                "it before the session ends"
            )
        if not (files := _data_files_in(*self._folder)):
            raise BisError(f"{self._folder[1]} does not exist; keep it beside its plan")
        return files

    def _read_on_driver(self) -> VertexTable:
        pa = import_arrow("pyarrow")
        parquet = import_arrow("pyarrow.parquet")
        files = self._list_files()
        assert self._folder
        storage, _ = self._folder
        pieces = []
        row_count = 0
        try:
            for entry in files:
                data = storage.read(entry.path, MAX_LABEL_BYTES)
                file = parquet.ParquetFile(pa.BufferReader(data))
                row_count += file.metadata.num_rows
                if row_count > self.vertices:
                    raise self._damage_error()
                pieces.append(file.read(list(self.shape.columns), use_threads=False))
            table = self.shape.from_rows(pa.concat_tables(pieces))
        except (pa.ArrowException, OSError, KeyError, ValueError, AttributeError):
            raise self._damage_error() from None
        combined_hash = int(np.bitwise_xor.reduce(table.row_hashes()))
        if _digest_of(self.shape, row_count, combined_hash) != self.digest:
            raise self._damage_error()
        return table

    def _scan(self, spark: SparkSession, files: Sequence[Entry]) -> DataFrame:
        reader = strict_reader(spark, "parquet").schema(self.shape.schema)
        return reader.load([escape_glob(entry.path) for entry in files])

    def _matches_files(self, spark: SparkSession, files: Sequence[Entry]) -> bool:
        """Tell whether the files hold exactly this table. Spark reads them to find out."""
        if not files:
            return False
        try:
            with plain_errors():
                digest = _digest_of(self.shape, *_count_and_hash(self._scan(spark, files)))
        except JobError as error:
            if is_unreadable_parquet(error):
                return False
            raise
        return digest == self.digest

    def _damage_error(self) -> BisError:
        assert self._folder
        return BisError(
            f"{self._folder[1]} is damaged, is incomplete or belongs to another plan; restore it, "
            "or save the plan again"
        )


def _data_files_in(storage: Storage, folder: str) -> list[Entry]:
    folder_entry = storage.stat(folder)
    if not (folder_entry and folder_entry.is_dir):
        return []
    return [entry for entry in storage.children(folder) if not (entry.is_hidden or entry.is_dir)]


@job_step("checking the plan's table")
def _count_and_hash(rows: DataFrame) -> tuple[int, int]:
    """Return the number of rows, and the XOR of their hashes as in `VertexTable.row_hashes`."""
    as_longs = [
        F.col(name).cast("array<long>" if "array" in type_name else "long")
        for name, type_name in rows.dtypes
    ]
    hashes = rows.select(F.xxhash64(*as_longs).alias("row_hash"))
    count, combined_hash = hashes.selectExpr("count(*)", "bit_xor(row_hash)").collect()[0]
    return count, combined_hash or 0


def _digest_of(shape: type[VertexTable], vertices: int, combined_hash: int) -> str:
    description = f"{' '.join(shape.columns)} {vertices} {combined_hash}"
    return hashlib.sha256(description.encode()).hexdigest()
