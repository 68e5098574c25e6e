"""The compiled CSV scanner. A quote opens a field only as its first byte, and `""` escapes one.

In a file with backslash escapes, `\\"` and `\\\\` inside quotes also stand for their second byte.

Arrow's parser is not used because it accepts text after a closing quote, which merges keys, and
cannot say where in a file a record lies.
"""

from typing import NamedTuple

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers, Offsets, Positions, Word
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import ONE, ZERO, trailing_zeros, u64
from freqbeam.dataio.formats.text.spans import (
    CR,
    LF,
    QUOTE,
    find,
    find_end,
    is_blank,
    matches,
    past_line_end,
)
from freqbeam.dataio.formats.text.window import Window
from freqbeam.dataio.keys.gather import ABSENT
from freqbeam.dataio.model.whole_records import Shape

# What stands in for a record's number of fields when it has none to speak of.
BLANK = 0
STRAY_QUOTE = -1
UNCLOSED = -2

# The states of a parser.
FIELD_START, BARE, QUOTED, AFTER_QUOTE, AFTER_BACKSLASH = range(5)
_BACKSLASH = ord("\\")


class Scanned(NamedTuple):
    """The whole records at the front of a window.

    Attributes:
      bounds: where each record begins, and where the last ends.
      widths: each record's number of fields, or BLANK, STRAY_QUOTE or UNCLOSED.
      starts: with `ends`, the spans of the values, in one row for each wanted column.
    """

    bounds: Offsets
    widths: Integers
    starts: Positions
    ends: Positions


def states(shape: Shape, *, at_origin: bool) -> range:
    """The states that a parser can be in."""
    if at_origin:
        return range(FIELD_START + 1)
    last = AFTER_BACKSLASH if shape.backslashes else AFTER_QUOTE
    return range(last + 1)


def scan(window: Window, shape: Shape, slots: Positions) -> Scanned:
    """Finds the whole records at the front of the window, and their wanted fields.

    `slots` gives each column's row in the starts and ends, or -1 if it is not wanted.
    """
    bounds = window.new_bounds()
    widths = np.empty_like(bounds)
    starts = np.empty((slots.max() + 1, len(bounds)), np.int64)
    ends = np.full_like(starts, ABSENT)
    extent = window.at, window.stop, window.filled, window.final
    dialect = ord(shape.delimiter), shape.quotes, _escape(shape), shape.lone_cr
    count = _scan(window.data, *extent, *dialect, slots, bounds, widths, starts, ends)
    return Scanned(bounds[: count + 1], widths[:count], starts[:, :count], ends[:, :count])


def follow(chunk: bytes, state: int, shape: Shape, first_only: bool = False) -> tuple[int, int]:
    """The state after a chunk, and the index of the last byte in it to end a record, or -1."""
    data = np.frombuffer(chunk, np.uint8)
    cr = CR if shape.lone_cr else LF
    return _follow(data, state, ord(shape.delimiter), _escape(shape), cr, first_only)


def first_joined(data: Bytes, bounds: Offsets, shape: Shape) -> int:
    """The first record of several lines that each have the cells of a whole row, or else -1."""
    line_ends = np.count_nonzero(data[bounds[0] : bounds[-1] - 1] == LF) + 1
    if line_ends < len(bounds) and not shape.lone_cr:  # each record is one line
        return -1
    return _first_joined(data, bounds, ord(shape.delimiter), shape.lone_cr, len(shape.names))


def _escape(shape: Shape) -> int:
    return _BACKSLASH if shape.backslashes else QUOTE


@kernel
def _follow(
    data: Bytes, state: int, delimiter: int, escape: int, cr: int, first_only: bool
) -> tuple[int, int]:
    at = 0
    line_end = -1
    while at < len(data):
        if state == QUOTED:
            at = find(data, at, len(data), QUOTE, escape, escape) + 1
            if at <= len(data):
                state = AFTER_QUOTE if data[at - 1] == QUOTE else AFTER_BACKSLASH
        elif state == AFTER_BACKSLASH:
            state = QUOTED
            at += 1
        elif data[u64(at)] == LF or data[u64(at)] == cr:
            state = FIELD_START
            line_end = at
            if first_only:
                break
            at += 1
        elif data[u64(at)] == QUOTE and state != BARE:
            state = QUOTED
            at += 1
        else:
            at = find(data, at + 1, len(data), QUOTE, LF, cr)
            state = FIELD_START if data[at - 1] == delimiter else BARE
    return state, line_end


@helper
def _closing_quote(data: Bytes, at: int, filled: int, escape: int) -> tuple[int, bool]:
    """The index of a field's closing quote, or `filled`, and whether escapes come before it."""
    escaped = False
    while True:
        at = find(data, at, filled, QUOTE, escape, escape)
        if at == filled or (data[at] == QUOTE and (at + 1 == filled or data[at + 1] != QUOTE)):
            return at, escaped
        escaped = True
        at += 2


@helper
def _unescape(data: Bytes, start: int, end: int, escape: int) -> tuple[int, int]:
    """Writes a field to the window's second half, unescaped, and returns its span there."""
    first = start + len(data) // 2
    to = first
    while start < end:
        if start + 1 < end and (data[start] == QUOTE or data[start] == escape):
            is_escape = data[start + 1] == QUOTE or data[start + 1] == escape
            start += is_escape
        data[to] = data[start]
        to += 1
        start += 1
    return first, to


@helper
def _next_end(
    data: Bytes, at: int, filled: int, delimiter: int, lone_cr: bool, ahead: Word
) -> tuple[int, Word]:
    """`find_end` for one bare field after another, which share a comparison of LANES bytes.

    `ahead` has the `matches` from `at` on that are left of the last comparison, or is ZERO. The
    second result is the same for the byte after the end.
    """
    if not ahead:
        ahead = matches(data, at, delimiter, LF, CR)
    size = trailing_zeros(ahead)
    if ahead and at + size < filled and data[u64(at + size)] != CR:
        return at + size, ahead >> u64(size) >> ONE
    return find_end(data, at, filled, delimiter, lone_cr), ZERO


@kernel
def _scan(
    data: Bytes,
    at: int,
    stop: int,
    filled: int,
    final: bool,
    delimiter: int,
    quotes: bool,
    escape: int,
    lone_cr: bool,
    slots: Positions,
    bounds: Offsets,
    widths: Integers,
    starts: Positions,
    ends: Positions,
) -> int:
    row = 0
    bounds[0] = at
    while at < stop and row + 1 < len(bounds):
        width = 0
        fault = 0
        ahead = ZERO
        while True:
            slot = slots[width] if width < len(slots) else -1
            if quotes and at < filled and data[u64(at)] == QUOTE:
                start = at + 1
                end, escaped = _closing_quote(data, start, filled, escape)
                at = end + 1
                if at >= filled or data[u64(at)] != delimiter:
                    at = find_end(data, at, filled, delimiter, lone_cr)
                ahead = ZERO
                if at != end + 1:
                    fault = UNCLOSED if end == filled else STRAY_QUOTE
                if escaped and slot >= 0:
                    start, end = _unescape(data, start, end, escape)
            else:
                start = at
                end, ahead = _next_end(data, at, filled, delimiter, lone_cr, ahead)
                at = end
            if slot >= 0:
                starts[slot, row] = start
                ends[slot, row] = end
            width += 1
            if at == filled or data[u64(at)] != delimiter:
                break
            at += 1
        # In a file of one column, spaces are a value.
        may_be_blank = width == 1 and len(slots) > 1
        if at == bounds[row] or (may_be_blank and is_blank(data, bounds[row], at)):
            width = BLANK
        widths[row] = fault or width
        at = past_line_end(data, at, filled, final)
        if at < 0:
            break
        row += 1
        bounds[row] = at
    return row


@kernel
def _first_joined(data: Bytes, bounds: Offsets, delimiter: int, lone_cr: bool, width: int) -> int:
    for row in range(len(bounds) - 1):
        at = bounds[row]
        end = bounds[row + 1]
        if past_line_end(data, find_end(data, at, end, LF, lone_cr), end, True) == end:
            continue
        fits = True
        while fits and at < end:
            stop = find_end(data, at, end, delimiter, lone_cr)
            cells = 1
            while stop < end and data[stop] == delimiter:
                stop = find_end(data, stop + 1, end, delimiter, lone_cr)
                cells += 1
            fits = cells == width or stop == at
            at = past_line_end(data, stop, end, True)
        if fits:
            return row
    return -1
