"""From the keyword arguments of the public transforms to the values that do the work."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.algorithms.options import NAMES, options_of

Settings = TypeVar("Settings")
Exchange: TypeAlias = Literal["auto", "broadcast", "routed"]
Key: TypeAlias = Callable[[Any], Any] | str | Sequence[str]


def settings_of(kind: type[Settings], arguments: Mapping[str, Any], **fixed: Any) -> Settings:
    """A dataclass of options, from those of a constructor's `locals()` that it declares."""
    names = [option.name for option in options_of(kind)]
    given = {name: arguments[name] for name in names if name in arguments}
    return kind(**(given | fixed))


def key_function(key: Key | None) -> Callable[[Any], Any] | None:
    """The function that gives a record's key; None if a record is its own key."""
    if key is None or callable(key):
        return key
    if not key or not NAMES.accepts(key):
        raise OptionError(f"`key` must be a function, or the names of fields, not {key!r}")
    return functools.partial(_field, key) if isinstance(key, str) else _fields(tuple(key))


def _fields(names: Sequence[str]) -> Callable[[Any], Any]:
    return lambda record: tuple(_field(name, record) for name in names)


def _field(name: str, record: Any) -> Any:
    try:
        is_mapping = type(record) is dict or isinstance(record, Mapping)
        return record[name] if is_mapping else getattr(record, name)
    except (KeyError, AttributeError):
        raise InputError(
            f"`key` names the field {name!r}, and a {type(record).__name__} has none"
        ) from None
