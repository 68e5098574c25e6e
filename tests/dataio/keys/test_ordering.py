"""The order of rows, against Python's `sorted`."""

import collections
import random

import numpy as np
import pyarrow as pa
import pytest

from freqbeam.dataio.keys.ordering import order_of


def awkward_keys(rng, size):
    """They share prefixes that end anywhere in a word, and differ in NUL, 0xFF or length."""
    prefixes = [
        rng.choice([b"\0", b"\xff", b"x"]) * rng.choice([0, 6, 7, 8, 14, 300]) for _ in "ab"
    ]
    null_share = rng.choice([0, 0, 0.2, 1])
    longest = rng.choice([0, 2, 20])

    def key():
        if rng.random() < null_share:
            return None
        return rng.choice(prefixes) + bytes(rng.choices(b"\0\1x\xff", k=rng.randint(0, longest)))

    return [key() for _ in range(size)]


def some_column(rng, size):
    """As `order_of` takes it, and as values that Python compares in the same way."""
    if rng.random() < 0.3:
        span = rng.choice([1, 3, 257, 2**16 + 1, 2**40, 2**63])
        sign = rng.choice([1, -1])
        numbers = [sign * rng.choice([0, span - 1, rng.randrange(span)]) for _ in range(size)]
        return np.array(numbers, np.int64), numbers
    keys = awkward_keys(rng, size)
    array = pa.array([b"cut off", *keys], rng.choice([pa.binary(), pa.large_binary()]))[1:]
    return array, [(key is None, key or b"") for key in keys]


@pytest.mark.parametrize("seed", range(4))
def test_rows_come_as_python_sorts_them(seed):
    rng = random.Random(seed)
    for _ in range(100):
        size = rng.choice([0, 1, 2, 3, 40, 400])
        made = [some_column(rng, size) for _ in range(rng.randint(1, 3))]
        columns, values = zip(*made, strict=True)
        rows = list(zip(*values, strict=True))
        limit = rng.choice([None, None, 0, 1, 30, 1000])
        order = order_of(columns, limit).tolist()
        assert [rows[row] for row in order] == sorted(rows)[:limit]
        assert len(set(order)) == len(order)


def test_the_first_of_each_group_among_some_rows():
    rng = random.Random(0)
    for _ in range(200):
        size = rng.choice([1, 3, 40, 200])
        made = [some_column(rng, size) for _ in range(4)]
        columns, values = zip(*made, strict=True)
        table = list(zip(*values, strict=True))
        rows = rng.sample(range(size), rng.randint(0, size))
        width = rng.randint(1, 2)
        limit = rng.choice([1, 3, 10**30])
        by_group = collections.defaultdict(list)
        for row in sorted(table[at] for at in rows):
            by_group[row[:width]].append(row)
        expected = [row for group in by_group.values() for row in group[:limit]]
        among = np.array(rows, np.int64)
        order = order_of(columns[width:], limit, groups=columns[:width], rows=among).tolist()
        assert [table[row] for row in order] == expected
        assert len(set(order) & set(rows)) == len(order)
        assert among.tolist() == rows


def test_keys_that_are_each_a_prefix_of_the_one_before():
    keys = pa.array([b"\0" * size for size in range(1000, -1, -1)])
    assert order_of([keys]).tolist() == list(range(1000, -1, -1))
