"""Cuts records into tokens, and joins runs of them into n-grams.

The tokens are first written end to end, each followed by the separator. An n-gram is then one
stretch of those bytes, and takes one copy however many tokens it has.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Offsets, Positions
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.memory import (
    LANES,
    SLACK,
    address,
    copy_chunk,
    lanes_from,
    with_slack,
)
from freqbeam.algorithms.kernels.words import (
    ONE,
    ZERO,
    i64,
    load_word,
    store_word,
    trailing_zeros,
    u64,
)
from freqbeam.algorithms.keys.canonical import KeyBuffer
from freqbeam.algorithms.keys.characters import ASCII_END, NOT_SPACE, WORD, characters_for, decode

KEYS_PER_BATCH = 1 << 16
BYTES_PER_BATCH = 2 << 20
_CLASS_OF_RUNS = {"whitespace": NOT_SPACE, "words": WORD}
_SPACE = 0x20
_SLOW_STRETCH = 512  # bytes taken a character at a time, after one that is not ASCII
_STRIDE = 32  # bytes are copied this many at a time, so every buffer has as many to spare


class Ngrams(NamedTuple):
    """A batch of n-grams, as many as are made at one time.

    Key i is `data[offsets[i]:offsets[i + 1]]`, and comes from the record `rows[i]`.
    """

    data: Bytes
    offsets: NDArray[np.int32]
    rows: Positions


class _Tokens(NamedTuple):
    """A window of tokens. Token i and its separator are `data[starts[i]:starts[i + 1]]`."""

    data: Bytes
    starts: Offsets
    rows: Positions


def ngrams(records: KeyBuffer, tokens: str, n: int) -> Iterator[Ngrams]:
    """Each run of n tokens within a record, in order and in batches. No record may be null.

    A batch has at most `KEYS_PER_BATCH` keys, and at most `BYTES_PER_BATCH` unless it is one key.
    """
    gap = int(tokens in _CLASS_OF_RUNS)
    for window in _windows(records, tokens, overlap=n - 1):
        first = 0
        end = len(window.rows) - n + 1
        while first < end:
            room = max(BYTES_PER_BATCH, window.starts[first + n] - window.starts[first])
            batch = Ngrams(
                np.empty(room + _STRIDE, np.uint8),
                np.empty(end - first + 1, np.int32),
                np.empty(end - first, np.int64),
            )
            first, count = _join(*window, first, n, gap, *batch)
            if count:
                size = batch.offsets[count]
                yield Ngrams(batch.data[:size], batch.offsets[: count + 1], batch.rows[:count])


def _windows(records: KeyBuffer, tokens: str, overlap: int) -> Iterator[_Tokens]:
    """Some tokens at a time, each window after the last few of the one before it."""
    data = records.data
    offsets = records.offsets
    classes = characters_for(data[offsets[0] : offsets[-1]]).classes
    joined = with_slack(offsets[-1] - offsets[0] + len(offsets))
    capacity = min(KEYS_PER_BATCH + overlap, len(joined))
    starts = np.zeros(capacity + 1, np.int64)
    rows = np.empty(capacity, np.int64)
    row = 0
    at = int(offsets[0])
    kept = 0
    while True:
        state = row, at, kept, joined, starts, rows
        if tokens in _CLASS_OF_RUNS:
            wanted = _CLASS_OF_RUNS[tokens]
            edges = _ascii_edges(classes, wanted)
            row, at, count = _find_runs(data, offsets, classes, wanted, edges, *state)
        else:
            row, at, count = _find_characters(data, offsets, *state)
        yield _Tokens(joined, starts[: count + 1], rows[:count])
        if row == len(offsets) - 1:
            return
        kept = overlap
        starts[: kept + 1] = starts[count - kept : count + 1]
        rows[:kept] = rows[count - kept : count]


def _ascii_edges(classes: Bytes, wanted: int) -> Bytes:
    """The ASCII codes at which a class begins or ends.

    A code is a member if an odd number of these are at or below it.
    """
    is_member = classes[:ASCII_END] & wanted != 0
    return np.flatnonzero(np.diff(is_member, prepend=False)).astype(np.uint8)


@helper
def _add_ascii_runs(
    data: Bytes,
    at: int,
    stop: int,
    edges: Bytes,
    row: int,
    count: int,
    joined: Bytes,
    starts: Offsets,
    rows: Positions,
) -> tuple[int, int]:
    """Adds the runs of a record LANES bytes at a time. Gives the position and the count.

    It stops before a run that is longer than that, and near a byte beyond ASCII.
    """
    written = starts[u64(count)]
    while at < stop and at + SLACK <= len(data) and count + LANES <= len(rows):
        size = min(stop - at, trailing_zeros(lanes_from(data, at, ASCII_END)))
        members = ZERO
        for edge in edges:
            members ^= lanes_from(data, at, edge)
        first = trailing_zeros(members)
        while first < size:
            carried = members + (ONE << u64(first))  # the run's bits are cleared, and the next set
            end = min(trailing_zeros(carried), size)
            if end == size and at + size < stop:  # the run may go on
                break
            copy_chunk(address(joined, written), address(data, at + first))
            written += end - first + 1
            joined[u64(written - 1)] = _SPACE
            rows[u64(count)] = row
            count += 1
            starts[u64(count)] = written
            members &= carried
            first = trailing_zeros(members)
        done = min(first, size)
        if not done:
            break
        at += done
    return at, count


@helper
def _next_break(data: Bytes, at: int, stop: int, classes: Bytes, wanted: int) -> int:
    """The position of the next ASCII byte that is in no run, or else `stop`."""
    while at < stop and (data[at] >= ASCII_END or classes[data[at]] & wanted):
        at += 1
    return min(at, stop)


@helper
def _add_any_runs(
    data: Bytes,
    at: int,
    stop: int,
    classes: Bytes,
    wanted: int,
    row: int,
    count: int,
    joined: Bytes,
    starts: Offsets,
    rows: Positions,
) -> tuple[int, int]:
    """Adds the runs that fit, a character at a time. Gives the position and the count."""
    written = starts[count]
    first = count
    was_in = 0
    while at < stop:
        # The edges of words cannot be predicted, so they are added up and not branched on.
        byte = i64(data[u64(at)])
        code, size = (byte, 1) if byte < ASCII_END else decode(data, at, stop)
        is_in = i64(classes[u64(code)] & wanted != 0)
        starts[u64(count)] = written
        count += is_in & ~was_in
        if count > len(rows):
            rows[first:] = row
            return at, len(rows)
        joined[u64(written)] = _SPACE ^ ((byte ^ _SPACE) & -is_in)  # the byte, or a space
        written += is_in | was_in
        if size > 1 and is_in:
            for later in range(at + 1, at + size):
                joined[u64(written)] = data[u64(later)]
                written += 1
        at += size
        was_in = is_in
    joined[written] = _SPACE
    starts[count] = written + was_in
    rows[first:count] = row
    return at, count


@kernel
def _find_runs(
    data: Bytes,
    offsets: Offsets,
    classes: Bytes,
    wanted: int,
    edges: Bytes,
    row: int,
    at: int,
    count: int,
    joined: Bytes,
    starts: Offsets,
    rows: Positions,
) -> tuple[int, int, int]:
    """Adds runs of one class as tokens until `rows` is full. Gives the row, position and count."""
    found = joined, starts, rows
    while row < len(offsets) - 1:
        stop = offsets[row + 1]
        at, count = _add_ascii_runs(data, at, stop, edges, row, count, *found)
        if at < stop:
            end = _next_break(data, at + _SLOW_STRETCH, stop, classes, wanted)
            at, count = _add_any_runs(data, at, end, classes, wanted, row, count, *found)
            if at < end:
                break
        if at == stop:
            row += 1
    return row, at, count


@kernel
def _find_characters(
    data: Bytes,
    offsets: Offsets,
    row: int,
    at: int,
    count: int,
    joined: Bytes,
    starts: Offsets,
    rows: Positions,
) -> tuple[int, int, int]:
    """Adds single code points as tokens, with no separator, as `_find_runs` adds runs."""
    written = starts[count]
    while row < len(offsets) - 1:
        stop = offsets[row + 1]
        while at < stop:
            if count == len(rows):
                return row, at, count
            end = at + decode(data, at, stop)[1]
            while at < end:
                joined[u64(written)] = data[u64(at)]
                at += 1
                written += 1
            rows[u64(count)] = row
            starts[u64(count + 1)] = written
            count += 1
        row += 1
    return row, at, count


@kernel
def _join(
    joined: Bytes,
    starts: Offsets,
    rows: Positions,
    first: int,
    n: int,
    gap: int,
    out: Bytes,
    offsets: NDArray[np.int32],
    out_rows: Positions,
) -> tuple[int, int]:
    """Writes n-grams until `out` is full. Gives the token to go on from, and their number."""
    count = 0
    written = 0
    offsets[0] = 0
    while first + n <= len(rows):
        row = rows[u64(first)]
        if row == rows[u64(first + n - 1)]:
            start = starts[u64(first)]
            size = starts[u64(first + n)] - start - gap
            if written + size + _STRIDE > len(out):
                break
            for done in range(0, size, _STRIDE):
                for word in range(done, done + _STRIDE, 8):
                    store_word(out, written + word, load_word(joined, start + word))
            written += size
            out_rows[u64(count)] = row
            offsets[u64(count + 1)] = written
            count += 1
        first += 1
    return first, count
