"""Finds ids among sorted ones. Hashes are uniform, so an id's top bits say about where it lies."""

import copy
from typing import Self

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Positions, Word, Words
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.memory import prefetch_item
from freqbeam.algorithms.kernels.words import ONE, i64, u64

MISSING = -1
_AT_ONCE = 64
_NO_WORDS = np.empty(0, np.uint64)


class Directory:
    """An index of sorted ids, or of cells if there are no `low` words: 4 bytes an entry at most."""

    def __init__(self, high: Words, low: Words | None) -> None:
        self._high = high
        self._low = _NO_WORDS if low is None else low
        self._least = high[0] if len(high) else u64(0)
        span = int(high[-1] - self._least) if len(high) else 0
        self._shift = min(63, max(0, span.bit_length() - len(high).bit_length() + 1))
        self._starts = np.zeros((span >> self._shift) + 2, np.uint32)
        _fill(self._high, self._least, self._shift, self._starts)

    def of_high_words(self) -> Self:
        """The same index, which compares no low words and so reads a third less memory."""
        shorter = copy.copy(self)
        shorter._low = _NO_WORDS
        return shorter

    def locate(self, high: Words, low: Words | None = None) -> Positions:
        """The position of each of these, in any order, or MISSING."""
        found = np.empty(len(high), np.int64)
        queries = high, _NO_WORDS if low is None else low
        _locate(self._high, self._low, self._least, self._shift, self._starts, *queries, found)
        return found


@kernel
def _fill(high: Words, least: Word, shift: int, starts: NDArray[np.uint32]) -> None:
    """Counts the ids of each bucket, and sums the counts to where each bucket starts."""
    for index in range(len(high)):
        starts[((high[index] - least) >> shift) + ONE] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]


@kernel
def _locate(
    high: Words,
    low: Words,
    least: Word,
    shift: int,
    starts: NDArray[np.uint32],
    query_high: Words,
    query_low: Words,
    found: Positions,
) -> None:
    # Each loop asks for the memory that the next one needs, so that many loads wait at once.
    size = u64(len(high))
    last_bucket = u64(len(starts) - 1)
    for first in range(0, len(found), _AT_ONCE):
        queries = range(u64(first), u64(min(first + _AT_ONCE, len(found))))
        for query in queries:
            found[query] = min((query_high[query] - least) >> shift, last_bucket)
            prefetch_item(starts, found[query])
        for query in queries:
            found[query] = starts[u64(found[query])]
            prefetch_item(high, found[query] + 1)
            prefetch_item(low if len(low) else high, found[query])
        for query in queries:
            at = u64(found[query])
            wanted = query_high[query]
            if at + ONE < size:  # most are this near, and then no branch is mispredicted
                at += u64(high[at] < wanted) + u64(high[at + ONE] < wanted)
            while at < size and high[at] < wanted:
                at += ONE
            found[query] = MISSING
            while at < size and high[at] == wanted:
                if not len(low) or low[at] == query_low[query]:
                    found[query] = i64(at)
                    break
                at += ONE
