"""Reads the columns of `keep` as numbers, times or text, in ranks that compare as those do."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.exact.selection import Criterion
from freqbeam.algorithms.ranks.ranks import Ranks
from freqbeam.algorithms.ranks.tails import Tails
from freqbeam.dataio.keys.spelling import plain, value_bytes, value_offsets

_SIGN = np.uint64(2**63)
_EXACT_IN_A_FLOAT = 2.0**53
_MOST_FINE = 2048  # a float is at most 1,024 away from a 64-bit integer
_TEXT = "text"
# It matches all that a parser accepts, and little else, since each match is then tried on its own.
_NUMBER_OR_TIME = (
    r"(?i)^([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(inf|infinity|nan(\(\w*\))?)"
    r"|(\d{4}-\d\d-\d\d[T ]?)?(\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?(Z|[-+]\d\d(:?\d\d)?)?)$"
)

# A value in two parts: as much of it as fits an ordered word, and a small remainder.
_Parts = tuple[NDArray[np.uint64], NDArray[np.int64]]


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


def rank_records(carried: Sequence[pa.Array], criteria: Sequence[Criterion]) -> RankedValues:
    """The ranks by several columns, of which each breaks the ties of those before it."""
    first, *others = columns = list(map(rank_values, carried, criteria))
    if not others:
        return first
    parts = [column.as_bytes() for column in others]
    if first.tails is not None:
        parts.insert(0, first.tails)
    examples = [column.examples[0] for column in columns]
    return RankedValues(first.high, first.low, pc.binary_join_element_wise(*parts, b""), examples)


def rank_values(column: pa.Array, criterion: Criterion) -> RankedValues:
    """The ranks by one column. A null, an empty text or a NaN is missing, and ranks last.

    Raises:
      InputError: the values are not all numbers, all times of one kind, or all other text.
    """
    column = plain(column)
    text = pc.ascii_trim_whitespace(column.view(pa.string()))
    missing = "^$" if criterion.as_text else "(?i)^(nan)?$"
    is_missing = pc.match_substring_regex(text, missing).fill_null(True)
    rows = np.flatnonzero(~is_missing.to_numpy(zero_copy_only=False))
    high = np.full(len(text), 2**64 - 1, np.uint64)
    low = np.full(len(text), _MOST_FINE, np.uint64)
    if not len(rows):
        return RankedValues(high, low, None, [{}])

    values = text.take(rows)
    kind = _TEXT if criterion.as_text else _kind_of(values, 0)
    examples = {kind: _shown(values, 0)}
    if kind == _TEXT:
        if not criterion.as_text:
            _refuse_any_but_text(values, criterion.column)
        high[rows] = 0
        tails = pc.if_else(is_missing, b"", _ordered_text(column, criterion.descending))
        return RankedValues(high, low, tails, [examples])

    try:
        coarse, fine = _PARSERS[kind](values)
    except pa.ArrowInvalid:
        row = _first_refused(values, _PARSERS[kind])
        examples[_kind_of(values, row)] = _shown(values, row)
        raise mixed_kinds(criterion.column, examples) from None
    high[rows] = ~coarse if criterion.descending else coarse
    low[rows] = _MOST_FINE + (-fine if criterion.descending else fine)
    return RankedValues(high, low, None, [examples])


def mixed_kinds(name: str, examples: Mapping[str, str]) -> InputError:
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


def _refuse_any_but_text(values: pa.Array, name: str) -> None:
    """Raises for a number or a time among texts, as it would if that had come first."""
    suspects = values.filter(pc.match_substring_regex(values.view(pa.binary()), _NUMBER_OR_TIME))
    suspects = suspects.unique()
    for row in range(len(suspects)):
        kind = _kind_of(suspects, row)
        if kind != _TEXT:
            raise mixed_kinds(name, {_TEXT: _shown(values, 0), kind: _shown(suspects, row)})


def _numbers(text: pa.Array) -> _Parts:
    """Floats, and for a long integer how far it is from its float."""
    floats = text.cast(pa.float64()).to_numpy() + 0.0
    bits = floats.view(np.uint64)
    sizes = np.abs(floats)
    fine = np.zeros(len(floats), np.int64)
    rows = np.flatnonzero((sizes >= _EXACT_IN_A_FLOAT) & (sizes < 2.0**64))
    digits = pc.ascii_ltrim(text.take(rows), "+-")
    is_integer = pc.ascii_is_decimal(digits)
    rows = rows[is_integer.to_numpy(zero_copy_only=False)]
    excess = digits.filter(is_integer).cast(pa.uint64()).to_numpy() - sizes[rows].astype(np.uint64)
    fine[rows] = excess.view(np.int64) * np.sign(floats[rows]).astype(np.int64)
    return np.where(floats < 0, ~bits, bits | _SIGN), fine


def _moments(text: pa.Array, zone: str | None = None) -> _Parts:
    """Microseconds, which reach any year, and the nanoseconds beyond them."""
    nanoseconds = np.zeros(len(text), np.int64)
    try:
        moments = text.cast(pa.timestamp("us", zone))
    except pa.ArrowInvalid:
        shorter = pc.replace_substring_regex(text, r"(\.\d{6})\d+", r"\1")
        moments = shorter.cast(pa.timestamp("us", zone))
        digits = pc.extract_regex(text, r"\.\d{6}(?P<rest>\d{1,3})").flatten()[0].fill_null("")
        nanoseconds = pc.ascii_rpad(digits, 3, "0").cast(pa.int64()).to_numpy()
    return moments.view(pa.uint64()).to_numpy() ^ _SIGN, nanoseconds


_PARSERS: dict[str, Callable[[pa.Array], _Parts]] = {
    "numbers": _numbers,
    "times with a zone": lambda text: _moments(text, "UTC"),
    "times with no zone": _moments,
    "times of day": lambda text: _moments(pc.binary_join_element_wise("1970-01-01T", text, "")),
}


def _kind_of(values: pa.Array, row: int) -> str:
    for kind, parse in _PARSERS.items():
        with contextlib.suppress(pa.ArrowInvalid):
            parse(values[row : row + 1])
            return kind
    return _TEXT


def _first_refused(values: pa.Array, parse: Callable[[pa.Array], _Parts]) -> int:
    """The first row that cannot be parsed, found by halving."""
    start = 0
    stop = len(values)
    while stop - start > 1:
        middle = (start + stop) // 2
        try:
            parse(values[start:middle])
            start = middle
        except pa.ArrowInvalid:
            stop = middle
    return start


def _shown(values: pa.Array, row: int) -> str:
    return values.view(pa.binary())[row].as_py()[:80].decode(errors="replace")
