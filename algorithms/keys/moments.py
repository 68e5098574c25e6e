"""Dates and timestamps of the years 1 to 9999 as ISO 8601 text, their canonical form."""

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers, Offsets
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import i64, leading_zeros, load_word, store_word, u64
from freqbeam.algorithms.keys.digits import ASCII_ZEROS, eight_digits

SECONDS_PER_DAY = 86_400
# The days that can be written, counted from 1970-01-01.
DAYS = range(-719_162, 2_932_897)

_NO_DAY = DAYS.stop
_DATE_SIZE = len("2026-03-01")
_LONGEST = len("2026-03-01T12:00:00.123456789Z")
_NANOSECONDS = 10**9
_DAYS_BEFORE_1970 = 719_468  # from the first of March of the year 0
_DAYS_IN_400_YEARS = 146_097
_DAYS_IN_4_YEARS = 1461
_DAYS_IN_5_MONTHS = 153  # from March on, the months' lengths repeat after five
_DASH = ord("-")
_COLON = ord(":")
_POINT = ord(".")
_ZERO = ord("0")
_T = ord("T")
_Z = ord("Z")


def date_text(days: Integers) -> tuple[Bytes, Offsets]:
    """Days from `DAYS`, as the data and offsets of a KeyBuffer."""
    data = np.empty(_DATE_SIZE * len(days) + 8, np.uint8)
    _write_dates(days, data)
    return data[:-8], np.arange(len(days) + 1) * _DATE_SIZE


def timestamp_text(ticks: Integers, per_second: int, *, in_utc: bool) -> tuple[Bytes, Offsets]:
    """Moments of those days, counted in ticks from 1970. A fraction has no trailing zeros."""
    data = np.empty(_LONGEST * len(ticks) + 8, np.uint8)
    offsets = np.zeros(len(ticks) + 1, np.int64)
    _write_timestamps(ticks, per_second, in_utc, data, offsets)
    return data[: offsets[-1]], offsets


@kernel
def _write_dates(days: Integers, data: Bytes) -> None:
    for row in range(len(days)):
        _write_date(days[row], data, _DATE_SIZE * row)


@kernel
def _write_timestamps(
    ticks: Integers, per_second: int, in_utc: bool, data: Bytes, offsets: Offsets
) -> None:
    tick_in_nanoseconds = _NANOSECONDS // per_second
    per_day = per_second * SECONDS_PER_DAY
    last_day = _NO_DAY
    last_date = 0  # where that day was written, since most moments share a day with the one before
    at = 0
    for row in range(len(ticks)):
        day, tick = divmod(ticks[row], per_day)
        if day == last_day:
            store_word(data, at, load_word(data, last_date))
            store_word(data, at + 2, load_word(data, last_date + 2))
        else:
            _write_date(day, data, at)
            last_day = day
            last_date = at
        at += _DATE_SIZE
        data[u64(at)] = _T
        nanoseconds = tick * tick_in_nanoseconds
        second = i64(u64(nanoseconds) // u64(_NANOSECONDS))
        fraction = nanoseconds - second * _NANOSECONDS
        at = _write_time(second, data, at + 1)
        if fraction:
            at = _write_fraction(fraction, data, at)
        if in_utc:
            data[u64(at)] = _Z
            at += 1
        offsets[row + 1] = at


@helper
def _divide(number: int, by: int) -> tuple[int, int]:
    """`divmod` of a small number that is not negative, which is quicker for knowing that."""
    quotient = i64((u64(number) & u64(0xFFFF_FFFF)) // u64(by))
    return quotient, number - quotient * by


@helper
def _write_date(day: int, data: Bytes, at: int) -> None:
    """The years are counted from March here, so that a leap day is the last of its year."""
    century, rest = _divide(4 * (day + _DAYS_BEFORE_1970) + 3, _DAYS_IN_400_YEARS)
    year_of_century, rest = _divide(rest | 3, _DAYS_IN_4_YEARS)
    months_after_march, rest = _divide(5 * (rest // 4) + 2, _DAYS_IN_5_MONTHS)
    year = 100 * century + year_of_century
    month = months_after_march + 3
    if month > 12:
        year += 1
        month -= 12
    digits = eight_digits(u64(10_000 * year + 100 * month + rest // 5 + 1)) | ASCII_ZEROS
    store_word(data, at, digits)
    data[u64(at + 4)] = _DASH
    store_word(data, at + 5, digits >> u64(32))
    data[u64(at + 7)] = _DASH
    store_word(data, at + 8, digits >> u64(48))


@helper
def _write_time(second_of_day: int, data: Bytes, at: int) -> int:
    minute_of_day, second = _divide(second_of_day, 60)
    hour, minute = _divide(minute_of_day, 60)
    digits = eight_digits(u64(1_000_000 * hour + 1000 * minute + second))  # as 12034056
    store_word(data, at, digits | ASCII_ZEROS)
    data[u64(at + 2)] = _COLON
    data[u64(at + 5)] = _COLON
    return at + 8


@helper
def _write_fraction(nanoseconds: int, data: Bytes, at: int) -> int:
    tenths, rest = _divide(nanoseconds, _NANOSECONDS // 10)
    digits = eight_digits(u64(rest))
    data[u64(at)] = _POINT
    data[u64(at + 1)] = _ZERO + tenths
    store_word(data, at + 2, digits | ASCII_ZEROS)
    return at + 10 - i64(leading_zeros(digits) >> 3)
