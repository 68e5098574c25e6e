"""Describe a result folder or a sketch file, after checking that it is whole."""

import argparse
import os

from freqbeam.algorithms.errors import FormatError
from freqbeam.dataio import storage
from freqbeam.dataio.results.manifest import listed_files, read_summary
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.display.outcomes import describe
from freqbeam.pipelines.jobs.outcomes import Published, Sketched, Summary

EXAMPLES = [
    "freqbeam info counts",
    "freqbeam info monday.fqs --json",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="DIR|FILE", help="a result folder or a sketch")
    parser.add_argument("--json", action="store_true", help="print the description as JSON")


def run(args: argparse.Namespace) -> None:
    outcome = _checked(args.path)
    terminal.show(outcome.summary, describe(outcome), as_json=args.json)


def _checked(path: str) -> Published | Sketched:
    from freqbeam.pipelines.graphs.sketch_files import is_sketch, load_sketch

    if is_sketch(path) or os.path.isfile(path):
        return Sketched(load_sketch(path))
    summary = read_summary(path)
    if "kind" in summary or "group_columns" in summary:
        _check_records(path, summary)
    elif "columns" in summary:
        for column in summary["columns"].values():
            _check_table(storage.join(path, column["folder"]), column)
    else:
        _check_table(path, summary)
    return Published(summary, path)


def _check_table(folder: str, summary: Summary) -> None:
    from freqbeam.algorithms.table.statistics import Statistics
    from freqbeam.dataio.results.tables import StoredShards

    shards = StoredShards(folder)
    found = Statistics.total(Statistics.of(shards.read(index).shard) for index in shards).as_dict()
    for name in ("records", "distinct", "f2"):
        if found[name] != summary.get(name):
            raise FormatError(f"the table in {folder} does not match its summary's {name}")


def _check_records(folder: str, summary: Summary) -> None:
    for name in sorted(listed_files(summary)):
        if not storage.exists(storage.join(folder, name)):
            raise FormatError(f"the result in {folder} is not whole: {name} is missing")
