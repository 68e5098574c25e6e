"""Long columns are spelled by kernels. Python's own spelling of each value is the oracle."""

import datetime

import numpy as np
import pyarrow as pa
import pytest

from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys import moments
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.algorithms.keys.digits import short_float_text
from freqbeam.dataio.keys import spelling
from freqbeam.dataio.keys.spelling import canonicalise, to_key_buffer
from freqbeam.dataio.model.batch import Kind


def assert_spelled(values, type_, expected):
    """Without nulls and with, and in a slice, since a kernel sees bare buffers."""
    assert canonicalise(pa.array(values).view(type_))[0].to_pylist() == expected
    is_null = np.arange(len(values)) % 7 == 0
    holed = pa.array(values, mask=is_null).view(type_)[3:]
    with_nulls = [None if null else one for one, null in zip(expected, is_null, strict=True)]
    assert canonicalise(holed)[0].to_pylist() == with_nulls[3:]


def test_every_day_of_ten_thousand_years():
    days = np.arange(moments.DAYS.start, moments.DAYS.stop)
    data, _ = moments.date_text(days)
    assert (data.view("S10") == days.view("datetime64[D]").astype("S10")).all()
    assert (data[:10].tobytes(), data[-10:].tobytes()) == (b"0001-01-01", b"9999-12-31")


@pytest.mark.parametrize("distant", [0, moments.DAYS.start - 1, moments.DAYS.stop])
def test_dates(distant):
    days = np.append(np.arange(-1000, 1000), distant).astype(np.int32)
    expected = [canonical(day) for day in days.astype("datetime64[D]")]
    assert_spelled(days, pa.date32(), expected)
    assert_spelled(days.astype(np.int64) * 86_400_000, pa.date64(), expected)
    assert canonicalise(pa.array(days).view(pa.date32()))[1] == (
        Kind.TEXT if distant else Kind.DATE
    )


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
@pytest.mark.parametrize(("unit", "digits"), [("s", 0), ("ms", 3), ("us", 6), ("ns", 9)])
def test_timestamps_of_every_precision(monkeypatch, unit, digits, zone):
    monkeypatch.delattr(spelling, "_moments_by_arrow")
    rng = np.random.default_rng(digits)
    per_day = 86_400 * 10**digits
    first = max(moments.DAYS.start * per_day, 1 - 2**63)
    last = min(moments.DAYS.stop * per_day - 1, 2**63 - 1)
    steps = 10 ** rng.integers(digits + 1, size=3000)
    drawn = rng.integers(first + 10**digits, last, size=3000) // steps * steps
    ticks = np.append(drawn, [first, last, -1, 0, 1])
    ending = b"Z" if zone else b""
    expected = [canonical(moment) + ending for moment in ticks.view(f"datetime64[{unit}]")]
    assert_spelled(ticks, pa.timestamp(unit, zone), expected)


def test_timestamps_that_no_kernel_spells():
    ticks = np.append(np.arange(2000), 2**40)
    expected = [canonical(moment) for moment in ticks.view("datetime64[s]")]
    assert_spelled(ticks, pa.timestamp("s"), expected)
    with pytest.raises(InputError, match="no moment"):
        canonicalise(pa.array(np.append(ticks, -(2**63))).view(pa.timestamp("ns")))


def test_floats_of_every_length_and_size():
    rng = np.random.default_rng(0)
    digits = rng.integers(10 ** rng.integers(1, 18, size=30_000))
    exponents = rng.integers(-18, 3, size=len(digits))
    drawn = [float(f"{number}e{power}") for number, power in zip(digits, exponents, strict=True)]
    powers = [float(f"1e{power}") for power in range(-6, 18)]
    edges = [*powers, *np.nextafter(powers, 0), *np.nextafter(powers, np.inf), 0, np.inf, np.nan]
    values = np.array([*drawn, *edges, *np.negative(edges)])
    values[: len(drawn) : 2] *= -1
    by_kernel = np.count_nonzero(np.diff(short_float_text(values)[1]))
    assert len(values) // 2 < by_kernel < len(values)
    assert_spelled(values, pa.float64(), [canonical(value) for value in values])


@pytest.mark.parametrize("width", ["float16", "float32"])
@pytest.mark.parametrize("step", [0.25, 0.1])
def test_narrow_floats(width, step):
    values = (np.arange(2000) * step).astype(width)
    assert_spelled(values, pa.from_numpy_dtype(values.dtype), [canonical(one) for one in values])


def test_integers_among_nulls():
    values = np.arange(-1000, 1000) * 1001
    assert_spelled(values, pa.int64(), [b"%d" % value for value in values])
    assert canonicalise(pa.nulls(2000, pa.int64()))[0].null_count == 2000
    assert canonicalise(pa.nulls(2000, pa.float64()))[0].null_count == 2000


def test_keys_of_several_parts():
    day = datetime.date(2026, 3, 1)
    rows = [(None, "a", day), (7, "", None), (-1, None, day), (None, "é" * 40_000, None)] * 2
    columns = [canonicalise(pa.array(column))[0] for column in zip(*rows, strict=True)]
    columns[1] = columns[1].dictionary_encode()
    data, offsets, _ = to_key_buffer([column[1:] for column in columns])
    keys = [key.tobytes() for key in np.split(data, offsets[1:-1])]
    assert keys == [canonical(row) for row in rows[1:]]
