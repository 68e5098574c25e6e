"""The sections of the page that follow a nightly job from day to day.

Each takes days as `nightly --json` gives them.
"""

import datetime
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from freqbeam.pipelines.cli.report.charts import Axis, Point, plot
from freqbeam.pipelines.cli.report.markup import Content, Markup, sentence, table, tag
from freqbeam.pipelines.cli.report.result_page import (
    change_cells,
    null_note,
    repeated_keys,
)
from freqbeam.pipelines.display.nightly import (
    DayFigures,
    describe_alerts,
    describe_change,
    describe_earlier_alert,
    describe_window,
)

_DAY = datetime.timedelta(days=1)
_LEGEND = (
    "A red diamond marks a day with an alert, and a red band an outage, which is a day whose input "
    "was missing. A line breaks where a day has no figure. "
    "The L2 distance says how far a day's counts are from those of the last day with records."
)


class _Series(NamedTuple):
    """A figure that has a plot and a column. `fields` lead to it in a day's outcome."""

    column: str
    title: str
    fields: tuple[str, ...]

    def of(self, day: DayFigures) -> float | None:
        *parents, name = self.fields
        for parent in parents:
            day = day.get(parent) or {}
        value = day.get(name)
        return None if value is None else max(0, value)


_SERIES = (
    _Series("records", "Records", ("records",)),
    _Series("distinct", "Distinct keys", ("distinct",)),
    _Series("F2", "F2", ("f2",)),
    _Series("L2 distance", "L2 distance (estimate)", ("baseline", "l2_distance", "estimate")),
    _Series("rolling F2", "Rolling F2 (estimate)", ("rolling", "f2", "estimate")),
    _Series("rolling distinct", "Rolling distinct keys", ("rolling", "distinct")),
    _Series("new keys", "New keys", ("new_keys",)),
    _Series("groups", "Groups", ("by", "groups")),
    _Series("first seen", "First-seen records", ("dedup", "kept")),
)


def trend_section(heading: str, days: Sequence[DayFigures]) -> Markup:
    """The plots and the figures of days that counted the same thing, given in order."""
    series = [one for one in _SERIES if any(one.of(day) is not None for day in days)]
    header = ["day", *(one.column for one in series), "days rolled"]
    return tag(
        "section",
        tag("h2", heading),
        tag("p", _LEGEND),
        tag("div", (_plot(one, days) for one in series), class_="plots"),
        tag("details", tag("summary", "The figures"), table(header, list(_rows(days, series)))),
    )


def latest_alert_notice(day: DayFigures) -> Markup:
    """A line for the top of the page, since the list of alerts comes after all the plots."""
    return tag("p", tag("strong", f"{day['date']} has an alert: {describe_alerts(day)}."))


def alerts_section(days: Sequence[DayFigures]) -> Markup:
    latest_first = sorted(days, key=_date, reverse=True)
    return tag("section", tag("h2", "Alerts"), map(_alert, latest_first))


def comparison_section(day: DayFigures) -> Markup:
    """One day beside those before it."""
    lines = list(describe_window(day))
    if day["baseline"]:
        lines.insert(0, describe_change(day["date"], day["baseline"]))
    paragraphs = (tag("p", sentence(line)) for line in lines)
    return tag("section", tag("h2", "Compared with earlier days"), paragraphs)


def _plot(series: _Series, days: Sequence[DayFigures]) -> Markup:
    points: list[Point] = []
    alerts: list[Point] = []
    for day in days:
        value = series.of(day)
        if value is not None:
            points.append((_date(day).toordinal(), value))
            if day["alerts"]:
                alerts.append(points[-1])
    return plot(
        series.title,
        x=Axis.days(_date(days[0]), _date(days[-1])),
        y=Axis.linear("", max(value for _, value in points)),
        lines=_unbroken(points),
        dots=points,
        alerts=alerts,
        bands=[_date(day).toordinal() for day in days if _is_outage(day)],
    )


def _unbroken(points: Sequence[Point]) -> list[list[Point]]:
    """The runs of points on consecutive days."""
    lines: list[list[Point]] = []
    last_day = None
    for day, value in points:
        if last_day != day - 1:
            lines.append([])
        lines[-1].append((day, value))
        last_day = day
    return lines


def _rows(days: Sequence[DayFigures], series: Sequence[_Series]) -> Iterator[list[Content]]:
    """The latest day first, with one row for each gap."""
    blanks = ["" for _ in series]
    next_date = _date(days[-1]) + _DAY
    for day in reversed(days):
        if _date(day) + _DAY < next_date:
            yield [_span(_date(day) + _DAY, next_date - _DAY), tag("em", "no result"), *blanks]
        next_date = _date(day)
        label = tag("strong", f"{day['date']} ◆") if day["alerts"] else day["date"]
        if _is_outage(day):
            yield [label, tag("strong", "outage"), *blanks]
        else:
            figures = [_rounded(one.of(day)) for one in series]
            yield [label, *figures, str(len(day["rolling"]["days"]))]


def _alert(day: DayFigures) -> Iterator[Markup]:
    yield tag("h3", f"{day['date']}: {describe_alerts(day)}")
    if _is_outage(day):
        yield tag("p", tag("code", day["error"]))
        return
    if "not_unique" in day["alerts"]:
        yield from repeated_keys(day["repeats"]["worst"])
    if day["baseline"]:
        yield tag("p", f"The change {describe_change(day['date'], day['baseline'])}.")
    if day["after_alert"]:
        yield tag("p", sentence(describe_earlier_alert(day)))
    if changes := day["changes"]:
        header = ["the keys that moved most", day["baseline"]["date"], day["date"], "change"]
        yield table(header, [change_cells(change) for change in changes])
        yield from null_note(changes)


def _date(day: DayFigures) -> datetime.date:
    return datetime.date.fromisoformat(day["date"])


def _is_outage(day: DayFigures) -> bool:
    return "outage" in day["alerts"]


def _span(first: datetime.date, last: datetime.date) -> str:
    return str(first) if first == last else f"{first} to {last}"


def _rounded(value: float | None) -> str:
    return "" if value is None else f"{round(value):,}"
