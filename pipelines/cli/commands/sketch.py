"""Sketch an input in one pass: for F2, join size and L2 distance, or with --set for set overlap."""

import argparse

from freqbeam.pipelines.cli.arguments.jobs import add_inputs, add_job_flags, run_job
from freqbeam.pipelines.jobs.sketch import SketchOptions, sketch

EXAMPLES = [
    "freqbeam sketch monday/ --key user --output monday.fqs",
    "freqbeam sketch monday/ --key user --set --epsilon 0.005 --output users.fqs",
    "freqbeam sketch tuesday/ --like monday.fqs --output tuesday.fqs",
]
_EVERYDAY = ["key", "output", "set", "epsilon"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add_job_flags(parser, SketchOptions, _EVERYDAY)


def run(args: argparse.Namespace) -> None:
    run_job(sketch, SketchOptions, args, args.inputs)
