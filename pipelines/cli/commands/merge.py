"""Merge sketches. The result is the sketch of all their inputs together, byte for byte."""

import argparse

from freqbeam.pipelines.cli.arguments.jobs import add_job_flags, run_job
from freqbeam.pipelines.jobs.sketch import MergeOptions, merge

EXAMPLES = [
    "freqbeam merge monday.fqs tuesday.fqs --output both.fqs",
    "freqbeam merge days/*.fqs --output week.fqs --overwrite",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sketches", nargs="+", metavar="FILE", help="sketches with equal settings")
    add_job_flags(parser, MergeOptions)


def run(args: argparse.Namespace) -> None:
    run_job(merge, MergeOptions, args, args.sketches)
