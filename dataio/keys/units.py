"""The lines or paragraphs of text values, as units that can be counted and removed.

A line ends with LF or CRLF. One of white space alone is blank, and is no unit. A paragraph is a run
of lines that are not blank.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.keys.characters import NOT_SPACE, characters_for, decode
from freqbeam.dataio.keys.gather import gather
from freqbeam.dataio.keys.spelling import plain, value_bytes, value_offsets

_LF, _CR = b"\n\r"

Bytes = NDArray[np.uint8]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]


class Units(NamedTuple):
    """A column's units in order, without their separators, and the row that each is in."""

    values: pa.Array
    rows: Indices


class _Segments(NamedTuple):
    """The stretches of text between a column's separators: its units, and any blank lines."""

    starts: Indices
    ends: Indices
    rows: Indices
    is_unit: Flags


def cut_units(column: pa.Array, unit: str) -> Units:
    """The units of a binary array, or of a dictionary array of one. A null has none."""
    data, offsets = _text(column)
    starts, ends, rows, is_unit = _segments(data, offsets, unit)
    return Units(gather(data, starts[is_unit], ends[is_unit]), rows[is_unit])


def without_units(column: pa.Array, unit: str, removed: Flags) -> pa.Array:
    """The column less some units. `removed` has a flag for each that `cut_units` gives.

    A unit takes the separator after it along, or the one before it if nothing after it stays. A
    line's separator is one line end, and a paragraph's is all that lies between two paragraphs.
    """
    data, offsets = _text(column)
    segments = _segments(data, offsets, unit)
    gone = np.flatnonzero(segments.is_unit)[removed]
    starts, ends = _with_separators(segments, gone)
    kept = gather(data, np.append(0, ends), np.append(starts, len(data)))
    lost = np.append(0, np.cumsum(ends - starts))
    offsets = offsets - lost[segments.rows[gone].searchsorted(np.arange(len(offsets)))]
    valid = column.is_valid().buffers()[1] if column.null_count else None
    buffers = [valid, pa.py_buffer(offsets.astype(np.int32)), kept.buffers()[2]]
    return pa.Array.from_buffers(pa.binary(), len(column), buffers)


def _with_separators(segments: _Segments, gone: Indices) -> tuple[Indices, Indices]:
    """The stretch of text that goes with each of these segments."""
    rows = segments.rows[gone]
    first = segments.rows.searchsorted(rows)
    stop = segments.rows.searchsorted(rows, "right")
    gone_from_here = rows.searchsorted(rows, "right") - np.arange(len(gone))
    is_followed = gone_from_here < stop - gone
    is_preceded = ~is_followed & (gone > first)
    starts = segments.starts[gone]
    ends = segments.ends[gone]
    ends[is_followed] = segments.starts[gone[is_followed] + 1]
    # After the last segment that stays, each takes what lies between it and the one before.
    starts[is_preceded] = segments.ends[gone[is_preceded] - 1]
    return starts, ends


def _text(column: pa.Array) -> tuple[Bytes, Indices]:
    """The values end to end, and their offsets. A null is empty."""
    column = plain(column)
    if column.null_count:
        column = column.fill_null(b"")
    offsets = value_offsets(column).astype(np.int64)
    return value_bytes(column), offsets - offsets[0]


def _segments(data: Bytes, offsets: Indices, unit: str) -> _Segments:
    breaks = np.append(np.flatnonzero(data == _LF), len(data))
    count = len(breaks) + len(offsets) - 2
    starts, ends, rows = np.empty((3, count), np.int64)
    lines = _Segments(starts, ends, rows, np.empty(count, np.bool_))
    _find_lines(data, offsets, breaks, characters_for(data).classes, *lines)
    if unit == "lines":
        return lines
    joins_next = lines.is_unit[:-1] & lines.is_unit[1:] & (rows[:-1] == rows[1:])
    opens = lines.is_unit.copy()
    closes = lines.is_unit.copy()
    opens[1:] &= ~joins_next
    closes[:-1] &= ~joins_next
    return _Segments(starts[opens], ends[closes], rows[opens], lines.is_unit[opens])


@kernel
def _find_lines(
    data: Bytes,
    offsets: Indices,
    breaks: Indices,
    classes: Bytes,
    starts: Indices,
    ends: Indices,
    rows: Indices,
    has_text: Flags,
) -> None:
    """Notes every line. `breaks` are the places of every LF, and then the end of the data."""
    line = 0
    for row in range(len(offsets) - 1):
        start = offsets[row]
        stop = offsets[row + 1]
        while start <= stop:
            line_end = end = min(breaks[line - row], stop)
            if start < end < stop and data[end - 1] == _CR:
                end -= 1
            at = start
            while at < end:
                code, size = decode(data, at, end)
                if classes[code] & NOT_SPACE:
                    break
                at += size
            starts[line] = start
            ends[line] = end
            rows[line] = row
            has_text[line] = at < end
            start = line_end + 1
            line += 1
