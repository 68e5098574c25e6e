"""A key is its canonical bytes. This module spells Python and NumPy values that way.

The spellings are part of the stored formats; `docs/input.md` lists them.
"""

import datetime
import decimal
import enum
import uuid
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Mask, Offsets
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys import foreign

# Neither byte occurs in UTF-8, so no text equals a composite key.
PART_MARK = 0xFF
NULL_PART_MARK = 0xFE

_COMMONEST = frozenset([str, bytes, int, float])


class KeyBuffer(NamedTuple):
    """Many keys in Arrow's layout: key i is `data[offsets[i]:offsets[i + 1]]`."""

    data: Bytes
    offsets: Offsets
    nulls: Mask | None = None


def canonical(key: object) -> bytes | None:
    """The bytes that stand for a scalar or a flat record of scalars; None for the null key."""
    if type(key) in _COMMONEST:
        return _canonical_scalar(key)
    parts = key if type(key) is tuple else foreign.key_parts(key)
    if len(parts) == 1:
        return _canonical_scalar(parts[0])
    if not parts:
        raise TypeError(f"an empty {type(key).__name__} cannot be a key")
    return b"".join(_composite_part(_canonical_scalar(part)) for part in parts)


def split_composite(key: bytes) -> list[bytes | None]:
    """The parts of a composite key's canonical bytes."""
    parts: list[bytes | None] = []
    at = 0
    while at < len(key):
        if key[at] == NULL_PART_MARK:
            parts.append(None)
            at += 1
        else:
            end = at + 5 + int.from_bytes(key[at + 1 : at + 5], "little")
            parts.append(key[at + 5 : end])
            at = end
    return parts


def key_buffer(keys: Iterable[Any]) -> KeyBuffer:
    """Spells a sequence of keys, or a one-dimensional array or Series of them."""
    if isinstance(keys, str | bytes):
        raise TypeError("expected a sequence of keys, not one key")
    if foreign.is_array_of_keys(keys):
        keys = foreign.plain_keys(keys)
        if isinstance(keys, np.ndarray) and keys.dtype.kind in "iu":
            from freqbeam.algorithms.keys.digits import decimal_text  # which loads LLVM

            return KeyBuffer(*decimal_text(keys))
    spelled = [canonical(key) for key in keys]
    offsets = np.zeros(len(spelled) + 1, np.int64)
    np.cumsum([len(key or b"") for key in spelled], out=offsets[1:])
    data = np.frombuffer(b"".join(filter(None, spelled)), np.uint8)
    nulls = np.array([key is None for key in spelled]) if None in spelled else None
    return KeyBuffer(data, offsets, nulls)


def _composite_part(part: bytes | None) -> bytes:
    if part is None:
        return bytes([NULL_PART_MARK])
    return bytes([PART_MARK]) + len(part).to_bytes(4, "little") + part


def _canonical_scalar(value: object) -> bytes | None:
    match value:
        case str():
            try:
                return value.encode()
            except UnicodeEncodeError as error:
                raise InputError(
                    f"the key {value[:60]!a} is not valid Unicode: it has a lone surrogate at "
                    f"position {error.start}; give such a key as bytes"
                ) from None
        case None:
            return None
        case bytes() | bytearray() | memoryview():
            return bytes(value)
        case bool() | np.bool_():
            return b"true" if value else b"false"
        case np.timedelta64():  # NumPy makes it an integer, but its unit would be lost
            if np.isnat(value):
                return None
        case int() | np.integer():
            return b"%d" % value
        case float() | np.floating():
            return repr(float(value) + 0.0).encode()  # adding zero turns -0.0 into 0.0
        case decimal.Decimal():
            return format(value, "f").encode()
        case np.datetime64():
            return _canonical_datetime64(value)
        case _ if foreign.is_missing(value):  # NaT passes for a datetime
            return None
        case datetime.datetime() if value.utcoffset() is not None:
            in_utc = value.astimezone(datetime.UTC).replace(tzinfo=None)
            return _trim_fraction(in_utc.isoformat()) + b"Z"
        case datetime.date() | datetime.time():
            return _trim_fraction(value.isoformat())
        case uuid.UUID():
            return str(value).encode()
        case enum.Enum():
            return _canonical_scalar(value.value)
        case _ if foreign.is_arrow_scalar(value):
            return _canonical_arrow(value)
    raise TypeError(
        f"a {type(value).__name__} cannot be a key: use text, bytes, a number, a date or time, "
        "None, or a flat tuple, dataclass or Row of those"
    )


def _canonical_arrow(scalar: foreign.ArrowScalar) -> bytes | None:
    """An Arrow scalar's spelling. Its dates and times have more years and digits than Python's."""
    if not scalar.is_valid:
        return None
    kind = str(scalar.type)
    if kind.startswith("dictionary"):
        return _canonical_arrow(scalar.value)
    if kind.startswith("date32"):
        return _canonical_datetime64(np.datetime64(scalar.value, "D"))
    if not kind.startswith("time"):
        return _canonical_scalar(scalar.as_py())
    moment = _trim_fraction(str(np.datetime64(scalar.value, scalar.type.unit)))
    if kind.startswith("timestamp"):
        return moment + b"Z" if scalar.type.tz else moment
    if moment == b"1970-01-02T00:00:00":
        return b"24:00:00"
    if not moment.startswith(b"1970-01-01T"):
        raise InputError(f"{scalar.value} {scalar.type.unit} after midnight is no time of day")
    return moment.partition(b"T")[2]


def _canonical_datetime64(value: np.datetime64) -> bytes | None:
    if np.isnat(value):
        return None
    unit, _ = np.datetime_data(value.dtype)
    if unit in ("Y", "M", "W"):
        value = value.astype("datetime64[D]")
    elif unit in ("h", "m"):
        value = value.astype("datetime64[s]")
    return _trim_fraction(str(value))


def _trim_fraction(iso: str) -> bytes:
    """Drops trailing zeros of the seconds, so that a moment is one key at any precision."""
    return (iso.rstrip("0").rstrip(".") if "." in iso else iso).encode()
