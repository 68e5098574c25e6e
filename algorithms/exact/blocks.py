"""A block's number, its ids, and the proof that two reads of it saw the same records."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.kernels.sorting import Columns, sort_and_add
from freqbeam.algorithms.table.sorted_counts import NO_IDS, SortedCounts

POSITION_BITS = 24


def block_number(split: int, position: int) -> int:
    """Numbers rise in input order, although no split knows how many blocks the others have."""
    return split << POSITION_BITS | position


def split_of(block: int) -> int:
    return block >> POSITION_BITS


def position_of(block: int) -> int:
    return block & ((1 << POSITION_BITS) - 1)


class Ids(NamedTuple):
    """The ids of some records, in their order. Each weighs 1 unless there are `weights`."""

    high: Words
    low: Words
    weights: Words | None = None

    def checksum(self, first_row: int | None = None) -> int:
        """A sum over the records. Given where they start, it changes with their order too."""
        if first_row is not None:
            odd = np.arange(2 * first_row + 1, 2 * (first_row + len(self.high)), 2, dtype=np.uint64)
            if self.weights is not None:
                odd *= self.weights
            return int(np.dot(self.high, odd))
        if self.weights is None:
            return int(self.high.sum()) + len(self.high)
        return int(np.dot(self.high, self.weights)) + int(self.weights.sum())


def count_ids(batches: Sequence[Ids]) -> SortedCounts:
    """A block's distinct ids, each with its count there."""
    is_weighted = any(batch.weights is not None for batch in batches)
    parts: list[Columns] = []
    for high, low, weights in batches:
        if is_weighted and weights is None:
            weights = np.ones_like(high)
        parts.append((high, low, weights, None))
    return SortedCounts(*sort_and_add(parts)) if parts else NO_IDS
