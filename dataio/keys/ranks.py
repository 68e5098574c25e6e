"""Reads a spelled column as numbers or times, in words that compare as the values do."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.keys.spelling import plain

_SIGN = np.uint64(2**63)
_EXACT_IN_A_FLOAT = 2.0**53
_MOST_FINE = 2048  # a float is at most 1,024 away from a 64-bit integer

# A value in two parts: as much of it as fits an ordered word, and a small remainder.
_Parts = tuple[NDArray[np.uint64], NDArray[np.int64]]


class RankedValues(NamedTuple):
    """A column's values as pairs of words, of which the best value has the least.

    Attributes:
      examples: one of the values under the name of their kind; empty if all are missing.
    """

    high: NDArray[np.uint64]
    low: NDArray[np.uint64]
    examples: dict[str, str]


def rank_values(column: pa.Array, name: str, *, descending: bool) -> RankedValues:
    """A null, an empty text or a NaN is missing, and ranks last.

    Raises:
      InputError: the values are not all numbers, or not all times of one kind.
    """
    text = pc.ascii_trim_whitespace(plain(column).view(pa.string()))
    is_missing = pc.match_substring_regex(text, "(?i)^(nan)?$").fill_null(True)
    rows = np.flatnonzero(~is_missing.to_numpy(zero_copy_only=False))
    high = np.full(len(text), 2**64 - 1, np.uint64)
    low = np.full(len(text), _MOST_FINE, np.uint64)
    if not len(rows):
        return RankedValues(high, low, {})
    values = text.take(rows)
    kind = _kind_of(values, 0, name)
    try:
        coarse, fine = _PARSERS[kind](values)
    except pa.ArrowInvalid:
        row = _first_refused(values, _PARSERS[kind])
        examples = {kind: _shown(values, 0), _kind_of(values, row, name): _shown(values, row)}
        raise mixed_kinds(name, examples) from None
    high[rows] = ~coarse if descending else coarse
    low[rows] = _MOST_FINE + (-fine if descending else fine)
    return RankedValues(high, low, {kind: _shown(values, 0)})


def mixed_kinds(name: str, examples: dict[str, str]) -> InputError:
    kinds = " and ".join(f"{kind} such as {value!r}" for kind, value in sorted(examples.items()))
    return InputError(f"`keep` cannot order the column {name!r}, which mixes {kinds}")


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


def _kind_of(values: pa.Array, row: int, name: str) -> str:
    for kind, parse in _PARSERS.items():
        with contextlib.suppress(pa.ArrowInvalid):
            parse(values[row : row + 1])
            return kind
    raise InputError(
        f"`keep` cannot order the column {name!r}: {_shown(values, row)!r} is neither a number "
        "nor a time in ISO 8601, such as 2026-03-01T12:00:00Z"
    )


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
