"""Find and check the two id columns of a DataFrame of edges."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DecimalType, StructField

from spark_bis.errors import LONG, BisError, brief, check_switch
from spark_bis.plans.hashing import null_id
from spark_bis.spark.scans import CHAR_MARK
from spark_bis.spark.session import refusal

INTEGERS = ("tinyint", "smallint", "int", "bigint")
"""Spark's integer types, narrowest first."""
_NARROW = INTEGERS[:-1]
_KINDS = {**dict.fromkeys(INTEGERS, "integer"), "string": "string", "binary": "binary"}
_CAST = (
    "; ids must be integers, strings or binary. Turn a timestamp into a number with unix_micros, "
    "and cast anything else to a string, which keeps different ids apart"
)
_WIDENED = f"^({'|'.join(_NARROW)}|decimal.*)$"
_SUPPORTED = f"^({'|'.join(_KINDS)}|decimal.*)$"
_NESTED = ("struct", "array", "map")
_TO_JSON = (
    "; give both ends the same field names, and turn them into strings with to_json, which keeps "
    "different ids apart"
)


@dataclass(frozen=True)
class Endpoints:
    """Edges whose ids are of one supported kind."""

    frame: DataFrame
    src_name: str
    dst_name: str
    kind: str
    counted: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)
    """What passes over these edges have found, so that several strategies can share one."""

    @property
    def ids(self) -> list[Column]:
        """Both ids, integers as longs. A null fails the job and names its column."""
        return list(self._ids)

    @cached_property
    def _ids(self) -> list[Column]:
        ids = []
        for name in (self.src_name, self.dst_name):
            widened = named(name).cast("long") if self.kind == "integer" else named(name)
            if isinstance(self.frame.schema[name].dataType, DecimalType):
                broken = (named(name) % 1 != 0) | ~named(name).between(*LONG)
                widened = F.when(broken, _refuse_decimal(name, named(name))).otherwise(widened)
            ids.append(F.coalesce(widened, _refuse_null(name)))
        return ids

    @property
    def widths(self) -> list[int]:
        """The lengths of both ends, if they are of type CHAR."""
        fields = (self.frame.schema[name] for name in (self.src_name, self.dst_name))
        types = (x.metadata.get(CHAR_MARK) or x.dataType.simpleString() for x in fields)
        found = [re.fullmatch(r"char\((\d+)\)", name) for name in types]
        return [int(match[1]) for match in found if match] if all(found) else []

    @property
    def width(self) -> int:
        """The length to which Spark pads ids of type CHAR to compare them; 0 for other types."""
        return max(self.widths, default=0)

    def padded(self, width: int) -> "Endpoints":
        """Return the edges with ids of type CHAR at one length, so that equal ones are the same."""
        if not (width and self.widths):
            return self
        ends = {name: padded(named(name), width) for name in (self.src_name, self.dst_name)}
        return Endpoints(self.frame.withColumns(ends), self.src_name, self.dst_name, self.kind)

    def keys(self, seed: int) -> list[Column]:
        """Return the keys of both ids."""
        return [key_of(column, seed) for column in self.ids]


def endpoints_of(edges: DataFrame, src: str, dst: str, drop_nulls: bool = False) -> Endpoints:
    """Check the schema of some edges; no data is read."""
    drop_nulls = drop_nulls is not None and check_switch("drop_nulls", drop_nulls)
    fields = [find_column(edges, name, option) for name, option in ((src, "src"), (dst, "dst"))]
    kinds = list(map(id_kind, fields))
    src, dst = (found.name for found in fields)
    if kinds[0] != kinds[1]:
        raise BisError(
            f"column {src!r} holds {kinds[0]} ids and column {dst!r} holds {kinds[1]} ids; "
            "cast them to one kind"
        )
    if drop_nulls:
        edges = edges.where(named(src).isNotNull() & named(dst).isNotNull())
    return Endpoints(edges, src, dst, kinds[0])


def id_kind(column: StructField) -> str:
    """Return the kind of id that a column holds, or refuse its type by name."""
    type_name = re.sub(r"^(var)?char\(\d+\)$", "string", column.dataType.simpleString())
    if isinstance(column.dataType, DecimalType):
        return "integer"
    if type_name not in _KINDS:
        advice = _TO_JSON if type_name.startswith(_NESTED) else _CAST
        raise BisError(f"column {column.name!r} has type {type_name}{advice}")
    return _KINDS[type_name]


def check_frame(value: object, name: str) -> None:
    """Refuse anything but a Spark DataFrame, and say how to make one of it."""
    kind = type(value)
    if hasattr(kind, "isStreaming"):  # Spark 3.5's Connect has a class of its own.
        return
    package = kind.__module__.partition(".")[0]
    found = kind.__name__ if package == "builtins" else f"{package}'s {kind.__name__}"
    fixes = {"pandas": f"spark.createDataFrame({name})", "pyspark": f"{name}.to_spark()"}
    fix = f"; pass {fixes[package]}" if package in fixes and kind.__name__ == "DataFrame" else ""
    raise BisError(f"{name} must be a Spark DataFrame, got {found}{fix}")


def find_column(frame: DataFrame, name: str, option: str) -> StructField:
    """Return the one column with this name, in any letter case if none has it exactly."""
    check_frame(frame, "edges")
    if not isinstance(name, str):
        raise BisError(f"{option} must be a column's name, got {brief(name)}")
    fields = frame.schema.fields
    found = [other for other in fields if other.name == name]
    found = found or [other for other in fields if other.name.lower() == name.lower()]
    if len(found) > 1:
        raise BisError(f"{len(found)} columns are named {name!r}; rename all but one")
    if not found:
        raise BisError(
            f"there is no column {name!r}; set {option} to one of {brief(frame.columns, 1000)}"
        )
    return found[0]


def named(name: str) -> Column:
    """Return the column with exactly this name, dots and backticks included."""
    return F.col("`" + name.replace("`", "``") + "`")


def padded(column: Column, width: int) -> Column:
    """Return strings with so many spaces at their end as make them `width` long, if it is not 0."""
    if not width:
        return column
    bare = F.rtrim(column)
    return F.when(F.length(bare) < width, F.rpad(bare, width, " ")).otherwise(bare)


def key_of(column: Column, seed: int) -> Column:
    """Return the key of a long, string or binary id."""
    return F.xxhash64(F.lit(seed).cast("long"), column)


def keys_of_any_type(src: str | Column, dst: str | Column, seed: int) -> list[Column]:
    """Return the keys of two columns whose types are not known yet.

    `typeof` is a constant, so Spark's optimiser leaves only the branch that applies.
    """
    keys, kinds = [], []
    for option, end in (("src", src), ("dst", dst)):
        name, column = (end, named(end)) if isinstance(end, str) else (option, end)
        type_name, text = F.typeof(column), column.cast("string")
        is_decimal = type_name.startswith("decimal")
        kinds.append(F.when(type_name.rlike(_WIDENED), "bigint").otherwise(type_name))
        advice = F.when(type_name.rlike(f"^({'|'.join(_NESTED)})"), _TO_JSON).otherwise(_CAST)
        # By way of a string, because a cast from binary to a number would not pass analysis.
        whole = text.cast("decimal(38,0)")
        broken = text.rlike(r"\.\d*[1-9]|[1-9]E-") | ~whole.between(*LONG)
        keys.append(
            F.when(
                ~type_name.rlike(_SUPPORTED),
                refusal(f"column {name!r} has type ", type_name, advice),
            )
            .when(column.isNull(), _refuse_null(name))
            .when(is_decimal & broken, _refuse_decimal(name, column))
            .when(is_decimal, key_of(whole.cast("long"), seed))
            .when(type_name.isin(*_NARROW), key_of(text.cast("long"), seed))
            .otherwise(key_of(column, seed))
        )
    supported = kinds[0].isin(*_KINDS) & kinds[1].isin(*_KINDS)
    mixed = refusal("src has type ", kinds[0], " and dst ", kinds[1], "; cast them to one kind")
    return [F.when(supported & (kinds[0] != kinds[1]), mixed).otherwise(keys[0]), keys[1]]


def _refuse_null(name: str) -> Column:
    return refusal(str(null_id(f"column {name!r}")))


def _refuse_decimal(name: str, value: Column) -> Column:
    advice = ", which is not a whole number of 64 bits; cast both ends to strings"
    return refusal(f"column {name!r} holds ", value.cast("string"), advice)
