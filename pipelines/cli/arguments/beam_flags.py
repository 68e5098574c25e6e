"""Where a command's job runs. Flags that Beam knows pass through, and others are errors."""

import argparse
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

from freqbeam.algorithms.errors import OptionError
from freqbeam.pipelines.cli.arguments.parser import did_you_mean
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.jobs import beam_options
from freqbeam.pipelines.launch.quiet import runner_muted

if TYPE_CHECKING:
    from freqbeam.pipelines.launch.runner import Runner

_MARKER = "--runner-option"


def add_runner_arguments(parser: argparse.ArgumentParser, *, can_detach: bool = False) -> None:
    group = parser.add_argument_group(
        "where it runs",
        "By default here, on every core. Beam's own flags (--runner, --project, ...) pass through.",
    )
    group.add_argument(
        _MARKER,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option that only the runner's job server knows",
    )
    group.add_argument(
        "--scheduler",
        action="append",
        dest="runner_option",
        type="scheduler={}".format,
        metavar="ADDRESS",
        help="with --runner dask, the cluster to use in place of worker processes on this machine",
    )
    group.add_argument(
        "--no-cache", action="store_true", help="keep no ids, shuffles or fetched input on disk"
    )
    parser.set_defaults(no_wait=False)
    if can_detach:
        group.add_argument("--no-wait", action="store_true", help="return once a job is submitted")


@contextmanager
def runner_for(args: argparse.Namespace) -> Iterator["Runner"]:
    """The runner that the flags ask for, with its progress shown on the terminal."""
    with terminal.progress():
        from freqbeam.pipelines.launch.runner import Runner

        flags = [*args.beam_flags, *(f"--{option}" for option in args.runner_option)]
        runner = Runner(flags, wait=not args.no_wait, use_cache=not args.no_cache)
        muted = nullcontext() if runner.is_local or args.verbose else runner_muted()
        with muted, runner.with_processes():
            yield runner


def separate_beam_flags(
    parser: argparse.ArgumentParser, argv: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The command's own arguments, and Beam's. Beam is imported only for an unknown flag."""
    own_flags = parser._option_string_actions
    takes_beam_flags = _MARKER in own_flags
    own: list[str] = []
    beam_flags: list[str] = []
    words = iter(argv)
    for word in words:
        flag = word.split("=")[0]
        if word == "--":
            own += [word, *words]
        elif flag in own_flags or not flag.startswith("--"):
            own.append(word)
        elif takes_beam_flags:
            beam_flags.append(_beam_flag(word, words, own_flags))
        else:
            raise OptionError(f"{flag} is no flag of this command{did_you_mean(flag, own_flags)}")
    return own, beam_flags


def _beam_flag(word: str, later_words: Iterator[str], own_flags: Collection[str]) -> str:
    """One of Beam's flags as one word, with its value if that is the next word."""
    flag = word.split("=")[0]
    known = beam_options.known_flags()
    if flag not in known:
        hint = did_you_mean(flag, own_flags) or did_you_mean(flag, known)
        raise OptionError(f"{flag} is a flag of neither this command nor Beam{hint}")
    if flag != word or known[flag].nargs == 0:
        return word
    value = next(later_words, "--")
    if value.startswith("--"):
        raise OptionError(f"{flag} needs a value: write {flag}=VALUE")
    return f"{flag}={value}"
