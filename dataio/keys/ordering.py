"""Orders rows by the bytes of their keys, with null last.

This is a three-way radix quicksort. A *stretch* is some neighbouring places of the order whose rows
tie so far. Each of its rows gets a word with the key's next seven bytes, and a quicksort splits the
stretch by those words. So a shared prefix is read once, and most steps do not touch the keys.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Bytes, Integers, Mask, Offsets, Positions, Word, Words
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.memory import prefetch_item
from freqbeam.algorithms.kernels.words import ONE, ZERO, i64, load_word, mix, scale, u64
from freqbeam.dataio.keys.spelling import to_key_buffer

_STEP = 7  # a word's last byte says how many of the others are the key's, or that it goes on
_LAST_BYTE = u64(0xFF)
_GOES_ON = u64(_STEP + 1)
_NULL = ~_LAST_BYTE | (_GOES_ON + ONE)
_EXHAUSTED = -1  # the depth of a stretch whose keys are equal to their ends
_AHEAD = 16  # places by which fetching from memory leads
_NO_NULLS = np.empty(0, np.bool_)
Column: TypeAlias = pa.Array | pa.ChunkedArray | Integers
_Keys = tuple[Bytes, Offsets, Mask]


def order_of(
    columns: Sequence[Column],
    limit: int | None = None,
    *,
    groups: Sequence[Column] = (),
    rows: Positions | None = None,
) -> Positions:
    """The rows in order of each column in turn. Rows that tie in all come in any order.

    Args:
      columns: each has spelled keys, or integers that lie less than 2^63 apart.
      limit: how many of each group's first rows are wanted. The others are not put in order.
      groups: columns that come before the others. Without any, all rows are one group.
      rows: those to order, if not all.
    """
    order = np.arange(len(columns[0])) if rows is None else rows.copy()
    size = len(order)
    if not size:
        return order
    ends = np.zeros(size, np.int64)
    ends[0] = size
    depths = np.empty(size, np.int64)
    words = np.empty(size, np.uint64)
    is_wanted = np.ones(size, np.bool_)
    for column in groups:
        _break_ties(_for_kernel(column), is_wanted, order, ends, depths, words)
    if limit is not None and limit < size:
        starts = np.flatnonzero(ends)
        is_wanted = np.arange(size) < np.repeat(starts + limit, ends[starts] - starts)
    for column in columns:
        _break_ties(_for_kernel(column), is_wanted, order, ends, depths, words)
    return order if limit is None else order[is_wanted]


def _for_kernel(column: Column) -> _Keys:
    """Integers become keys of as few bytes as they need, the highest first."""
    if isinstance(column, np.ndarray):
        numbers = column - column.min()
        big_endian = np.min_scalar_type(numbers.max()).newbyteorder(">")
        offsets = np.arange(len(numbers) + 1) * big_endian.itemsize
        return numbers.astype(big_endian).view(np.uint8), offsets, _NO_NULLS
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    data, offsets, nulls = to_key_buffer([column])
    return data, offsets, _NO_NULLS if nulls is None else nulls


@kernel
def _break_ties(
    column: _Keys,
    is_wanted: Mask,
    order: Positions,
    ends: Positions,
    depths: Integers,
    words: Words,
) -> None:
    """Splits each stretch that begins at a wanted place into those of equal keys.

    At the place where a stretch begins, `ends` says where it ends, and `depths` how many bytes of
    its keys lie before its words. At every other place, `ends` is 0.
    """
    start = 0
    while start < len(order):
        if is_wanted[start]:
            depths[start] = _load_words(column, order, start, ends[start], 0, words)
        start = ends[start]

    start = 0
    while start < len(order):
        stop = ends[start]
        depth = depths[start]
        if stop - start == 1 or depth == _EXHAUSTED or not is_wanted[start]:
            start = stop
            continue
        pivot = words[start + scale(mix(u64(start * len(order) + stop)), stop - start)]
        equal = _move_to_front(pivot, start, stop, order, words)
        greater = _move_to_front(pivot + ONE, equal, stop, order, words)
        ends[start] = equal
        ends[equal] = greater
        if pivot & _LAST_BYTE == _GOES_ON:
            depths[equal] = _load_words(column, order, equal, greater, depth + _STEP, words)
        else:
            depths[equal] = _EXHAUSTED
        if greater < stop:
            ends[greater] = stop
            depths[greater] = depth


@helper
def _move_to_front(bound: Word, start: int, stop: int, order: Positions, words: Words) -> int:
    """Puts the rows whose words are below the bound first, with no branch. Returns their end."""
    front = u64(start)
    for place in range(u64(start), u64(stop)):
        word = words[place]
        row = order[place]
        words[place] = words[front]
        order[place] = order[front]
        words[front] = word
        order[front] = row
        front += u64(word < bound)
    return i64(front)


@helper
def _load_words(
    column: _Keys, order: Positions, start: int, stop: int, depth: int, words: Words
) -> int:
    """Gives a stretch the first words, from `depth` on, that differ. Returns their depth."""
    data, offsets, _ = column
    last = stop - 1
    while stop - start > 1:
        differences = ZERO
        first = _word_at(column, order[start], depth)
        for place in range(start, stop):
            prefetch_item(offsets, order[min(place + 2 * _AHEAD, last)])
            ahead = offsets[order[min(place + _AHEAD, last)]] + depth
            prefetch_item(data, ahead)
            prefetch_item(data, ahead + 8 * _STEP)  # for the words after this one
            word = _word_at(column, order[place], depth)
            words[place] = word
            differences |= word ^ first
        if differences:
            return depth
        if first & _LAST_BYTE != _GOES_ON:
            break
        depth += _STEP
    return _EXHAUSTED


@helper
def _word_at(column: _Keys, row: int, depth: int) -> Word:
    """A word that compares as the key's next bytes do."""
    data, offsets, nulls = column
    if len(nulls) and nulls[u64(row)]:
        return _NULL
    at = offsets[u64(row)] + depth
    left = min(offsets[u64(row + 1)] - at, _STEP + 1)
    size = min(left, _STEP)
    if at + 8 <= len(data):
        word = load_word(data, at) & ((ONE << u64(8 * size)) - ONE)
    else:
        word = ZERO
        for byte in range(size):
            word |= u64(data[at + byte]) << u64(8 * byte)
    return _bytes_reversed(word) | u64(left)


@helper
def _bytes_reversed(word: Word) -> Word:
    """LLVM makes one instruction of this."""
    result = ZERO
    for byte in range(8):
        result = (result << 8) | ((word >> u64(8 * byte)) & _LAST_BYTE)
    return result
