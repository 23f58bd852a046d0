"""The file systems: Hadoop's, PyArrow's for Spark Connect, and the driver's own disk."""

import glob
import os
import re
from typing import Any

from pyspark.sql import SparkSession

from spark_bis.errors import BisError
from spark_bis.spark.session import is_connect, jvm_of
from spark_bis.spark.storage import Entry, Storage, is_uri


def storage_for(spark: SparkSession, path: str) -> Storage:
    """Return the file system that holds a path."""
    try:
        return _ArrowStorage(path) if is_connect(spark) else _HadoopStorage(spark, path)
    except Exception as error:
        cause = str(getattr(error, "java_exception", error)).splitlines()[0]
        raise BisError(f"cannot open {path}: {cause}; check the path and its connector") from None


class _HadoopStorage(Storage):
    def __init__(self, spark: SparkSession, path: str) -> None:
        self._path = jvm_of(spark).org.apache.hadoop.fs.Path
        settings = spark._jsparkSession.sessionState().newHadoopConf()
        self._fs = self._path(path).getFileSystem(settings)
        self._local = self._fs.getUri().getScheme() == "file"
        # Our files carry their own checksums; a local .crc file would only go stale beside them.
        self._raw = jvm_of(spark).org.apache.hadoop.fs.RawLocalFileSystem() if self._local else None
        if self._raw:
            self._raw.initialize(self._fs.getUri(), settings)

    def resolve(self, path: str) -> str:
        if self._local:
            return "file:" + os.path.realpath(re.sub("^file:/+", "/", path))
        return str(self._fs.makeQualified(self._path(path)).toString())

    def stat(self, path: str) -> Entry | None:
        target = self._path(path)
        return self._entry(self._fs.getFileStatus(target)) if self._fs.exists(target) else None

    def children(self, path: str) -> list[Entry]:
        return sorted(map(self._entry, self._fs.listStatus(self._path(path))))

    def glob(self, pattern: str) -> list[Entry]:
        return sorted(map(self._entry, self._fs.globStatus(self._path(pattern)) or ()))

    def read(self, path: str, limit: int) -> bytes:
        stream = (self._raw or self._fs).open(self._path(path))
        try:
            return bytes(stream.readNBytes(limit))
        finally:
            stream.close()

    def write(self, path: str, data: bytes) -> None:
        stream = (self._raw or self._fs).create(self._path(path), True)
        try:
            stream.write(data)
        finally:
            stream.close()

    def rename(self, old: str, new: str) -> None:
        # Hadoop would move a folder into one that exists, and it reports failure by value.
        target = self._path(new)
        if self._fs.exists(target) or not self._fs.rename(self._path(old), target):
            raise BisError(f"cannot rename {old} to {new}; is another job writing there?")

    def delete(self, path: str) -> None:
        self._fs.delete(self._path(path), True)

    @staticmethod
    def _entry(status: Any) -> Entry:
        return Entry(status.getPath().toString(), status.isDirectory(), status.getLen())


class _ArrowStorage(Storage):
    """For Spark Connect, whose client has no Hadoop: it must reach the server's files itself."""

    def __init__(self, path: str) -> None:
        from pyarrow import fs

        self._arrow, self._fs, self._prefix = fs, fs.LocalFileSystem(), "file:"
        if is_uri(path) and not path.startswith("file:"):
            root = "/".join(path.split("/")[:3]) + "/"
            self._fs, inner = fs.FileSystem.from_uri(re.sub("^s3[an]:", "s3:", root))
            self._prefix = root.rstrip("/").removesuffix(inner.rstrip("/"))

    def resolve(self, path: str) -> str:
        if self._prefix == "file:":
            return "file:" + os.path.realpath(re.sub("^file:/+", "/", path))
        return path.rstrip("/")

    def stat(self, path: str) -> Entry | None:
        info = self._fs.get_file_info(self._inner(path))
        return None if info.type == self._arrow.FileType.NotFound else self._entry(info)

    def children(self, path: str) -> list[Entry]:
        infos = self._fs.get_file_info(self._arrow.FileSelector(self._inner(path)))
        return sorted(map(self._entry, infos))

    def glob(self, pattern: str) -> list[Entry]:
        if self._prefix != "file:":
            raise BisError(f"{pattern} does not exist; on Spark Connect only local globs work")
        return sorted(map(self._entry, self._fs.get_file_info(glob.glob(self._inner(pattern)))))

    def read(self, path: str, limit: int) -> bytes:
        with self._fs.open_input_file(self._inner(path)) as file:
            return bytes(file.read(min(limit, file.size())))

    def write(self, path: str, data: bytes) -> None:
        self._fs.create_dir(self._inner(path).rpartition("/")[0])
        with self._fs.open_output_stream(self._inner(path), compression=None) as file:
            file.write(data)

    def rename(self, old: str, new: str) -> None:
        self._fs.move(self._inner(old), self._inner(new))

    def delete(self, path: str) -> None:
        if entry := self.stat(path):
            (self._fs.delete_dir if entry.is_dir else self._fs.delete_file)(self._inner(path))

    def _inner(self, path: str) -> str:
        return path.removeprefix(self._prefix)

    def _entry(self, info: Any) -> Entry:
        return Entry(self._prefix + info.path, not info.is_file, info.size or 0)
