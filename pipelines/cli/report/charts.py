"""The page's plots, as inline SVG. Drawing them here spares every install a plotting library."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import Self

from freqbeam.pipelines.cli.report.markup import Markup, tag

Point = tuple[float, float]
_WIDTH = 480
_HEIGHT = 300
# The edges of the area inside the axes.
_LEFT = 64
_RIGHT = 456
_TOP = 14
_BOTTOM = 250
_MAX_TICKS = 6


@dataclasses.dataclass(frozen=True)
class Axis:
    """An axis of a plot. Its ticks are (value, label), and the first and last ones bound it."""

    title: str
    ticks: Sequence[tuple[float, str]]
    is_log: bool = False

    @classmethod
    def log(cls, title: str, greatest: float) -> Self:
        decades = max(1, math.ceil(math.log10(greatest)))
        step = math.ceil(decades / _MAX_TICKS)
        values = (10**power for power in range(0, decades + step, step))
        return cls(title, [(value, short(value)) for value in values], is_log=True)

    @classmethod
    def linear(cls, title: str, greatest: float) -> Self:
        unit = 10 ** max(0, math.floor(math.log10(max(1, greatest) / 5)))
        step = next(unit * m for m in (1, 2, 5, 10) if unit * m * 5 >= greatest)
        values = (step * n for n in range(max(1, math.ceil(greatest / step)) + 1))
        return cls(title, [(value, short(value)) for value in values])

    @classmethod
    def days(cls, first: datetime.date, last: datetime.date) -> Self:
        span = max(1, (last - first).days)
        step = math.ceil(span / _MAX_TICKS)
        dates = (first + datetime.timedelta(days=n) for n in range(0, span + step, step))
        return cls("", [(date.toordinal(), f"{date.day} {date:%b}") for date in dates])

    def place(self, value: float, start: int, end: int) -> float:
        """The pixel of a value, on an axis that is drawn from `start` to `end`."""
        scale = math.log if self.is_log else float
        low = scale(self.ticks[0][0])
        high = scale(self.ticks[-1][0])
        return start + (end - start) * (scale(value) - low) / (high - low)


def short(value: float) -> str:
    """1500000 as 1.5M."""
    for suffix in ("", "k", "M", "G", "T", "P", "E"):
        if value < 1000:
            return f"{value:.3g}{suffix}"
        value /= 1000
    return f"{value * 1000**7:.0e}"


def plot(
    title: str,
    x: Axis,
    y: Axis,
    lines: Sequence[Sequence[Point]] = (),
    dots: Sequence[Point] = (),
    alerts: Sequence[Point] = (),
    bands: Sequence[float] = (),
) -> Markup:
    """A figure. `alerts` are drawn as diamonds, and `bands` shade one unit around values of x."""

    def pixels(points: Sequence[Point]) -> list[Point]:
        placed = [(x.place(a, _LEFT, _RIGHT), y.place(b, _BOTTOM, _TOP)) for a, b in points]
        # Millions of keys come to a few hundred pixels.
        return list(dict.fromkeys((round(a * 2) / 2, round(b * 2) / 2) for a, b in placed))

    paths = list(map(pixels, lines))
    marks = [_band(x, value) for value in bands]
    marks += [tag("polyline", points=" ".join(f"{a:g},{b:g}" for a, b in path)) for path in paths]
    centres = pixels(dots) or [path[0] for path in paths if len(path) == 1]
    marks += [tag("circle", cx=a, cy=b, r=2.5) for a, b in centres]
    marks += [
        tag("path", d=f"M{a:g},{b:g} m0,-7 l7,7 -7,7 -7,-7z", class_="alert")
        for a, b in pixels(alerts)
    ]
    return _figure(title, x, y, marks)


def bar_chart(title: str, x: Axis, y: Axis, bars: Sequence[Point], width: float) -> Markup:
    """A figure with a bar for each point, which is its top left corner. `width` is in x's units."""
    marks = []
    for start, value in bars:
        left = x.place(start, _LEFT, _RIGHT)
        right = x.place(start + width, _LEFT, _RIGHT)
        height = max(1, _BOTTOM - y.place(value, _BOTTOM, _TOP))  # so that no bar vanishes
        marks.append(tag("rect", x=left, y=_BOTTOM - height, width=right - left - 1, height=height))
    return _figure(title, x, y, marks)


def _figure(title: str, x: Axis, y: Axis, marks: Sequence[Markup]) -> Markup:
    image = tag(
        "svg", _frame(x, y), marks, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title
    )
    return tag("figure", tag("figcaption", title), image)


def _band(x: Axis, value: float) -> Markup:
    left = max(_LEFT, x.place(value - 0.5, _LEFT, _RIGHT))
    right = min(_RIGHT, x.place(value + 0.5, _LEFT, _RIGHT))
    width = max(2, right - left)  # a day of a year would be too thin to see
    return tag("rect", x=left, y=_TOP, width=width, height=_BOTTOM - _TOP, class_="outage")


def _frame(x: Axis, y: Axis) -> list[Markup]:
    parts = []
    for value, label in x.ticks:
        at = x.place(value, _LEFT, _RIGHT)
        parts.append(tag("line", x1=at, x2=at, y1=_TOP, y2=_BOTTOM))
        parts.append(tag("text", label, x=at, y=_BOTTOM + 18, text_anchor="middle"))
    for value, label in y.ticks:
        at = y.place(value, _BOTTOM, _TOP)
        parts.append(tag("line", x1=_LEFT, x2=_RIGHT, y1=at, y2=at))
        parts.append(tag("text", label, x=_LEFT - 8, y=at + 4, text_anchor="end"))
    middle = f"translate(14 {(_TOP + _BOTTOM) / 2}) rotate(-90)"
    return [
        *parts,
        tag("text", x.title, x=(_LEFT + _RIGHT) / 2, y=_HEIGHT - 8, text_anchor="middle"),
        tag("text", y.title, transform=middle, text_anchor="middle"),
    ]
