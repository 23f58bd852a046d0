"""Handle inputs in which equal ids may belong to different vertices.

There are two cases. In a bipartite input, sources and destinations are numbered separately. In a
scoped input, another column names the dataset of each id, as in the output of record linkage, or in
a file of many small graphs.
"""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import BisError, brief, warn
from spark_bis.graphs.endpoints import INTEGERS, is_collated, named
from spark_bis.readers.guessing.column_names import (
    ID_WORDS,
    scope_columns,
    split_words,
    suggests_ends,
)
from spark_bis.readers.options import ReadOptions
from spark_bis.readers.result import Reading
from spark_bis.spark.grouping import aggregated

_CONTAINERS = {"graph", "network", "dataset", "table", "database", "tenant", "namespace"}
"""Words for something that numbers its own vertices."""
_GOODS = {"item", "movie", "product"}
_ROLES = {"friend", "neighbor", "neighbour", "manager", "parent", "child", "other", "next", "prev"}
"""Words for a vertex of the same kind as the other end."""
_ROWS_TO_TRY = 10_000


def separate_id_spaces(reading: Reading, options: ReadOptions, path: str) -> Reading:
    """Prefix the ids if the user asked for that. Otherwise warn if it seems to be needed."""
    edges = reading.edges
    if options.src_scope is not None and options.dst_scope is not None:
        scopes = (_scope_text(edges, options.src_scope), _scope_text(edges, options.dst_scope))
        edges = _add_prefixes(edges, *scopes)
    elif options.bipartite is None:
        _warn_about_sides(reading, path)
        _warn_about_scopes(reading, path)
    if options.bipartite:
        src_side, dst_side = reading.id_spaces or ("src", "dst")
        edges = _add_prefixes(edges, F.lit(src_side), F.lit(dst_side))
    return reading._replace(edges=edges)


def _add_prefixes(edges: DataFrame, src_prefix: Column, dst_prefix: Column) -> DataFrame:
    def add_prefix(end: str, prefix: Column) -> Column:
        if is_collated(edges.schema[end]):  # A cast would drop the collation.
            return F.concat(prefix, F.lit(":"), F.col(end))
        is_binary = edges.schema[end].dataType.typeName() == "binary"
        id_text = F.hex(end) if is_binary else F.col(end).cast("string")
        return F.concat(prefix, F.lit(":"), id_text)

    return edges.withColumns(
        {"src": add_prefix("src", src_prefix), "dst": add_prefix("dst", dst_prefix)}
    )


def _scope_text(edges: DataFrame, name: str) -> Column:
    others = edges.columns[2:]
    if name not in others:
        raise BisError(
            f"there is no column {brief(name)} beside the ends; there are {brief(others)}"
        )
    # Colons are escaped, so that scope "a:b" with id "c" differs from scope "a" with id "b:c".
    text = F.coalesce(named(name).cast("string"), F.lit(""))
    return F.regexp_replace(text, r"[:\\]", r"\\$0")


def _warn_about_sides(reading: Reading, path: str) -> None:
    if not (reading.id_spaces or _name_different_things(reading.end_names)):
        return
    sources, destinations = (
        reading.edges.select(F.col(end).cast("string").alias("id")).distinct()
        for end in ("src", "dst")
    )
    if sources.join(destinations.hint("merge"), "id", "left_semi").head(1):
        src_side, dst_side = reading.id_spaces or reading.end_names
        verb = "are" if reading.id_spaces else "may be"
        warn(
            f"the ends in {path} {verb} of two id spaces, {src_side} and {dst_side}, but equal "
            "ids are read as one vertex; keep them apart with bipartite=True, or confirm with "
            "bipartite=False"
        )


def _name_different_things(names: Sequence[str]) -> bool:
    """Tell whether two ends are named as the ids of two tables, and not as two roles in one.

    >>> _name_different_things(["author_id", "paper_id"])
    True
    >>> _name_different_things(["payer_id", "payee_id"])
    False
    """
    src, dst = ({*split_words(name)} for name in names)
    if src == dst or ID_WORDS.isdisjoint(src) or ID_WORDS.isdisjoint(dst):
        return False
    src, dst = src - ID_WORDS, dst - ID_WORDS
    if not (src and dst) or _ROLES & (src ^ dst):
        return False
    if any(word.endswith("table") for word in src) or _GOODS & (src ^ dst):
        return True
    has_one_stem = bool({word[:4] for word in src} & {word[:4] for word in dst})
    return not (has_one_stem or suggests_ends(names))


def _shared_scopes(edges: DataFrame) -> list[tuple[str, str]]:
    """List the columns that may name the dataset of both ends, each as a pair."""
    has_numbers = all(type_name in INTEGERS for _, type_name in edges.dtypes[:2])
    names = []
    for name, type_name in edges.dtypes[2:]:
        words = {*split_words(name)}
        rest = words - ID_WORDS - {"name", "idx"}
        if type_name not in (*INTEGERS, "string") or len(rest) != 1:
            continue
        if rest <= _CONTAINERS or (has_numbers and rest != words and _ids_restart(edges, name)):
            names.append((name, name))
    return names


def _ids_restart(edges: DataFrame, name: str) -> bool:
    """Tell whether the first rows number their vertices from 0 or 1 for each value of a column."""
    rows = edges.limit(_ROWS_TO_TRY).select(
        named(name).alias("scope"), F.explode(F.array("src", "dst")).alias("id")
    )
    # A few vertices may have no edge.
    is_numbered = F.min("id").between(0, 1) & (F.count_distinct("id") > 0.8 * F.max("id"))
    groups = aggregated(rows.coalesce(1), ["scope"], is_numbered.alias("fits"), F.count("*"))
    # The id of an edge has only two ends in each group.
    test = "count(*) > 1 AND max(ends) > 2 AND avg(int(fits)) > 0.8"
    return bool(groups.toDF("scope", "fits", "ends").selectExpr(test).collect()[0][0])


def _warn_about_scopes(reading: Reading, path: str) -> None:
    edges = reading.edges
    for scopes in scope_columns(edges.columns[2:], reading.end_names[0]) or _shared_scopes(edges):
        ends = [
            F.struct(
                F.col(end).cast("string").alias("id"), named(scope).cast("string").alias("scope")
            )
            for end, scope in zip(("src", "dst"), scopes, strict=True)
        ]
        occurrences = edges.select(F.inline(F.array(ends))).where("id IS NOT NULL")
        ids = aggregated(
            occurrences, ["id"], F.min("scope").alias("one"), F.max("scope").alias("other")
        )
        if example := ids.where("one != other").head():
            warn(
                f"in {path}, the id {brief(example.id)} belongs to both {brief(example.one)} and "
                f"{brief(example.other)}, but is read as one vertex; keep them apart with "
                f'src_scope="{scopes[0]}" dst_scope="{scopes[1]}", or confirm with bipartite=False'
            )
            return
