"""Numbers, times and missing values in text, against Python's own readers."""

import datetime
import decimal
import random

import pyarrow as pa
import pytest

from freqbeam.dataio.values import forms
from freqbeam.dataio.values.recognition import evident_mark, mark_advice, recognise

EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def one(text, mark=forms.LIKELY_POINT):
    """The form of a value that has others on both sides, and its plain text."""
    found = recognise(pa.array(["9", "8", text, "7"])[1:], mark)
    return found.forms[1], found.plain[1].as_py()


@pytest.mark.parametrize(
    "text",
    ["", " ", None, "NULL", "null", "NA", "n/a", "N/A", "\\N", "#N/A", "nan", "-nan", " NaN "],
)
def test_missing(text):
    assert one(text)[0] == forms.MISSING


@pytest.mark.parametrize(
    "text",
    [
        *("-", "+", ".", "e5", "1e", "1e+", "1 2", "1,2,3", "1.2.3", "--1", "0x10", "1_000", "5%"),
        *("0,123.5", "1,23", "1,234 567", "infinite", "12:60", "25:00", "2026-02-29", "2026-13-01"),
        *("0000-00-00", "2026-01-01T", "2026-01-01 10:00 PST", "2026-01-01 10:00+2", "2026-01/01"),
    ],
)
def test_text(text):
    assert one(text, forms.POINT)[0] == forms.TEXT


@pytest.mark.parametrize(
    ("text", "mark", "expected"),
    [
        ("1.200", forms.LIKELY_POINT, (forms.FLOAT, "1.200")),
        ("1.200", forms.COMMA, (forms.INTEGER, "1200")),
        ("1.200", forms.UNKNOWN_MARK, (forms.AMBIGUOUS, "")),
        ("1,200", forms.LIKELY_POINT, (forms.AMBIGUOUS, "")),
        ("1,200", forms.POINT, (forms.INTEGER, "1200")),
        ("1,200.5", forms.LIKELY_POINT, (forms.FLOAT, "1200.5")),
        ("12,50", forms.LIKELY_POINT, (forms.TEXT, "")),
        ("12,50", forms.UNKNOWN_MARK, (forms.FLOAT, "12.50")),
        ("0.125", forms.UNKNOWN_MARK, (forms.FLOAT, "0.125")),
        ("1 200", forms.UNKNOWN_MARK, (forms.INTEGER, "1200")),
        ("12,34,567.5", forms.POINT, (forms.FLOAT, "1234567.5")),
        (" +1E+5\t", forms.POINT, (forms.FLOAT, "1E5")),
        ("-Infinity", forms.POINT, (forms.FLOAT, "-Infinity")),
        (str(2**63 - 1), forms.POINT, (forms.INTEGER, str(2**63 - 1))),
        (str(2**63), forms.POINT, (forms.LONG_INTEGER, str(2**63))),
        ("1" * 39, forms.POINT, (forms.FLOAT, "1" * 39)),
    ],
)
def test_numbers(text, mark, expected):
    assert one(text, mark) == expected


@pytest.mark.parametrize(
    ("point", "group"), [*((".", g) for g in ", '’"), *((",", g) for g in ". \xa0\u202f")]
)
def test_numbers_as_spreadsheets_write_them(point, group):
    rng = random.Random(0)
    numbers = [
        decimal.Decimal(rng.randint(-(10**digits), 10**digits)).scaleb(-rng.randrange(5))
        for digits in rng.choices(range(1, 24), k=300)
    ]
    marks = str.maketrans({".": point, ",": group})
    text = pa.array(f"{number:,f}".translate(marks) for number in numbers)
    found = recognise(text, evident_mark(text, forms.UNKNOWN_MARK))
    assert list(map(decimal.Decimal, found.plain.to_pylist())) == numbers
    integers = zip(found.typed(forms.INTEGER).to_pylist(), numbers, strict=True)
    assert all(value in (None, number) for value, number in integers)


@pytest.mark.parametrize(
    "layout",
    ["%Y-%m-%dT%H:%M:%S.%f%z", "%Y-%m-%d %H:%M:%S.%f %z", "%Y/%m/%d %H:%M:%S,%f%z", "isoformat"],
)
def test_times_with_a_zone(layout):
    rng = random.Random(1)
    moments = [
        (EPOCH + datetime.timedelta(microseconds=rng.randrange(-(10**16), 10**17))).astimezone(
            datetime.timezone(datetime.timedelta(minutes=rng.randrange(-1400, 1400)))
        )
        for _ in range(2000)
    ]
    text = [m.isoformat() if layout == "isoformat" else m.strftime(layout) for m in moments]
    found = recognise(pa.array(text))
    assert set(found.forms) == {forms.ZONED_TIME}
    assert [EPOCH + datetime.timedelta(microseconds=int(n)) for n in found.integers] == moments


def test_other_times():
    text = ["2024-02-29", "2026-01-02 03:04", "2026-01-02 00:00:00 UTC", "1:02:03.000004005"]
    found = recognise(pa.array(text))
    assert [found.typed(form)[row].as_py() for row, form in enumerate(found.forms)] == [
        datetime.date(2024, 2, 29),
        datetime.datetime(2026, 1, 2, 3, 4),
        datetime.datetime(2026, 1, 2),
        datetime.time(1, 2, 3, 4),
    ]
    assert list(found.forms) == list(forms.TIMES)
    assert list(found.nanoseconds) == [0, 0, 0, 5]


@pytest.mark.parametrize(
    ("sample", "mark"),
    [
        (["1.200", "950"], forms.LIKELY_POINT),
        (["1.200", "12,50"], forms.COMMA),
        (["1,200", "1,200.5"], forms.POINT),
        (["1.5", "1,5"], forms.UNKNOWN_MARK),
    ],
)
def test_a_column_shows_its_mark(sample, mark):
    assert evident_mark(pa.array(sample), forms.LIKELY_POINT) == mark


def test_advice_names_the_option():
    assert "1.200 or 1200" in mark_advice("1.200")
    assert "`decimal_mark='comma'`" in mark_advice("12,50")
    assert mark_advice("twelve") == ""
