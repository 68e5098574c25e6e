"""Count every key exactly. Writes (key, count) rows, a compact table and summary.json.
With no --output it prints the summary and stores nothing."""

import argparse
import dataclasses

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose
from freqbeam.pipelines.cli.arguments.beam_flags import add_runner_arguments, runner_for
from freqbeam.pipelines.cli.arguments.destination import STDOUT, deliver, is_stored
from freqbeam.pipelines.cli.arguments.flags import add_options, given_options
from freqbeam.pipelines.cli.arguments.inputs import add_input_arguments, input_files
from freqbeam.pipelines.graphs.outputs import CountOutput

_ALL_COLUMNS = "*"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders, globs, or -")
    add_input_arguments(parser)

    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--output", metavar="DIR", help="the result folder, or - for rows on standard output")
    add_options(output, CountOutput)
    add(
        "--each",
        action="append",
        default=[],
        metavar="COL",
        help="count this column on its own, into DIR/COL; repeat for more, or '*' for all",
    )
    add("--json", action="store_true", help="print the summary alone, as JSON")

    add_options(parser.add_argument_group("method"), Method)
    add_runner_arguments(parser, can_detach=True)


def run(args: argparse.Namespace) -> None:
    if args.each and args.key:
        raise OptionError("give --key for one histogram or --each for several, not both")
    args.key = args.key or args.each
    method, output = Method(**given_options(args, Method)), _output(args)
    is_all = args.each == [_ALL_COLUMNS]
    key = {"key": ()} if is_all else {}
    with (
        runner_for(args) as runner,
        input_files(args, args.inputs, local=runner.is_local, **key) as files,
    ):
        from freqbeam.dataio.source.opening import open_files
        from freqbeam.pipelines.graphs.count import count
        from freqbeam.pipelines.graphs.groups import count_groups

        purpose = Purpose.EACH_COLUMN if args.each else Purpose.KEYS
        source = open_files(_with_every_column(files) if is_all else files, purpose, output.by)
        job = count_groups if output.by else count
        deliver(
            args,
            runner,
            lambda folder: job(source, dataclasses.replace(output, folder=folder), method, runner),
        )


def _output(args: argparse.Namespace) -> CountOutput:
    options = given_options(args, CountOutput)
    if args.output is None:
        if options.setdefault("row_format", "none") != "none" or args.sort or args.limit:
            raise OptionError("rows need somewhere to go: give --output DIR, or --output -")
    elif args.output == STDOUT:
        options.setdefault("row_format", "csv")
        if args.each:
            raise OptionError("--each makes rows for each column, so --output must be a folder")
    return CountOutput(folder="", is_passing=not is_stored(args), each=bool(args.each), **options)


def _with_every_column(files: Files) -> Files:
    from freqbeam.dataio.source.opening import key_columns

    names, others = key_columns(files)
    if others:
        progress.tell([f"left out, since they cannot be keys: {', '.join(others)}"])
    return dataclasses.replace(files, key=names)
