"""The scanner of numbers and times, against regular expressions and Python's own readers."""

import datetime
import decimal
import random
import re

import pyarrow as pa

from freqbeam.dataio.values import forms
from freqbeam.dataio.values.recognition import recognise

SEEDS = ["1,234,567.25", "-1.234,5e-3", "12 345", "inf", "9" * 19, "1\u202f000", "12:30:59.5"]
SEEDS += ["2024-02-29", "2026-12-31T23:59:59.123456789+05:30", "2026-01-01 23:00 UTC"]
LETTERS = "0123456789012 .,'+-:/eETZ\u202f"
DATE_TIME = re.compile(
    r"(\d{4})([-/])(\d\d)\2(\d\d)"
    r"(?:[ T](\d\d|\d(?=:))(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)?"
    r"(?: ?(Z|UTC|([-+])([01]\d|2[0-3])(?::?([0-5]\d))?))?)?"
)


def damaged(rng):
    text = list(rng.choice(SEEDS))
    for _ in range(rng.randrange(3)):
        at = rng.randrange(len(text) + 1)
        text[at : at + rng.randrange(3)] = rng.choices(LETTERS, k=rng.randrange(2))
    return "".join(text)


def number_in(text, point, other):
    groups = rf"(?P<mark>[{other} '\u202f])\d{{3}}(?:(?P=mark)\d{{3}})*"
    if other == ",":
        groups += r"|(?:,\d{2,3})+,\d{3}"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{groups})|\d+)"
    pattern = rf"[-+]?(?:inf|(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?)"
    if not re.fullmatch(pattern, text):
        return None
    return decimal.Decimal(re.sub(f"[{other} '\u202f]", "", text).replace(point, "."))


def microseconds_in(text):
    found = DATE_TIME.fullmatch(text)
    if not found:
        return None
    year, _, month, day, hour, minute, second, fraction, _, sign, *offset = found.groups("0")
    try:
        days = datetime.date(2000 + int(year) % 400, int(month), int(day)).toordinal() - 719_163
    except ValueError:
        return None
    days += (int(year) // 400 - 5) * 146_097  # the calendar repeats every 400 years
    clock = (3600 * int(hour) + 60 * int(minute) + int(second)) * 10**6
    clock += int(fraction.ljust(6, "0")[:6])
    if int(minute) > 59 or int(second) > 59 or clock > 86_400 * 10**6:
        return None
    ahead = (3600 * int(offset[0]) + 60 * int(offset[1])) * (-1 if sign == "-" else 1)
    return (days * 86_400 - ahead) * 10**6 + clock


def test_damaged_numbers_and_times(rounds):
    rng = random.Random(0)
    texts = [damaged(rng) for _ in range(3000 * rounds)]
    for mark, point, other in ((forms.POINT, ".", ","), (forms.COMMA, ",", ".")):
        found = recognise(pa.array(texts), mark)
        is_date = found.has_form((forms.DATE, forms.LOCAL_TIME, forms.ZONED_TIME))
        assert is_date.any() and found.has_form(forms.NUMBERS).any()
        for row, (text, plain) in enumerate(zip(texts, found.plain.to_pylist(), strict=True)):
            number = number_in(text.strip(" "), point, other)
            assert (decimal.Decimal(plain) if plain else None) == number, text
            if found.forms[row] == forms.INTEGER:
                assert int(found.integers[row]) == number, text
            moment = int(found.integers[row]) if is_date[row] else None
            assert moment == microseconds_in(text.strip(" ")), text
