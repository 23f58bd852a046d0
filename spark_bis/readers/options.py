"""The options of `read_edges`: their checks, and warnings about those that have no effect."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from spark_bis.checks import check_choice, check_int
from spark_bis.errors import BisError, brief, warn
from spark_bis.readers import formats
from spark_bis.readers.text.dialect import WHITESPACE

FormatName = Literal[
    "csv",
    "parquet",
    "orc",
    "table",
    "json",
    "json-document",
    "graphml",
    "gexf",
    "gml",
    "pajek",
    "mtx",
    "dimacs",
    "metis",
    "ntriples",
    "tuples",
    "networkx",
    "adjlist",
    "multiline-adjlist",
    "sif",
    "matrix",
    "edge-index",
    # These are aliases.
    "tsv",
    "edgelist",
    "snap",
    "jsonl",
    "nt",
    "net",
]
FORMATS = ("parquet", "orc", "table", "csv", *formats.FORMATS)
_FORMAT_ALIASES = {
    "tsv": "csv",
    "edgelist": "csv",
    "snap": "csv",
    "jsonl": "json",
    "nt": "ntriples",
    "net": "pajek",
}
_DELIMITER_ALIASES = {"tab": "\t", "\\t": "\t", " ": WHITESPACE, "space": WHITESPACE}
_CSV_OPTIONS = ("delimiter", "header", "comment", "skip", "multiline", "quote")
_FORMATS_WITH_FIXED_ENDS = ("mtx", "dimacs", "metis", "ntriples", "networkx", "sif", "adjlist")


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_edges`. A value of None leaves the choice to detection."""

    format: str | None = None
    src: str | None = None
    dst: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    encoding: str | None = None
    comment: str | None = None
    skip: int | None = None
    multiline: bool | None = None
    string_ids: bool = False
    drop_malformed: bool = False
    bipartite: bool | None = None
    null: str | None = None
    quote: str | None = None
    src_scope: str | None = None
    dst_scope: str | None = None


def check_options(options: ReadOptions) -> ReadOptions:
    """Return the options with their aliases resolved, or raise an error for an invalid one."""
    format_name = options.format
    if format_name is not None:
        format_name = check_choice("format", _FORMAT_ALIASES.get(format_name, format_name), FORMATS)
    delimiter = _DELIMITER_ALIASES.get(options.delimiter or "", options.delimiter)
    is_valid_delimiter = re.fullmatch(r'[^"\n\r\U00010000-\U0010ffff]{1,8}', str(delimiter))
    if delimiter not in (None, WHITESPACE) and not is_valid_delimiter:
        raise BisError(
            f'delimiter must be up to 8 characters or "whitespace", got {brief(delimiter)}'
        )
    if options.quote not in (None, "") and not _is_valid_quote(options.quote, delimiter):
        raise BisError(
            'quote must be one punctuation character other than the delimiter, or "" for none, '
            f"got {brief(options.quote)}"
        )
    if not isinstance(options.null, str | None):
        raise BisError(f'null must be text, such as "NA", got {brief(options.null)}')
    if options.skip is not None:
        check_int("skip", options.skip, 0, 10_000)
    for name in ("header", "bipartite"):
        if (value := getattr(options, name)) not in (None, True, False):
            raise BisError(f"{name} must be True, False or None, got {brief(value)}")
    if (options.src_scope is None) != (options.dst_scope is None):
        raise BisError("src_scope and dst_scope go together; name a column for each end")
    return replace(options, format=format_name, delimiter=delimiter)


def _is_valid_quote(quote: object, delimiter: str | None) -> bool:
    if not isinstance(quote, str) or not re.fullmatch(r"[^\w\s\\\U00010000-\U0010ffff]", quote):
        return False
    return quote not in (delimiter or ",;|")


def warn_about_unused_options(options: ReadOptions, format_name: str, path: str) -> None:
    """Warn about the options that were given, but have no effect on the format being read."""
    unused = [
        name
        for name in _unusable_options(options, format_name)
        if getattr(options, name) is not None
    ]
    if not unused:
        return
    names = " and ".join(f"{name}=" for name in unused)
    verb, pronoun = ("has", "it") if len(unused) == 1 else ("have", "them")
    reason = f"is read as {format_name}"
    if format_name == "csv":
        reason = "is read without quotes"
    advice = f"leave {pronoun} out"
    if format_name in formats.FORMATS:
        advice += ', or for delimited text set format="csv"'
    warn(f"{names} {verb} no effect, because {path} {reason}; {advice}")


def _unusable_options(options: ReadOptions, format_name: str) -> list[str]:
    if format_name == "csv":
        return ["multiline"] if options.multiline and options.quote == "" else []
    names = list(_CSV_OPTIONS)
    if format_name == "json-document" and options.multiline:
        names.remove("multiline")  # A document may span lines anyway.
    if format_name in _FORMATS_WITH_FIXED_ENDS:
        names += [end for end in ("src", "dst") if getattr(options, end) != end]
    if format_name not in formats.FORMATS:
        names.append("encoding")
        if options.format != format_name:  # A layout or a Delta table is always read as what it is.
            names.append("format")
    return names
