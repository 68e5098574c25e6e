"""Compiled steps over JSON's smallest parts: white space, strings, numbers and words."""

import numpy as np

from freqbeam.algorithms.arrays import Bytes
from freqbeam.algorithms.kernels.compilation import helper
from freqbeam.algorithms.kernels.memory import CHUNK, LANES, address, copy, copy_bytes
from freqbeam.algorithms.kernels.words import ONE, trailing_zeros, u64
from freqbeam.dataio.formats.text.spans import CR, QUOTE, SPACE, TAB, find, matches
from freqbeam.dataio.keys.gather import ABSENT
from freqbeam.dataio.model.batch import Kind

# What stands in place of the end of a value that is a container.
OBJECT = -2
ARRAY = -3

OPEN_OBJECT = ord("{")
CLOSE_OBJECT = ord("}")
OPEN_ARRAY = ord("[")
CLOSE_ARRAY = ord("]")
BACKSLASH = ord("\\")
COLON = ord(":")
COMMA = ord(",")
DOT = ord(".")
LOWER_CASE = 0x20  # the bit that sets an ASCII letter's cases apart

# The types of values are bits, so that a column can collect them.
_NULL = 0
_TEXT = 1
_INTEGER = 2
_BOOLEAN = 4
_KINDS = {_NULL: Kind.NULL, _INTEGER: Kind.INTEGER, _BOOLEAN: Kind.BOOLEAN}
_MINUS = ord("-")
_PLUS = ord("+")
_ZERO = ord("0")
_NINE = ord("9")
_E = ord("e")
_U = ord("u")
_INT64_MAX = np.frombuffer(b"9223372036854775807", np.uint8)
# Python writes the last three, though JSON does not have them.
_WORDS = np.array([b"null", b"true", b"false", b"NaN", b"Infinity", b"-Infinity"], "S10")
_WORDS = _WORDS.view(np.uint8).reshape(len(_WORDS), -1)
_WORD_TYPES = np.array([_NULL, _BOOLEAN, _BOOLEAN, _TEXT, _TEXT, _TEXT])
_ESCAPES = np.zeros(256, np.uint8)
_ESCAPES[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX_DIGITS = np.full(256, -1, np.int64)
_HEX_DIGITS[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


def kind_of(types: int) -> Kind:
    """The kind of a column, from the union of its values' types."""
    return _KINDS.get(types, Kind.TEXT)


@helper
def skip_space(data: Bytes, at: int, end: int) -> int:
    while at < end and data[u64(at)] in (SPACE, TAB, CR):
        at += 1
    return at


@helper
def _skip_digits(data: Bytes, at: int, end: int) -> int:
    """Past one digit or more; -1 if there is none."""
    start = at
    while at < end and _ZERO <= data[u64(at)] <= _NINE:
        at += 1
    return at if at > start else -1


@helper
def _code_unit(data: Bytes, at: int, end: int) -> int:
    """The value of the escape `\\uXXXX` at `at`; negative if there is none."""
    if at + 6 > end or data[u64(at)] != BACKSLASH or data[u64(at + 1)] != _U:
        return -1
    unit = 0
    for digit in range(at + 2, at + 6):
        unit = unit << 4 | _HEX_DIGITS[data[u64(digit)]]
    return unit


@helper
def _put_utf8(data: Bytes, to: int, code: int) -> int:
    """Writes a code point, and gives the index past it."""
    if code < 0x80:
        data[to] = code
        return to + 1
    more = 1 + (code >= 0x800) + (code >= 0x10000)  # bytes after the first
    length_mark = (0xFF80 >> more) & 0xFF
    data[to] = length_mark | (code >> (6 * more))
    for index in range(1, more + 1):
        six_bits = (code >> (6 * (more - index))) & 0x3F
        data[to + index] = 0x80 | six_bits
    return to + more + 1


@helper
def _closing_quote(data: Bytes, at: int, end: int) -> int:
    """The index of the next quote that no backslash escapes, or else `end`."""
    while True:
        quote = find(data, at, end, QUOTE, QUOTE, QUOTE)
        first_backslash = quote
        while first_backslash > at and data[u64(first_backslash - 1)] == BACKSLASH:
            first_backslash -= 1
        if quote == end or (quote - first_backslash) % 2 == 0:
            return quote
        at = quote + 1


@helper
def _put_escaped(data: Bytes, to: int, at: int, stop: int) -> tuple[int, int]:
    """Writes what the escape at `at` stands for. Gives the next `to`, or -1, and the next `at`.

    Half of a surrogate pair comes out as invalid UTF-8, which is refused if it is in a key.
    """
    byte = _ESCAPES[data[u64(at + 1)]]
    if byte:
        data[u64(to)] = byte
        return to + 1, at + 2
    code = _code_unit(data, at, stop)
    if code < 0:
        return -1, at
    at += 6
    if 0xD800 <= code < 0xDC00:
        low = _code_unit(data, at, stop)
        if 0xDC00 <= low < 0xE000:
            code = 0x10000 + ((code - 0xD800) << 10) + low - 0xDC00
            at += 6
    return _put_utf8(data, to, code), at


@helper
def _unescape(data: Bytes, to: int, at: int, stop: int) -> int:
    """Writes the value of the string `data[at:stop]` at `to`. Gives the index past it, or -1.

    It overwrites no more than `stop - at` bytes, since the next string's value may lie there.
    """
    for block in range(at, stop, LANES):
        backslashes = matches(data, block, BACKSLASH, BACKSLASH, BACKSLASH)
        while backslashes:
            escape = block + trailing_zeros(backslashes)
            backslashes &= backslashes - ONE
            if at <= escape < stop:
                if escape + CHUNK <= stop:
                    copy_bytes(address(data, to), address(data, at), escape - at)
                else:
                    copy(data, to, data, at, escape - at)
                to, at = _put_escaped(data, to + escape - at, escape, stop)
                if to < 0:
                    return -1
    copy(data, to, data, at, stop - at)
    return to + stop - at


@helper
def _escaped_string(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """Unescapes a string into the window's second half. It returns what `string` does."""
    first = at + len(data) // 2
    stop = _closing_quote(data, at, end)
    if stop == end:
        return -1, first, first
    last = _unescape(data, first, at, stop)
    if last < 0:
        return -1, first, first
    return stop + 1, first, last


@helper
def string(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """From just inside a string: the index past it, or -1, and the span of its value."""
    stop = find(data, at, end, QUOTE, BACKSLASH, BACKSLASH)
    if stop < end and data[u64(stop)] == QUOTE:
        return stop + 1, at, stop
    return _escaped_string(data, at, end)


@helper
def _fits_int64(data: Bytes, at: int, digits: int) -> bool:
    if digits != len(_INT64_MAX):
        return digits < len(_INT64_MAX)
    for index in range(digits):
        if data[at + index] != _INT64_MAX[index]:
            return data[at + index] < _INT64_MAX[index]
    return True


@helper
def _word(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """The index past the word at `start`, such as `true`, or -1, and its type."""
    for word in range(len(_WORDS)):
        at = start
        while at < end and _WORDS[word, at - start] != 0 and data[at] == _WORDS[word, at - start]:
            at += 1
        if _WORDS[word, at - start] == 0:
            return at, _WORD_TYPES[word]
    return -1, _TEXT


@helper
def _bare_value(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """The index past the number or word at `start`, or -1, and its type."""
    first = start + (data[u64(start)] == _MINUS)
    at = _skip_digits(data, first, end)
    if at < 0:
        return _word(data, start, end)
    whole = at
    if data[u64(first)] == _ZERO and at > first + 1:
        return -1, _TEXT
    if at < end and data[u64(at)] == DOT:
        at = _skip_digits(data, at + 1, end)
    if 0 <= at < end and data[u64(at)] | LOWER_CASE == _E:
        signed = at + 1 < end and (data[u64(at + 1)] == _PLUS or data[u64(at + 1)] == _MINUS)
        at = _skip_digits(data, at + 1 + signed, end)
    minus_zero = first > start and data[u64(first)] == _ZERO
    is_integer = at == whole and not minus_zero and _fits_int64(data, first, at - first)
    return at, _INTEGER if is_integer else _TEXT


@helper
def scalar(data: Bytes, at: int, end: int) -> tuple[int, int, int, int]:
    """The index past the scalar at `at`, or -1, the span of its value, and its type."""
    if data[u64(at)] == QUOTE:
        past, start, stop = string(data, at + 1, end)
        return past, start, stop, _TEXT
    past, value_type = _bare_value(data, at, end)
    stop = ABSENT if value_type == _NULL else past
    return past, at, stop, value_type
