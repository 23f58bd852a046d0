"""Line charts as inline SVG, so that a report needs no script, font or plotting library."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

Points = Sequence[tuple[float, float]]
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 860, 300, 70, 840, 12, 250
_MAX_POINTS = 400


class Axis(NamedTuple):
    """An axis's label and scale."""

    label: str
    log: bool = False


def line_chart(series: Mapping[str, Points], colours: Mapping[str, str], x: Axis, y: Axis) -> str:
    """Return a chart with a line for each series; the first is drawn on top."""
    points = [point for line in series.values() for point in line] or [(1, 1)]
    across, up = (_ticks([p[i] for p in points], axis.log) for i, axis in enumerate((x, y)))

    def place(value: float, ticks: list[float], log: bool, start: int, end: int) -> float:
        low, here, high = (math.log(v) if log else v for v in (ticks[0], value, ticks[-1]))
        return round(start + (end - start) * (here - low) / (high - low), 1)

    shapes = []
    for tick in across:
        at = place(tick, across, x.log, _LEFT, _RIGHT)
        shapes.append(f'<path class="grid" d="M{at} {_TOP}V{_BOTTOM}"/>')
        shapes.append(_text(at, _BOTTOM + 18, "middle", _number(tick)))
    for tick in up:
        at = place(tick, up, y.log, _BOTTOM, _TOP)
        shapes.append(f'<path class="grid" d="M{_LEFT} {at}H{_RIGHT}"/>')
        shapes.append(_text(_LEFT - 8, at + 4, "end", _number(tick)))
    for name, line in reversed(list(series.items())):
        shown = [*line[: -1 : len(line) // _MAX_POINTS + 1], *line[-1:]]
        spots = [
            (place(a, across, x.log, _LEFT, _RIGHT), place(b, up, y.log, _BOTTOM, _TOP))
            for a, b in shown
        ]
        dots = "".join(f'<circle cx="{a}" cy="{b}" r="2"/>' for a, b in spots) * (len(spots) < 40)
        path = " ".join(f"{a},{b}" for a, b in spots)
        shapes.append(
            f'<g stroke="{colours[name]}" fill="{colours[name]}"><title>{escape(name)}</title>'
            f'<polyline points="{path}"/>{dots}</g>'
        )
    shapes.append(_text((_LEFT + _RIGHT) / 2, _HEIGHT - 8, "middle", x.label))
    shapes.append(f'<g transform="rotate(-90)">{_text(-_BOTTOM / 2, 14, "middle", y.label)}</g>')
    label = escape(f"{y.label} by {x.label}")
    body = "".join(shapes)
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">{body}</svg>'


def _ticks(values: list[float], log: bool) -> list[float]:
    """Return round numbers that span the values."""
    top = max(*values, 1)
    if log:
        base = 10 if top > 2048 else 2
        return [base**i for i in range(max(math.ceil(math.log(top, base) - 1e-9), 1) + 1)]
    unit = 10.0 ** math.floor(math.log10(top / 5))
    step = next(unit * m for m in (1, 2, 5, 10) if unit * m * 8 >= top)
    return [step * i for i in range(math.ceil(top / step) + 1)]


def _number(value: float) -> str:
    return f"{value / 1e6:,g}M" if value >= 1e6 else f"{value:,g}"


def _text(x: float, y: float, anchor: str, text: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(text)}</text>'
