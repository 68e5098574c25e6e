"""Keep every record whose key's count is within bounds, in input order. With no --key, the key is
the whole record. Writes DIR/records-* and summary.json."""

import argparse

from freqbeam.pipelines.cli.arguments.jobs import add_inputs, add_job_flags, run_job
from freqbeam.pipelines.jobs.filter import FilterOptions, filter

EXAMPLES = [
    "freqbeam filter visits.csv --key user --min-count 5 --output regulars",
    "freqbeam filter train/ --key text --tokens words --ngrams 13 --against test/ --output clean",
]
_EVERYDAY = [
    "key",
    "min_count",
    "max_count",
    "count_column",
    "output",
    "record_format",
    "overwrite",
    "write_dropped",
    "write_matches",
    "id_column",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add_job_flags(parser, FilterOptions, _EVERYDAY)


def run(args: argparse.Namespace) -> None:
    run_job(filter, FilterOptions, args, args.inputs)
