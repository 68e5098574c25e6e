import datetime
import decimal
import random
import uuid

import numpy as np
import pyarrow as pa
import pytest

from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.dataio.keys.spelling import canonicalise, is_text, is_utf8, to_key_buffer
from freqbeam.dataio.model.batch import Kind

TEXT = ["", "a", "null", "é\x00\n"]
BINARY = [b"", b"\xff\xfe", b"a"]
DAYS = [datetime.date(1, 1, 1), datetime.date(1969, 12, 31), datetime.date(9999, 12, 31)]
TIMES = [datetime.time(0), datetime.time(10, 20, 30), datetime.time(23, 59, 50)]
DECIMALS = [decimal.Decimal(text) for text in ("0E-10", "1E-10", "-12.5000000000", "-1.0E-9")]
MOMENTS = [datetime.datetime(1900, 1, 1), datetime.datetime(2020, 10, 10, 10, 10, 10, 120000)]
PARIS = datetime.timezone(datetime.timedelta(hours=1))
CASES = [
    *[(type_, TEXT, Kind.TEXT) for type_ in (pa.string(), pa.large_string(), pa.string_view())],
    *[(type_, BINARY, Kind.BYTES) for type_ in (pa.binary(), pa.large_binary(), pa.binary_view())],
    (pa.binary(2), [b"ab", b"\x00\xff"], Kind.BYTES),
    (pa.null(), [None], Kind.NULL),
    (pa.bool_(), [True, False], Kind.BOOLEAN),
    (pa.int8(), [-128, 0, 127], Kind.INTEGER),
    (pa.int64(), [-(2**63), 2**63 - 1], Kind.INTEGER),
    (pa.uint64(), [0, 2**63 - 1], Kind.INTEGER),
    (pa.uint64(), [0, 2**63], Kind.TEXT),
    (pa.float64(), [0.0, -0.0, 1.0, float("nan"), float("inf"), -float("inf")], Kind.FLOAT),
    (pa.decimal128(20, 10), DECIMALS, Kind.TEXT),
    (pa.decimal256(50, 10), DECIMALS, Kind.TEXT),
    (pa.decimal128(5, -2), [decimal.Decimal("12E2")], Kind.TEXT),
    (pa.date32(), DAYS, Kind.DATE),
    (pa.date64(), DAYS, Kind.DATE),
    (pa.time32("s"), TIMES, Kind.TEXT),
    (pa.time32("ms"), [*TIMES, datetime.time(1, 2, 0, 500000)], Kind.TEXT),
    (pa.time64("ns"), [*TIMES, datetime.time(1, 2, 3, 40)], Kind.TEXT),
    (pa.timestamp("ms"), MOMENTS, Kind.TEXT),
    (pa.timestamp("us", "+01:00"), [one.replace(tzinfo=PARIS) for one in MOMENTS], Kind.TEXT),
]


@pytest.mark.parametrize(("type_", "values", "kind"), CASES, ids=lambda case: str(case)[:24])
def test_each_type_agrees_with_canonical(type_, values, kind):
    values = [None, *values, None]
    array = pa.array(values, type_)
    spelled, found = canonicalise(array)
    assert (spelled.type, found) == (pa.binary(), kind)
    assert spelled.to_pylist() == [canonical(value) for value in values]
    assert canonicalise(array[1:])[0].equals(spelled[1:])
    assert canonicalise(pa.chunked_array([array[:1], array[1:]]))[0].equals(spelled)
    assert len(canonicalise(pa.chunked_array([], type_))[0]) == 0


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_floats_of_every_magnitude(dtype):
    generator = np.random.default_rng(1)
    scaled = generator.standard_normal(5000) * 10.0 ** generator.integers(-9, 24, 5000)
    with np.errstate(over="ignore"):
        ordinary = np.concatenate([scaled, scaled.round(), 10.0 ** np.arange(-9, 24)]).astype(dtype)
    values = np.concatenate([np.frombuffer(generator.bytes(40000), dtype), ordinary])
    assert canonicalise(pa.array(values))[0].to_pylist() == [canonical(value) for value in values]


@pytest.mark.parametrize("unit", ["D", "s", "ms", "us", "ns"])
def test_moments_of_every_era(unit):
    generator = np.random.default_rng(2)
    bits = 31 if unit == "D" else 62
    ticks = generator.integers(-(2**bits), 2**bits, 3000) >> generator.integers(0, bits, 3000)
    moments = ticks.astype(f"datetime64[{unit}]")
    assert canonicalise(pa.array(moments))[0].to_pylist() == [
        canonical(moment) for moment in moments
    ]


def test_uuids_are_spelled_as_text():
    value = uuid.UUID(int=2**100 + 7)
    assert canonicalise(pa.array([value.bytes, None], pa.uuid()))[0].to_pylist() == [
        canonical(value),
        None,
    ]


def test_values_are_text_only_if_each_is_by_itself():
    draw = random.Random(1)
    verdicts = set()
    for _ in range(500):
        data = "".join(draw.choices("aaé中😀", k=4)).encode() + draw.choice([b"", b"", b"\xe4"])
        offsets = np.array(sorted(draw.choices(range(len(data) + 1), k=4)), np.int32)
        buffers = [pa.py_buffer(bytes([draw.randrange(8)])), *map(pa.py_buffer, [offsets, data])]
        column = pa.Array.from_buffers(pa.binary(), 3, buffers)[draw.randrange(2) :]
        expected = all(is_utf8(value or b"") for value in column.to_pylist())
        assert is_text(column) == expected
        verdicts.add(expected)
    assert verdicts == {False, True}


def test_a_string_column_that_is_not_utf8_keeps_its_bytes():
    spelled, kind = canonicalise(pa.array([b"\xe9", b"\xe8"]).view(pa.string()))
    assert (spelled.to_pylist(), kind) == ([b"\xe9", b"\xe8"], Kind.BYTES)


@pytest.mark.parametrize("nulls", ["mask", "encode"])
def test_dictionaries(nulls):
    spelled, kind = canonicalise(pa.array([7, None, 7, 8]).dictionary_encode(null_encoding=nulls))
    assert (spelled.to_pylist(), kind) == ([b"7", None, b"7", b"8"], Kind.INTEGER)


@pytest.mark.parametrize(
    "array",
    [
        pa.array([[1]]),
        pa.array([{"a": 1}]),
        pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int8())),
        pa.array([1], pa.duration("s")),
    ],
)
def test_other_types_are_refused(array):
    with pytest.raises(InputError, match="cannot be a key"):
        canonicalise(array)


def unpacked(buffer):
    nulls = [False] * (len(buffer.offsets) - 1) if buffer.nulls is None else buffer.nulls
    spans = zip(buffer.offsets[:-1], buffer.offsets[1:], nulls, strict=True)
    return [None if null else buffer.data[start:end].tobytes() for start, end, null in spans]


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("encoded", [False, True])
@pytest.mark.parametrize("count", [0, 200])
def test_key_buffers_agree_with_canonical(width, encoded, count):
    choose = random.Random(3).choice
    values = [None, b"", b"a", b"\xff", b"x" * 300]
    rows = [tuple(choose(values) for _ in range(width)) for _ in range(count + 3)]
    columns = [pa.array(column, pa.binary()) for column in zip(*rows, strict=True)]
    columns = [(column.dictionary_encode() if encoded else column)[3:] for column in columns]
    buffer = to_key_buffer(columns)
    assert buffer.offsets.dtype == np.int64
    assert unpacked(buffer) == [canonical(row) for row in rows[3:]]


def test_one_plain_column_is_not_copied():
    column = pa.array([b"ab", b"c"])
    assert to_key_buffer([column]).data.ctypes.data == column.buffers()[2].address
