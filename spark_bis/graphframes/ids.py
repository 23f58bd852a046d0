"""Compare and convert vertex ids the way that Spark SQL does for GraphFrames."""

import numbers
import re
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from spark_bis.checks import LONG
from spark_bis.errors import BisError, brief
from spark_bis.graphs.endpoints import INTEGERS, find_column, id_kind, named, padded
from spark_bis.spark.scans import CHAR_MARK


def char_width(field: StructField) -> int:
    """Return n for a column of type CHAR(n), and 0 for any other type."""
    type_name = field.metadata.get(CHAR_MARK) or field.dataType.simpleString()
    match = re.fullmatch(r"char\((\d+)\)", type_name)
    return int(match[1]) if match else 0


def as_vertex_id(frame: DataFrame, name: str, vertices: DataFrame) -> Column:
    """Return a column of ids, spelled so that plain equality matches them to the vertices.

    Spark ignores trailing spaces when it compares two CHAR columns, and only then. So a CHAR
    column is padded to the width of CHAR vertices, and the result is never of type CHAR.
    """
    if not char_width(find_column(frame, name, name)):
        return named(name)
    vertex_width = char_width(find_column(vertices, "id", "id"))
    return padded(named(name), vertex_width) if vertex_width else F.concat(named(name))


def have_one_id_type(vertices: DataFrame, edges: DataFrame) -> bool:
    """Tell whether `id`, `src` and `dst` compare with each other without a lossy cast."""
    fields = [find_column(edges, end, end) for end in ("src", "dst")]
    fields.append(find_column(vertices, "id", "id"))
    type_names = {field.dataType.simpleString() for field in fields}
    return len(type_names) == 1 or type_names <= set(INTEGERS)


def cast_ids(values: Any, id_field: StructField, argument: str) -> list[Any]:
    """Convert a list of ids to the vertices' type, with `cast_id`."""
    # Iterating over a string or a DataFrame would give letters or column names.
    is_single = isinstance(values, str | bytes | bytearray) or hasattr(type(values), "columns")
    if is_single or not isinstance(values, Iterable):
        raise BisError(f"{argument} must be a list of ids, such as [1, 7], got {brief(values)}")
    return [cast_id(value, id_field, argument) for value in values]


def cast_id(value: Any, id_field: StructField, argument: str) -> Any:
    """Convert an id to the vertices' type, as Spark converts a literal that is compared to them."""
    kind = id_kind(id_field)
    if isinstance(value, bytearray):
        value = bytes(value)
    is_number = isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)
    if kind == "integer" and (is_number or isinstance(value, str)):
        if (whole := _parse_whole_number(str(value))) is not None:
            return whole
    elif kind == "binary" and isinstance(value, str | bytes):
        return value.encode() if isinstance(value, str) else value
    elif kind == "string" and (is_number or isinstance(value, str)):
        width = char_width(id_field)
        return str(value).rstrip(" ").ljust(width) if width else str(value)
    raise BisError(
        f"{argument} has the id {brief(value)}, which cannot be converted to the vertices' type, "
        f"{id_field.dataType.simpleString()}; give ids of that type"
    )


def _parse_whole_number(text: str) -> int | None:
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    in_range = number.is_finite() and LONG[0] <= number <= LONG[1]
    return int(number) if in_range and number == int(number) else None
