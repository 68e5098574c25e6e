"""The `freqbeam` command: picks a subcommand, and turns errors into one line and a status.

Each subcommand is a module in `commands/`. Most are a few lines over a job of `pipelines.jobs`:
read `commands/count.py` first.
"""

import argparse
import contextlib
import gc
import importlib
import logging
import sys
import warnings
from collections.abc import Sequence

from freqbeam.algorithms.errors import FreqbeamError, OptionError, OutputError
from freqbeam.algorithms.keys.escaping import harmless
from freqbeam.pipelines.cli.arguments.beam_flags import separate_beam_flags
from freqbeam.pipelines.cli.arguments.parser import CommandParser, did_you_mean
from freqbeam.pipelines.cli.display.flag_names import flags_by_name, in_flags
from freqbeam.pipelines.cli.pipes import fill_closed_streams, outliving_readers
from freqbeam.pipelines.launch.machine import process, signals

DONE = 0
FAILED = 1
USAGE = 2
COMMANDS = {
    "count": "count every key exactly",
    "dedup": "keep the first record of each key",
    "filter": "keep the records whose key occurs often or rarely enough",
    "lookup": "print the counts of keys from a result",
    "sketch": "make a one-pass sketch for F2, join size or set overlap",
    "merge": "merge sketches",
    "compare": "join size, distance or overlap of two inputs or sketches",
    "plan": "predict the bytes that each method takes",
    "info": "describe a result or a sketch",
    "report": "write a result as one HTML page",
    "nightly": "count and sketch a day, and compare it with the days before",
}
_OVERVIEW = """\
usage: freqbeam COMMAND [ARGUMENT ...]

examples:
  freqbeam count visits.csv --key url
  freqbeam dedup documents/ --key text --output unique

Exact key counts at a few bytes per distinct key, and mergeable sketches.

commands:
{commands}

`freqbeam COMMAND --help` explains each, and --version prints the version."""


def run() -> None:
    """The console script."""
    fill_closed_streams()
    process.tune()
    with signals.as_interrupts():
        status = main(sys.argv[1:])
    gc.freeze()  # spares the exit a last collection
    sys.exit(status)


def main(argv: Sequence[str]) -> int:
    verbose = "--verbose" in argv
    # Before Beam is imported, since it logs as it loads.
    logging.basicConfig(level=logging.INFO if verbose else logging.CRITICAL)
    if not verbose:
        warnings.simplefilter("ignore")
    flags: dict[str, str] = {}
    try:
        status = DONE
        with outliving_readers():
            status = _dispatch(argv, flags)
        return status
    except SystemExit as stop:  # from --help
        return int(stop.code or DONE)
    except KeyboardInterrupt as interrupt:
        return _fail("interrupted", signals.exit_status(interrupt))
    except Exception as error:
        if verbose:
            logging.exception("the command failed")
        return _fail(_one_line(error, flags), USAGE if isinstance(error, OptionError) else FAILED)


def _dispatch(argv: Sequence[str], flags: dict[str, str]) -> int:
    """Runs a command, after noting the flag of each of its options in `flags`."""
    if not argv or argv[0] not in COMMANDS:
        return _without_command(argv)
    name, *words = argv
    command = importlib.import_module(f"freqbeam.pipelines.cli.commands.{name}")
    parser = CommandParser(name, command.__doc__ or "", getattr(command, "EXAMPLES", ()))
    command.add_arguments(parser)
    _add_common_flags(parser)
    flags.update(flags_by_name(parser))
    own, beam_flags = separate_beam_flags(parser, words)
    args = parser.parse_words(own)
    args.beam_flags = beam_flags
    args.flag_names = flags
    return command.run(args) or DONE


def _add_common_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("help").add_argument
    add("--verbose", action="store_true", help="show logs and tracebacks")
    add("-h", "--help", action="help", help="show this help")


def _without_command(argv: Sequence[str]) -> int:
    word = argv[0] if argv else None
    if word == "--version":
        from importlib.metadata import version

        print(f"freqbeam {version('freqbeam')}")
    elif word in ("-h", "--help", "help"):
        listing = "\n".join(f"  {name:9}{purpose}" for name, purpose in COMMANDS.items())
        print(_OVERVIEW.format(commands=listing))
    elif word is None:
        raise OptionError("give a command, such as count or dedup (freqbeam --help lists them)")
    else:
        hint = did_you_mean(word, [*COMMANDS, "--help", "--version"])
        hint = hint or " (freqbeam --help lists them)"
        raise OptionError("{word!r} is not a command{hint}", word=word, hint=hint)
    return DONE


def _one_line(error: Exception, flags: dict[str, str]) -> str:
    if isinstance(error, FreqbeamError):
        return in_flags(error.message, flags)
    if isinstance(error, OSError):
        return str(error)
    lines = str(error).strip().splitlines() or [""]
    return f"{type(error).__name__}: {lines[-1]} (--verbose shows more)"


def _fail(message: str, status: int) -> int:
    with contextlib.suppress(OutputError), outliving_readers():  # the status must get out
        print(f"freqbeam: error: {harmless(message)}", file=sys.stderr)
    return status
