"""Write a result, or the trend of a folder of nightly results, as one self-contained HTML page."""

import argparse
import datetime
import os
from collections.abc import Iterator

from freqbeam.algorithms.errors import FormatError, OutputError
from freqbeam.algorithms.keys.escaping import harmless
from freqbeam.dataio import storage
from freqbeam.dataio.results.manifest import SUMMARY, read_summary
from freqbeam.pipelines.cli.report.markup import Markup
from freqbeam.pipelines.cli.report.page import GENERATOR, histogram_section, page
from freqbeam.pipelines.cli.report.trend_page import trend_sections


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a result, or a folder above nightly ones")
    parser.add_argument("--output", metavar="FILE", help="default: DIR/report.html")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is no report")


def run(args: argparse.Namespace) -> None:
    folder = storage.absolute(args.folder)
    is_result = storage.exists(storage.join(folder, SUMMARY))
    sections = list(_result_sections(folder) if is_result else _nightly_sections(folder))
    path = args.output or storage.join(args.folder, "report.html")
    if storage.exists(path) and not args.overwrite:
        with storage.open_read(path) as file:
            if GENERATOR.encode() not in file.read(1024):
                raise OutputError(f"{path} exists and is not a report: --overwrite replaces it")
    title = os.path.basename(folder.rstrip("/"))
    storage.replace_bytes(path, page(title, sections).encode())
    print(harmless(path))


def _result_sections(folder: str) -> Iterator[Markup]:
    summary = read_summary(folder)
    for column in summary.get("columns", {}).values():
        yield from _result_sections(storage.join(folder, column["folder"]))
    if "columns" not in summary:
        columns = ", ".join(summary.get("key_columns", ["key"]))
        what = summary.get("kind", "counts").capitalize()
        yield histogram_section(summary, f"{what} by {columns}")


def _nightly_sections(folder: str) -> Iterator[Markup]:
    from freqbeam.pipelines.nightly.days import Day, result_folders
    from freqbeam.pipelines.nightly.trend import Trend

    days: dict[datetime.date, Day] = {}
    for day in filter(None, map(Day.open, result_folders(folder))):
        if days.setdefault(day.date, day) is not day:
            raise FormatError(f"{folder} holds two results for {day.date}: name one job's folder")
    if not days:
        raise FormatError(f"{folder} holds no complete result: it has no {SUMMARY}")
    latest = days[max(days)]
    window = latest.summary["nightly"]["window_days"]
    yield from trend_sections(
        {date: Trend.of(day, days.get, window).as_last_run() for date, day in days.items()}
    )
    yield histogram_section(latest.summary, f"The latest day, {latest.date}")
