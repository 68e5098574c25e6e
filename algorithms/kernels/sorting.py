"""Sorts hashed entries and adds up the equal ones.

Hashes are uniform, so two rounds of counting sort leave about one distinct entry per bin, and an
insertion sort finishes the job. The first round makes partitions that fit the processor's cache.
This measures twice as fast as NumPy's vectorised sort followed by a gather of the columns.
"""

from collections.abc import Sequence

import numpy as np

from freqbeam.algorithms.arrays import Word, Words
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import ONE, ZERO, i64, leading_zeros, u64

# high, low, count and ownership, as in a SortedCounts. All but the first may be absent.
Columns = tuple[Words, Words | None, Words | None, Words | None]
# Their sum, which always has counts.
Merged = tuple[Words, Words | None, Words, Words | None]
# Columns as kernels take them, with an empty array for each absent column.
_Arrays = tuple[Words, ...]
_COUNT = 2
_PARTITION_BITS = 13
_MAX_BIN_BITS = 14
_ALL_BITS = u64(2**64 - 1)


def sort_and_add(parts: Sequence[Columns]) -> Merged:
    """The columns of one or more parts, merged. Without a count column, each entry counts once."""
    sources = [_for_kernel(part) for part in parts if len(part[0])]
    size = sum(len(source[0]) for source in sources)
    merged = _blank_like(parts[0], size)
    if not size:
        return _result(parts[0], merged, 0)
    least = min(source[0].min() for source in sources)
    span_bits = int(max(source[0].max() for source in sources) - least).bit_length()
    partition_bits = min(max(1, size.bit_length() - _PARTITION_BITS), span_bits)
    shift = span_bits - partition_bits

    starts = np.zeros(2**partition_bits + 1, np.uint64)
    for source in sources:
        _count_all(source[0], least, shift, starts[1:])
    largest = int(starts.max())
    ends = np.cumsum(starts)
    for source in sources:
        _scatter_all(source, least, shift, ends, merged)

    scratch = tuple(np.empty(largest if len(column) else 0, np.uint64) for column in sources[0])
    bins = np.empty(2 ** min(_MAX_BIN_BITS, size.bit_length() + 1), np.uint64)
    distinct = _finish(merged, ends[:-1], least, shift, scratch, bins)
    return _result(parts[0], merged, distinct)


def add_under_mask(columns: Columns, mask: np.uint64) -> Merged:
    """Sorted columns with `high` masked, and the entries that this makes equal added up."""
    merged = _blank_like(columns, len(columns[0]))
    return _result(columns, merged, _collapse_all(_for_kernel(columns), mask, merged))


def _for_kernel(columns: Columns) -> _Arrays:
    return tuple(np.empty(0, np.uint64) if column is None else column for column in columns)


def _blank_like(columns: Columns, size: int) -> _Arrays:
    """Room for the counts, and for each other column that is present."""
    sizes = [0 if column is None else size for column in columns]
    sizes[_COUNT] = size
    return tuple(np.empty(length, np.uint64) for length in sizes)


def _result(columns: Columns, merged: _Arrays, size: int) -> Merged:
    if size < 0:
        raise InputError("the weights add up to 2^63 or more, past what a count can hold")
    _, given_low, _, given_ownership = columns
    high, low, count, ownership = (column[:size] for column in merged)
    return (
        high,
        None if given_low is None else low,
        count,
        None if given_ownership is None else ownership,
    )


@helper
def _count(
    high: Words, start: int, stop: int, least: Word, shift: int, mask: Word, bins: Words
) -> None:
    for index in range(u64(start), u64(stop)):
        bins[((high[index] - least) >> shift) & mask] += ONE


@helper
def _scatter(
    source: _Arrays,
    start: int,
    stop: int,
    least: Word,
    shift: int,
    mask: Word,
    bins: Words,
    to: _Arrays,
) -> None:
    """Moves entries to the places that `bins` holds. Only the columns that both sides have move."""
    high, low, count, ownership = source
    to_high, to_low, to_count, to_ownership = to
    has_low = len(low) > 0
    has_count = min(len(count), len(to_count)) > 0
    has_ownership = len(ownership) > 0
    for index in range(u64(start), u64(stop)):
        chosen = ((high[index] - least) >> shift) & mask
        at = bins[chosen]
        bins[chosen] = at + ONE
        to_high[at] = high[index]
        if has_low:
            to_low[at] = low[index]
        if has_count:
            to_count[at] = count[index]
        if has_ownership:
            to_ownership[at] = ownership[index]


@helper
def _collapse(source: _Arrays, stop: int, mask: Word, to: _Arrays, size: int) -> int:
    """Inserts entries after the first `size` of `to`. Returns the new size, or -1 on overflow."""
    high, low, count, ownership = to
    has_low = len(low) > 0
    has_count = len(source[2]) > 0
    has_ownership = len(ownership) > 0
    size = u64(size)
    seen_bits = ZERO
    for index in range(u64(stop)):
        new_high = source[0][index] & mask
        new_low = source[1][index] if has_low else ZERO
        new_count = source[2][index] if has_count else ONE
        new_ownership = source[3][index] if has_ownership else ZERO
        at = size
        is_new = True
        while at and high[at - ONE] >= new_high:
            if high[at - ONE] == new_high and (not has_low or low[at - ONE] <= new_low):
                is_new = has_low and low[at - ONE] != new_low
                break
            at -= ONE
        if not is_new:
            count[at - ONE] += new_count
            seen_bits |= count[at - ONE]
            if has_ownership and ownership[at - ONE] != new_ownership:
                ownership[at - ONE] = min(ownership[at - ONE], new_ownership) | ONE
            continue
        for place in range(at, size + ONE):  # put it down, and carry what was there one further
            high[place], new_high = new_high, high[place]
            count[place], new_count = new_count, count[place]
            if has_low:
                low[place], new_low = new_low, low[place]
            if has_ownership:
                ownership[place], new_ownership = new_ownership, ownership[place]
        size += ONE
    return -1 if seen_bits >> 63 else i64(size)


@kernel
def _count_all(high: Words, least: Word, shift: int, bins: Words) -> None:
    _count(high, 0, len(high), least, shift, _ALL_BITS, bins)


@kernel
def _scatter_all(source: _Arrays, least: Word, shift: int, bins: Words, to: _Arrays) -> None:
    _scatter(source, 0, len(source[0]), least, shift, _ALL_BITS, bins, to)


@kernel
def _collapse_all(source: _Arrays, mask: Word, to: _Arrays) -> int:
    return _collapse(source, len(source[0]), mask, to, 0)


@kernel
def _finish(
    merged: _Arrays, ends: Words, least: Word, shift: int, scratch: _Arrays, bins: Words
) -> int:
    """Sorts each partition into `scratch`, and collapses it back to the front of `merged`."""
    size = 0
    start = ZERO
    bin_bits = min(shift, 63 - leading_zeros(u64(len(bins))))
    mask = (ONE << bin_bits) - ONE
    for stop in ends:
        for index in range(len(bins)):
            bins[index] = ZERO
        _count(merged[0], start, stop, least, shift - bin_bits, mask, bins)
        before = ZERO
        for index in range(len(bins)):
            in_bin = bins[index]
            bins[index] = before
            before += in_bin
        _scatter(merged, start, stop, least, shift - bin_bits, mask, bins, scratch)
        size = _collapse(scratch, stop - start, _ALL_BITS, merged, size)
        if size < 0:
            break
        start = stop
    return size
