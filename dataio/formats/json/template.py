"""A short cut for the JSON scanner. Most lines differ from the one before only in their scalars.

A *template* is a line that the scanner has read, with a row for each of its scalars: where the
scalar's text starts, where it stops, and which wanted name it is the value of, or -1. A last row
stands for the end of the line. If another line has the same text around sound scalars, the scanner
would take the same steps in it, so its names and brackets need no second look.
"""

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers, Positions
from freqbeam.algorithms.kernels.compilation import helper
from freqbeam.algorithms.kernels.words import load_word, trailing_zeros, u64
from freqbeam.dataio.formats.json.tokens import scalar

MOST_SCALARS = 1000


def new_template() -> Integers:
    return np.empty((MOST_SCALARS + 1, 3), np.int64)


@helper
def note(template: Integers, index: int, start: int, stop: int, slot: int) -> None:
    """Fills a row, if the template has room for it."""
    if index <= MOST_SCALARS:
        template[u64(index), 0] = start
        template[u64(index), 1] = stop
        template[u64(index), 2] = slot


@helper
def _are_same(data: Bytes, at: int, other: int, size: int) -> bool:
    """Whether two stretches of bytes are equal. It reads up to 7 bytes past them."""
    done = 0
    while done < size:
        difference = load_word(data, at + done) ^ load_word(data, other + done)
        if difference:
            return done + (trailing_zeros(difference) >> 3) >= size
        done += 8
    return True


@helper
def read_by_template(
    data: Bytes,
    at: int,
    end: int,
    template: Integers,
    origin: int,
    scalars: int,
    starts: Positions,
    ends: Positions,
    types: Bytes,
    row: int,
) -> bool:
    """Notes a line's wanted values as far as it fits the template. Says whether all of it does.

    The template's line begins at `origin`, and has so many `scalars`.
    """
    if end + 8 > len(data):  # `_are_same` would read past the array
        return False
    for index in range(scalars):
        between = template[index, 0] - origin
        if at + between >= end or not _are_same(data, at, origin, between):
            return False
        at, start, stop, value_type = scalar(data, at + between, end)
        if at < 0:
            return False
        origin = template[index, 1]
        slot = template[index, 2]
        if slot >= 0:
            starts[slot, row] = start
            ends[slot, row] = stop
            types[slot, row] = value_type
    rest = template[scalars, 0] - origin
    return at + rest == end and _are_same(data, at, origin, rest)
