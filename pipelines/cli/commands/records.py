"""What `dedup` and `filter` share: all but which records they keep."""

import argparse
import dataclasses
from collections.abc import Collection
from contextlib import ExitStack
from typing import Any

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.pipelines.cli.arguments.beam_flags import add_runner_arguments, runner_for
from freqbeam.pipelines.cli.arguments.destination import deliver, is_stored
from freqbeam.pipelines.cli.arguments.flags import add_options, given_options
from freqbeam.pipelines.cli.arguments.inputs import add_input_arguments, input_files
from freqbeam.pipelines.graphs.outputs import RecordOutput


def add_record_arguments(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders, globs, or -")
    add_input_arguments(parser, without=["weight"])

    keeping = parser.add_argument_group("what to keep")
    add_options(keeping, Selection, without=without)
    add = keeping.add_argument
    add("--against", action="append", metavar="INPUT", help="drop the keys that this input has")
    add("--against-key", action="append", metavar="COL", help="its key column, if not as in --key")

    output = parser.add_argument_group("output")
    output.add_argument(
        "--output", required=True, metavar="DIR", help="the result folder, or - for stdout"
    )
    add_options(output, RecordOutput, without=without)
    output.add_argument("--json", action="store_true", help="print the summary alone, as JSON")

    add_options(parser.add_argument_group("method"), Method, without=["absent_error"])
    add_runner_arguments(parser, can_detach=True)


def run_selection(args: argparse.Namespace, *, first_only: bool) -> None:
    if args.against_key and not args.against:
        raise OptionError("--against-key needs --against")
    selection = Selection(first_only=first_only, **given_options(args, Selection))
    output = RecordOutput(
        folder="", is_passing=not is_stored(args), **given_options(args, RecordOutput)
    )
    if output.is_passing and (output.write_dropped or output.keep_ids):
        flag = "--keep-ids" if output.keep_ids else "--write-dropped"
        raise OptionError(f"{flag} needs a folder as --output")
    method = Method(**given_options(args, Method))
    with runner_for(args) as runner, ExitStack() as stack:
        from freqbeam.dataio.source.opening import open_records
        from freqbeam.pipelines.graphs.dedup import select_records

        files = stack.enter_context(input_files(args, args.inputs, local=runner.is_local))
        against = None
        if args.against:
            # The reference may well have another format, so its own is detected.
            own = {
                "key": args.against_key or (),
                "format": "lines" if files.format == "lines" else None,
            }
            reading = input_files(args, args.against, local=runner.is_local, **own)
            against = stack.enter_context(reading)
        sources = open_records(files, against, carried=selection.carried, seed=method.seed)

        def job(folder: str) -> dict[str, Any] | None:
            into = dataclasses.replace(output, folder=folder)
            return select_records(*sources, selection, into, method, runner)

        deliver(args, runner, job)
