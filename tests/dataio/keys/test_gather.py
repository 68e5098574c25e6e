"""Spans of bytes as an Arrow array, with Python's slices as the oracle."""

import mmap

import numpy as np
import pyarrow as pa
import pytest

from freqbeam.dataio.keys.gather import ABSENT, Spans, gather, gather_all, take


def some_spans(rng):
    data = np.frombuffer(rng.bytes(int(rng.integers(400))), np.uint8)
    starts, ends = np.sort(rng.integers(len(data) + 1, size=(2, rng.integers(30))), axis=0)
    ends[rng.random(len(ends)) < rng.choice([0, 0.3])] = ABSENT
    return Spans(data, starts, ends)


def test_spans_of_several_buffers():
    rng = np.random.default_rng(0)
    for _ in range(500):
        parts = [some_spans(rng) for _ in range(rng.integers(4))]
        found = gather_all(parts)
        found.validate(full=True)
        assert found.to_pylist() == [
            None if end == ABSENT else data[start:end].tobytes()
            for data, starts, ends in parts
            for start, end in zip(starts, ends, strict=True)
        ]


def test_nothing_is_read_past_the_end_of_the_data(tmp_path):
    """A page that lies beyond a mapped file's end would stop the process."""
    size = mmap.PAGESIZE
    with open(tmp_path / "mapped", "w+b") as file:
        file.write(b"x" * 2 * size)
        file.flush()
        data = np.frombuffer(mmap.mmap(file.fileno(), 2 * size), np.uint8, size)
        file.truncate(size)
        starts = np.arange(size - 200, size + 1)
        found = gather(data, starts, np.full_like(starts, size))
    assert found.to_pylist() == [b"x" * length for length in range(200, -1, -1)]


def test_too_many_bytes_for_one_array():
    starts = np.zeros(2**11, np.int64)
    with pytest.raises(OverflowError):
        gather(np.zeros(2**20, np.uint8), starts, starts + 2**20)


@pytest.mark.parametrize("extra", [[], [None]], ids=["no nulls", "a null"])
@pytest.mark.parametrize("count", [0, 1, 300])
@pytest.mark.parametrize("type_", [pa.binary(), pa.large_binary()], ids=str)
def test_take_gives_what_arrow_gives_on_a_slice(extra, count, type_):
    rng = np.random.default_rng(count)
    values = [rng.bytes(rng.choice([0, 3, 200])) for _ in range(100)] + extra
    column = pa.array(values, type_)[7:]
    rows = rng.integers(len(column), size=count)
    assert take(column, rows).equals(column.take(rows))
