"""Count every key exactly. Writes (key, count) rows, a compact table and summary.json.
With no --output it prints the summary and stores nothing."""

import argparse

from freqbeam.pipelines.cli.arguments.jobs import add_inputs, add_job_flags, run_job
from freqbeam.pipelines.jobs.count import CountOptions, count
from freqbeam.pipelines.jobs.uniqueness import fails_expectation

EXAMPLES = [
    "freqbeam count visits.csv --key url",
    "freqbeam count logs/ --key url --output counts --format parquet",
    "freqbeam count book.txt --tokens words --lower --sort count --output -",
]
NOT_UNIQUE = 3
_EVERYDAY = [
    "key",
    "output",
    "row_format",
    "overwrite",
    "by",
    "sort",
    "limit",
    "min_count",
    "max_count",
    "top",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add_job_flags(parser, CountOptions, _EVERYDAY)


def run(args: argparse.Namespace) -> int:
    outcome = run_job(count, CountOptions, args, args.inputs)
    return NOT_UNIQUE if fails_expectation(outcome.summary) else 0
