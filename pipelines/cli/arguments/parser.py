"""The parser of one command, whose help opens with examples and whose errors take one line."""

import argparse
import difflib
import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import NoReturn

from freqbeam.algorithms.errors import OptionError

_HELP_WIDTH = 78
_SHIELD = "\0"  # no argument can hold one


class CommandParser(argparse.ArgumentParser):
    """The parser of one subcommand, whose help opens with examples and whose errors are short."""

    def __init__(self, name: str, description: str, examples: Sequence[str]) -> None:
        shown = "".join(f"  {example}\n" for example in examples)
        explanation = textwrap.fill(" ".join(description.split()), _HELP_WIDTH)
        super().__init__(
            f"freqbeam {name}",
            description=f"examples:\n{shown}\n{explanation}" if examples else explanation,
            formatter_class=_Formatter,
            allow_abbrev=False,
            add_help=False,
        )

    def error(self, message: str) -> NoReturn:
        raise OptionError("{message} (see {command} --help)", message=message, command=self.prog)

    def parse_words(self, words: Sequence[str]) -> argparse.Namespace:
        """Lets flags stand anywhere before `--`. argparse alone allows one of the two, not both."""
        end = words.index("--") if "--" in words else len(words)
        shielded = [_SHIELD + word for word in words[end + 1 :]]
        args, left_over = self.parse_known_intermixed_args([*words[:end], *shielded])
        if left_over:
            self._refuse(left_over[0])
        values = {name: _unshielded(value) for name, value in vars(args).items()}
        return argparse.Namespace(**values)

    def _refuse(self, word: str) -> NoReturn:
        if not word.startswith("-"):
            self.error(f"{_unshielded(word)!r} is one argument too many")
        hint = did_you_mean(f"-{word}", self._option_string_actions)
        raise OptionError(f"{word} is no flag of this command{hint}")


class _Formatter(argparse.RawDescriptionHelpFormatter):
    """Leaves the flags out of the usage line, since they are all listed below it."""

    def add_usage(
        self,
        usage: str | None,
        actions: Iterable[argparse.Action],
        groups: object,
        prefix: str | None = None,
    ) -> None:
        needed = [one for one in actions if one.required or not one.option_strings]
        any_flags = argparse.Action([], "[FLAG ...]")
        super().add_usage(usage, [*needed, any_flags], [], prefix)


def did_you_mean(word: str, choices: Collection[str]) -> str:
    """A suggestion to end an error with, or "" if nothing is close to the word."""
    by_stem = {one.lstrip("-"): one for one in choices}
    stem = word.lstrip("-").lower()
    shuffled = [one for one in by_stem if sorted(one) == sorted(stem)]
    close = difflib.get_close_matches(stem, by_stem, n=1, cutoff=0.7)
    begun_alike = [one for one in by_stem if stem and one.startswith(stem)]
    begun_alike += [one for one in by_stem if len(one) > 2 and stem.startswith(one)]
    guesses = shuffled or close or begun_alike
    return f"; did you mean {by_stem[guesses[0]]}?" if guesses else ""


def _unshielded(value: object) -> object:
    if isinstance(value, list):
        return list(map(_unshielded, value))
    return value.removeprefix(_SHIELD) if isinstance(value, str) else value
