"""Reads the columns of `keep` as numbers, times or text, in ranks that compare as those do."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Integers, Mask, Words
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.exact.selection import Criterion
from freqbeam.algorithms.messages import Message
from freqbeam.algorithms.ranks.ranks import Ranks
from freqbeam.algorithms.ranks.tails import Tails
from freqbeam.dataio.keys.spelling import plain, value_bytes, value_offsets
from freqbeam.dataio.values import forms
from freqbeam.dataio.values.recognition import Recognised, as_mask, mark_advice, recognise, shown

_SIGN = np.uint64(2**63)
_EXACT_IN_A_FLOAT = 2.0**53
_MOST_FINE = 2048  # an integer is at most this far from a float of up to 2^64
_TEXT = "text"
_NUMBERS = "numbers"
# The values of one column must all be of one kind.
_KINDS = {
    _TEXT: [forms.TEXT],
    _NUMBERS: forms.NUMBERS,
    "times with a zone": [forms.ZONED_TIME],
    "times with no zone": [forms.DATE, forms.LOCAL_TIME],
    "times of day": [forms.TIME_OF_DAY],
}

# A value in two parts: as much of it as fits an ordered word, and a small remainder.
_Parts = tuple[Words, Integers]


class RankedValues(NamedTuple):
    """Each record's rank, of which the best is the least. See `algorithms/ranks/ranks.py`.

    Attributes:
      tails: a binary array; None if the words say all.
      examples: for each column, one of its values under the name of their kind. There is none if
        all are missing.
    """

    high: Words
    low: Words
    tails: pa.Array | None
    examples: Sequence[dict[str, str]]

    def as_ranks(self) -> Ranks:
        """The same, with no places yet."""
        tails = None
        if self.tails is not None:
            tails = Tails.of_lengths(value_bytes(self.tails), np.diff(value_offsets(self.tails)))
        return Ranks(self.high, self.low, self.low, tails)

    def as_bytes(self) -> pa.Array:
        """The same as a binary array, whose values are in the order of their bytes."""
        digits = np.empty(len(self.high), [("high", ">u8"), ("low", ">u2")])
        digits["high"] = self.high
        digits["low"] = self.low
        buffers = [None, pa.py_buffer(digits.tobytes())]
        words = pa.Array.from_buffers(pa.binary(digits.itemsize), len(digits), buffers)
        if self.tails is None:
            return words.cast(pa.binary())
        return pc.binary_join_element_wise(words.cast(pa.binary()), self.tails, b"")


def rank_records(
    carried: Sequence[pa.Array], criteria: Sequence[Criterion], marks: Sequence[int] = ()
) -> RankedValues:
    """The ranks by several columns, of which each breaks the ties of those before it.

    `marks` says what is known of each column's decimal mark, if anything is.
    """
    marks = marks or [forms.LIKELY_POINT] * len(carried)
    columns = list(map(rank_values, carried, criteria, marks))
    first, *others = columns
    if not others:
        return first
    parts = [column.as_bytes() for column in others]
    if first.tails is not None:
        parts.insert(0, first.tails)
    examples = [column.examples[0] for column in columns]
    return RankedValues(first.high, first.low, pc.binary_join_element_wise(*parts, b""), examples)


def rank_values(
    column: pa.Array, criterion: Criterion, mark: int = forms.LIKELY_POINT
) -> RankedValues:
    """The ranks by one column. A missing value, such as a null or a NaN, ranks last.

    Raises:
      InputError: the values are not all numbers, all times of one kind, or all other text.
    """
    column = plain(column)
    text = column.view(pa.string())
    if criterion.as_text:
        is_present = as_mask(pc.not_equal(pc.ascii_trim_whitespace(text), ""))
        examples = {_TEXT: shown(text, int(is_present.argmax()))} if is_present.any() else {}
    else:
        found = recognise(text, mark)
        is_present = found.forms != forms.MISSING
        examples = _examples(found, criterion.column)

    high = np.full(len(text), 2**64 - 1, np.uint64)
    low = np.full(len(text), _MOST_FINE, np.uint64)
    if not examples:
        return RankedValues(high, low, None, [examples])
    if _TEXT in examples:
        high[is_present] = 0
        tails = pc.if_else(is_present, _ordered_text(column, criterion.descending), b"")
        return RankedValues(high, low, tails, [examples])
    coarse, fine = (
        _numbers(found, is_present) if _NUMBERS in examples else _times(found, is_present)
    )
    high[is_present] = ~coarse if criterion.descending else coarse
    low[is_present] = _MOST_FINE + (-fine if criterion.descending else fine)
    return RankedValues(high, low, None, [examples])


def _examples(found: Recognised, name: str) -> dict[str, str]:
    """A value under the name of the column's one kind, or nothing if all are missing."""
    is_ambiguous = found.forms == forms.AMBIGUOUS
    if is_ambiguous.any():
        raise _unsettled_mark(name, shown(found.text, int(is_ambiguous.argmax())))
    examples = {}
    for kind, its_forms in _KINDS.items():
        rows = found.has_form(its_forms)
        if rows.any():
            examples[kind] = shown(found.text, int(rows.argmax())).strip()
    if len(examples) > 1:
        raise mixed_kinds(name, examples)
    text = examples.get(_TEXT, "")
    if "," in text and mark_advice(text):  # amounts, whose bytes are in another order
        raise _unsettled_mark(name, text)
    return examples


def _unsettled_mark(name: str, value: str) -> InputError:
    return InputError(
        "`keep` cannot order the column {name!r}: {value!r} {advice}",
        name=name,
        value=value,
        advice=Message.of(mark_advice(value)),
    )


def mixed_kinds(name: str, examples: Mapping[str, str]) -> InputError:
    if _TEXT in examples and mark_advice(examples[_TEXT]):
        return _unsettled_mark(name, examples[_TEXT])
    kinds = " and ".join(f"{kind} such as {value!r}" for kind, value in sorted(examples.items()))
    return InputError(
        "`keep` cannot order the column {name!r}, which mixes {kinds}; "
        "max-text:COL and min-text:COL order all of it as text",
        name=name,
        kinds=kinds,
    )


def notes_on_order(criterion: Criterion, examples: Mapping[str, str]) -> list[str]:
    """Text with digits may be a date or an amount, whose bytes are in another order."""
    example = examples.get(_TEXT, "")
    if criterion.as_text or not any(map(str.isdigit, example)):
        return []
    return [
        f"the column {criterion.column!r} is ordered as text, by its bytes: a value such as "
        f"{example!r} is neither a number nor a time in ISO 8601, such as 2026-03-01T12:00:00Z"
    ]


def _ordered_text(column: pa.Array, descending: bool) -> pa.Array:
    """Each text with an end mark that comes before any byte, so that more can follow it."""
    escaped = pc.replace_substring(column.fill_null(b""), b"\0", b"\0\xff")
    ended = pc.binary_join_element_wise(escaped, b"\0\0", b"")
    if not descending:
        return ended
    buffers = [None, pa.py_buffer(value_offsets(ended)), pa.py_buffer(~value_bytes(ended))]
    return pa.Array.from_buffers(pa.binary(), len(ended), buffers)


def _numbers(found: Recognised, rows: Mask) -> _Parts:
    """The floats of these rows, and for a long integer how far it is from its float."""
    text = found.plain.filter(pa.array(rows))
    floats = text.cast(pa.float64()).to_numpy() + 0.0  # which makes -0.0 equal 0.0
    sizes = np.abs(floats)
    is_rounded = (found.forms[rows] != forms.FLOAT) & (sizes >= _EXACT_IN_A_FLOAT)
    is_rounded &= sizes <= 2.0**64  # the largest 64-bit integers are rounded up to this

    fine = np.zeros(len(floats), np.int64)
    if is_rounded.any():
        digits = pc.ascii_ltrim(text.filter(pa.array(is_rounded)), "-").cast(pa.decimal128(38, 0))
        low_words = np.frombuffer(digits.buffers()[1], "<u8")[: 2 * len(digits) : 2]
        excess = low_words - np.mod(sizes[is_rounded], 2.0**64).astype(np.uint64)
        fine[is_rounded] = excess.view(np.int64) * np.sign(floats[is_rounded]).astype(np.int64)
    bits = floats.view(np.uint64)
    return np.where(floats < 0, ~bits, bits | _SIGN), fine


def _times(found: Recognised, rows: Mask) -> _Parts:
    """The microseconds of these rows, which reach any year, and the nanoseconds beyond them."""
    return found.integers[rows].view(np.uint64) ^ _SIGN, found.nanoseconds[rows].astype(np.int64)
