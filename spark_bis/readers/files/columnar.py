"""Read Parquet and ORC files, at any depth below their folders."""

from functools import partial
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession

from spark_bis.errors import warn
from spark_bis.readers.files.mixed_types import read_mixed
from spark_bis.readers.files.table_logs import check_outside_tables
from spark_bis.spark.causes import Cause, causes_of
from spark_bis.spark.scans import strict_reader
from spark_bis.spark.storage import Entry, Storage, escape_glob


def read_columnar(
    spark: SparkSession, storage: Storage, roots: list[Entry], format_name: str
) -> DataFrame:
    """Return the rows of all files under `roots`.

    By default Spark turns folders such as `day=1` into columns, and silently skips all other
    subfolders. A recursive read finds every file but adds no columns. We use the default read if
    it covers every file, and the recursive one otherwise.
    """

    def load(paths: list[str], **options: str | bool) -> DataFrame:
        reader = strict_reader(spark, format_name).options(mergeSchema=True, **options)
        frame = reader.load(list(map(escape_glob, paths)))
        frame.schema  # noqa: B018 - Spark Connect reads nothing until the schema is needed.
        return frame

    paths = [root.path for root in roots]
    files = list_with_spark(spark, roots)
    folders = {file.rpartition("/")[0] for file in files}
    has_ordinary_subfolders = False
    if any(root.is_dir for root in roots):
        check_outside_tables(storage, sorted(folders), roots[0].path)
        subfolders = folders - {root.path for root in roots}
        has_ordinary_subfolders = any("=" not in path.rpartition("/")[2] for path in subfolders)
    if not has_ordinary_subfolders:
        try:
            frame = load(paths)
            if len(frame.inputFiles()) >= len(files):
                return frame
        except Exception as error:
            if not any(map(_is_conflict_of_folders, causes_of(error))):
                is_one_folder = len(roots) == 1 and roots[0].is_dir
                load_files = partial(load, basePath=paths[0]) if is_one_folder else load
                return read_mixed(files, load_files, format_name)
    if any("=" in folder.removeprefix(roots[0].path) for folder in folders):
        warn(
            f"only some folders in {roots[0].path} have names of the form column=value, so no "
            "folder name is read as a column"
        )
    try:
        return load(paths, recursiveFileLookup=True)
    except Exception:
        return read_mixed(files, load, format_name)


def list_with_spark(spark: SparkSession, roots: list[Entry]) -> list[str]:
    """List the files that Spark sees at any depth. In a stream's output, its log decides that."""
    reader = strict_reader(spark, "text").option("recursiveFileLookup", True)
    files = reader.load([escape_glob(root.path) for root in roots]).inputFiles()
    return [unquote(file).replace("file:///", "file:/", 1) for file in files]


def _is_conflict_of_folders(cause: Cause) -> bool:
    """Tell whether Spark complains that the folders are not all named in the same way."""
    if cause.name == "AssertionError":  # Spark 3.5 has no error condition for it.
        return cause.message.startswith("assertion failed: Conflicting")
    return cause.condition.startswith("CONFLICTING_")
