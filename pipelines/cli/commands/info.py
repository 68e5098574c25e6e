"""Describe a result folder or a sketch file, after checking that it is whole."""

import argparse
import os
from typing import Any

from freqbeam.algorithms.errors import FormatError
from freqbeam.dataio import storage
from freqbeam.dataio.results.manifest import listed_files, read_summary
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.cli.display.describe import describe_result
from freqbeam.pipelines.cli.display.describe_sketch import show_sketch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="DIR|FILE", help="a result folder or a sketch")
    parser.add_argument("--json", action="store_true", help="print the description as JSON")


def run(args: argparse.Namespace) -> None:
    from freqbeam.pipelines.graphs.sketch_files import is_sketch, load_sketch

    if is_sketch(args.path) or os.path.isfile(args.path):
        show_sketch(load_sketch(args.path), as_json=args.json)
        return
    summary = read_summary(args.path)
    for column in summary.get("columns", {}).values():
        _check_table(storage.join(args.path, column["folder"]), column)
    if summary.get("kind") in ("records", "groups"):
        _check_records(args.path, summary)
    elif "columns" not in summary:
        _check_table(args.path, summary)
    terminal.show(summary, describe_result(summary), as_json=args.json)


def _check_table(folder: str, summary: dict[str, Any]) -> None:
    from freqbeam.algorithms.table.statistics import Statistics
    from freqbeam.dataio.results.tables import StoredShards

    shards = StoredShards(folder)
    found = Statistics.total(Statistics.of(shards.read(index).shard) for index in shards).as_dict()
    for name in ("records", "distinct", "f2"):
        if found[name] != summary.get(name):
            raise FormatError(f"the table in {folder} does not match its summary's {name}")


def _check_records(folder: str, summary: dict[str, Any]) -> None:
    for name in sorted(listed_files(summary)):
        if not storage.exists(storage.join(folder, name)):
            raise FormatError(f"the result in {folder} is not whole: {name} is missing")
