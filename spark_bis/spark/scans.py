"""Readers of files that no setting of the session can make skip, or read differently."""

import re

from pyspark.sql import DataFrameReader, SparkSession
from pyspark.sql.types import StructType

_SOURCES = "org.apache.spark.sql.execution.datasources"
# By class, because the short names may be set to mean other readers, which know no `_metadata`.
_FORMATS = {
    "parquet": f"{_SOURCES}.parquet.ParquetFileFormat",
    "text": f"{_SOURCES}.text.TextFileFormat",
}
_NESTED = ("fields", "type", "elementType", "keyType", "valueType")
CHAR_MARK = "__CHAR_VARCHAR_TYPE_STRING"
STRICT = {
    "ignoreCorruptFiles": "false",
    "ignoreMissingFiles": "false",
    "parquet.page.verify-checksum.enabled": "true",
}


def strict_reader(spark: SparkSession, kind: str) -> DataFrameReader:
    """Return a reader that gives all the rows of its files or fails."""
    return spark.read.format(_FORMATS.get(kind, kind)).options(**STRICT)


def stored_schema(schema: StructType) -> StructType:
    """Return a schema as files hold it: all nullable, and with CHAR and VARCHAR as strings."""

    def plain(node: object) -> object:
        if isinstance(node, list):
            return list(map(plain, node))
        if not isinstance(node, dict):
            return "string" if re.fullmatch(r"(var)?char\(\d+\)", str(node)) else node
        changed = {key: plain(node[key]) for key in _NESTED if key in node}
        changed |= {
            key: True for key in ("nullable", "containsNull", "valueContainsNull") if key in node
        }
        if "metadata" in node:
            changed["metadata"] = {k: v for k, v in node["metadata"].items() if k != CHAR_MARK}
        return node | changed

    return StructType.fromJson(plain(schema.jsonValue()))  # type: ignore[arg-type]
