"""Write an algorithm's result, as Parquet or as CSV that is safe to open in a spreadsheet."""

import re

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import BisError, warn
from spark_bis.layouts.output import Output

_RESULT_FILE = re.compile(r"\.?(part-\d+-.*|_SUCCESS|_(common_)?metadata)(\.crc)?")
_HARMLESS = r"[-+][0-9 ().,/-]*([eE][-+]?[0-9]+|\s?(x|ext\.?)\s?[0-9]+)?|@[\p{L}\p{M}\p{N}_.@:-]*"
"""Numbers, phone numbers and handles. They name no function, and no other program."""
_FORMULA = rf"\A['\s]*+(?!(?:{_HARMLESS})\z)[-+=@\uff1d\uff0b\uff0d\uff20]"
"""After any apostrophes too, so that no two ids are written alike."""


def check_output(output: Output, sources: list[str], overwrite: bool) -> None:
    """Refuse a folder that holds anything but an earlier result which may be replaced."""
    output.check_place(sources)
    entry = output.storage.stat(output.root)
    inside = output.storage.children(output.root) if entry and entry.is_dir else []
    if (entry and not entry.is_dir) or not all(_RESULT_FILE.fullmatch(x.name) for x in inside):
        raise BisError(f"{output.root} exists and is not a result, so it is kept; write elsewhere")
    if inside and not overwrite:
        raise BisError(f"{output.root} exists; replace it with overwrite=True")


def write_result(result: DataFrame, path: str, exact_ids: bool) -> None:
    """Write CSV if the path ends in .csv, and otherwise Parquet."""
    if not path.lower().endswith(".csv"):
        result.write.mode("overwrite").parquet(path)
        return
    texts = [] if exact_ids else [name for name, kind in result.dtypes if kind == "string"]
    risky = (
        result.where(F.col("id").rlike(_FORMULA)).select("id").distinct().count() if texts else 0
    )
    if risky:
        warn(
            f"{risky:,} ids would run as formulas in a spreadsheet, so they are written after an "
            "apostrophe; for the exact bytes use exact_ids=True"
        )
        marks = {name: F.when(F.col(name).rlike(_FORMULA), "'").otherwise("") for name in texts}
        result = result.withColumns({name: F.concat(x, name) for name, x in marks.items()})
    exact = {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False}
    result.write.mode("overwrite").options(header=True, escape='"', **exact).csv(path)
