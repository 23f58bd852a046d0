"""Reach Hadoop's file systems through the JVM of a classic session."""

from typing import Any

from pyspark.sql import SparkSession

from spark_bis.spark.internals.jvm import java_class
from spark_bis.spark.storage import Entry, Storage, is_uri, rename_error, resolve_local

_COMMONS = "org.apache.commons.io"


class HadoopStorage(Storage):
    """The Hadoop file system that holds a path, configured as the session's own readers are."""

    def __init__(self, spark: SparkSession, path: str) -> None:
        jvm: Any = spark.sparkContext._jvm
        self._hadoop_path = jvm.org.apache.hadoop.fs.Path
        self._spark = spark
        configuration = spark._jsparkSession.sessionState().newHadoopConf()
        self._fs = self._hadoop_path(path if is_uri(path) else ".").getFileSystem(configuration)

    def resolve(self, path: str) -> str:
        if self._fs.getUri().getScheme() == "file":
            return resolve_local(path)
        if not (is_uri(path) or path.startswith("/")):
            path = f"./{path}"  # Otherwise Hadoop takes the text before a colon for a scheme.
        return str(self._fs.makeQualified(self._hadoop_path(path)).toString())

    def stat(self, path: str) -> Entry | None:
        target = self._hadoop_path(path)
        return _to_entry(self._fs.getFileStatus(target)) if self._fs.exists(target) else None

    def children(self, path: str) -> list[Entry]:
        return sorted(map(_to_entry, self._fs.listStatus(self._hadoop_path(path))))

    def read(self, path: str, limit: int) -> bytes:
        stream = self._fs.open(self._hadoop_path(path))
        try:
            # Java 8 has no `readNBytes`.
            start = java_class(self._spark, f"{_COMMONS}.input.BoundedInputStream")(stream, limit)
            return bytes(java_class(self._spark, f"{_COMMONS}.IOUtils").toByteArray(start))
        finally:
            stream.close()

    def write(self, path: str, data: bytes) -> None:
        overwrite = True
        stream = self._fs.create(self._hadoop_path(path), overwrite)
        try:
            stream.write(data)
        finally:
            stream.close()

    def rename(self, old: str, new: str) -> None:
        target = self._hadoop_path(new)
        self._fs.mkdirs(target.getParent())
        # If the target is a folder, Hadoop moves into it. It reports a failure by returning false.
        if self._fs.exists(target) or not self._fs.rename(self._hadoop_path(old), target):
            raise rename_error(old, new)

    def delete(self, path: str) -> None:
        recursive = True
        self._fs.delete(self._hadoop_path(path), recursive)


def _to_entry(status: Any) -> Entry:
    return Entry(status.getPath().toString(), status.isDirectory(), status.getLen())
