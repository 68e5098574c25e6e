"""Makes equal values one key where typed files disagree about a column's type.

Each file spells its values as it would alone. Those of the narrower type are then spelled again as
the common type would spell them, so one mechanism serves every format.
"""

import decimal
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.keys.nested import is_nested
from freqbeam.dataio.keys.spelling import canonicalise, plain
from freqbeam.dataio.model.batch import Kind

_NAMES = {
    "boolean": pa.types.is_boolean,
    "integer": pa.types.is_integer,
    "float": pa.types.is_floating,
    "date": pa.types.is_date,
    "time": pa.types.is_time,
    "duration": pa.types.is_duration,
    "interval": pa.types.is_interval,
    "nested": is_nested,
    "bytes": lambda type_: "binary" in str(type_),
}
_EXTENSION_NAMES = {"arrow.uuid": "UUID", "arrow.bool8": "boolean"}
# Each type can be widened to those after it on its ladder.
_LADDERS = (("boolean", "integer", "decimal", "float"), ("date", "timestamp"))
_SAFE_DIGITS = 15  # a float tells apart all numbers of so many digits


class ValueType(NamedTuple):
    """As much of a type as bears on a spelling: neither a width nor a unit of time does."""

    name: str
    scale: int = 0


class Widening(NamedTuple):
    """The common type of a key column, and a file that has it."""

    column: int
    to: ValueType
    path: str


def value_type(type_: pa.DataType) -> ValueType | None:
    """The value type of an Arrow type. None for text and for nulls, which go with any."""
    if pa.types.is_dictionary(type_) or pa.types.is_run_end_encoded(type_):
        return value_type(type_.value_type)
    if isinstance(type_, pa.BaseExtensionType):
        name = _EXTENSION_NAMES.get(type_.extension_name)
        return ValueType(name) if name else value_type(type_.storage_type)
    if pa.types.is_decimal(type_):
        return ValueType("decimal", max(type_.scale, 0))
    if pa.types.is_timestamp(type_):
        return ValueType("timestamp with a zone" if type_.tz else "timestamp")
    return next((ValueType(name) for name, holds in _NAMES.items() if holds(type_)), None)


def common_types(
    files: Iterable[tuple[str, Sequence[ValueType | None]]], columns: Sequence[str]
) -> tuple[Widening, ...]:
    """A widening for each column on which files disagree. A file is its path and key types."""
    first_paths: list[dict[ValueType, str]] = [{} for _ in columns]
    for path, types in files:
        for paths, type_ in zip(first_paths, types, strict=False):
            if type_:
                paths.setdefault(type_, path)
    widenings = []
    for index, paths in enumerate(first_paths):
        if ValueType("UUID") not in paths:  # bytes are otherwise text that a writer did not mark
            paths.pop(ValueType("bytes"), None)
        if len(paths) > 1:
            widest = _widest(paths, columns[index])
            widenings.append(Widening(index, widest, paths[widest]))
    return tuple(widenings)


def widen(values: pa.Array, own: ValueType, to: ValueType) -> tuple[pa.Array, Kind]:
    """Spelled values as the wider type spells them.

    Raises:
      ValueError: the wider type would change a value, which is the error's text.
    """
    values = plain(values)
    if to.name == "timestamp":
        return _append(values, b"T00:00:00"), Kind.TEXT
    if own.name == "boolean":
        values = pc.if_else(pc.equal(values, b"true"), b"1", b"0")
    if to.name == "integer":
        return values, Kind.INTEGER
    if to.name == "decimal":
        point = b"." if to.scale and not own.scale else b""
        return _append(values, point + b"0" * (to.scale - own.scale)), Kind.TEXT
    text = values.view(pa.string())
    _check_floats_hold(text, are_decimals=own.name == "decimal")
    return canonicalise(text.cast(pa.float64()))


def _check_floats_hold(numbers: pa.Array, *, are_decimals: bool) -> None:
    """An integer must equal its float, and a decimal must be how its float is written."""
    digits = pc.ascii_trim(numbers, "-0.") if are_decimals else numbers
    is_long = pc.greater(pc.binary_length(digits), _SAFE_DIGITS)
    for number in numbers.filter(is_long).unique().to_pylist():
        rounded = repr(float(number)) if are_decimals else float(number)
        if decimal.Decimal(rounded) != decimal.Decimal(number):
            raise ValueError(number)


def _widest(paths: dict[ValueType, str], column: str) -> ValueType:
    first, *others = paths
    ladder = next((names for names in _LADDERS if first.name in names), (first.name,))
    for other in others:
        if other.name not in ladder:
            raise InputError(
                f"the column {column!r} is of type {first.name} in {paths[first]} and "
                f"{other.name} in {paths[other]}, and no type holds both; rewrite one of them"
            )
    return max(paths, key=lambda type_: (ladder.index(type_.name), type_.scale))


def _append(values: pa.Array, ending: bytes) -> pa.Array:
    return pc.binary_join_element_wise(values, ending, b"")
