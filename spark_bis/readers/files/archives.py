"""Unpack the one edge file in an archive, in memory: no member's name ever becomes a path."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from typing import IO, Any

from spark_bis.errors import BisError, brief, require
from spark_bis.readers.files.sample import is_tar

MAX_UNPACKED = 1 << 30
_MAX_LAYERS = 3
_BESIDE = re.compile(
    r"(?i)(.*/)?(__MACOSX/.*|[._][^/]*|(readme|licen[sc]e|copying|citation|meta|ent)([._-].*)?)"
)
VERTICES = re.compile(
    r"(?i)(.*[/_.-])?(nodes?|vertices|vertex|node_?list)(\.\w+)*|.*\.(v|nodes)(\.gz|\.bz2)?"
)
"""The name of a file that lists vertices."""


def _zstd(source: IO[bytes]) -> Any:
    return require("pyarrow", "Zstandard", "formats").CompressedInputStream(source, "zstd")


_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstd,
}


def unpacked(name: str, data: bytes) -> tuple[str, bytes]:
    """Return the name and the content of what is inside any compression and any archive."""
    for _ in range(_MAX_LAYERS + 1):
        try:
            if opener := next((x for magic, x in _STREAMS.items() if data.startswith(magic)), None):
                name = re.sub(r"(?i)\.(gz|bz2|xz|zstd?)$", "", name)
                data = _bounded(opener(io.BytesIO(data)))
            elif data.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(io.BytesIO(data))
                name = _only([x.filename for x in archive.infolist() if not x.is_dir()])
                data = _bounded(archive.open(name))
            elif is_tar(data):
                with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
                    name = _only([member.name for member in tar if member.isfile()])
                    data = _bounded(tar.extractfile(name))
            else:
                return name.rpartition("/")[2], data
        except BisError:
            raise
        except Exception as error:  # Each library has errors of its own for a damaged file.
            raise BisError(f"it cannot be unpacked ({str(error)[:200]}); fetch it again") from None
    raise BisError(f"it is packed more than {_MAX_LAYERS} times over; unpack it")


def _only(names: list[str]) -> str:
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise BisError("it is a spreadsheet or an office document; save it as CSV")
    kept = [name for name in names if not _BESIDE.fullmatch(name)]
    kept = [name for name in kept if not VERTICES.fullmatch(name)] or kept
    if len(kept) != 1:
        raise BisError(
            f"it must hold one edge file, but holds {brief(kept or names)}; unpack it and name one"
        )
    return kept[0]


def _bounded(stream: Any) -> bytes:
    held = io.BytesIO()
    while chunk := stream.read(1 << 22):
        if held.write(chunk) and held.tell() > MAX_UNPACKED:
            raise BisError(
                f"it unpacks to more than the limit of {MAX_UNPACKED >> 20:,} MiB for one task; "
                "unpack it first"
            )
    return held.getvalue()
