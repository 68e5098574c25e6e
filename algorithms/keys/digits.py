"""Numbers as decimal text, their canonical form. Arrow's casts take several times as long."""

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Floats, Offsets, Word, Words
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import (
    ZERO,
    choose,
    i64,
    leading_zeros,
    load_word,
    store_word,
    trailing_zeros,
    u64,
)

_LONGEST = 20
_PADDED = 24
_AT_ONCE = 256
_LAST_DIGIT = u64(1 << 56)
_MINUS = ord("-")
ASCII_ZEROS = u64(int.from_bytes(b"0" * 8))
_EIGHT_DIGITS = u64(10**8)
_POINT = ord(".")
_SAFE_DIGITS = 15  # no two decimals of so many digits are the same float
_POWERS_OF_TEN = np.array([float(10**exponent) for exponent in range(_SAFE_DIGITS + 1)])
_LEAST_WITHOUT_EXPONENT = 1e-4  # in Python's `repr`


def decimal_text(values: NDArray[np.integer]) -> tuple[Bytes, Offsets]:
    """Integers in decimal, as the data and offsets of a KeyBuffer."""
    is_signed = values.dtype.kind == "i"
    words = values.astype(np.int64 if is_signed else np.uint64, copy=False).view(np.uint64)
    data = np.empty(_LONGEST * len(values) + _PADDED, np.uint8)
    offsets = np.zeros(len(values) + 1, np.int64)
    padded = np.empty(3 * _AT_ONCE + 3, np.uint64)
    _write_all(words, is_signed, padded, padded.view(np.uint8), data, offsets)
    return data[: offsets[-1]], offsets


@kernel
def _write_all(
    words: Words, is_signed: bool, padded: Words, text: Bytes, data: Bytes, offsets: Offsets
) -> None:
    """Writes the numbers end to end.

    Each number gets 24 digits first, in a loop that the compiler can make into vectors.
    """
    at = 0
    for start in range(0, len(words), _AT_ONCE):
        size = min(_AT_ONCE, len(words) - start)
        for row in range(size):
            word = words[u64(start + row)]
            word = choose(is_signed & (i64(word) < 0), ZERO - word, word)
            upper = word // _EIGHT_DIGITS
            top = upper // _EIGHT_DIGITS
            padded[3 * row] = top
            padded[3 * row + 1] = upper - top * _EIGHT_DIGITS
            padded[3 * row + 2] = word - upper * _EIGHT_DIGITS
        for index in range(3 * size):
            padded[index] = eight_digits(padded[index])
        for row in range(size):
            zeros = trailing_zeros(padded[3 * row + 2] | _LAST_DIGIT)
            for part in (1, 0):
                digits = padded[u64(3 * row + part)]
                zeros = choose(digits == ZERO, zeros + 64, trailing_zeros(digits))
            data[u64(at)] = _MINUS
            at += is_signed & (i64(words[u64(start + row)]) < 0)
            for part in range(0, _PADDED, 8):
                digits = load_word(text, _PADDED * row + (zeros >> 3) + part)
                store_word(data, at + part, digits | ASCII_ZEROS)
            at += _PADDED - (zeros >> 3)
            offsets[u64(start + row + 1)] = at


@helper
def eight_digits(value: Word) -> Word:
    """Eight digits, one in each byte. Each step halves all the lanes of the word at once."""
    upper = (value & u64(0xFFFF_FFFF)) * u64(109_951_163) >> u64(40)  # a ten-thousandth
    lanes = upper | (value - upper * u64(10_000)) << u64(32)
    upper = (lanes * u64(10_486)) >> u64(20) & u64(0x0000007F_0000007F)  # a hundredth
    lanes = upper | (lanes - upper * u64(100)) << u64(16)
    upper = (lanes * u64(103)) >> u64(10) & u64(0x000F_000F_000F_000F)  # a tenth
    return upper | (lanes - upper * u64(10)) << u64(8)


def short_float_text(values: Floats) -> tuple[Bytes, Offsets]:
    """Floats as `repr` writes them, if that takes at most 15 digits and no exponent.

    Prices and measurements are such floats. The text of any other is left empty.
    """
    data = np.empty(_LONGEST * len(values) + _PADDED, np.uint8)
    offsets = np.zeros(len(values) + 1, np.int64)
    _write_short_floats(values, np.zeros(32, np.uint8), data, offsets)
    return data[: offsets[-1]], offsets


@kernel
def _write_short_floats(values: Floats, text: Bytes, data: Bytes, offsets: Offsets) -> None:
    at = 0
    for row in range(len(values)):
        size = abs(values[row])
        if size == 0 or _LEAST_WITHOUT_EXPONENT <= size < _POWERS_OF_TEN[_SAFE_DIGITS - 1]:
            whole_digits = 0
            while size >= _POWERS_OF_TEN[whole_digits]:
                whole_digits += 1
            scale = _POWERS_OF_TEN[_SAFE_DIGITS - whole_digits]
            scaled = np.rint(size * scale)
            # Both are exact, so their quotient is the float that these digits would be read as.
            if scaled / scale == size:
                data[at] = _MINUS
                at += values[row] < 0
                at = _write_with_point(u64(scaled), whole_digits, text, data, at)
        offsets[row + 1] = at


@helper
def _write_with_point(number: Word, whole_digits: int, text: Bytes, data: Bytes, at: int) -> int:
    """Writes 15 digits with a point among them, and gives the index past the last that counts."""
    upper = eight_digits(number // _EIGHT_DIGITS)
    lower = eight_digits(number % _EIGHT_DIGITS)
    store_word(text, 0, upper | ASCII_ZEROS)  # so a zero comes before the 15
    store_word(text, 8, lower | ASCII_ZEROS)
    point = whole_digits + 1
    first = min(whole_digits, 1)
    end = 16 - (leading_zeros(lower) >> 3) if lower else 8 - (leading_zeros(upper) >> 3)
    store_word(data, at, load_word(text, first))
    store_word(data, at + 8, load_word(text, first + 8))
    at += point - first
    data[at] = _POINT
    store_word(data, at + 1, load_word(text, point))
    store_word(data, at + 9, load_word(text, point + 8))
    return at + 1 + max(end - point, 1)
