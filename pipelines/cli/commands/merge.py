"""Merge sketches. The result is the sketch of all their inputs together, byte for byte."""

import argparse

from freqbeam.pipelines.cli.arguments.sketch_flags import add_output_arguments
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.cli.display.describe_sketch import show_sketch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sketches", nargs="+", metavar="FILE", help="sketches with equal settings")
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> None:
    with terminal.progress():
        from freqbeam.pipelines.graphs.sketch_files import check_output, merge_files, publish_sketch

        check_output(args.output, overwrite=args.overwrite)
        merged = merge_files(args.sketches)
        publish_sketch(args.output, merged, overwrite=args.overwrite)
    show_sketch(merged, as_json=args.json)
