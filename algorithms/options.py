"""Options are dataclass fields, declared once. The flags and the nightly config derive from them.

A message names an option as Python does, between backticks: `block_size`, or `encoding='cp1252'`.
The command line turns those into its flags as it prints them.
"""

import dataclasses
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.messages import Message


class Values(NamedTuple):
    """The values that an option takes.

    Attributes:
      expected: them in words, to follow "must be".
      accepts: whether a value is one of them.
      kind: how one is typed: "text", "texts", "integer", "size", "number" or "switch".
      choices: all of them, if they are few.
    """

    expected: str
    accepts: Callable[[Any], bool]
    kind: str = "text"
    choices: tuple[str, ...] | None = None


class Option(NamedTuple):
    """One option. A switch that is on by default has a flag that turns it off."""

    name: str
    default: Any
    values: Values
    help: str
    flag: str
    metavar: str | None

    def check(self, value: Any) -> None:
        if not (value is None and self.default is None) and not self.values.accepts(value):
            wanted = Message.of(f"`{self.name}` must be {self.values.expected}")
            raise OptionError("{wanted}, not {value!r}", wanted=wanted, value=value)


TEXT = Values("text", lambda value: isinstance(value, str))
SWITCH = Values("true or false", lambda value: value in (0, 1), "switch")
NAMES = Values(
    "a column name or a list of them",
    lambda value: isinstance(value, str | list | tuple) and all(map(TEXT.accepts, value)),
    "texts",
)


def integer(least: int, most: int | None = None, *, kind: str = "integer") -> Values:
    def accepts(value: Any) -> bool:
        is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        return is_integer and least <= value and (most is None or value <= most)

    bounds = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
    return Values(f"an integer {bounds}", accepts, kind)


def number(expected: str, holds: Callable[[Any], bool]) -> Values:
    def accepts(value: Any) -> bool:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and holds(value)

    return Values(expected, accepts, "number")


def one_of(*choices: str) -> Values:
    return Values(f"one of {', '.join(choices)}", lambda value: value in choices, "text", choices)


def option(
    default: Any, values: Values, help: str, *, flag: str = "", metavar: str | None = None
) -> Any:
    """A dataclass field. Its flag is its name with dashes, unless `flag` is given."""
    return dataclasses.field(default=default, metadata={"option": (values, help, flag, metavar)})


def options_of(settings: Any) -> Iterator[Option]:
    """The options among the fields of a dataclass."""
    for field in dataclasses.fields(settings):
        if "option" in field.metadata:
            values, help, flag, metavar = field.metadata["option"]
            flag = flag or f"--{'no-' * (field.default is True)}{field.name.replace('_', '-')}"
            yield Option(field.name, field.default, values, help, flag, metavar)


def check_options(settings: Any) -> None:
    for declared in options_of(settings):
        declared.check(getattr(settings, declared.name))


SEED = integer(0, 2**64 - 1)._replace(expected="an integer from 0 to 2^64 - 1")
