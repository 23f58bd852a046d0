"""Give all jobs of one call the same rows of the user's input."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from spark_bis.errors import BisError
from spark_bis.spark.internals.partitions import freeze_partitions
from spark_bis.spark.internals.query_plans import is_repeatable
from spark_bis.spark.jobs import job_step
from spark_bis.spark.session import is_connect, is_local, spark_version


@contextmanager
def read_once(frame: DataFrame, name: str, columns: Sequence[str] = ()) -> Iterator[DataFrame]:
    """Yield a DataFrame whose rows are the same in every job of the block.

    A repeatable query, such as a scan of files, is yielded as it is. Any other runs now, and its
    `columns`, by default all, stay on the executors' disks in the same partitions. If Spark has to
    compute lost rows again and gets other rows, the end of the block raises a BisError that calls
    the input `name`. A job that runs after the block may read the input again.
    """
    if frame.isStreaming or is_repeatable(frame):
        yield frame
        return
    if columns:
        frame = frame.select(*map(_quoted, dict.fromkeys(columns)))
    spark = frame.sparkSession
    if is_connect(spark) and spark_version(spark) >= (4,):
        # Spark never recomputes a local checkpoint, and frees it once nothing refers to it.
        connect_frame: Any = frame
        yield connect_frame.localCheckpoint(storageLevel=StorageLevel.DISK_ONLY_2)
        return
    with ExitStack() as cleanup:
        with job_step(f"reading {name}"):
            # A frozen query equals no other, so its cache is never one that the user relies on.
            if frozen := freeze_partitions(frame):
                frame = frozen.frame.persist(StorageLevel.DISK_ONLY)
                cleanup.callback(_free, frame)
            checksum = _compute_checksum(frame)
        yield frame
        can_be_recomputed = not (frozen and is_local(spark))
        with job_step(f"checking {name}"):
            if can_be_recomputed and _compute_checksum(frame) != checksum:
                raise BisError(
                    f"{name} changed during the call, because the query gave other rows when Spark "
                    "ran it again; write the rows to files first, and read them from there"
                )


def _compute_checksum(frame: DataFrame) -> Row:
    """Return the number of rows and the sum of their hashes, whatever their order is."""
    numbered = frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))
    values = [
        F.col(name).cast("string") if "map<" in kind or "variant" in kind else F.col(name)
        for name, kind in numbered.dtypes  # Spark refuses to hash maps and variants.
    ]
    return numbered.agg(F.count("*"), F.sum(F.hash(*values))).collect()[0]


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _free(frame: DataFrame) -> None:
    with suppress(Exception):  # A session that has stopped holds nothing any more.
        frame.unpersist(True)
