"""Where a command's job runs. Flags that Beam knows pass through, and others are errors."""

import argparse
from collections.abc import Collection, Iterator, Sequence

from freqbeam.algorithms.errors import OptionError
from freqbeam.pipelines.cli.arguments.parser import did_you_mean
from freqbeam.pipelines.jobs import beam_options

_MARKER = "--runner-option"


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
    beams_flags = beam_options.known_flags()
    if flag not in beams_flags:
        hint = did_you_mean(flag, own_flags) or did_you_mean(flag, beams_flags)
        raise OptionError(f"{flag} is a flag of neither this command nor Beam{hint}")
    if flag != word or beams_flags[flag].nargs == 0:
        return word
    value = next(later_words, "--")
    if value.startswith("--"):
        raise OptionError(f"{flag} needs a value: write {flag}=VALUE")
    return f"{flag}={value}"
