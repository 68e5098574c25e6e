"""Compiled steps that all scanners share: find a byte, lines and paragraphs.

A scanner copies nothing. It notes where each value starts and ends, and `gather` does the rest.
"""

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Offsets, Positions, Word
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.memory import LANES, matching_lanes
from freqbeam.algorithms.kernels.words import ONE, ZERO, trailing_zeros, u64
from freqbeam.dataio.formats.text.window import Window

LF = ord("\n")
CR = ord("\r")
QUOTE = ord('"')
SPACE = ord(" ")
TAB = ord("\t")


@helper
def matches(data: Bytes, at: int, a: int, b: int, c: int) -> Word:
    """A bit for each a, b or c among the next LANES bytes, or as many as the array has."""
    if at + LANES <= len(data):
        return matching_lanes(data, at, a, b, c)
    found = ZERO
    for lane in range(len(data) - at):
        byte = data[u64(at + lane)]
        if byte in (a, b, c):
            found |= ONE << u64(lane)
    return found


@helper
def find(data: Bytes, at: int, end: int, a: int, b: int, c: int) -> int:
    """The index of the first a, b or c in `data[at:end]`, or else `end`."""
    while at < end:
        found = matches(data, at, a, b, c)
        if found:
            return min(at + trailing_zeros(found), end)
        at += LANES
    return end


@helper
def find_end(data: Bytes, at: int, filled: int, delimiter: int, lone_cr: bool) -> int:
    """The index of the next delimiter or line end, or else `filled`.

    A CR that is the last byte counts, since its LF is yet to be read, or was cut off.
    """
    while True:
        at = find(data, at, filled, delimiter, LF, CR)
        if at + 1 >= filled or data[u64(at)] != CR or lone_cr or data[u64(at + 1)] == LF:
            return at
        at += 1


@helper
def past_line_end(data: Bytes, at: int, filled: int, final: bool) -> int:
    """Where the line after the one that ends at `at` begins; -1 if that takes more data."""
    if at == filled or (at + 1 == filled and data[u64(at)] == CR):
        return filled if final else -1
    return at + 2 if data[u64(at)] == CR and data[u64(at + 1)] == LF else at + 1


@kernel
def _find_lines(
    data: Bytes,
    at: int,
    stop: int,
    filled: int,
    final: bool,
    lone_cr: bool,
    bounds: Offsets,
    ends: Positions,
) -> int:
    count = 0
    bounds[0] = at
    while at < stop and count + 1 < len(bounds):
        end = find_end(data, at, filled, LF, lone_cr)
        ends[count] = end
        at = past_line_end(data, end, filled, final)
        if at < 0:
            break
        count += 1
        bounds[count] = at
    return count


def find_lines(window: Window, lone_cr: bool = False) -> tuple[Positions, Positions]:
    """The bounds of the whole lines at the front of the window, and where the text of each ends."""
    bounds = window.new_bounds()
    ends = np.empty_like(bounds)
    count = _find_lines(
        window.data, window.at, window.stop, window.filled, window.final, lone_cr, bounds, ends
    )
    return bounds[: count + 1], ends[:count]


@helper
def is_blank(data: Bytes, at: int, end: int) -> bool:
    while at < end and (data[u64(at)] == SPACE or data[u64(at)] == TAB):
        at += 1
    return at == end


@kernel
def _find_paragraphs(
    data: Bytes, at: int, stop: int, filled: int, final: bool, lone_cr: bool, bounds: Offsets
) -> int:
    count = 0
    bounds[0] = at
    while bounds[count] < stop and count + 1 < len(bounds):
        end = find_end(data, at, filled, LF, lone_cr)
        ends_paragraph = is_blank(data, at, end)  # as the end of the file does too
        at = past_line_end(data, end, filled, final)
        if at < 0:
            break
        if ends_paragraph:
            count += 1
            bounds[count] = at
    return count


def find_paragraphs(window: Window, lone_cr: bool) -> Offsets:
    """The bounds of the runs of lines at the front of the window that each end with a blank one."""
    bounds = window.new_bounds()
    count = _find_paragraphs(
        window.data, window.at, window.stop, window.filled, window.final, lone_cr, bounds
    )
    return bounds[: count + 1]
