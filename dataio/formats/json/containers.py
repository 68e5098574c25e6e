"""Takes JSON's arrays and objects apart, one level at a time, once the scanner has checked them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Bytes, Mask, Positions
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.dataio.formats.json import scanner
from freqbeam.dataio.formats.json.tokens import (
    ARRAY,
    CLOSE_ARRAY,
    CLOSE_OBJECT,
    COMMA,
    OBJECT,
    OPEN_ARRAY,
    OPEN_OBJECT,
    kind_of,
    scalar,
    skip_space,
    string,
)
from freqbeam.dataio.formats.text.spans import QUOTE
from freqbeam.dataio.keys.gather import ABSENT, gather
from freqbeam.dataio.keys.lists import as_lists
from freqbeam.dataio.model.batch import Kind


class Members(NamedTuple):
    """The elements of arrays and the members of objects, in order.

    Attributes:
      parents: which container holds each.
      name_starts: with `name_ends`, the span of its name, which is null in an array.
      starts: with `ends`, the span of its value, as the scanner gives a field's.
      stops: where its text ends.
      kind: of all the values.
    """

    parents: Positions
    name_starts: Positions
    name_ends: Positions
    starts: Positions
    ends: Positions
    stops: Positions
    kind: Kind

    def where(self, chosen: Mask) -> "Members":
        *arrays, kind = self
        return Members._make([*(np.compress(chosen, array) for array in arrays), kind])


def members(data: Bytes, starts: Positions, limits: Positions) -> Members:
    """The members of containers, each of which lies between its start and its limit."""
    room = int((limits - starts).sum()) // 2  # a member and its comma take two bytes
    found = np.empty((6, room), np.int64)
    count, types = _members(data, starts, limits, found)
    return Members._make([*found[:, :count].copy(), kind_of(types)])  # which lets the room go


def as_written(data: Bytes, starts: Positions, ends: Positions, limits: Positions) -> pa.Array:
    """Values that the scanner found, with the JSON text of each array and object among them."""
    rows = np.flatnonzero(ends < ABSENT)
    found = members(data, starts[rows], limits[rows])
    stops = ends.copy()
    stops[rows] = starts[rows] + 1
    np.maximum.at(stops, rows[found.parents], found.stops)
    closers = pc.if_else(ends == ARRAY, b"]", pc.if_else(ends == OBJECT, b"}", b""))
    return pc.binary_join_element_wise(gather(data, starts, stops), closers, b"")


def without_members(
    data: Bytes, starts: Positions, ends: Positions, found: Members, unwanted: Mask
) -> pa.Array:
    """Lines as they were written, less some members of their objects and a comma for each.

    Stored keys of version 1 of the spelling were made so. What it gives must never change.
    """
    begins = found.name_starts % (len(data) // 2) - 1  # an unescaped name is in the second half
    last_kept = np.full(len(starts), -1)
    np.maximum.at(last_kept, found.parents[~unwanted], np.flatnonzero(~unwanted))
    at = np.flatnonzero(unwanted)
    # A member takes the comma after it along, or the one before it if nothing after it stays.
    is_trailing = at > last_kept[found.parents[at]]
    has_before = (at > 0) & (found.parents[at - 1] == found.parents[at])
    cut_starts = np.where(is_trailing & has_before, found.stops[at - 1], begins[at])
    cut_ends = np.where(is_trailing, found.stops[at], begins.take(at + 1, mode="clip"))
    kept_starts = np.sort(np.append(starts, cut_ends))
    kept = gather(data, kept_starts, np.sort(np.append(ends, cut_starts)))
    offsets = np.append(np.searchsorted(kept_starts, starts), len(kept))
    return pc.binary_join(as_lists(offsets, kept), b"")


def cut_objects(data: Bytes, starts: Positions, limits: Positions) -> Positions:
    """In lines that hold objects end to end, where each but the line's first begins.

    A damaged object keeps the rest of its line, in which braces may be the text of a string.
    """
    cuts = np.empty(int((limits - starts).sum()) // 2, np.int64)
    cuts = cuts[: _cut_objects(data, starts, limits, cuts)]
    object_starts = np.union1d(starts, cuts)
    outcomes, _ = scanner.scan(data, object_starts, np.union1d(limits, cuts), [])
    damaged = object_starts[outcomes != scanner.READ]
    line_starts = starts[starts.searchsorted(cuts) - 1]
    return cuts[damaged.searchsorted(cuts) == damaged.searchsorted(line_starts)]


@helper
def _skip_container(data: Bytes, at: int, end: int) -> int:
    """The index past the object or array that begins at `at`; -1 if it is not closed."""
    depth = 0
    while 0 <= at < end:
        byte = data[at]
        at = string(data, at + 1, end)[0] if byte == QUOTE else at + 1
        opens = byte in (OPEN_OBJECT, OPEN_ARRAY)
        closes = byte in (CLOSE_OBJECT, CLOSE_ARRAY)
        depth += opens - closes
        if depth == 0:
            return at
    return -1


@kernel
def _members(
    data: Bytes, starts: Positions, limits: Positions, found: Positions
) -> tuple[int, int]:
    """Fills the rows of `found` as those of Members. Gives their number and their types."""
    count = 0
    types = 0
    for parent in range(len(starts)):
        limit = limits[parent]
        opening = skip_space(data, starts[parent], limit)
        at = skip_space(data, opening + 1, limit)
        while data[at] != CLOSE_ARRAY and data[at] != CLOSE_OBJECT:
            name_start = at
            name_end = ABSENT
            if data[opening] == OPEN_OBJECT:
                at, name_start, name_end = string(data, at + 1, limit)
                colon = skip_space(data, at, limit)
                at = skip_space(data, colon + 1, limit)
            if data[at] == OPEN_OBJECT or data[at] == OPEN_ARRAY:
                start = at
                end = OBJECT if data[at] == OPEN_OBJECT else ARRAY
                at = _skip_container(data, at, limit)
            else:
                at, start, end, value_type = scalar(data, at, limit)
                types |= value_type
            found[0, count] = parent
            found[1, count] = name_start
            found[2, count] = name_end
            found[3, count] = start
            found[4, count] = end
            found[5, count] = at
            count += 1
            at = skip_space(data, at, limit)
            if data[at] == COMMA:
                at = skip_space(data, at + 1, limit)
    return count, types


@kernel
def _cut_objects(data: Bytes, starts: Positions, limits: Positions, cuts: Positions) -> int:
    count = 0
    for line in range(len(starts)):
        limit = limits[line]
        at = skip_space(data, starts[line], limit)
        while True:
            at = _skip_container(data, at, limit)
            at = limit if at < 0 else skip_space(data, at, limit)
            if at == limit or data[at] != OPEN_OBJECT:
                break
            cuts[count] = at
            count += 1
    return count
