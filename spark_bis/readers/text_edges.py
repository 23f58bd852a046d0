"""Read text files as edges. The files may have different dialects, but get the same types."""

from collections import defaultdict
from functools import reduce

from pyspark.sql import SparkSession

from spark_bis.errors import BisError, warn
from spark_bis.partitioning.origin import record_origin
from spark_bis.readers.files.file_groups import group_by_dialect
from spark_bis.readers.guessing.nested_fields import to_dotted
from spark_bis.readers.options import ReadOptions, warn_about_unused_options
from spark_bis.readers.result import Reading, describe_input
from spark_bis.readers.text.parsing import ParsedText, parse_files
from spark_bis.readers.text.value_types import MARKERS, id_type, lossless_type
from spark_bis.spark.storage import Entry, Storage


def read_text(
    spark: SparkSession, storage: Storage, files: list[Entry], options: ReadOptions, path: str
) -> Reading:
    """Read text files. `path` is the name of the whole input in messages."""
    files_by_dialect = group_by_dialect(spark, storage, files, options)
    if not files_by_dialect:
        raise BisError(f"{path} holds no edges and no header; check the path")
    for format_name in sorted({dialect.format for dialect in files_by_dialect}):
        warn_about_unused_options(options, format_name, path)
    groups = [
        parse_files(spark, group, dialect, options) for dialect, group in files_by_dialect.items()
    ]

    types = _choose_types(groups, options)
    markers_seen = sorted({marker for group in groups for marker in group.survey.markers})
    null_markers = _choose_null_markers(markers_seen, types["src"], options, path)
    frames = (group.to_edges(types, null_markers) for group in groups)
    edges = reduce(lambda left, right: left.unionByName(right, allowMissingColumns=True), frames)

    edge_count = sum(group.survey.rows for group in groups)
    dropped = sum(group.survey.malformed for group in groups)
    if options.drop_malformed and set(markers_seen) & set(null_markers):
        edges = edges.where("src IS NOT NULL AND dst IS NOT NULL")
        with_null = edge_count - edges.count()
        edge_count -= with_null
        dropped += with_null
    # With these facts, an algorithm need not parse the text again only to measure it.
    has_only_ids = len(edges.columns) == 2 and all(
        group.dialect.format == "csv" for group in groups
    )
    id_bytes = sum(group.survey.bytes_read for group in groups) if has_only_ids else None
    record_origin(edges, edge_count=edge_count, id_bytes=id_bytes)

    dialect = groups[0].dialect
    end_names = [to_dotted(dialect.names[end]) for end in dialect.ends]
    detected = describe_input(dialect.describe(), end_names, edges)
    if len(groups) > 1:
        detected += f"; {len(groups) - 1} other dialects"
    return Reading(edges, detected, end_names, dropped, dialect.id_spaces)


def _choose_types(groups: list[ParsedText], options: ReadOptions) -> dict[str, str]:
    """Return the type of each column. Both ends get the same one."""
    kinds: dict[str, int] = defaultdict(int)
    for group in groups:
        for name, group_kinds in group.kinds.items():
            kinds[name] |= group_kinds
    types = {name: lossless_type(column_kinds) for name, column_kinds in kinds.items()}
    end_type = "string" if options.string_ids else id_type(kinds["src"] | kinds["dst"])
    return types | {"src": end_type, "dst": end_type}


def _choose_null_markers(
    markers_seen: list[str], end_type: str, options: ReadOptions, path: str
) -> list[str]:
    """Return the texts that are read as a null id, and warn if the user has not chosen them.

    A marker that is wrongly read as a vertex would join components that have nothing in common.
    """
    if options.null is not None:
        return [options.null] if options.null else []
    null_markers = ["\\N"] if end_type == "string" else list(MARKERS)
    if as_vertices := [marker for marker in markers_seen if marker not in null_markers]:
        warn(
            f"{path} has the id {as_vertices[0]!r}, which is read as a vertex; if it stands for a "
            f'missing one set null="{as_vertices[0]}", or confirm with null=""'
        )
    elif markers_seen:
        warn(
            f"{path} has {markers_seen[0]} for some ids, which is read as null; leave such rows "
            'out with drop_malformed=True, or if it is a vertex set null=""'
        )
    return null_markers
