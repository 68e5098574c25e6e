"""Lines and paragraphs, against a plain loop over each value."""

import random
import re

import numpy as np
import pyarrow as pa
import pytest

from freqbeam.algorithms.keys.rules import UNITS
from freqbeam.dataio.keys.units import cut_units, without_units

ALPHABET = [b"a", b"bc", "é".encode(), b"\xff", b"\xc2", b" ", b"\t", "\u3000".encode(), b"\r"]
ALPHABET += [b"\n"] * 4 + [b"\r\n"] * 2


def is_blank(line):
    return not line.decode(errors="surrogateescape").strip()


def parts_of(value, unit):
    """What comes before the first piece, then [piece, what follows it] for each."""
    split = [*re.split(rb"(\r?\n)", value), b""]
    lines = [list(pair) for pair in zip(split[::2], split[1::2], strict=True)]
    if unit == "lines":
        return b"", lines
    front = b""
    paragraphs = []
    is_open = False
    for line, end in lines:
        if is_blank(line) and paragraphs:
            paragraphs[-1][1] += line + end
        elif is_blank(line):
            front += line + end
        elif is_open:
            paragraphs[-1] = [b"".join(paragraphs[-1]) + line, end]
        else:
            paragraphs.append([line, end])
        is_open = not is_blank(line)
    return front, paragraphs


def plainly_without(value, unit, flags):
    front, parts = parts_of(value, unit)
    kept = [part for part in parts if is_blank(part[0]) or not next(flags)]
    between = [text for part in kept for text in part][:-1]
    return front + b"".join(between) + (parts[-1][1] if parts else b"")


@pytest.mark.parametrize("unit", UNITS)
def test_random_values(unit):
    for seed in range(300):
        draw = random.Random(seed)
        pool = [None, *(b"".join(draw.choices(ALPHABET, k=draw.randrange(25))) for _ in range(6))]
        values = draw.choices(pool, k=draw.randrange(12))
        column = pa.array([b"x\n", *values, b"\ny"], pa.binary())
        column = (column.dictionary_encode() if seed % 3 == 0 else column)[1:-1]
        expected = [
            (piece, row)
            for row, value in enumerate(values)
            for piece, _ in parts_of(value or b"", unit)[1]
            if not is_blank(piece)
        ]
        units, rows = cut_units(column, unit)
        assert list(zip(units.to_pylist(), rows.tolist(), strict=True)) == expected

        share = draw.choice([0, 0.3, 0.7, 1])
        removed = np.array([draw.random() < share for _ in expected], np.bool_)
        flags = iter(removed)
        left = without_units(column, unit, removed)
        left.validate(full=True)
        assert left.to_pylist() == [one and plainly_without(one, unit, flags) for one in values]
        assert removed.any() or left.to_pylist() == values
        assert cut_units(left, unit).values == units.filter(~removed)


@pytest.mark.parametrize(
    ("unit", "value", "left"),
    [
        ("lines", "a\nX", "a"),
        ("lines", "X\nb", "b"),
        ("lines", "a\nX\n", "a\n"),
        ("lines", "a\r\nX\r\nX", "a"),
        ("lines", "a\n \nX\nb\rX", "a\n \nb\rX"),
        ("paragraphs", "a\nX\n\nX", "a\nX"),
        ("paragraphs", "X\n \n\nb", "b"),
        ("paragraphs", "\na\r\n\r\nX\r\n", "\na\r\n"),
        ("paragraphs", "a\n\nX\n\n\nb", "a\n\nb"),
    ],
)
def test_a_unit_takes_its_separator_with_it(unit, value, left):
    column = pa.array([value.encode()])
    removed = np.array([one == b"X" for one in cut_units(column, unit).values.to_pylist()])
    assert without_units(column, unit, removed).to_pylist() == [left.encode()]


def test_the_bytes_under_a_null_are_no_units():
    _, offsets, data = pa.array([b"a\nb", b"c"]).buffers()
    column = pa.Array.from_buffers(pa.binary(), 2, [pa.py_buffer(b"\2"), offsets, data])
    assert cut_units(column, "lines").values.to_pylist() == [b"c"]
    assert without_units(column, "lines", np.array([True])).to_pylist() == [None, b""]
