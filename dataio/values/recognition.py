"""Finds the numbers, times and missing values in a column of text."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Integers, Mask
from freqbeam.dataio.values import forms

# What databases, R, pandas and spreadsheets write for no value, in lower case.
_MISSING = ("", "null", "none", "na", "n/a", "#n/a", "\\n", "nat")
_NOT_A_NUMBER = ("nan", "-nan", "+nan", "nan(ind)", "-nan(ind)")
_LONGEST_SHOWN = 80
_DAY = 86_400 * 10**6

# The Arrow type in which the values of each form are given.
TYPES = {
    forms.TEXT: pa.string(),
    forms.INTEGER: pa.int64(),
    forms.LONG_INTEGER: pa.decimal128(38, 0),
    forms.FLOAT: pa.float64(),
    forms.DATE: pa.date32(),
    forms.LOCAL_TIME: pa.timestamp("us"),
    forms.ZONED_TIME: pa.timestamp("us"),
    forms.TIME_OF_DAY: pa.time64("us"),
}


@dataclasses.dataclass(frozen=True)
class Recognised:
    """A column of text, with what each of its values turned out to be.

    Attributes:
      forms: each value's form, as `forms.py` names them.
      integers: the value of an INTEGER, or a time's microseconds since 1970 or since midnight.
      nanoseconds: what a time has beyond its microseconds.
      plain: a number with a decimal point and no groups of digits. Other values are empty.
    """

    text: pa.Array
    forms: Bytes
    integers: Integers
    nanoseconds: NDArray[np.int16]
    plain: pa.Array

    def has_form(self, wanted: Sequence[int]) -> Mask:
        is_wanted = np.zeros(256, np.bool_)
        is_wanted[list(wanted)] = True
        return is_wanted.take(self.forms)

    def numbers(self, rows: Mask) -> pa.Array:
        """The plain text of these rows, which are numbers, and null in the others."""
        return with_nulls(self.plain, rows)

    def times(self, rows: Mask) -> pa.Array:
        """These rows as timestamps in UTC that carry no zone, and null in the others."""
        return _from_numpy(self.integers, pa.timestamp("us"), rows)

    def typed(self, form: int) -> pa.Array:
        """The values of one form in its Arrow type, and null in the other rows."""
        rows = self.forms == form
        if form == forms.TEXT:
            return with_nulls(self.text, rows)
        if form in (forms.LONG_INTEGER, forms.FLOAT):
            return self.numbers(rows).cast(TYPES[form])
        if form == forms.DATE:
            return _from_numpy((self.integers // _DAY).astype(np.int32), TYPES[form], rows)
        return _from_numpy(self.integers, TYPES[form], rows)


def recognise(text: pa.Array, mark: int = forms.LIKELY_POINT) -> Recognised:
    """What each value of a string array is, given what is known of its decimal mark."""
    from freqbeam.dataio.values.scanner import scan  # it loads LLVM

    count = len(text)
    data, offsets = _buffers(text)
    found = np.empty(count, np.uint8)
    integers = np.zeros(count, np.int64)
    nanoseconds = np.zeros(count, np.int16)
    plain = np.empty(offsets[-1] - offsets[0], np.uint8)
    plain_offsets = np.zeros(count + 1, np.int32)
    scan(data, offsets, mark, found, integers, nanoseconds, plain, plain_offsets)

    if text.null_count:
        found[as_mask(text.is_null())] = forms.MISSING
    others = np.flatnonzero(found == forms.TEXT)
    if len(others):
        found[others[is_missing(text.take(others))]] = forms.MISSING
    buffers = [None, pa.py_buffer(plain_offsets), pa.py_buffer(plain)]
    return Recognised(
        text, found, integers, nanoseconds, pa.Array.from_buffers(pa.string(), count, buffers)
    )


def has_marks(text: pa.Array) -> bool:
    """Whether any value has a point or a comma. If none does, the decimal mark has no say."""
    data, offsets = _buffers(text)
    used = data[offsets[0] : offsets[-1]]
    return bool((used == ord(".")).any() or (used == ord(",")).any())


def _buffers(text: pa.Array) -> tuple[Bytes, NDArray[np.int32]]:
    """The bytes of a string array, and where each value begins and the last one ends."""
    if not len(text):
        return np.zeros(0, np.uint8), np.zeros(1, np.int32)
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int32, text.offset + len(text) + 1)[text.offset :]
    return np.frombuffer(data or b"", np.uint8), bounds


def is_missing(text: pa.Array) -> Mask:
    """Which values are null, empty, or a word for no value such as NULL or n/a."""
    words = pc.ascii_lower(pc.ascii_trim_whitespace(text))
    return as_mask(pc.is_in(words, pa.array([None, *_MISSING, *_NOT_A_NUMBER], pa.string())))


def evident_mark(sample: pa.Array, otherwise: int) -> int:
    """The decimal mark that some values of a column show, as 12,50 and 1,200.5 do."""
    fit_point = recognise(sample, forms.POINT).has_form(forms.NUMBERS)
    fit_comma = recognise(sample, forms.COMMA).has_form(forms.NUMBERS)
    shows_point = (fit_point & ~fit_comma).any()
    shows_comma = (fit_comma & ~fit_point).any()
    if shows_point and shows_comma:
        return forms.UNKNOWN_MARK
    if shows_point:
        return forms.POINT
    return forms.COMMA if shows_comma else otherwise


def mark_advice(value: str) -> str:
    """Why one value was not read as a number, if its decimal mark is the cause. Else empty."""
    readings = {}
    for name, mark in forms.MARKS.items():
        found = recognise(pa.array([value]), mark)
        if found.forms[0] in forms.NUMBERS:
            readings[name] = found.plain[0].as_py()
    if len(readings) == 2:
        return (
            f"could be {readings['point']} or {readings['comma']}; "
            "say `decimal_mark='point'` for the first, or `decimal_mark='comma'` for the second"
        )
    for name in readings:
        return f"is a number only with a decimal {name}; if all are so, say `decimal_mark={name!r}`"
    return ""


def shown(text: pa.Array, row: int) -> str:
    """One value, for a message."""
    value = text.view(pa.binary())[row].as_py() or b""
    return value[:_LONGEST_SHOWN].decode(errors="replace")


def as_mask(flags: pa.Array) -> Mask:
    """An Arrow array of booleans for NumPy. Null is false."""
    if flags.null_count:
        flags = flags.fill_null(False)
    return flags.to_numpy(zero_copy_only=False)


def with_nulls(text: pa.Array, kept: Mask) -> pa.Array:
    """A string array with null in all but the kept rows."""
    if kept.all():
        return text
    if text.null_count or text.offset:
        return pc.if_else(kept, text, None)
    return pa.Array.from_buffers(text.type, len(text), [_validity(kept), *text.buffers()[1:]])


def _from_numpy(values: NDArray[np.integer], type_: pa.DataType, kept: Mask) -> pa.Array:
    validity = None if kept.all() else _validity(kept)
    return pa.Array.from_buffers(type_, len(values), [validity, pa.py_buffer(values)])


def _validity(kept: Mask) -> pa.Buffer:
    return pa.py_buffer(np.packbits(kept, bitorder="little"))
