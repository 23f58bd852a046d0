"""Write an algorithm's result as Parquet, or as CSV that is safe to open in a spreadsheet."""

import re

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import BisError, warn
from spark_bis.layouts.locking import Writer
from spark_bis.layouts.output import Output
from spark_bis.partitioning.plan_files import previous_path
from spark_bis.spark.jobs import job_step
from spark_bis.spark.storage import has_atomic_rename

# The names of the files that Spark writes into an output folder.
_RESULT_FILE = re.compile(r"\.?(part-\d+-.*|_SUCCESS|_(common_)?metadata)(\.crc)?")
# Numbers, phone numbers and @handles start like a formula, but cannot call a function or a program.
_HARMLESS = r"[-+][0-9 ().,/-]*([eE][-+]?[0-9]+|\s?(x|ext\.?)\s?[0-9]+)?|@[\p{L}\p{M}\p{N}_.@:-]*"
# Text that a spreadsheet would run. We escape it with an apostrophe. The pattern also matches after
# leading apostrophes, because otherwise the ids =1 and '=1 would be written alike.
_FORMULA = rf"\A['\s]*+(?!(?:{_HARMLESS})\z)[-+=@\uff1d\uff0b\uff0d\uff20]"


def check_output(output: Output, sources: list[str], overwrite: bool) -> None:
    """Raise BisError unless the output path is free, or holds a result that may be replaced."""
    output.check_place(sources)
    entry = output.storage.stat(output.root)
    if entry is None:
        return
    files = output.storage.children(output.root) if entry.is_dir else []
    if not entry.is_dir or not all(_RESULT_FILE.fullmatch(file.name) for file in files):
        raise BisError(f"{output.root} exists and is not a result, so it is kept; write elsewhere")
    if files and not overwrite:
        raise BisError(f"{output.root} exists; replace it with overwrite=True")


@job_step("writing the result")
def write_result(result: DataFrame, output: Output, exact_ids: bool) -> None:
    """Write CSV if the path ends in .csv, and otherwise Parquet.

    Where a folder can be renamed in one step, an earlier result stays until the new one is whole.
    """
    storage, root = output.storage, output.root
    is_csv = root.lower().endswith(".csv")
    if not (has_atomic_rename(root) and storage.stat(root)):
        _write_files(result, root, is_csv, exact_ids)
        return
    with Writer(storage, root) as writer:
        _write_files(result, writer.staging_folder, is_csv, exact_ids)
        with writer.lock():
            for name in writer.find_dead_writers():
                writer.remove_files_of(name)
            storage.delete(previous_path(root))
            output.replace_with(writer.staging_folder, lambda *_: bool(storage.stat(root)))


def _write_files(result: DataFrame, path: str, is_csv: bool, exact_ids: bool) -> None:
    if not is_csv:
        result.write.mode("overwrite").parquet(path)
        return
    if not exact_ids:
        result = _escape_formulas(result)
    if "path" in result.columns:  # CSV has no arrays.
        result = result.withColumn("path", F.to_json("path"))
    writer = result.write.mode("overwrite").options(
        header=True, escape='"', ignoreLeadingWhiteSpace=False, ignoreTrailingWhiteSpace=False
    )
    writer.csv(path)


def unescape_formula(text: Column) -> Column:
    """Return the id that `write_result` has written as this text in a CSV file."""
    is_escaped = text.startswith("'") & text.rlike(_FORMULA)
    return F.when(is_escaped, F.regexp_replace(text, r"\A'", "")).otherwise(text)


def _escape_formulas(result: DataFrame) -> DataFrame:
    """Put an apostrophe before each id that a spreadsheet would run, and warn if there is one."""
    text_columns = [name for name, type_name in result.dtypes if type_name == "string"]
    if not text_columns:
        return result
    ids = result.select(F.explode(F.array(*text_columns)).alias("id"))
    risky_ids = ids.where(F.col("id").rlike(_FORMULA)).distinct().count()
    if not risky_ids:
        return result
    warn(
        f"{risky_ids:,} ids would run as formulas in a spreadsheet, so they are written after an "
        "apostrophe; to write them unchanged, use exact_ids=True"
    )
    escaped = {
        name: F.concat(F.when(F.col(name).rlike(_FORMULA), "'").otherwise(""), name)
        for name in text_columns
    }
    return result.withColumns(escaped)
