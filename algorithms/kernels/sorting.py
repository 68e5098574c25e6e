"""Sorts hashed entries and adds up the equal ones.

Hashes are uniform, so two rounds of counting sort leave about one distinct entry per bin, and an
insertion sort finishes the job. The first round makes partitions that fit the processor's cache.
This measures twice as fast as NumPy's vectorised sort followed by a gather of the columns.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import ONE, ZERO, Words, leading_zeros, u64

# high, low, count and claim, as in a SortedCounts. All but the first may be absent.
Columns = tuple[Words, Words | None, Words | None, Words | None]
_COUNT = 2
_PARTITION_BITS = 13
_MAX_BIN_BITS = 14
_ALL_BITS = u64(2**64 - 1)


def sort_and_add(parts: Sequence[Columns]) -> Any:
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
    return _result(parts[0], merged, _finish(merged, ends[:-1], least, shift, scratch, bins))


def add_under_mask(columns: Columns, mask: np.uint64) -> Any:
    """Sorted columns with `high` masked, and the entries that this makes equal added up."""
    merged = _blank_like(columns, len(columns[0]))
    return _result(columns, merged, _collapse_all(_for_kernel(columns), mask, merged))


def _for_kernel(columns: Columns) -> tuple[Words, ...]:
    return tuple(np.empty(0, np.uint64) if c is None else c for c in columns)


def _is_kept(columns: Columns, index: int) -> bool:
    return index == _COUNT or columns[index] is not None


def _blank_like(columns: Columns, size: int) -> tuple[Words, ...]:
    return tuple(np.empty(size * _is_kept(columns, index), np.uint64) for index in range(4))


def _result(columns: Columns, merged: tuple[Words, ...], size: int) -> Any:
    if size < 0:
        raise InputError("the weights add up to 2^63 or more, past what a count can hold")
    return [merged[index][:size] if _is_kept(columns, index) else None for index in range(4)]


@helper
def _count(high: Any, start: Any, stop: Any, least: Any, shift: Any, mask: Any, bins: Any) -> None:
    for index in range(u64(start), u64(stop)):
        bins[((high[index] - least) >> shift) & mask] += ONE


@helper
def _scatter(
    source: Any, start: Any, stop: Any, least: Any, shift: Any, mask: Any, bins: Any, to: Any
) -> None:
    """Moves entries to the places that `bins` holds. Only the columns that both sides have move."""
    high, low, count, claim = source
    to_high, to_low, to_count, to_claim = to
    has_low, has_count, has_claim = len(low) > 0, len(count) * len(to_count) > 0, len(claim) > 0
    for index in range(u64(start), u64(stop)):
        chosen = ((high[index] - least) >> shift) & mask
        at = bins[chosen]
        bins[chosen] = at + ONE
        to_high[at] = high[index]
        if has_low:
            to_low[at] = low[index]
        if has_count:
            to_count[at] = count[index]
        if has_claim:
            to_claim[at] = claim[index]


@helper
def _collapse(source: Any, stop: Any, mask: Any, to: Any, size: Any) -> Any:
    """Inserts entries after the first `size` of `to`. Returns the new size, or -1 on overflow."""
    high, low, count, claim = to
    has_low, has_count, has_claim = len(low) > 0, len(source[2]) > 0, len(claim) > 0
    size, seen_bits = u64(size), ZERO
    for index in range(u64(stop)):
        new_high = source[0][index] & mask
        new_low = source[1][index] if has_low else ZERO
        new_count = source[2][index] if has_count else ONE
        new_claim = source[3][index] if has_claim else ZERO
        at, is_new = size, True
        while at and high[at - ONE] >= new_high:
            if high[at - ONE] == new_high and (not has_low or low[at - ONE] <= new_low):
                is_new = has_low and low[at - ONE] != new_low
                break
            at -= ONE
        if not is_new:
            count[at - ONE] += new_count
            seen_bits |= count[at - ONE]
            if has_claim and claim[at - ONE] != new_claim:
                claim[at - ONE] = min(claim[at - ONE], new_claim) | ONE
            continue
        for place in range(at, size + ONE):  # put it down, and carry what was there one further
            high[place], new_high = new_high, high[place]
            count[place], new_count = new_count, count[place]
            if has_low:
                low[place], new_low = new_low, low[place]
            if has_claim:
                claim[place], new_claim = new_claim, claim[place]
        size += ONE
    return -1 if seen_bits >> 63 else np.int64(size)


@kernel
def _count_all(high: Any, least: Any, shift: Any, bins: Any) -> None:
    _count(high, 0, len(high), least, shift, _ALL_BITS, bins)


@kernel
def _scatter_all(source: Any, least: Any, shift: Any, bins: Any, to: Any) -> None:
    _scatter(source, 0, len(source[0]), least, shift, _ALL_BITS, bins, to)


@kernel
def _collapse_all(source: Any, mask: Any, to: Any) -> Any:
    return _collapse(source, len(source[0]), mask, to, 0)


@kernel
def _finish(merged: Any, ends: Any, least: Any, shift: Any, scratch: Any, bins: Any) -> Any:
    """Sorts each partition into `scratch`, and collapses it back to the front of `merged`."""
    size, start = 0, ZERO
    bin_bits = min(shift, 63 - leading_zeros(u64(len(bins))))
    mask = (ONE << bin_bits) - ONE
    for stop in ends:
        for index in range(len(bins)):
            bins[index] = ZERO
        _count(merged[0], start, stop, least, shift - bin_bits, mask, bins)
        before = ZERO
        for index in range(len(bins)):
            bins[index], before = before, before + bins[index]
        _scatter(merged, start, stop, least, shift - bin_bits, mask, bins, scratch)
        size = _collapse(scratch, stop - start, _ALL_BITS, merged, size)
        if size < 0:
            break
        start = stop
    return size
