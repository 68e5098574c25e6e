"""UTF-8 inside kernels, and the class and lower case of each code point.

A byte that is not valid UTF-8 is one character, as with `errors="surrogateescape"`: neither a
letter nor a space, and the same in lower case.
"""

import functools
import re
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Mask
from freqbeam.algorithms.kernels.compilation import helper
from freqbeam.algorithms.kernels.words import i64, u64

# Bits of a code point's class.
NOT_SPACE = 1
WORD = 2
CASED = 4
CASE_IGNORABLE = 8

ASCII_END = 0x80
CAPITAL_SIGMA = 0x3A3
FINAL_SIGMA = 0x3C2
DOTTED_I = 0x130
COMBINING_DOT = 0x307  # the only letter that becomes two in lower case
_BASIC_PLANE_END = 0x10000
_FIRST_OF_FOUR_BYTES = 0xF0
_UNICODE_END = 0x110000
_ESCAPED_BYTES = 0xDC00
# Word characters by UTS #18 are these, the two joiners, and the circled letters, which are cased.
_WORD_CATEGORIES = frozenset(["Lu", "Ll", "Lt", "Lm", "Lo", "Nl", "Mn", "Mc", "Me", "Nd", "Pc"])
_JOINERS = slice(0x200C, 0x200E)


class Characters(NamedTuple):
    """By code point, its class and its lower case out of context."""

    classes: Bytes
    lower: NDArray[np.uint32]


def characters_for(data: Bytes) -> Characters:
    """Lookup arrays that cover this text. Those for all of Unicode are slow to make."""
    largest = data.max(initial=0)
    if largest < ASCII_END:
        return _characters(ASCII_END)
    return _characters(_BASIC_PLANE_END if largest < _FIRST_OF_FOUR_BYTES else _UNICODE_END)


@functools.cache
def _characters(end: int) -> Characters:
    """Asks Python about each code point, so that the two agree in any version of Unicode."""
    codes = np.arange(end, dtype="<u4")
    codes[codes == DOTTED_I] = ord("I")
    text = _as_text(codes)
    classes = np.full(end, NOT_SPACE, np.uint8)
    classes[[space.start() for space in re.finditer(r"\s", text)]] = 0
    categories = map(unicodedata.category, text)
    classes[np.fromiter(map(_WORD_CATEGORIES.__contains__, categories), np.bool_, end)] |= WORD
    classes[_JOINERS] |= WORD
    # A sigma is final after a cased character, and ignorable ones between the two do not count.
    for start in range(0, end, 1 << 16):
        part = slice(start, start + (1 << 16))
        is_cased = _ends_word(" ", codes[part])
        classes[part][is_cased] |= CASED | WORD
        classes[part][_ends_word("A", codes[part]) & ~is_cased] |= CASE_IGNORABLE
    return Characters(classes, _as_codes(text.lower()))


def _ends_word(before: str, codes: NDArray[np.uint32]) -> Mask:
    """Per code point, whether a sigma is final after `before` and it."""
    probes = np.tile(_as_codes(f"{before}?Σ "), (len(codes), 1))
    probes[:, 1] = codes
    return _as_codes(_as_text(probes).lower())[2::4] == FINAL_SIGMA


def _as_text(codes: NDArray[np.uint32]) -> str:
    return codes.tobytes().decode("utf-32-le", "surrogatepass")


def _as_codes(text: str) -> NDArray[np.uint32]:
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")


@helper
def decode(data: Bytes, at: int, stop: int) -> tuple[int, int]:
    """The code point at a position, and its length in bytes."""
    first = i64(data[u64(at)])
    if first < ASCII_END:
        return first, 1
    second = _six_bits(data, at + 1, stop)
    if first < 0xE0:
        code = (first - 0xC0) << 6 | second
        if code >= ASCII_END:
            return code, 2
    elif first < _FIRST_OF_FOUR_BYTES:
        code = (first - 0xE0) << 12 | second << 6 | _six_bits(data, at + 2, stop)
        is_surrogate = code >> 11 == 0x1B
        if code >= 0x800 and not is_surrogate:
            return code, 3
    else:
        code = (first - _FIRST_OF_FOUR_BYTES) << 18 | second << 12
        code |= _six_bits(data, at + 2, stop) << 6 | _six_bits(data, at + 3, stop)
        if _BASIC_PLANE_END <= code < _UNICODE_END:
            return code, 4
    return _ESCAPED_BYTES + first, 1


@helper
def _six_bits(data: Bytes, at: int, stop: int) -> int:
    """What a later byte of a character adds to it, or else -1, which makes the code negative."""
    if at < stop and data[u64(at)] >> 6 == 2:
        return i64(data[u64(at)]) & 0x3F
    return -1


@helper
def encode(code: int, out: Bytes, at: int) -> int:
    """Writes a code point at a position, and gives the position after it."""
    size = _length(code)
    if size == 1:
        out[at] = code
    else:
        leading_ones = (0xFF00 >> size) & 0xFF
        out[at] = leading_ones | (code >> (6 * (size - 1)))
    for later in range(1, size):
        six_bits = (code >> (6 * (size - 1 - later))) & 0x3F
        out[at + later] = 0x80 | six_bits
    return at + size


@helper
def _length(code: int) -> int:
    """The bytes of a code point in UTF-8."""
    if code < ASCII_END:
        return 1
    if code < 0x800:
        return 2
    return 3 if code < 0x10000 else 4
