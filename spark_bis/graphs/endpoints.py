"""Find and check the two id columns of a DataFrame of edges.

An id has one of three kinds: "integer", "string" or "binary". Its key is its 64-bit hash.
"""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DecimalType, StructField

from spark_bis.checks import LONG, check_switch
from spark_bis.errors import BisError, brief
from spark_bis.plans.hashing import null_id
from spark_bis.spark.scans import CHAR_MARK
from spark_bis.spark.session import refusal

INTEGERS = ("tinyint", "smallint", "int", "bigint")
"""Spark's integer types, narrowest first."""
_NARROW_INTEGERS = INTEGERS[:-1]
_KIND_OF_TYPE = {**dict.fromkeys(INTEGERS, "integer"), "string": "string", "binary": "binary"}
_CAST_ADVICE = (
    "; ids must be integers, strings or binary. Turn a timestamp into a number with unix_micros, "
    "and for anything else give both ends one type and then cast them to strings"
)
_COLLATION_ADVICE = (
    "; under a collation one id has several spellings, which a cast would make different ids. "
    "Give each id one spelling: group the ids of both ends, take min(collate(id, 'UTF8_BINARY')) "
    "of each group, and join that to the edges. For Latin letters under UTF8_LCASE, "
    "collate(lower(id), 'UTF8_BINARY') is enough"
)
_COLLATED = " collate "
_READ_AS_LONG_PATTERN = f"^({'|'.join(_NARROW_INTEGERS)}|decimal.*)$"
_SUPPORTED_PATTERN = f"^({'|'.join(_KIND_OF_TYPE)}|decimal.*)$"
_NESTED_TYPES = ("struct", "array", "map")
_TO_JSON_ADVICE = (
    "; give both ends the same field names and types, and turn them into strings with to_json, "
    "which keeps different ids apart"
)


@dataclass(frozen=True)
class Endpoints:
    """A DataFrame of edges, with the names of its two id columns, which hold ids of one kind."""

    frame: DataFrame
    src_name: str
    dst_name: str
    kind: str
    counted: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)
    """A cache of the counts from earlier passes over these edges, shared between strategies."""

    @property
    def ids(self) -> list[Column]:
        """Both id columns, with integers as longs. A null id fails the job and names its column."""
        return list(self._ids)

    @cached_property
    def _ids(self) -> list[Column]:
        ids = []
        for name in (self.src_name, self.dst_name):
            column = named(name)
            widened = column.cast("long") if self.kind == "integer" else column
            if isinstance(self.frame.schema[name].dataType, DecimalType):
                is_no_long = (column % 1 != 0) | ~column.between(*LONG)
                widened = F.when(is_no_long, _refuse_decimal(name, column)).otherwise(widened)
            ids.append(F.coalesce(widened, _refuse_null(name)))
        return ids

    @property
    def widths(self) -> list[int]:
        """The declared lengths of the two columns if both are of type CHAR, or else no lengths."""
        widths = []
        for name in (self.src_name, self.dst_name):
            column = self.frame.schema[name]
            type_name = column.metadata.get(CHAR_MARK) or column.dataType.simpleString()
            char_type = re.fullmatch(r"char\((\d+)\)", type_name)
            if char_type is None:
                return []
            widths.append(int(char_type[1]))
        return widths

    @property
    def width(self) -> int:
        """The length to which Spark pads ids of type CHAR to compare them; 0 for other types."""
        return max(self.widths, default=0)

    def padded(self, width: int) -> "Endpoints":
        """Pad CHAR ids to one length, so that ids which Spark finds equal have equal bytes."""
        if not (width and self.widths):
            return self
        ends = {name: padded(named(name), width) for name in (self.src_name, self.dst_name)}
        return Endpoints(self.frame.withColumns(ends), self.src_name, self.dst_name, self.kind)

    def keys(self, seed: int) -> list[Column]:
        """Return the keys of both ids."""
        return [key_of(column, seed) for column in self.ids]


def endpoints_of(edges: DataFrame, src: str, dst: str, drop_nulls: bool = False) -> Endpoints:
    """Find the two id columns and check their types. No data is read."""
    drop_nulls = drop_nulls is not None and check_switch("drop_nulls", drop_nulls)
    src_field = find_column(edges, src, "src")
    dst_field = find_column(edges, dst, "dst")
    src, dst = src_field.name, dst_field.name
    src_kind, dst_kind = id_kind(src_field), id_kind(dst_field)
    if src_kind != dst_kind:
        raise BisError(
            f"column {src!r} holds {src_kind} ids and column {dst!r} holds {dst_kind} ids; "
            "cast them to one kind"
        )
    if drop_nulls:
        edges = edges.where(named(src).isNotNull() & named(dst).isNotNull())
    return Endpoints(edges, src, dst, src_kind)


def id_kind(column: StructField) -> str:
    """Return the kind of id that a column holds. Raise BisError for an unsupported type."""
    type_name = re.sub(r"^(var)?char\(\d+\)$", "string", column.dataType.simpleString())
    if isinstance(column.dataType, DecimalType):
        return "integer"
    if type_name not in _KIND_OF_TYPE:
        advice = _TO_JSON_ADVICE if type_name.startswith(_NESTED_TYPES) else _CAST_ADVICE
        advice = _COLLATION_ADVICE if is_collated(column) else advice
        raise BisError(f"column {column.name!r} has type {type_name}{advice}")
    return _KIND_OF_TYPE[type_name]


def is_collated(column: StructField) -> bool:
    """Tell whether a column holds strings that Spark does not compare by their bytes."""
    return _COLLATED in column.dataType.simpleString()


def check_frame(value: object, name: str) -> None:
    """Raise BisError unless the value is a Spark DataFrame, and say how to convert other frames."""
    # isinstance would not do, because Spark Connect 3.5 has an unrelated DataFrame class.
    if hasattr(type(value), "isStreaming"):
        return
    class_name = type(value).__name__
    package = type(value).__module__.partition(".")[0]
    described = class_name if package == "builtins" else f"{package}'s {class_name}"
    fixes = {"pandas": f"spark.createDataFrame({name})", "pyspark": f"{name}.to_spark()"}
    fix = f"; pass {fixes[package]}" if package in fixes and class_name == "DataFrame" else ""
    raise BisError(f"{name} must be a Spark DataFrame, got {described}{fix}")


def find_column(frame: DataFrame, name: str, option: str) -> StructField:
    """Return the column with this name. Letter case is ignored if no column matches exactly.

    `option` is the argument through which the user gave the name, for use in error messages.
    """
    check_frame(frame, "edges")
    if not isinstance(name, str):
        raise BisError(f"{option} must be a column's name, got {brief(name)}")
    fields = frame.schema.fields
    matches = [other for other in fields if other.name == name]
    matches = matches or [other for other in fields if other.name.lower() == name.lower()]
    if len(matches) > 1:
        raise BisError(f"{len(matches)} columns are named {name!r}; rename all but one")
    if not matches:
        raise BisError(
            f"there is no column {name!r}; set {option} to one of {brief(frame.columns, 1000)}"
        )
    return matches[0]


def named(name: str) -> Column:
    """Return the column with exactly this name, dots and backticks included."""
    return F.col("`" + name.replace("`", "``") + "`")


def padded(column: Column, width: int) -> Column:
    """Trim or add trailing spaces to make strings `width` long. A width of 0 changes nothing."""
    if not width:
        return column
    trimmed = F.rtrim(column)
    return F.when(F.length(trimmed) < width, F.rpad(trimmed, width, " ")).otherwise(trimmed)


def key_of(column: Column, seed: int) -> Column:
    """Return the key of a long, string or binary id."""
    return F.xxhash64(F.lit(seed).cast("long"), column)


def keys_of_any_type(src: str | Column, dst: str | Column, seed: int) -> list[Column]:
    """Return the keys of two columns whose types are not known yet.

    `typeof` is a constant, so Spark's optimiser leaves only the branch that applies.
    """
    src_key, src_type = _key_and_type(src, "src", seed)
    dst_key, dst_type = _key_and_type(dst, "dst", seed)
    both_supported = src_type.isin(*_KIND_OF_TYPE) & dst_type.isin(*_KIND_OF_TYPE)
    mixed = refusal("src has type ", src_type, " and dst ", dst_type, "; cast them to one kind")
    return [F.when(both_supported & (src_type != dst_type), mixed).otherwise(src_key), dst_key]


def _key_and_type(end: str | Column, option: str, seed: int) -> tuple[Column, Column]:
    """Return the key of a column of any type, and its type's name with all integers as "bigint"."""
    name, column = (end, named(end)) if isinstance(end, str) else (option, end)
    type_name = F.typeof(column)
    is_decimal = type_name.startswith("decimal")
    is_nested = type_name.rlike(f"^({'|'.join(_NESTED_TYPES)})")
    advice = F.when(type_name.contains(_COLLATED), _COLLATION_ADVICE)
    advice = advice.when(is_nested, _TO_JSON_ADVICE).otherwise(_CAST_ADVICE)
    # Spark analyses every branch, and would reject a direct cast from binary to a number.
    text = column.cast("string")
    whole = text.cast("decimal(38,0)")
    is_no_long = text.rlike(r"\.\d*[1-9]|[1-9]E-") | ~whole.between(*LONG)
    unsupported = refusal(f"column {name!r} has type ", type_name, advice)
    key = (
        F.when(~type_name.rlike(_SUPPORTED_PATTERN), unsupported)
        .when(column.isNull(), _refuse_null(name))
        .when(is_decimal & is_no_long, _refuse_decimal(name, column))
        .when(is_decimal, key_of(whole.cast("long"), seed))
        .when(type_name.isin(*_NARROW_INTEGERS), key_of(text.cast("long"), seed))
        .otherwise(key_of(column, seed))
    )
    return key, F.when(type_name.rlike(_READ_AS_LONG_PATTERN), "bigint").otherwise(type_name)


def _refuse_null(name: str) -> Column:
    return refusal(str(null_id(f"column {name!r}")))


def _refuse_decimal(name: str, value: Column) -> Column:
    advice = ", which is not a whole number of 64 bits; cast both ends to one type, then to strings"
    return refusal(f"column {name!r} holds ", value.cast("string"), advice)
