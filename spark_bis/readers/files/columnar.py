"""Read Parquet and ORC files, at any depth below their folders."""

from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession

from spark_bis.errors import BisError, warn
from spark_bis.readers.files.table_logs import check_outside_tables
from spark_bis.spark.scans import strict_reader
from spark_bis.spark.session import root_cause
from spark_bis.spark.storage import Entry, Storage, literal


def read_columnar(
    spark: SparkSession, storage: Storage, roots: list[Entry], kind: str
) -> DataFrame:
    """Return all the rows under some roots. Spark alone would leave out plain subfolders."""
    paths = [literal(root.path) for root in roots]

    def load(recursive: bool) -> DataFrame:
        options = {"mergeSchema": True, "recursiveFileLookup": recursive}
        frame = strict_reader(spark, kind).options(**options).load(paths)
        frame.schema  # noqa: B018 - Connect reads nothing until it is asked.
        return frame

    files = listed_files(spark, roots)
    folders = {file.rpartition("/")[0] for file in files}
    if any(root.is_dir for root in roots):
        check_outside_tables(storage, sorted(folders), roots[0].path)
    tops = {root.path for root in roots}
    plain = [folder for folder in folders - tops if "=" not in folder.rpartition("/")[2]]
    try:
        frame = None if plain and any(root.is_dir for root in roots) else load(False)
        if frame is not None and len(frame.inputFiles()) >= len(files):
            return frame
    except Exception as error:
        if "onflicting" not in str(error):  # Folders that are not all named alike are read below.
            raise _unreadable(roots, kind, error) from None
    if any("=" in folder.removeprefix(roots[0].path) for folder in folders):
        warn(f"only some folders in {roots[0].path} are named as columns, so none is read as one")
    try:
        return load(True)
    except Exception as error:
        raise _unreadable(roots, kind, error) from None


def listed_files(spark: SparkSession, roots: list[Entry]) -> list[str]:
    """List files as Spark does, at any depth; for a stream's output, those that its log has."""
    reader = strict_reader(spark, "text").option("recursiveFileLookup", True)
    files = reader.load([literal(root.path) for root in roots]).inputFiles()
    return [unquote(file).replace("file:///", "file:/", 1) for file in files]


def _unreadable(roots: list[Entry], kind: str, error: Exception) -> BisError:
    return BisError(
        f"cannot read {roots[0].path} as {kind}; is it whole? {root_cause(error)[:400]}"
    )
