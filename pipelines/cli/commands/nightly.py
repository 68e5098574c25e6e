"""Count and sketch a day, and compare it with the days before. A finished day is skipped unless
its input or settings have changed. Exits with status 3 if a day raises an alert."""

import argparse
import datetime
import sys
from typing import TYPE_CHECKING

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.keys.escaping import harmless
from freqbeam.pipelines.cli.arguments.beam_flags import (
    add_runner_arguments,
    runner_for,
    separate_beam_flags,
)
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.cli.display.describe_day import describe_day
from freqbeam.pipelines.cli.display.flag_names import in_flags

if TYPE_CHECKING:
    from freqbeam.pipelines.nightly.config import NightlyConfig

FAILED = 1
ALERT = 3
_FLAGS = {"overwrite": "--overwrite", "accept_history": "--accept-history"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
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
    add_runner_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from freqbeam.pipelines.nightly.config import NightlyConfig

    config = NightlyConfig.load(args.config)
    first = args.date or config.yesterday(datetime.datetime.now(datetime.UTC))
    last = args.until or first
    if last < first:
        raise OptionError(f"--until {last} is before the first day, {first}")
    args.beam_flags = [*_beam_flags(config, args), *args.beam_flags]
    with runner_for(args) as runner:
        from freqbeam.pipelines.nightly.run import run_days

        outcomes = run_days(
            config,
            first,
            last,
            runner,
            overwrite=args.overwrite,
            accept_history=args.accept_history,
        )
    days = [*outcomes["earlier"], *outcomes["days"]]
    terminal.show(outcomes, (line for day in days for line in describe_day(day)), as_json=args.json)
    for day in days:
        for note in day.get("notes", ()):
            _warn("note", day["date"], note)
        if "error" in day:
            _warn("error", day["date"], day["error"])
    if any("error" in day for day in days):
        return FAILED
    return ALERT if any(day["alerts"] for day in days) else 0


def _warn(kind: str, date: str, message: str) -> None:
    message = harmless(in_flags(message, _FLAGS))
    print(f"freqbeam: {kind}: {date}: {message}", file=sys.stderr)


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date such as 2026-01-31") from None


def _beam_flags(config: "NightlyConfig", args: argparse.Namespace) -> list[str]:
    parser = argparse.ArgumentParser(add_help=False)
    add_runner_arguments(parser)
    try:
        own, beam_flags = separate_beam_flags(parser, config.beam_flags)
        options, others = parser.parse_known_args(own)
        if others:
            raise OptionError(f"{others[0]!r} belongs to no flag")
    except OptionError as error:
        raise OptionError(f"{args.config}: beam_flags: {error}") from None
    args.runner_option[:0] = options.runner_option
    args.no_cache |= options.no_cache
    return beam_flags
