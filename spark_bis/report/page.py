"""A comparison as HTML. All text from the user passes through `escape`."""

from collections import Counter
from collections.abc import Callable, Sequence
from html import escape

from spark_bis.errors import brief
from spark_bis.report.charts import Axis, Points, line_chart
from spark_bis.report.scores import CURRENT, HEADINGS, NOTES, Score, recommend, summary, table_rows

_OURS = ("#0072b2", "#56b4e9", "#009e73", "#5d3a9b")
_THEIRS = {
    "EdgePartition2D": "#d55e00",
    "DBH": "#e69f00",
    "RandomVertexCut": "#999",
    CURRENT: "#000",
}
_SHOWN_HEAVY = 20
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#222;background:#fff;max-width:880px;margin:2em auto;
padding:0 1em;overflow-wrap:anywhere}
h1{font-size:1.5em;margin-bottom:0}h2{font-size:1.15em;margin:1.8em 0 0}p{margin:.4em 0}
table{border-collapse:collapse;width:100%;margin-top:1em}
th,td{text-align:right;padding:.25em .6em;border-bottom:1px solid #ddd}
th:first-child,td:first-child{text-align:left}small{color:#555}
.key{white-space:nowrap;margin-right:1em;display:inline-block}
.key i{display:inline-block;width:1.2em;height:.3em;margin:0 .4em .2em 0}
svg{width:100%}svg text{font-size:12px;fill:#444}.grid{stroke:#e6e6e6}
polyline{fill:none;stroke-width:2;stroke-linejoin:round}
"""


def html_table(scores: Sequence[Score]) -> str:
    """Return the table and the advice, as a notebook shows them."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in table_rows(scores))
    return (
        f"<p>{summary(scores)}</p><table><thead>{row('th', HEADINGS)}</thead><tbody>{body}</tbody>"
        f"</table><p><small>{escape(' '.join(NOTES))}</small></p>"
        f"<p><b>{escape(recommend(scores)[1])}</b></p>"
    )


def html_page(scores: Sequence[Score], title: str, columns: tuple[str, str]) -> str:
    """Return a whole page that loads nothing else."""
    ours = [score.name for score in scores if score.rule]
    colours = dict(zip(ours, _OURS, strict=False)) | _THEIRS
    shown = [score for score in scores if score.name in colours]
    key = "".join(
        f'<span class="key"><i style="background:{colours[s.name]}"></i>{escape(s.name)}</span>'
        for s in shown
    )

    def chart(heading: str, hint: str, line: Callable[[Score], Points], x: Axis, y: Axis) -> str:
        svg = line_chart({score.name: line(score) for score in shown}, colours, x, y)
        return f"<h2>{heading}</h2><p><small>{hint}</small></p><p>{key}</p>{svg}"

    sections = [
        f"<h1>{escape(title)}</h1>",
        f"<p><small>Edges from {escape(columns[0])} to {escape(columns[1])}</small></p>",
        html_table(scores),
        chart(
            "Part sizes",
            "Flat is even. The left end sets a stage's time and memory.",
            lambda s: list(enumerate(sorted(s.metrics.part_sizes, reverse=True), 1)),
            Axis("parts, largest first"),
            Axis("edges"),
        ),
        chart(
            "Distribution of replication",
            "A line that ends early copies no vertex often.",
            _at_least,
            Axis("replication", log=True),
            Axis("vertices with at least that", log=True),
        ),
        chart(
            "Replication against degree",
            "Lower is better. Heavy vertices are spread over all parts on purpose.",
            _by_degree,
            Axis("degree, rounded down to a power of two", log=True),
            Axis("average replication", log=True),
        ),
        *map(_heavy_list, scores),
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>spark-bis: {escape(title)}</title><style>{_STYLE}</style></head>"
        f"<body>{''.join(sections)}</body></html>\n"
    )


def _at_least(score: Score) -> Points:
    counts: Counter[int] = Counter()
    for (replicas, _), vertices in score.profile.items():
        counts[replicas] += vertices
    points, left = [], counts.total()
    for replicas in sorted(counts):
        points.append((replicas, left))
        left -= counts[replicas]
    return points


def _by_degree(score: Score) -> Points:
    counts, copies = Counter[int](), Counter[int]()
    for (replicas, octave), vertices in score.profile.items():
        counts[octave] += vertices
        copies[octave] += vertices * replicas
    return [(2**octave, copies[octave] / counts[octave]) for octave in sorted(counts)]


def _heavy_list(score: Score) -> str:
    if not score.rule or not score.rule.heavy:
        return ""
    heavy = score.rule.heavy
    ids = ", ".join(f"<code>{escape(brief(x, 60))}</code>" for x in heavy[:_SHOWN_HEAVY])
    more = f" and {len(heavy) - _SHOWN_HEAVY:,} more" if len(heavy) > _SHOWN_HEAVY else ""
    return f"<h2>Heavy vertices under {escape(score.name)}</h2><p>{ids}{more}</p>"
