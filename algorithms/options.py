"""Options are dataclass fields, each declared once with its help and its check.

The flags, the keywords of the Python calls and the nightly config all derive from them. `option`
declares one, and `group` lets a dataclass take in all the options of another.
"""

import dataclasses
import functools
import keyword
import numbers
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.messages import Message

Settings = TypeVar("Settings")
# How a value is typed. "inputs" are several paths, for which a Python call also takes frames.
Kind = Literal["text", "texts", "integer", "size", "number", "switch", "path", "inputs"]
LISTS: tuple[Kind, ...] = ("texts", "inputs")


class Values(NamedTuple):
    """The values that an option takes.

    Attributes:
      expected: them in words, to follow "must be".
      accepts: whether a value is one of them.
      kind: how one is typed.
      choices: all of them, if they are few.
    """

    expected: str
    accepts: Callable[[Any], bool]
    kind: Kind = "text"
    choices: tuple[str, ...] | None = None


class Option(NamedTuple):
    """One option. A switch that is on by default has a flag that turns it off.

    Attributes:
      name: of its field, by which messages name it too.
      section: the title of the group that it came in, or "" for a dataclass's own.
    """

    name: str
    default: Any
    values: Values
    help: str
    flag: str
    metavar: str | None
    section: str = ""

    @property
    def keyword(self) -> str:
        """What a Python call calls it: `min_count` for --min-count, `header` for --no-header."""
        word = self.flag.removeprefix("--").removeprefix("no-").replace("-", "_")
        return self.name if keyword.iskeyword(word) else word

    def check(self, value: object) -> None:
        if value is None and self.default is None:
            return
        if not self.values.accepts(value):
            wanted = Message.of(f"`{self.name}` must be {self.values.expected}")
            raise OptionError("{wanted}, not {value!r}", wanted=wanted, value=value)


def _is_text(value: object) -> bool:
    return isinstance(value, str)


def _are_texts(value: object) -> bool:
    return isinstance(value, str | list | tuple) and all(map(_is_text, value))


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and bool(os.fspath(value))


TEXT = Values("text", _is_text)
TEXTS = Values("text or a list of texts", _are_texts, "texts")
NAMES = Values("a column name or a list of them", _are_texts, "texts")
SWITCH = Values("true or false", lambda value: value in (0, 1), "switch")
PATH = Values("a path", _is_path, "path")
INPUTS = Values("a path or a list of them", _are_texts, "inputs")


def integer(least: int, most: int | None = None, *, kind: Kind = "integer") -> Values:
    def accepts(value: Any) -> bool:
        is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        return is_integer and least <= value and (most is None or value <= most)

    bounds = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
    return Values(f"an integer {bounds}", accepts, kind)


def number(expected: str, holds: Callable[[Any], bool]) -> Values:
    def accepts(value: object) -> bool:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and holds(value)

    return Values(expected, accepts, "number")


def one_of(*choices: str) -> Values:
    return Values(f"one of {', '.join(choices)}", lambda value: value in choices, "text", choices)


SEED = integer(0, 2**64 - 1)._replace(expected="an integer from 0 to 2^64 - 1")


def option(
    default: Any, values: Values, help: str, *, flag: str = "", metavar: str | None = None
) -> Any:
    """A dataclass field. Its flag is its name with dashes, unless `flag` is given."""
    declared = Option("", default, values, help, flag, metavar)
    return dataclasses.field(default=default, metadata={"option": declared})


class _Group(NamedTuple):
    settings: type
    title: str
    without: Collection[str]
    fixed: Mapping[str, object]


def group(settings: type, title: str, *, without: Collection[str] = (), **fixed: object) -> Any:
    """A dataclass field that holds another dataclass, and takes in its options.

    Args:
      settings: that dataclass.
      title: of its section in the help.
      without: those of its options that have no meaning here.
      fixed: values for its fields that are no options.
    """
    return dataclasses.field(
        default_factory=functools.partial(settings, **fixed),
        metadata={"group": _Group(settings, title, without, fixed)},
    )


def options_of(settings: Any) -> Iterator[Option]:
    """The options among the fields of a dataclass, without those of its groups."""
    for field in dataclasses.fields(settings):
        if declared := field.metadata.get("option"):
            prefix = "--no-" if field.default is True else "--"
            flag = declared.flag or prefix + field.name.replace("_", "-")
            yield declared._replace(name=field.name, default=field.default, flag=flag)


def all_options_of(settings: type) -> Iterator[Option]:
    """The options of a dataclass, and then those of each of its groups."""
    yield from options_of(settings)
    for held in _groups_of(settings).values():
        for declared in all_options_of(held.settings):
            if declared.name not in held.without:
                yield declared._replace(section=declared.section or held.title)


def check_options(settings: Any) -> None:
    for declared in options_of(settings):
        declared.check(getattr(settings, declared.name))


def from_options(settings: type[Settings], given: Mapping[str, Any]) -> Settings:
    """A dataclass and its groups, each with those of the `given` values that are its own.

    A field that has no default, such as the `paths` of `Files`, is taken from `given` too.
    """
    return settings(**_arguments(settings, given))


def _arguments(settings: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    arguments = {}
    for declared in options_of(settings):
        if declared.name in given:
            arguments[declared.name] = _checked(declared, given[declared.name])
    for name, held in _groups_of(settings).items():
        passed_on = {one: value for one, value in given.items() if one not in held.without}
        arguments[name] = held.settings(**_arguments(held.settings, passed_on), **held.fixed)
    for field in dataclasses.fields(settings):
        if field.default is field.default_factory is dataclasses.MISSING:
            arguments[field.name] = given[field.name]
    return arguments


def _checked(declared: Option, value: Any) -> Any:
    """The value as a frozen dataclass holds it."""
    declared.check(value)
    if value is None:
        return None
    if declared.values.kind in LISTS and isinstance(value, str):
        return (value,)
    if isinstance(value, list):
        return tuple(value)
    return os.fspath(value) if declared.values.kind == "path" else value


def _groups_of(settings: Any) -> dict[str, _Group]:
    fields = dataclasses.fields(settings)
    return {field.name: field.metadata["group"] for field in fields if "group" in field.metadata}
