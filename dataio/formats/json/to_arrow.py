"""JSON objects as an Arrow batch. Values that no one type holds stay JSON text.

Arrow's own reader is not used because it takes text for timestamps, rounds long numbers and refuses
a field of mixed types.
"""

import dataclasses
import decimal
import itertools
import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from freqbeam.algorithms.errors import InputError

_DEEPEST_TYPE = 24  # Arrow's and Parquet's readers limit the nesting of a schema
_MOST_FIELDS = 1000  # an inner object with more is a map in disguise
_FLOAT_DIGITS = 17
_SCALAR_TYPES = {
    frozenset(): pa.null(),
    frozenset([str]): pa.string(),
    frozenset([bool]): pa.bool_(),
    frozenset([int]): pa.int64(),
    frozenset([float]): pa.float64(),
    frozenset([int, float]): pa.float64(),
}


@dataclasses.dataclass(frozen=True)
class _LongNumber:
    """A number that 64 bits would change."""

    text: str


_Objects = Sequence[dict[str, object] | None]


def json_to_arrow(lines: Sequence[str]) -> pa.RecordBatch:
    try:
        records = json.loads(
            f"[{','.join(lines)}]", parse_float=_float, parse_int=_integer, strict=False
        )
        return pa.RecordBatch.from_struct_array(_struct(records, _names(records), 0))
    except RecursionError:
        raise InputError("a JSON record is nested too deeply to be converted") from None


def _integer(text: str) -> int | _LongNumber:
    return int(text) if len(text) <= 20 else _LongNumber(text)


def _float(text: str) -> float | _LongNumber:
    value = float(text)
    if repr(value) == text:
        return value
    digits = text.lower().partition("e")[0].replace(".", "").strip("-0")
    if not digits:
        return value
    if len(digits) > _FLOAT_DIGITS or not 0 < abs(value) < float("inf"):
        return _LongNumber(text)
    is_same = decimal.Decimal(f"{value:.{len(digits)}g}") == decimal.Decimal(text)
    return value if is_same else _LongNumber(text)


def _names(objects: _Objects) -> list[str]:
    return list(dict.fromkeys(itertools.chain.from_iterable(filter(None, objects))))


def _struct(objects: _Objects, names: Sequence[str], depth: int) -> pa.Array:
    if not names:
        return pa.array(objects, pa.struct([]))
    fields = [
        _column([one.get(name) if one else None for one in objects], depth + 1) for name in names
    ]
    labels = [name.encode(errors="backslashreplace").decode() for name in names]
    return pa.StructArray.from_arrays(fields, labels, mask=_nulls(objects))


def _column(values: Sequence[Any], depth: int) -> pa.Array:
    """Values of any JSON type in the one Arrow type that holds them, or else as JSON text."""
    types = frozenset(map(type, values)) - {type(None)}
    if types in _SCALAR_TYPES:
        try:
            return pa.array(values, _SCALAR_TYPES[types])
        except (pa.ArrowException, OverflowError, UnicodeError):  # it would not fit
            pass
    elif types == {dict} and depth < _DEEPEST_TYPE:
        names = _names(values)
        if 0 < len(names) <= _MOST_FIELDS:
            return _struct(values, names, depth)
    elif types == {list} and depth < _DEEPEST_TYPE:
        offsets = [0, *itertools.accumulate(len(value or ()) for value in values)]
        items = _column([item for value in values for item in value or ()], depth + 1)
        return pa.ListArray.from_arrays(offsets, items, mask=_nulls(values))
    texts = [
        None if value is None else _text(value).encode(errors="backslashreplace")
        for value in values
    ]
    return pa.array(texts, pa.utf8())


def _nulls(values: Sequence[object]) -> pa.Array | None:
    return pa.array([value is None for value in values]) if None in values else None


def _text(value: object) -> str:
    if isinstance(value, _LongNumber):
        return value.text
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{_text(name)}:{_text(one)}" for name, one in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)
