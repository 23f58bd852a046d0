"""The first lines of a file, decompressed and decoded on the driver in bounded memory."""

import bz2
import codecs
import re
import zlib
from collections.abc import Callable
from typing import NamedTuple

from spark_bis.errors import BisError, brief

MAX_LINE_BYTES = 16 << 20
LONG_LINE = f"has a line longer than the limit of {MAX_LINE_BYTES >> 20} MiB; is it an edge file?"
SAMPLE_BYTES = 128 << 10
_BZIP2_BLOCK = 1 << 20
_PACKED = {b"\x1f\x8b": ".gz", b"BZh": ".bz2"}
_ARCHIVES = (b"PK\x03\x04", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"Obj\x01": "Avro",
    b"ARROW1": "Arrow or Feather",
    b"\x89HDF": "HDF5",
    b"\x93NUMPY": "a NumPy array",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b"SQLite format": "an SQLite database",
    b"SEQ\x06": "a Hadoop sequence file",
    b"MATLAB 5.0": "a MATLAB file",
    b"X\n\0\0\0": "R's RDS",
    b"RDX3\n": "R's RData",
    b"%PDF-": "a PDF",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x04\x22\x4d\x18": "compressed with LZ4",
    b"\xe2\x9b\xbe gt": "graph-tool's format",
}


class NeedsTask(BisError):
    """Spark's reader cannot unpack or decode the file, so a Python task has to."""


class Sample(NamedTuple):
    """The start of a text file."""

    lines: list[str]
    whole: bool
    encoding: str
    newline: str


def take_sample(name: str, read: Callable[[int], bytes], encoding: str | None) -> Sample:
    """Return a file's first whole lines. `read(n)` gives its first n bytes."""
    for size in (SAMPLE_BYTES, SAMPLE_BYTES * 16, MAX_LINE_BYTES + SAMPLE_BYTES):
        data = _unpack(name, read, size)
        whole = len(data) < size
        codec = _encoding(data, encoding, whole)
        text = data.decode(codec, errors="replace").removeprefix("\ufeff")
        if "\0" in text:
            raise BisError("it is not text, Parquet or ORC; convert it, or set encoding=")
        newline = "\r" if "\r" in text[:-1] and "\n" not in text else "\n"
        *lines, last = text.split(newline)
        # Enough lines to judge by: not only comments, and not only the start of a long one.
        enough = sum(line.lstrip()[:1] not in "#%" for line in lines[-50:]) > 1
        if whole or (enough and len(last) < size // 4):
            break
    if max(map(len, [*lines, last])) >= MAX_LINE_BYTES // len(" ".encode(codec)):
        raise BisError(f"it {LONG_LINE}")
    return Sample([*lines, last] if whole and last else lines, whole, codec, newline)


def is_packed(name: str) -> bool:
    """Tell whether Spark will decompress a file, which it does by its name."""
    return name.endswith(tuple(_PACKED.values()))


def is_tar(data: bytes) -> bool:
    """Tell whether some bytes start a tar archive."""
    return data[257:263] in (b"ustar\0", b"ustar ")


def spark_decodes(encoding: str) -> bool:
    """Tell whether Spark's reader can be made to decode UTF-8, UTF-16 or a one-byte code page."""
    if encoding.startswith(("utf-8", "utf-16")):
        return True
    decoder = codecs.getincrementaldecoder(encoding)
    page = [decoder("replace").decode(bytes([byte])) for byte in range(256)]
    return all(page) and "".join(page[:128]) == bytes(range(128)).decode()


def _unpack(name: str, read: Callable[[int], bytes], size: int) -> bytes:
    data = read(size + _BZIP2_BLOCK * name.endswith(".bz2"))
    suffix = next((suffix for magic, suffix in _PACKED.items() if data.startswith(magic)), None)
    if suffix and name.lower().endswith((".tgz", ".tbz2", ".tbz")):
        raise NeedsTask("it is an archive inside an archive; unpack it")
    if suffix and not name.endswith(suffix):
        raise BisError(f"it is compressed, which Spark tells by name; rename it to end in {suffix}")
    if data and is_packed(name) and not suffix:
        raise BisError("it is not compressed, though its name says so; rename it")
    if suffix:
        packed, data = data, b""
        try:
            while packed.strip(b"\0") and len(data) < size:  # Parallel packers write many streams.
                stream = zlib.decompressobj(31) if suffix == ".gz" else bz2.BZ2Decompressor()
                data += stream.decompress(packed, size - len(data))
                packed = stream.unused_data
        except (zlib.error, OSError):
            raise BisError("it cannot be decompressed; fetch it again") from None
    if name.lower().endswith((".xlsx", ".ods")) and data.startswith(b"PK"):
        raise BisError("it is a spreadsheet; save it as CSV")
    if data.startswith(_ARCHIVES) or is_tar(data):
        raise NeedsTask("it is an archive inside an archive; unpack it")
    if foreign := [kind for magic, kind in _FOREIGN.items() if data.startswith(magic)]:
        raise BisError(f"it is {foreign[0]}, which is not read; save it as CSV or Parquet")
    return data[:size]


def _encoding(data: bytes, given: str | None, whole: bool) -> str:
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    big = data.startswith(codecs.BOM_UTF16_BE) or (even > odd and data[:2] != codecs.BOM_UTF16_LE)
    wide = "utf-16-be" if big else "utf-16-le"
    if given is not None:
        return {"utf-16": wide, "utf-8-sig": "utf-8"}.get(name := _checked(given), name)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) or 8 * abs(even - odd) > len(
        data[:4096]
    ):
        return wide
    body = re.sub(rb"(?m)^[#%] .*", b"", data)  # An odd byte in a comment decides nothing.
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(body, whole)
    stray, proper = (len(re.findall(p, text)) for p in ("[\udc80-\udcff]", "[\x80-\ud7ff]"))
    return "cp1252" if stray > proper else "utf-8"


def _checked(encoding: str) -> str:
    try:
        b"\xff\0\0\0".decode(encoding, "replace")
        return codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise BisError(
            f"encoding must be one that Python knows, such as cp1251 or gbk, got {brief(encoding)}"
        ) from None
