"""Count and sketch a day, and compare it with the days before. A finished day is skipped unless
its input or settings have changed. Exits with status 3 if a day raises an alert."""

import argparse
import datetime
import sys
from collections.abc import Sequence

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.keys.escaping import harmless
from freqbeam.algorithms.options import options_of
from freqbeam.pipelines.cli.arguments.beam_flags import separate_beam_flags
from freqbeam.pipelines.cli.arguments.flags import add_flag, given_values
from freqbeam.pipelines.cli.arguments.jobs import job_context
from freqbeam.pipelines.cli.arguments.parser import CommandParser
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.cli.display.flag_names import in_flags
from freqbeam.pipelines.display.nightly import DayFigures, describe_day
from freqbeam.pipelines.jobs.options import PLACEMENT, Placement

EXAMPLES = [
    "freqbeam nightly --config job.toml",
    "freqbeam nightly --config job.toml --date 2026-03-01 --until 2026-03-31",
]
FAILED = 1
ALERT = 3
# A night must wait for each job, since the next one builds on it.
_PLACEMENT_OPTIONS = [option for option in options_of(Placement) if option.name != "wait"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("everyday flags").add_argument
    add("--config", required=True, metavar="FILE", help="the job, in TOML")
    add("--date", type=_date, metavar="D", help="default: yesterday in the config's time zone")
    add("--until", type=_date, metavar="D", help="backfill from --date to this day, inclusive")
    add("--overwrite", action="store_true", help="count even a finished day again")
    add(
        "--accept-history",
        action="store_true",
        help="let outdated first-seen records stand where their day's input is gone",
    )
    add("--json", action="store_true", help="print the outcome alone, as JSON")
    _add_placement_flags(parser)


def run(args: argparse.Namespace) -> int:
    from freqbeam.pipelines.nightly.config import NightlyConfig

    config = NightlyConfig.load(args.config)
    first = args.date or config.yesterday(datetime.datetime.now(datetime.UTC))
    last = args.until or first
    if last < first:
        raise OptionError(f"`until` {last} is before the first day, {first}")
    if args.accept_history and config.dedup is None:
        raise OptionError("`accept_history` needs a config that has [dedup]")
    with job_context(args, _placement(config.schedule.beam_flags, args)) as context:
        from freqbeam.pipelines.nightly.run import run_days

        outcomes = run_days(
            config,
            first,
            last,
            context,
            overwrite=args.overwrite,
            accept_history=args.accept_history,
        )
    days = [*outcomes["earlier"], *outcomes["days"]]
    for day in days:
        if "error" in day:
            day["error"] = in_flags(day["error"], args.flag_names)
    terminal.show(outcomes, (line for day in days for line in describe_day(day)), as_json=args.json)
    for day in days:
        _show_notes_and_error(day)
    if any("error" in day for day in days):
        return FAILED
    return ALERT if any(day["alerts"] for day in days) else 0


def _show_notes_and_error(day: DayFigures) -> None:
    messages = [("note", note) for note in day.get("notes", ())]
    if "error" in day:
        messages.append(("error", day["error"]))
    for kind, message in messages:
        print(f"freqbeam: {kind}: {day['date']}: {harmless(message)}", file=sys.stderr)


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date such as 2026-01-31") from None


def _add_placement_flags(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group(PLACEMENT, "These win over the config's beam_flags.")
    for option in _PLACEMENT_OPTIONS:
        add_flag(section, option)


def _placement(configured_flags: Sequence[str], args: argparse.Namespace) -> Placement:
    """Where the config's flags say that the jobs run, unless the command line says otherwise."""
    parser = CommandParser("nightly", "", ())
    _add_placement_flags(parser)
    try:
        own_flags, beam_flags = separate_beam_flags(parser, configured_flags)
        configured = parser.parse_words(own_flags)
    except OptionError as error:
        raise OptionError("{path}: beam_flags: {cause}", path=args.config, cause=error) from None
    given = given_values(configured, _PLACEMENT_OPTIONS) | given_values(args, _PLACEMENT_OPTIONS)
    given["runner_option"] = [*(configured.runner_option or ()), *(args.runner_option or ())]
    return Placement(beam_flags=[*beam_flags, *args.beam_flags], **given)
