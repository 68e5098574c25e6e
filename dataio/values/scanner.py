"""The compiled loop that tells numbers and times from other text, and reads them."""

# Numba makes a tuple, or a generator, of what these two rules suggest.
# ruff: noqa: SIM109, SIM110

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Integers
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import i64, load_word, u64
from freqbeam.dataio.values.forms import (
    AMBIGUOUS,
    COMMA,
    DATE,
    FLOAT,
    INTEGER,
    LOCAL_TIME,
    LONG_INTEGER,
    MISSING,
    POINT,
    TEXT,
    TIME_OF_DAY,
    UNKNOWN_MARK,
    ZONED_TIME,
)

_ZERO, _NINE, _PLUS, _MINUS, _DOT, _COMMA = b"09+-.,"
_SPACE, _APOSTROPHE, _COLON, _SLASH = b" ':/"
_TAB, _CR = b"\t\r"
_E, _T, _Z = b"etz"
_LOWER_CASE = 0x20
_UTC = int.from_bytes(b"utc", "big")
_GMT = int.from_bytes(b"gmt", "big")
_INF = int.from_bytes(b"inf", "big")
_INITY = int.from_bytes(b"inity", "big")
_NO_BREAK_SPACE = int.from_bytes("\N{NO-BREAK SPACE}".encode(), "big")
_NARROW_SPACE = int.from_bytes("\N{NARROW NO-BREAK SPACE}".encode(), "big")
_CURLY_APOSTROPHE = int.from_bytes("\N{RIGHT SINGLE QUOTATION MARK}".encode(), "big")

_LARGEST = 2**63 - 1
_SAFE_DIGITS = 18  # so many always fit in 64 bits
_LONGEST_INTEGER = 38
_SECOND = 10**6
_DAY = 86_400 * _SECOND

_DATE_SIZE = len("2026-01-31")
_CLOCK_START = len("2026-01-31T")
_TO_THE_SECOND = len("2026-01-31T12:00:00")
_CLOCK = u64(int.from_bytes(b"00:00:00", "little"))
# Each byte of a clock, less that of `_CLOCK`, gets its high bit by this sum if it is too large.
_CLOCK_MARGINS = u64(
    int.from_bytes(bytes(0x7F - most for most in (2, 9, 0, 5, 9, 0, 5, 9)), "little")
)
_HIGH_BITS = u64(0x8080808080808080)


@kernel
def scan(
    data: Bytes,
    offsets: NDArray[np.int32],
    mark: int,
    forms: Bytes,
    integers: Integers,
    nanoseconds: NDArray[np.int16],
    plain: Bytes,
    plain_offsets: NDArray[np.int32],
) -> None:
    """Notes each value's form. Only an empty one is MISSING.

    An INTEGER's value goes in `integers`. So do a time's microseconds, with the rest in
    `nanoseconds`. Every number is copied to `plain`, with a decimal point and no digit groups.
    """
    filled = 0
    dated = -1  # the start of the latest local time of the usual length
    midnight = 0
    for row in range(len(forms)):
        start = i64(offsets[row])
        end = i64(offsets[row + 1])
        clock = _clock_on_same_date(data, start, end, dated)
        if clock >= 0:  # the usual time, in a log
            forms[row] = LOCAL_TIME
            integers[row] = midnight + clock
            plain_offsets[row + 1] = filled
            continue

        integers[row] = _bare_digits(data, start, end, plain, filled)
        if integers[row] >= 0:  # the usual number
            filled += end - start
            forms[row] = INTEGER
            plain_offsets[row + 1] = filled
            continue

        start, end = _trimmed(data, start, end)
        form = MISSING
        if start < end:
            form, separator = _number(data, start, end, mark)
            if form == TEXT:
                form, integers[row], nanoseconds[row] = _time(data, start, end)
                if form == LOCAL_TIME and end - start == _TO_THE_SECOND:
                    dated = start
                    _, midnight = _date(data, start, end)
            elif form != AMBIGUOUS:
                first = filled
                filled = _copy_number(data, start, end, separator, plain, filled)
                if form == INTEGER:
                    form, integers[row] = _integer(plain, first, filled)
        forms[row] = form
        plain_offsets[row + 1] = filled


@helper
def _clock_on_same_date(data: Bytes, start: int, end: int, dated: int) -> int:
    """The microseconds of a value such as `2026-01-31 12:00:00` that begins as `dated`. Else -1."""
    if dated < 0 or end - start != _TO_THE_SECOND:
        return -1
    for word in (0, _CLOCK_START - 8):
        if load_word(data, start + word) != load_word(data, dated + word):
            return -1
    digits = load_word(data, start + _CLOCK_START) ^ _CLOCK
    if ((digits + _CLOCK_MARGINS) | digits) & _HIGH_BITS:
        return -1
    pairs = i64(u64(10) * digits + (digits >> u64(8)))  # each is in its first digit's byte
    hours = pairs & 0xFF
    minutes = (pairs >> 24) & 0xFF
    seconds = (pairs >> 48) & 0xFF
    return (3600 * hours + 60 * minutes + seconds) * _SECOND if hours < 24 else -1


@helper
def _bare_digits(data: Bytes, start: int, end: int, plain: Bytes, at: int) -> int:
    """The value of a few digits with nothing else, which it copies to `plain`. Otherwise -1."""
    if not 0 < end - start <= _SAFE_DIGITS:
        return -1
    value = 0
    for index in range(end - start):
        byte = data[u64(start + index)]
        if not _ZERO <= byte <= _NINE:
            return -1
        plain[u64(at + index)] = byte
        value = 10 * value + i64(byte) - _ZERO
    return value


@helper
def _is_space(byte: int) -> bool:
    return byte == _SPACE or _TAB <= byte <= _CR


@helper
def _trimmed(data: Bytes, start: int, end: int) -> tuple[int, int]:
    while start < end and _is_space(data[start]):
        start += 1
    while start < end and _is_space(data[end - 1]):
        end -= 1
    return start, end


@helper
def _byte(data: Bytes, at: int, end: int) -> int:
    """The byte at an index, or 0 past the end."""
    return i64(data[u64(at)]) if at < end else 0


@helper
def _word(data: Bytes, at: int, end: int) -> int:
    """Up to seven letters in lower case, as one integer."""
    word = 0
    for index in range(at, min(end, at + 7)):
        word = word << 8 | i64(data[index]) | _LOWER_CASE
    return word


@helper
def _past_digits(data: Bytes, at: int, end: int) -> int:
    while at < end and _ZERO <= data[u64(at)] <= _NINE:
        at += 1
    return at


@helper
def _number(data: Bytes, start: int, end: int, mark: int) -> tuple[int, int]:
    """A number's form, or TEXT, and the byte that is its decimal mark."""
    separator = _COMMA if mark == COMMA else _DOT
    form, is_grouped = _number_with(data, start, end, separator)
    if mark == POINT or mark == COMMA:
        return form, separator
    if mark == UNKNOWN_MARK or is_grouped:
        with_comma, _ = _number_with(data, start, end, _COMMA)
        if form == TEXT and mark == UNKNOWN_MARK:
            return with_comma, _COMMA
        if form != TEXT and with_comma != TEXT and _has_a_mark(data, start, end):
            return AMBIGUOUS, separator
    return form, separator


@helper
def _has_a_mark(data: Bytes, start: int, end: int) -> bool:
    for at in range(start, end):
        if data[at] == _DOT or data[at] == _COMMA:
            return True
    return False


@helper
def _number_with(data: Bytes, start: int, end: int, separator: int) -> tuple[int, bool]:
    """INTEGER, FLOAT or TEXT under this decimal mark, and whether the digits are in groups."""
    if data[start] == _PLUS or data[start] == _MINUS:
        start += 1
    at = _past_digits(data, start, end)
    if at == end and at > start:
        return INTEGER, False
    if at == start and _is_infinity(data, start, end):
        return FLOAT, False

    is_grouped = False
    if 0 < at - start <= 3 and data[start] != _ZERO:
        past_groups = _past_groups(data, at, end, separator)
        is_grouped = past_groups > at
        at = past_groups
    form = INTEGER
    has_digits = at > start
    if _byte(data, at, end) == separator:
        form = FLOAT
        fraction = at + 1
        at = _past_digits(data, fraction, end)
        has_digits = has_digits or at > fraction
    if _byte(data, at, end) | _LOWER_CASE == _E:
        form = FLOAT
        sign = _byte(data, at + 1, end)
        exponent = at + 2 if sign == _PLUS or sign == _MINUS else at + 1
        at = _past_digits(data, exponent, end)
        has_digits = has_digits and at > exponent
    return (form if has_digits and at == end else TEXT), is_grouped


@helper
def _is_infinity(data: Bytes, start: int, end: int) -> bool:
    if end - start == len("infinity") and _word(data, start + 3, end) == _INITY:
        end = start + 3
    return end - start == 3 and _word(data, start, end) == _INF


@helper
def _past_groups(data: Bytes, at: int, end: int, separator: int) -> int:
    """The end of the groups of three digits that follow. Before the last, India's have two."""
    past = at
    first = _byte(data, at, end)
    while _byte(data, at, end) == first:
        digits = at + _group_mark_size(data, at, end, separator)
        if digits == at:
            break
        at = _past_digits(data, digits, end)
        if at - digits == 3:
            past = at
        elif at - digits != 2 or first != _COMMA:
            break
    return past


@helper
def _group_mark_size(data: Bytes, at: int, end: int, separator: int) -> int:
    """How many bytes the mark between two groups of digits takes, or 0 if there is none."""
    byte = _byte(data, at, end)
    if byte == _DOT or byte == _COMMA:
        return 0 if byte == separator else 1
    if byte == _SPACE or byte == _APOSTROPHE:
        return 1
    two = byte << 8 | _byte(data, at + 1, end)
    if two == _NO_BREAK_SPACE:
        return 2
    three = two << 8 | _byte(data, at + 2, end)
    return 3 if three == _NARROW_SPACE or three == _CURLY_APOSTROPHE else 0


@helper
def _copy_number(data: Bytes, start: int, end: int, separator: int, plain: Bytes, at: int) -> int:
    """Copies a sound number without its plus signs and group marks. Returns where it ends."""
    for index in range(start, end):
        byte = data[u64(index)]
        if byte == separator:
            plain[u64(at)] = _DOT
            at += 1
        elif byte == _MINUS or _ZERO <= byte < 0x80:  # digits and letters
            plain[u64(at)] = byte
            at += 1
    return at


@helper
def _integer(plain: Bytes, start: int, end: int) -> tuple[int, int]:
    """The form of a whole number, by its size, and its value if that is INTEGER."""
    sign = 1
    if plain[start] == _MINUS:
        sign = -1
        start += 1
    if end - start > _LONGEST_INTEGER:
        return FLOAT, 0
    value = 0
    for at in range(start, end):
        digit = i64(plain[at]) - _ZERO
        if at - start >= _SAFE_DIGITS and value > (_LARGEST - digit) // 10:
            return LONG_INTEGER, 0
        value = 10 * value + digit
    return INTEGER, sign * value


@helper
def _digits(data: Bytes, at: int, end: int, count: int) -> int:
    """The number in the next `count` bytes, or -1 unless they are all digits."""
    value = 0
    for index in range(at, at + count):
        byte = _byte(data, index, end)
        if not _ZERO <= byte <= _NINE:
            return -1
        value = 10 * value + byte - _ZERO
    return value


@helper
def _time(data: Bytes, start: int, end: int) -> tuple[int, int, int]:
    """A time's form, or TEXT. Then its microseconds since 1970 in UTC, and its nanoseconds."""
    if _byte(data, start + 1, end) == _COLON or _byte(data, start + 2, end) == _COLON:
        at, clock, nanoseconds = _clock(data, start, end)
        return (TIME_OF_DAY if at == end else TEXT), clock, nanoseconds

    is_date, midnight = _date(data, start, end)
    at = start + _DATE_SIZE
    if not is_date:
        return TEXT, 0, 0
    if at == end:
        return DATE, midnight, 0
    if data[at] != _SPACE and data[at] | _LOWER_CASE != _T:
        return TEXT, 0, 0
    at, clock, nanoseconds = _clock(data, at + 1, end)
    if at < 0:
        return TEXT, 0, 0
    if at == end:
        return LOCAL_TIME, midnight + clock, nanoseconds
    is_zone, offset = _zone(data, at, end)
    return (ZONED_TIME if is_zone else TEXT), midnight + clock - offset, nanoseconds


@helper
def _date(data: Bytes, at: int, end: int) -> tuple[bool, int]:
    """Whether a date of the calendar begins here, and its midnight."""
    year = _digits(data, at, end, 4)
    between = _byte(data, at + 4, end)
    if year < 0 or (between != _MINUS and between != _SLASH):
        return False, 0
    month = _digits(data, at + 5, end, 2)
    day = _digits(data, at + 8, end, 2)
    if _byte(data, at + 7, end) != between or not 1 <= month <= 12:
        return False, 0
    first = _first_day(year, month)
    is_in_month = 1 <= day <= 28 or 1 <= day <= _first_day(year, month + 1) - first
    return is_in_month, (first + day - 1) * _DAY


@helper
def _first_day(year: int, month: int) -> int:
    """The days from 1970 to the first of a month. Month 13 is the next January."""
    if month < 3:  # with years that begin in March, a leap day comes last
        year -= 1
        month += 12
    leap_days = year // 4 - year // 100 + year // 400
    return 365 * year + leap_days + (153 * (month - 3) + 2) // 5 - 719_468


@helper
def _clock(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """Where a time of day ends, or -1. Then its microseconds, and the nanoseconds beyond them."""
    width = 1 if _byte(data, at + 1, end) == _COLON else 2
    hours = _digits(data, at, end, width)
    at += width
    minutes = seconds = fraction = 0
    if _byte(data, at, end) == _COLON:
        minutes = _digits(data, at + 1, end, 2)
        at += 3
        if _byte(data, at, end) == _COLON:
            seconds = _digits(data, at + 1, end, 2)
            at, fraction = _fraction(data, at + 3, end)
    clock = (3600 * hours + 60 * minutes + seconds) * _SECOND + fraction // 1000
    is_sound = hours >= 0 and 0 <= minutes < 60 and 0 <= seconds < 60 and clock <= _DAY
    return (at if is_sound else -1), clock, fraction % 1000


@helper
def _fraction(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Where the fraction of a second ends, if there is one, and its nanoseconds."""
    past = _past_digits(data, at + 1, end)
    mark = _byte(data, at, end)
    if (mark != _DOT and mark != _COMMA) or past == at + 1:
        return at, 0
    nanoseconds = 0
    for index in range(at + 1, at + 10):
        digit = i64(data[index]) - _ZERO if index < past else 0
        nanoseconds = 10 * nanoseconds + digit
    return past, nanoseconds


@helper
def _zone(data: Bytes, at: int, end: int) -> tuple[bool, int]:
    """Whether the rest is a zone, and how many microseconds that is ahead of UTC."""
    if data[at] == _SPACE:
        at += 1
    name = _word(data, at, end)
    if name == _Z or name == _UTC or name == _GMT:
        return True, 0
    sign = _byte(data, at, end)
    hours = _digits(data, at + 1, end, 2)
    at += 3
    minutes = 0
    if at < end:
        if data[at] == _COLON:
            at += 1
        minutes = _digits(data, at, end, 2)
        at += 2
    is_signed = sign == _PLUS or sign == _MINUS
    is_zone = is_signed and at == end and 0 <= hours < 24 and 0 <= minutes < 60
    offset = (3600 * hours + 60 * minutes) * _SECOND
    return is_zone, (-offset if sign == _MINUS else offset)
