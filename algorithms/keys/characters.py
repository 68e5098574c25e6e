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
    """Lookup arrays that cover this text. Those for ASCII take no time to make."""
    return _characters(ASCII_END if data.max(initial=0) < ASCII_END else _UNICODE_END)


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
    if first < 0xE0:
        size = 2
    elif first < 0xF0:
        size = 3
    else:
        size = 4
    is_valid = 0xC2 <= first <= 0xF4 and at + size <= stop
    code = first & (0x7F >> size)
    if is_valid:
        for later in range(at + 1, at + size):
            byte = i64(data[u64(later)])
            is_valid &= byte >> 6 == 2
            code = (code << 6) | (byte & 0x3F)
    is_surrogate = code >> 11 == 0x1B
    if is_valid and code < _UNICODE_END and _length(code) == size and not is_surrogate:
        return code, size
    return _ESCAPED_BYTES + first, 1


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
