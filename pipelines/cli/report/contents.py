"""Which sections the page of a folder has."""

import datetime
import functools
import itertools
from collections.abc import Iterator, Mapping

from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio import storage
from freqbeam.dataio.results.manifest import SUMMARY, read_summary
from freqbeam.pipelines.cli.report.markup import Markup
from freqbeam.pipelines.cli.report.nightly_page import (
    alerts_section,
    comparison_section,
    latest_alert_notice,
    trend_section,
)
from freqbeam.pipelines.cli.report.result_page import (
    differences_section,
    overview_section,
    result_section,
)
from freqbeam.pipelines.display.nightly import DayFigures
from freqbeam.pipelines.nightly.days import Day, Outage, Summary, day_folders
from freqbeam.pipelines.nightly.trend import OUTAGE, Trend


def sections_of(folder: str) -> Iterator[Markup]:
    """The sections for a result, for one nightly day, or for the folder above such days."""
    if not storage.exists(storage.join(folder, SUMMARY)):
        yield from _nightly_job(folder)
    elif day := Day.open(folder):
        yield from _one_day(day)
    else:
        yield from _result(folder)


def _result(folder: str) -> Iterator[Markup]:
    summary = read_summary(folder)
    if summary.get("kind") == "differences":
        yield differences_section(summary, _heading(summary))
        return
    if "columns" not in summary:
        yield result_section(summary, _heading(summary))
        return
    if "group_columns" not in summary:
        yield overview_section(summary)
    for column in summary["columns"].values():
        yield from _result(storage.join(folder, column["folder"]))


def _one_day(day: Day) -> Iterator[Markup]:
    window_days = day.summary["nightly"]["window_days"]
    figures = _figures(Trend(day, functools.cache(day.other_day), window_days))
    if figures["alerts"]:
        yield alerts_section([figures])
    yield comparison_section(figures)
    yield from _results_of(day, _heading(day.summary))


def _nightly_job(folder: str) -> Iterator[Markup]:
    days, outages = _stored_days(folder)
    figures = {date: _outage_figures(outage) for date, outage in outages.items()}
    if not days:
        yield alerts_section(list(figures.values()))
        return
    latest = days[max(days)]
    for date, day in days.items():
        figures[date] = _figures(Trend(day, days.get, latest.summary["nightly"]["window_days"]))

    if figures[max(figures)]["alerts"]:
        yield latest_alert_notice(figures[max(figures)])
    stretches = _stretches_of_one_subject(days, outages)
    for dates in reversed(stretches):
        heading = "Trend by day"
        if len(stretches) > 1:
            first_counted = next(days[date] for date in dates if date in days)
            heading += f", {dates[0]} to {dates[-1]}: {_subject(first_counted)}"
        yield trend_section(heading, [figures[date] for date in dates])
    if alerted := [day for day in figures.values() if day["alerts"]]:
        yield alerts_section(alerted)
    yield from _results_of(latest, f"The latest day, {latest.date}")


def _stored_days(root: str) -> tuple[dict[datetime.date, Day], dict[datetime.date, Outage]]:
    days: dict[datetime.date, Day] = {}
    outages: dict[datetime.date, Outage] = {}
    for folder in day_folders(root):
        if day := Day.open(folder):
            if day.date in days:
                raise FormatError(f"{root} holds two results for {day.date}: name one job's folder")
            days[day.date] = day
        elif outage := Outage.open(folder):
            outages[outage.date] = outage
    if not days and not outages:
        raise FormatError(f"{root} holds no complete result: it has no {SUMMARY}")
    return days, {date: outage for date, outage in outages.items() if date not in days}


def _stretches_of_one_subject(
    days: Mapping[datetime.date, Day], outages: Mapping[datetime.date, Outage]
) -> list[list[datetime.date]]:
    """All the dates in order, cut wherever the job began to count something else."""
    subject = days[min(days)].subject
    subjects = {}
    for date in sorted([*days, *outages]):
        if date in days:
            subject = days[date].subject
        subjects[date] = subject
    return [list(dates) for _, dates in itertools.groupby(subjects, subjects.get)]


def _figures(trend: Trend) -> DayFigures:
    day = trend.day
    figures = trend.as_last_run() | {"date": str(day.date), "status": "counted"}
    if day.groups:
        figures["by"] = {"groups": day.groups["groups"]}
    if day.first_seen:
        figures["dedup"] = {"kept": day.first_seen["kept"]}
    return figures


def _outage_figures(outage: Outage) -> DayFigures:
    return {"date": str(outage.date), "status": "failed", "error": outage.error, "alerts": [OUTAGE]}


def _results_of(day: Day, heading: str) -> Iterator[Markup]:
    yield result_section(day.summary, heading)
    if day.groups:
        yield result_section(day.groups, _heading(day.groups))
    if day.first_seen:
        key = ", ".join(day.first_seen["key_columns"])
        yield result_section(day.first_seen, f"First-seen records by {key}")


def _heading(summary: Summary) -> str:
    kind = summary.get("kind", "counts")
    keys = ", ".join(summary.get("key_columns", ["key"]))
    if "group_columns" in summary:
        return f"Groups by {', '.join(summary['group_columns'])}, counting {keys}"
    return f"{kind.capitalize()} by {keys}"


def _subject(day: Day) -> str:
    words = f"by {', '.join(day.summary['key_columns'])}"
    if day.subject.rules != KeyRules():
        words += f" ({day.subject.rules.describe()})"
    if day.subject.weight:
        words += f", weighted by {day.subject.weight}"
    if day.subject.where:
        words += f", where {day.subject.where}"
    return words
