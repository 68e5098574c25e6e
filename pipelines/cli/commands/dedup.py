"""Keep one record of each key, by default the first. With no --key, the key is the whole record.
Writes DIR/records-* and summary.json."""

import argparse

from freqbeam.pipelines.cli.arguments.jobs import add_inputs, add_job_flags, run_job
from freqbeam.pipelines.jobs.dedup import DedupOptions, dedup

EXAMPLES = [
    "freqbeam dedup documents/ --key text --output unique",
    "freqbeam dedup users.csv --key email --lower --keep max:updated --output -",
    "freqbeam dedup today/ --key text --near 0.8 --against yesterday/ --output new",
]
_EVERYDAY = [
    "key",
    "output",
    "record_format",
    "overwrite",
    "keep",
    "near",
    "write_dropped",
    "write_matches",
    "id_column",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add_job_flags(parser, DedupOptions, _EVERYDAY)


def run(args: argparse.Namespace) -> None:
    run_job(dedup, DedupOptions, args, args.inputs)
