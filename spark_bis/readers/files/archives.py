"""Unpack the one edge file in an archive.

This happens in memory, so the name of an archive member is never used as a path.
"""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from typing import IO, Any

from spark_bis.errors import BisError, brief
from spark_bis.optional_imports import require
from spark_bis.readers.files.sample import is_tar

MAX_UNPACKED_BYTES = 1 << 30
_MAX_LAYERS = 3
_CHUNK_BYTES = 1 << 22
_DOCUMENTATION_NAME = re.compile(
    r"(?i)(.*/)?(__MACOSX/.*|[._][^/]*|(readme|licen[sc]e|copying|citation|meta|ent)([._-].*)?)"
)
VERTEX_FILE_NAME = re.compile(
    r"(?i)(.*[/_.-])?(nodes?|vertices|vertex|node_?list)(\.\w+)*|.*\.(v|nodes)(\.gz|\.bz2)?"
)


def _open_zstd(source: IO[bytes]) -> Any:
    return require("pyarrow", "Zstandard", "formats").CompressedInputStream(source, "zstd")


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstd,
}
"""The function that opens a compressed stream, by the stream's first bytes."""


def unpack(name: str, data: bytes) -> tuple[str, bytes]:
    """Remove all layers of compression and archiving. Return the inner file's name and content."""
    for _ in range(_MAX_LAYERS + 1):
        try:
            inner = _unpack_one_layer(name, data)
        except BisError:
            raise
        except Exception as error:  # Each library raises its own errors for a damaged file.
            raise BisError(f"it cannot be unpacked ({str(error)[:200]}); fetch it again") from None
        if inner is None:
            return name.rpartition("/")[2], data
        name, data = inner
    raise BisError(f"it has more than {_MAX_LAYERS} layers of compression; unpack it")


def _unpack_one_layer(name: str, data: bytes) -> tuple[str, bytes] | None:
    """Return the name and content inside the outermost layer, or None if the data is not packed."""
    for magic, open_stream in _DECOMPRESSORS.items():
        if data.startswith(magic):
            inner_name = re.sub(r"(?i)\.(gz|bz2|xz|zstd?)$", "", name)
            return inner_name, _read_up_to_limit(open_stream(io.BytesIO(data)))
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        name = _choose_edge_file(
            [info.filename for info in archive.infolist() if not info.is_dir()]
        )
        return name, _read_up_to_limit(archive.open(name))
    if is_tar(data):
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
            name = _choose_edge_file([member.name for member in tar if member.isfile()])
            return name, _read_up_to_limit(tar.extractfile(name))
    return None


def _choose_edge_file(names: list[str]) -> str:
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise BisError("it is a spreadsheet or an office document; save it as CSV")
    data_files = [name for name in names if not _DOCUMENTATION_NAME.fullmatch(name)]
    edge_files = [name for name in data_files if not VERTEX_FILE_NAME.fullmatch(name)] or data_files
    if len(edge_files) != 1:
        raise BisError(
            f"it must hold one edge file, but holds {brief(edge_files or names)}; unpack it and "
            "give the path of one file"
        )
    return edge_files[0]


def _read_up_to_limit(stream: Any) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        content.write(chunk)
        if content.tell() > MAX_UNPACKED_BYTES:
            raise BisError(
                f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20:,} MiB for one "
                "task; unpack it first"
            )
    return content.getvalue()
