"""Find the ends in a DataFrame whose columns already have types, as in Parquet or a table."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import (
    DataType,
    DecimalType,
    FractionalType,
    IntegralType,
    NumericType,
    StructField,
)

from spark_bis.checks import LONG
from spark_bis.errors import BisError, warn
from spark_bis.graphs.endpoints import is_collated, named
from spark_bis.readers.guessing.column_names import (
    Pair,
    are_surely_ends,
    id_spaces_in_names,
    output_names,
)
from spark_bis.readers.guessing.nested_fields import (
    PATH_SEPARATOR,
    child_fields,
    choose_nested_ends,
    field_paths,
    id_field,
    to_dotted,
)
from spark_bis.readers.options import ReadOptions
from spark_bis.readers.result import Reading, describe_input
from spark_bis.spark.session import refusal

_FIRST_INEXACT = {"float": 2**24, "double": 2**53}
"""From this value on, the type cannot tell neighbouring integers apart."""
_DIGITS_IN_LONG = 18


def read_typed(frame: DataFrame, format_text: str, options: ReadOptions) -> Reading:
    """Return a DataFrame as `src`, `dst` and its other columns."""
    all_paths = list(field_paths(frame.schema))
    paths, ends = choose_nested_ends(all_paths, options.src, options.dst)
    if not (options.src or options.dst):
        _check_struct_ends(all_paths, paths, ends)
    for path in paths[len(frame.columns) :]:
        frame = _add_nested_field(frame, path)
    end_fields = [frame.schema[end] for end in ends]
    names = output_names(frame.columns, ends)
    edges = frame.toDF(*names)

    ids = []
    for name, casts in zip(("src", "dst"), _choose_id_casts(edges, end_fields), strict=True):
        column = named(name)
        if "long" in casts and isinstance(edges.schema[name].dataType, FractionalType):
            changed = refusal(f"the input changed while it was read: {name} has a fraction now")
            column = F.when(column % 1 != 0, changed).otherwise(column)
        for type_name in casts:
            column = column.cast(type_name)
        if options.null:
            column = F.when(column.cast("string") != options.null, column)
        if options.string_ids and not is_collated(edges.schema[name]):
            column = column.cast("string")
        ids.append(column.alias(name))
    edges = edges.select(*ids, *(named(name) for name in names if name not in ("src", "dst")))

    dropped = 0
    if options.drop_malformed:
        dropped = edges.where("src IS NULL OR dst IS NULL").count()
        edges = edges.where("src IS NOT NULL AND dst IS NOT NULL")
    end_names = [field.name for field in end_fields]
    detected = describe_input(format_text, end_names, edges)
    return Reading(edges, detected, end_names, dropped, id_spaces_in_names(paths, ends))


def _add_nested_field(frame: DataFrame, path: str) -> DataFrame:
    name, *nested_names = path.split(PATH_SEPARATOR)
    column = named(name)
    for nested_name in nested_names:
        column = column[nested_name]
    return frame.select("*", column.alias(to_dotted(path)))


def _check_struct_ends(all_paths: list[str], names: tuple[str, ...], ends: Pair) -> None:
    """Suggest a field of each end, if the ends that we guessed are structs."""
    fields_of_ends = [child_fields(all_paths, names[end]) for end in ends]
    if not all(fields_of_ends):
        return
    src, dst = (to_dotted(id_field(fields) or fields[0]) for fields in fields_of_ends)
    message = (
        f"the columns {names[ends[0]]!r} and {names[ends[1]]!r} hold structs; name the fields that "
        f'are the ids, such as src="{src}" dst="{dst}"'
    )
    if not are_surely_ends(names, ends):
        raise BisError(message)
    warn(message)  # The caller may be about to turn the whole structs into ids.


def _choose_id_casts(edges: DataFrame, fields: list[StructField]) -> list[list[str]]:
    """Return the types to cast each end to, one after the other. Numbers get one type."""
    digits = [_integer_digits(field.dataType) for field in fields]
    if min(digits) > _DIGITS_IN_LONG:  # Parquet's unsigned 64-bit integers arrive like this.
        return [["string"], ["string"]]
    if not all(isinstance(field.dataType, NumericType) for field in fields):
        return [["long" if x <= _DIGITS_IN_LONG else "string"] if x else [] for x in digits]
    if all(isinstance(field.dataType, IntegralType) for field in fields):
        return [[], []] if fields[0].dataType == fields[1].dataType else [["long"], ["long"]]
    fit_long = [
        isinstance(field.dataType, IntegralType)
        or 0 < digit_count <= _DIGITS_IN_LONG
        or _holds_only_longs(edges, name, field)
        for name, field, digit_count in zip(("src", "dst"), fields, digits, strict=True)
    ]
    if all(fit_long):
        return [["long"], ["long"]]
    if all(fits or digit_count for fits, digit_count in zip(fit_long, digits, strict=True)):
        # A float goes through a long, so that 2.0 is written as 2.
        return [["long", "string"] if fits else ["string"] for fits in fit_long]
    return [[], []]


def _integer_digits(data_type: DataType) -> int:
    """Return the precision of a decimal type without decimal places, and 0 for any other type."""
    return data_type.precision if isinstance(data_type, DecimalType) and not data_type.scale else 0


def _holds_only_longs(edges: DataFrame, name: str, field: StructField) -> bool:
    """Check on Spark whether all values of a float or decimal column are exact integers."""
    value = named(name)
    first_inexact = _FIRST_INEXACT.get(field.dataType.typeName())
    is_too_large = F.abs(value) >= first_inexact if first_inexact else ~value.between(*LONG)
    counts = edges.agg(F.count_if(value % 1 != 0), F.count_if(is_too_large))
    fractions, too_large = counts.collect()[0]
    if too_large and first_inexact and not fractions:
        raise BisError(
            f"column {field.name!r} holds floats too large to be exact, so different vertices may "
            "have become one; save the ids as integers or strings"
        )
    return not (fractions or too_large)
