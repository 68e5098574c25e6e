"""The ways in which an expression can read a column of text."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Bytes, Mask
from freqbeam.dataio.values import forms
from freqbeam.dataio.values.recognition import (
    Recognised,
    as_mask,
    has_marks,
    is_missing,
    recognise,
    with_nulls,
)

_TRUE = ("true", "t", "yes", "y", "1")
_FALSE = ("false", "f", "no", "n", "0")
_TRAILING_ZEROS = r"^(-?\d+)\.0*$|^(-?\d*\.\d*[1-9])0*$"


class Origin(enum.Enum):
    """Where a column of text comes from."""

    CSV = enum.auto()  # which has no null
    JSON = enum.auto()  # or a folder's name. Both have a null, and no types
    JSON_ARRAY = enum.auto()
    STRING = enum.auto()  # a line, or a column whose type says that it is text


class Reading(enum.Enum):
    """What one use of a column takes its text for. The value is for messages."""

    AS_STORED = "itself"
    TEXT = "text"  # in which CSV's empty field is null
    PRESENCE = "present or missing"
    BOOLEAN = "true or false"
    NUMBER = "a number"
    NUMBER_TO_CAST = "the text of a number"  # so that a decimal never passes through a float
    TIME = "a date or time"
    QUANTITY = "a number, a date or a time"
    ORDERED = "whatever it looks like"
    COMPARABLE = "text that is equal where the values are"


# The forms that a reading accepts. A missing value takes the type of the first that makes sense.
ACCEPTED_FORMS = {
    Reading.NUMBER: forms.NUMBERS,
    Reading.TIME: (forms.LOCAL_TIME, forms.TIME_OF_DAY),
    Reading.QUANTITY: (*forms.NUMBERS, forms.LOCAL_TIME, forms.DATE, forms.TIME_OF_DAY),
    Reading.ORDERED: (*forms.NUMBERS, forms.LOCAL_TIME, forms.DATE, forms.TIME_OF_DAY, forms.TEXT),
}


# A column before there are any rows: where it comes from if it is text, and else its Arrow type.
InputType: TypeAlias = Origin | pa.DataType


@dataclasses.dataclass(frozen=True)
class Column:
    """One column of a batch, as expressions get it.

    Attributes:
      values: a string array if it has an `origin`.
      find_mark: gives what is known of its decimal mark, which may cost a read.
    """

    values: pa.Array
    type: InputType
    find_mark: Callable[[], int]

    @property
    def origin(self) -> Origin | None:
        return self.type if isinstance(self.type, Origin) else None

    @functools.cached_property
    def recognised(self) -> Recognised:
        mark = self.find_mark() if has_marks(self.values) else forms.POINT
        return recognise(self.values, mark)


class Read(NamedTuple):
    """A column under one reading.

    Attributes:
      arrays: all the rows in the type of each form that occurs. Other forms' rows are null.
      forms: each row's form, or None if `arrays` has only one and that serves every row.
      misfits: the rows that the reading cannot take, which are null. None if there are none.
    """

    arrays: dict[int, pa.Array]
    forms: Bytes | None = None
    misfits: Mask | None = None


def read(column: Column, reading: Reading) -> Read:
    match reading:
        case Reading.AS_STORED:
            return _uniform(column.values)
        case Reading.TEXT:
            return _uniform(_text(column))
        case Reading.PRESENCE if column.origin is Origin.CSV:
            return _uniform(with_nulls(column.values, ~is_missing(column.values)))
        case Reading.PRESENCE:
            return _uniform(column.values)
        case Reading.BOOLEAN:
            return _booleans(column.values)
        case Reading.NUMBER_TO_CAST:
            return _numbers_to_cast(column.recognised)
        case Reading.COMPARABLE:
            return _uniform(_comparable(column))
    return _by_form(column.recognised, reading)


def _uniform(values: pa.Array, misfits: Mask | None = None) -> Read:
    return Read({forms.TEXT: values}, None, _if_any(misfits))


def _if_any(rows: Mask | None) -> Mask | None:
    return rows if rows is not None and rows.any() else None


def _text(column: Column) -> pa.Array:
    if column.origin is not Origin.CSV:
        return column.values
    return with_nulls(column.values, as_mask(pc.binary_length(column.values).cast(pa.bool_())))


def _booleans(text: pa.Array) -> Read:
    words = pc.ascii_lower(pc.ascii_trim_whitespace(text))
    is_true = as_mask(pc.is_in(words, pa.array(_TRUE)))
    is_boolean = is_true | as_mask(pc.is_in(words, pa.array(_FALSE)))
    if is_boolean.all():
        return _uniform(pa.array(is_true))
    return _uniform(pa.array(is_true, mask=~is_boolean), ~is_boolean & ~is_missing(text))


def _numbers_to_cast(found: Recognised) -> Read:
    """Any other text stays as it is, for the cast to take or refuse."""
    is_number = found.has_form(forms.NUMBERS)
    is_ambiguous = found.forms == forms.AMBIGUOUS
    text = found.plain if is_number.all() else pc.if_else(is_number, found.plain, found.text)
    return _uniform(with_nulls(text, (found.forms != forms.MISSING) & ~is_ambiguous), is_ambiguous)


def _comparable(column: Column) -> pa.Array:
    """Text in which 1.50 is 1.5, and a moment has one spelling. Leading zeros stay."""
    found = column.recognised
    text = _text(column)
    is_number = found.has_form(forms.NUMBERS)
    if is_number.any():
        text = pc.if_else(is_number, found.plain, text)
    is_float = found.forms == forms.FLOAT
    if is_float.any():
        shortest = pc.replace_substring_regex(found.numbers(is_float), _TRAILING_ZEROS, r"\1\2")
        text = pc.if_else(is_float, shortest, text)
    is_moment = found.has_form((forms.DATE, forms.LOCAL_TIME, forms.ZONED_TIME))
    if is_moment.any():
        text = pc.if_else(is_moment, found.times(is_moment).cast(pa.string()), text)
    return text


def _by_form(found: Recognised, reading: Reading) -> Read:
    """Each value in the type that its own text has, so that no other record has a say."""
    becomes = np.full(forms.TIME_OF_DAY + 1, forms.MISSING, np.uint8)
    for form in ACCEPTED_FORMS[reading]:
        becomes[form] = form
    becomes[forms.ZONED_TIME] = becomes[forms.LOCAL_TIME]  # both are taken to be in UTC
    if reading is Reading.TIME:
        becomes[forms.DATE] = forms.LOCAL_TIME

    is_uniform = len(found.forms) and found.forms.min() == found.forms.max()
    if is_uniform and becomes[found.forms[0]] != forms.MISSING:
        form = int(becomes[found.forms[0]])
        taken = dataclasses.replace(found, forms=np.full_like(found.forms, form))
        return Read({form: taken.typed(form)})
    taken = dataclasses.replace(found, forms=becomes.take(found.forms))
    present = [form for form in ACCEPTED_FORMS[reading] if (taken.forms == form).any()]
    misfits = (taken.forms == forms.MISSING) & (found.forms != forms.MISSING)
    return Read({form: taken.typed(form) for form in present}, taken.forms, _if_any(misfits))
