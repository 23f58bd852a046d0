"""Check a user's ids and values, and convert them to the types that tasks hold."""

import numbers
import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, Protocol, TypeGuard

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import (
    DataType,
    DayTimeIntervalType,
    DecimalType,
    LongType,
    NumericType,
    StringType,
)

from spark_bis.checks import check_listed
from spark_bis.engine.api import Ids, pa
from spark_bis.errors import BisError, brief
from spark_bis.graphs.endpoints import INTEGERS, Endpoints, endpoints_of, find_column, named
from spark_bis.plans.hashing import vertex_keys
from spark_bis.spark.session import refusal

_DOUBLE_DIGITS = 15
"""A double keeps any decimal number with this many digits."""
_INTERVAL = "interval day to second"


class IdsLike(Protocol):
    """A graph whose ids are of some kind, such as "integer", and padded to some `CHAR` width."""

    @property
    def id_kind(self) -> str: ...

    @property
    def id_width(self) -> int: ...


def task_ids(ends: Endpoints, column: Column) -> Column:
    """Return ids as longs or as bytes, which sort as Spark's strings do and need not be UTF-8."""
    return column if ends.kind == "integer" else column.cast("binary")


def ids_like(frame: DataFrame, name: str, like: IdsLike, drop_nulls: bool = False) -> Endpoints:
    """Return a DataFrame's column of ids. Raise BisError unless they are of the graph's kind."""
    find_column(frame, name, "id")
    ids = endpoints_of(frame, name, name, drop_nulls)
    if ids.kind != like.id_kind:
        raise BisError(
            f"column {name!r} holds {ids.kind} ids and the edges {like.id_kind} ids; cast them"
        )
    return ids.padded(like.id_width)


def id_type(*sources: Endpoints | None) -> DataType:
    """Return a Spark type that holds the ids in all these columns."""
    types = [
        ends.frame.schema[name].dataType
        for ends in filter(None, sources)
        for name in (ends.src_name, ends.dst_name)
    ]
    return widest(types)


def widest(types: list[DataType]) -> DataType:
    """Return a type that holds the ids of all these types, which are of one kind."""
    names = [kind.simpleString() for kind in types]
    if set(names) <= set(INTEGERS):
        return max(types, key=lambda kind: INTEGERS.index(kind.simpleString()))
    if len(set(names)) == 1:
        return types[0]
    return LongType() if isinstance(types[0], NumericType) else StringType()


def checked_amount(frame: DataFrame, name: str, option: str) -> Column:
    """Return a column of weights as doubles. A null, negative or infinite one fails the job."""
    field = find_column(frame, name, option)
    if not isinstance(field.dataType, NumericType):
        raise BisError(
            f"column {name!r} must hold numbers, got {field.dataType.simpleString()}; cast it"
        )
    value = named(field.name).cast("double")
    shown = F.coalesce(value.cast("string"), F.lit("null"))
    invalid = refusal(
        f"column {name!r} must hold finite numbers from 0 up, got ",
        shown,
        "; remove or repair such rows",
    )
    return F.when(value.between(0, sys.float_info.max), value).otherwise(invalid)


def is_frame(value: object) -> TypeGuard[DataFrame]:
    """Tell whether a value is a DataFrame of classic Spark or of Spark Connect."""
    return hasattr(type(value), "isStreaming")


def is_number(value: object) -> bool:
    """Tell whether a value is a real number of Python or NumPy, or a Decimal. A bool is not."""
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def id_array(ids: Sequence[Any], kind: str) -> Ids:
    """Return checked ids as tasks hold them: integers in NumPy, and bytes in Arrow."""
    return np.array(ids, np.int64) if kind == "integer" else pa.array(ids, pa.large_binary())


def listed_ids(ids: Any, like: IdsLike, name: str) -> list[int] | list[bytes]:
    """Return a list of ids as tasks hold them. Raise BisError unless they are of the right kind."""
    if (
        isinstance(ids, str | bytes | bytearray)
        or not isinstance(ids, Iterable)
        or hasattr(type(ids), "columns")  # Iterating over a DataFrame gives its column names.
    ):
        raise BisError(f"{name} must be a list of ids, such as [1, 7], got {brief(ids)}")
    # Spark 3.5 collects binary values as bytearrays.
    given: list[Any] = [
        bytes(item) if isinstance(item, bytearray) else item for item in check_listed(name, ids)
    ]
    kind = like.id_kind
    _, given_kind = vertex_keys(given, 0, name)
    if given_kind not in (None, kind):
        raise BisError(
            f"{name} holds {given_kind} ids and the edges {kind} ids; give ids of that kind"
        )
    if kind == "integer":
        return list(map(int, given))
    if kind == "binary":
        return list(map(bytes, given))
    if like.id_width:
        given = [text.rstrip(" ").ljust(like.id_width) for text in given]
    return [text.encode() for text in given]


def checked_numbers(frame: DataFrame, name: str, option: str) -> tuple[Column, str]:
    """Return a column as booleans, longs or doubles, and its NumPy type. Times become longs.

    A null fails the job, and so does a decimal that a double cannot hold.
    """
    field = find_column(frame, name, option)
    column = named(field.name)
    kind = value_kind(field.dataType)
    if kind is None:
        raise BisError(
            f"column {name!r} must hold numbers, booleans, dates or timestamps, got "
            f"{field.dataType.simpleString()}; cast it"
        )
    if kind in ("boolean", "long", "double"):
        value = column.cast(kind)
    else:
        value = time_to_long(column, field.dataType)
    if isinstance(field.dataType, DecimalType) and field.dataType.precision > _DOUBLE_DIGITS:
        rounding_error = refusal(
            f"column {name!r} holds ",
            column.cast("string"),
            ", which a double cannot keep exactly; scale the column to whole numbers and cast it "
            "to long, or cast it to double to accept the rounding",
        )
        is_changed = value.cast(DecimalType(38, field.dataType.scale)) != column
        value = F.when(is_changed, rounding_error).otherwise(value)
    null_error = refusal(f"column {name!r} holds a null; fill it, as with fillna(0)")
    dtype = {"boolean": "bool", "double": "float64"}.get(kind, "int64")
    return F.coalesce(value, null_error), dtype


def value_kind(data_type: DataType) -> str | None:
    """Return the kind of value that tasks hold for a type, or None if they cannot hold it."""
    name = data_type.simpleString()
    if name in INTEGERS:
        return "long"
    if isinstance(data_type, NumericType):
        return "double"
    if isinstance(data_type, DayTimeIntervalType):
        return "interval"
    return {"boolean": name, "date": name, "timestamp": name, "timestamp_ntz": "timestamp"}.get(
        name
    )


def time_to_long(time: Column, data_type: DataType) -> Column:
    """Return a date as days since 1970, and a timestamp or an interval as microseconds."""
    name = data_type.simpleString()
    if name == "date":
        return F.unix_date(time).cast("long")
    if name == "timestamp":
        return F.unix_micros(time)
    interval = time - F.lit("1970-01-01").cast(name) if name == "timestamp_ntz" else time
    return (interval.cast(_INTERVAL).cast("decimal(20, 6)") * 1_000_000).cast("long")


def long_to_time(count: Column, type_name: str) -> Column:
    """Undo `time_to_long` for the type "date", "timestamp", "timestamp_ntz" or "interval"."""
    if type_name == "date":
        return F.date_from_unix_date(count.cast("int"))
    if type_name == "timestamp":
        return F.timestamp_micros(count)
    interval = (count.cast("decimal(20, 0)") / 1_000_000).cast(_INTERVAL)
    return interval if type_name == "interval" else F.lit("1970-01-01").cast(type_name) + interval


def side_by_side(results: list[DataFrame]) -> DataFrame:
    """Join DataFrames of an id and an array into one with `id` and `x`, the concatenated arrays.

    They are joined in pairs, so that no task has to sort many of them at once.
    """
    if len(results) == 1:
        return results[0].toDF("id", "x")
    half = len(results) // 2
    left = side_by_side(results[:half])
    right = side_by_side(results[half:]).toDF("id", "y")
    return left.join(right.hint("merge"), "id").select("id", F.concat("x", "y").alias("x"))
