"""Read the records and the earlier result that the command `entities` is given."""

from dataclasses import fields

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.cli.context import Context
from spark_bis.cli.vertex_files import has_undecoded_text, is_csv, read_vertex_file
from spark_bis.entities.storing import store_rows
from spark_bis.errors import brief, warn
from spark_bis.readers.options import ReadOptions
from spark_bis.readers.records import OPTIONS_BY_FORMAT, read_records


def open_records(context: Context) -> DataFrame:
    """Read the input as records, and warn of each flag for reading that does not apply to it."""
    args, options = context.args, context.read_options
    context.console.progress("reading the input")
    records, format_name = read_records(context.spark, args.input, options, args.id)
    context.console.note(f"detected {format_name}; columns {brief(records.columns, 1000)}")
    for option in fields(ReadOptions):
        is_used = option.name in ("format", *OPTIONS_BY_FORMAT[format_name])
        if not is_used and getattr(options, option.name) != option.default:
            warn(f"{option.name} has no effect, because the input is records in {format_name}")
    if format_name not in ("csv", "json"):
        return records
    # The text is parsed once, and whole: Spark may overlook a malformed row if it skips columns.
    records = store_rows(records)
    if format_name == "json" and has_undecoded_text(records):
        warn(
            "the input has characters that could not be decoded, so different values may match; "
            'name its encoding, such as encoding="iso-8859-1"'
        )
    return records


def read_previous(context: Context, paths: list[str], id_kind: str) -> DataFrame:
    """Read `id` and `entity`. In CSV, the entities are longs if all are written as longs are."""
    is_escaped = not context.args.exact_ids
    previous = read_vertex_file(
        context.spark, paths, "--previous", ["id"], id_kind, is_escaped=is_escaped, extra=["entity"]
    )
    if not is_csv(paths) or previous.isEmpty():
        return previous
    number = F.expr("try_cast(entity AS long)")
    has_only_numbers = previous.where(~number.cast("string").eqNullSafe(F.col("entity"))).isEmpty()
    return previous.withColumn("entity", number) if has_only_numbers else previous
