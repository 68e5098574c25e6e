"""A job as a command: its options are flags, and its outcome is printed."""

import argparse
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from freqbeam.algorithms.options import all_options_of, options_of
from freqbeam.pipelines.cli.arguments.flags import add_flag, given_values
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.display.outcomes import describe
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.destination import STREAM
from freqbeam.pipelines.jobs.inputs import STDIN
from freqbeam.pipelines.jobs.options import PLACEMENT, JobOptions, Placement
from freqbeam.pipelines.jobs.outcomes import Outcome, Published

Options = TypeVar("Options", bound=JobOptions)
_EVERYDAY = "everyday flags"
_ABOUT_SECTION = {
    PLACEMENT: "By default here, on every core. Beam's flags, such as --project, work too."
}


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders, globs, or -")


def add_job_flags(
    parser: argparse.ArgumentParser, options: type[JobOptions], everyday: Sequence[str] = ()
) -> None:
    """Adds a flag for each of a job's options, in sections.

    The first section has the options that `everyday` names, and those that are in no group.
    """
    offered = {option.name: option for option in options.offered()}
    first = parser.add_argument_group(_EVERYDAY)
    for name in everyday:
        add_flag(first, offered.pop(name))
    sections = {"": first}
    for option in offered.values():
        if option.section not in sections:
            about = _ABOUT_SECTION.get(option.section)
            sections[option.section] = parser.add_argument_group(option.section, about)
        add_flag(sections[option.section], option)
    first.add_argument("--json", action="store_true", help="print the summary alone, as JSON")


def job_context(args: argparse.Namespace, placement: Placement | None = None) -> JobContext:
    """A context that runs jobs where the flags say, and shows their progress on the terminal."""
    if placement is None:
        given = given_values(args, options_of(Placement))
        placement = Placement(beam_flags=args.beam_flags, **given)
    return JobContext(
        placement,
        terminal.progress_line(args.flag_names),
        stream=getattr(sys.stdout, "buffer", None),
        mute_runner=not args.verbose,
    )


def run_job(
    job: Callable[[Options, JobContext], Outcome],
    options: type[Options],
    args: argparse.Namespace,
    paths: Sequence[str],
) -> Outcome:
    """Runs a job on these paths with the options that the flags give, and prints its outcome."""
    declared = list(all_options_of(options))
    given = given_values(args, declared)
    for option in declared:
        if option.values.kind == "inputs" and option.name in given:
            given[option.name] = _with_stdin(given[option.name])
    checked = options.of(paths=_with_stdin(paths), **given)
    with job_context(args) as context:
        outcome = job(checked, context)
    has_streamed = isinstance(outcome, Published) and given.get("output") == STREAM
    file = sys.stderr if has_streamed else sys.stdout
    terminal.show(outcome.summary, describe(outcome), as_json=args.json, file=file)
    return outcome


def _with_stdin(paths: Sequence[str]) -> tuple[str, ...]:
    return tuple(STDIN if path == "-" else path for path in paths)
