"""Ranks compare as Python's numbers and times do."""

import datetime
import fractions
import random

import pyarrow as pa
import pytest

from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.exact.selection import Criterion
from freqbeam.dataio.keys.ranks import rank_records, rank_values

NOT_TEXT = ["7", "-.5E3", "+inf", "2026-03-01", "2026-03-01 12Z", "2026-03-01T12:00+0200", "12:30"]


def order_of(texts, descending=False):
    ranked = rank_values(pa.array(texts).cast(pa.binary()), Criterion("v", descending))
    return sorted(range(len(texts)), key=ranked.as_bytes().to_pylist().__getitem__)


@pytest.mark.parametrize("descending", [False, True])
def test_numbers_and_long_integers_keep_their_order(descending):
    rng = random.Random(0)
    sign = -1 if descending else 1
    edges = 2**53, -(2**53), 2**63, -(2**63), 2**64, -(2**64)
    near = [edge + step for edge in edges for step in range(-3, 4)]
    texts = [*map(str, near), "9", " 10", "1e1", "-0.0", "0", "+2.5", "-1e300", str(2**64 - 2000)]
    texts += [str(rng.randint(-1000, 1000) / 8) for _ in range(100)]
    rng.shuffle(texts)
    expected = sorted(range(len(texts)), key=lambda row: sign * fractions.Fraction(texts[row]))
    missing = [None, "", "NaN", "-nan", "NULL", "NA", "n/a", "\\N"]
    last = range(len(texts), len(texts) + len(missing))
    assert order_of([*texts, *missing], descending) == [*expected, *last]


def test_times_keep_their_order_across_zones_and_down_to_nanoseconds():
    zoned = ["2026-03-01T12:00:00+02:00", "2026-03-01 10:30:00Z", "1969-12-31T23:59:59.5Z"]
    zoned += ["9999-12-31T00:00:00Z", "2026-03-01T10:30:00.25Z"]
    expected = sorted(range(5), key=lambda row: datetime.datetime.fromisoformat(zoned[row]))
    assert order_of(zoned) == expected
    fine = ["2026-03-01T00:00:00.00000001", "2026-03-01", "2026-03-01T00:00:00.000000009"]
    assert order_of(fine) == [1, 2, 0]
    assert order_of(["12:00:00", "09:30:00.5"]) == [1, 0]
    assert order_of(["2026-01-01 23:00:00.000 -0700", "2026-01-02 00:00:00 UTC"]) == [1, 0]


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["1", "2", "2026-03-01", "3"], "mixes numbers such as '1' and times with no zone"),
        (["2026-03-01", "2026-03-01T00:00:00Z"], "times with a zone"),
        (["1,200", "950"], "'1,200' could be 1200 or 1.200; say `decimal_mark='point'`"),
        (["9", "12,50"], "'12,50' is a number only with a decimal comma"),
        (["9,5", "12,50"], "`decimal_mark='comma'`"),
        (["1", "2", "soon"], "numbers such as '1' and text such as 'soon'"),
        *((["soon", "later", value], "text such as 'soon'") for value in NOT_TEXT),
    ],
)
def test_other_values_are_named(texts, cause):
    with pytest.raises(InputError, match=cause):
        order_of(texts)


@pytest.mark.parametrize("seed", range(8))
def test_each_column_breaks_the_ties_of_the_last(seed):
    rng = random.Random(seed)
    texts = [None, b"", b"a", b"a\0", b"a\0\0", b"a\xff", b"ab", b"B", b"\xff", b"\0", b" a"]
    pools = rng.choices([texts, texts, [None, b"9", b"10", b"-1.5"], [None]], k=3)
    criteria = [Criterion("v", descending=rng.random() < 0.5) for _ in pools]
    columns = [rng.choices(pool, k=300) for pool in pools]

    expected = list(range(300))
    for pool, column, criterion in reversed(list(zip(pools, columns, criteria, strict=True))):
        present = [row for row in expected if column[row]]
        values = [value and (value if pool is texts else float(value)) for value in column]
        present.sort(key=values.__getitem__, reverse=criterion.descending)
        expected = present + [row for row in expected if not column[row]]
    ranks = rank_records([pa.array(column, pa.binary()) for column in columns], criteria)
    assert sorted(range(300), key=ranks.as_bytes().to_pylist().__getitem__) == expected
