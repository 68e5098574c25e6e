"""Sketch an input in one pass: for F2, join size and L2 distance, or with --set for set overlap."""

import argparse

from freqbeam.pipelines.cli.arguments import sketch_flags
from freqbeam.pipelines.cli.arguments.beam_flags import add_runner_arguments, runner_for
from freqbeam.pipelines.cli.arguments.inputs import add_input_arguments, input_files
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.cli.display.describe_sketch import show_sketch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders, globs, or -")
    add_input_arguments(parser)
    add = sketch_flags.add_sketch_arguments(parser)
    add("--like", metavar="FILE", help="take the settings from this sketch, so as to fit it")
    sketch_flags.add_output_arguments(parser)
    add_runner_arguments(parser, can_detach=True)


def run(args: argparse.Namespace) -> None:
    with runner_for(args) as runner:
        from freqbeam.pipelines.graphs.sketch import write_sketch
        from freqbeam.pipelines.graphs.sketch_files import load_sketch

        settings = sketch_flags.settings_from(args)
        if args.like:
            settings = load_sketch(args.like).settings
            sketch_flags.check_flags_fit(args, settings, args.like)
        with input_files(args, args.inputs, local=runner.is_local) as files:
            files = sketch_flags.keyed_like(files, settings) if args.like else files
            made = write_sketch(files, settings, args.output, runner, overwrite=args.overwrite)
    if made is None:
        terminal.show_submitted(args.output, as_json=args.json)
    else:
        show_sketch(made.sketches[0], as_json=args.json, dropped=made.dropped)
