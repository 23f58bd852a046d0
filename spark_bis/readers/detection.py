"""Tell a text file's format from a sample of it."""

import re
from dataclasses import replace

from spark_bis.errors import BisError, brief
from spark_bis.readers.delimited import detect_delimited
from spark_bis.readers.dialect import BLANKS, Dialect, Hints
from spark_bis.readers.sample import Sample

_METIS_NAME = re.compile(r"\.(graph|metis|mgraph)(\.gz|\.bz2)?$", re.IGNORECASE)
_PROBLEM = re.compile(r"p\s+[a-z]+\s+(\d{1,18})\s+(\d{1,18})", re.IGNORECASE)
_MATRIX = re.compile(r"%+\s*MatrixMarket", re.IGNORECASE)


def detect(name: str, sample: Sample, hints: Hints) -> Dialect | None:
    """Return how a file is written, or None if it holds nothing but blanks and comments."""
    lines = [line.strip(BLANKS) for line in sample.lines]
    filled = [line for line in lines if line]
    if not filled and sample.whole:
        return None
    kind = hints.format or _format(name, lines, filled, hints)
    base = Dialect(kind, sample.encoding, sample.newline)
    if kind == "csv":
        return detect_delimited(base, sample, hints)
    if kind == "json":
        return base
    return {"mtx": _matrix_market, "dimacs": _dimacs, "metis": _metis}[kind](base, lines)


def _format(name: str, lines: list[str], filled: list[str], hints: Hints) -> str:
    if hints.delimiter is not None or hints.header is not None or not filled:
        return "csv"
    if re.match(r'\{\s*"', _first_record(filled, "#")[1]):
        return "json"
    if re.match(r'[\[{]$|\[\s*[{\["]', filled[0]):
        raise BisError("it is one JSON document; write it as JSON Lines, an object to a line")
    if re.match(r"<\?xml|<graphml|\*vertices|(strict\s+)?(di)?graph\b.*[\[{]$", filled[0], re.I):
        raise BisError("it is GraphML, GML, DOT or Pajek, which is not read; export an edge list")
    if any(map(_MATRIX.match, filled[:5])) or re.search(r"\.mtx(\.gz|\.bz2)?$", name):
        return "mtx"
    if _PROBLEM.fullmatch(next((x for x in filled if x[0] not in "cC#%"), "")):
        return "dimacs"
    rows = [line.split() for line in lines if not line.startswith(("%", "#"))]
    ragged = len({len(row) for row in rows if row}) > 1
    named = bool(_METIS_NAME.search(name))
    return "metis" if (named and ragged) or ((named or ragged) and _mutual(rows)) else "csv"


def _mutual(rows: list[list[str]]) -> bool:
    """Tell whether rows are a METIS header and adjacency lists that name each other back."""
    while rows and not rows[0]:
        rows = rows[1:]
    if not rows or not _is_metis_header(rows[0]):
        return False
    first, step = metis_columns(tuple(map(int, rows[0])))
    lists = {str(v): set(row[first::step]) for v, row in enumerate(rows[1:], 1)}
    links = [v in lists[u] for v, others in lists.items() for u in others if u in lists]
    vertices = [u for others in lists.values() for u in others]
    in_range = all(
        u.isdecimal() and len(u) < 19 and 0 < int(u) <= int(rows[0][0]) for u in vertices
    )
    return bool(links) and all(links) and in_range


def metis_columns(declared: tuple[int, ...]) -> tuple[int, int]:
    """Return where the neighbours start in a METIS line, and how many numbers each takes."""
    code, vertex_weights = (*declared[2:], 0)[0], (*declared[3:], 1)[0]
    return code // 100 + (code // 10 % 10) * vertex_weights, 1 + code % 10


def _is_metis_header(fields: list[str]) -> bool:
    return bool(re.fullmatch(r"\d{1,18} \d{1,18}( [01]{1,3}( \d{1,3})?)?", " ".join(fields)))


def _first_record(lines: list[str], marks: str) -> tuple[int, str]:
    records = ((i + 1, line) for i, line in enumerate(lines) if line and line[0] not in marks)
    return next(records, (0, ""))


def _matrix_market(base: Dialect, lines: list[str]) -> Dialect:
    banner = next((line for line in lines if _MATRIX.match(line)), "").lower().split()
    if "array" in banner:
        raise BisError("it is a dense Matrix Market array; save it in coordinate format")
    top, size = _first_record(lines, base.marks)
    if not re.fullmatch(r"\d{1,18}\s+\d{1,18}\s+\d{1,18}", size):
        raise BisError(
            f"Matrix Market starts with rows, columns and entries, got {brief(size)}; "
            'for a plain edge list set format="csv"'
        )
    values = len(_first_record(lines[top:], base.marks)[1].split()) - 2
    extra = ("real", "imaginary") if "complex" in banner else ("weight",) if values > 0 else ()
    declared = tuple(map(int, size.split()))
    return replace(base, names=("src", "dst", *extra), top=top, preamble=(size,), declared=declared)


def _dimacs(base: Dialect, lines: list[str]) -> Dialect:
    top, problem = _first_record(lines, "cC#%")
    match = _PROBLEM.fullmatch(problem)
    if not match:
        raise BisError(f"DIMACS starts with a line such as 'p sp 4 5', got {brief(problem)}")
    marks = "cCpPnN#%"
    values = len(_first_record(lines[top:], marks)[1].split()) - 3
    extra = ["weight"] if values == 1 else [f"_c{i + 2}" for i in range(values)]
    declared = tuple(map(int, match.groups()))
    return replace(
        base, names=("", "src", "dst", *extra), ends=(1, 2), marks=marks, declared=declared
    )


def _metis(base: Dialect, lines: list[str]) -> Dialect:
    top, header = _first_record(lines, base.marks)
    if not _is_metis_header(header.split()):
        raise BisError(
            f"METIS starts with the numbers of vertices and edges, got {brief(header)}; "
            'for a plain edge list set format="csv"'
        )
    declared = tuple(map(int, header.split()))
    names = ("src", "dst", "weight")[: 1 + metis_columns(declared)[1]]
    return replace(base, names=names, top=top, declared=declared)
