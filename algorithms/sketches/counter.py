"""Hashes keys into a grid's cells and adds them up, in a working space of bounded size."""

import operator
from collections.abc import Iterable, Iterator

import numpy as np

from freqbeam.algorithms.arrays import Mask, Words
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.words import ONE, ZERO, u64
from freqbeam.algorithms.keys.canonical import NULL_PART_MARK, canonical, key_buffer
from freqbeam.algorithms.keys.foreign import PlainKeys, key_parts
from freqbeam.algorithms.keys.hashing import hash_keys
from freqbeam.algorithms.sketches.four_wise import four_wise
from freqbeam.algorithms.sketches.grid import NULL_ROW
from freqbeam.algorithms.sketches.runs import RUN_CELLS, occupied
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.algorithms.table.sorted_counts import SortedCounts

_LARGEST_ARRAY = 2**27  # bytes, most of them in rows that stay untouched
_ARRAY_BYTES_PER_KEY = 256  # sweeping this much of an array costs about as much as sorting a key
_MOST_UNSORTED = 2**21


class CellCounter:
    """A buffer that adds up keys by their cells.

    Sorts the cells of a few keys, or of a large grid. Otherwise it counts in a plain array.
    """

    def __init__(self, settings: Settings) -> None:
        self.grid = settings.grid
        self._seed = settings.seed
        self._array: np.ndarray | None = None
        self._unsorted: list[SortedCounts] = []
        self._waiting = 0

    @property
    def is_full(self) -> bool:
        """Whether to drain it before adding more."""
        return self._waiting >= _MOST_UNSORTED

    def add_keys(self, keys: PlainKeys, weights: Iterable[int] | None = None) -> None:
        spelled = key_buffer(keys)
        nulls = spelled.nulls
        if NULL_PART_MARK in spelled.data:
            nulls = np.array([_holds_null(key) for key in keys])
        high, low = hash_keys(spelled, self._seed)
        if weights is None:
            self.add_ids(high, low, None, nulls)
            return
        words = _as_weights(weights)
        kept = words != 0
        self.add_ids(high[kept], low[kept], words[kept], None if nulls is None else nulls[kept])

    def add_ids(self, high: Words, low: Words, weights: Words | None, nulls: Mask | None) -> None:
        """Adds ids with positive weights. `nulls` marks those whose key holds a null."""
        self._unsorted.append(self._locate(high, low, weights, nulls))
        self._waiting += len(high)
        if self._array is None:
            dtype = np.dtype(np.uint64 if self.grid.counts else np.bool_)
            affordable = min(_LARGEST_ARRAY, _ARRAY_BYTES_PER_KEY * self._waiting)
            if self.grid.positions * dtype.itemsize > affordable:
                return
            self._array = np.zeros(self.grid.positions, dtype)
        for cells in self._take_unsorted():
            if not self.grid.counts:
                self._array[cells.high.view(np.int64)] = True
            elif not _add_at(self._array, cells.high, cells.count):
                raise InputError("the weights add up to 2^63 or more, past what a counter can hold")

    def drain(self) -> Iterator[SortedCounts]:
        """Empties the counter into ascending parts."""
        array = self._array
        self._array = None
        if array is not None:
            for first in range(0, len(array), RUN_CELLS):
                yield occupied(array[first : first + RUN_CELLS], first)
        elif unsorted := self._take_unsorted():
            yield SortedCounts.sum(unsorted)

    def _take_unsorted(self) -> list[SortedCounts]:
        unsorted = self._unsorted
        self._unsorted = []
        self._waiting = 0
        return unsorted

    def _locate(
        self, high: Words, low: Words, weights: Words | None, nulls: Mask | None
    ) -> SortedCounts:
        """Each id's cell, in the order given."""
        grid = self.grid
        seed = self._seed
        if nulls is not None and not grid.counts:  # a set leaves them out
            high = high[~nulls]
            low = low[~nulls]
        positions = four_wise(high, low, grid.columns, seed, "column")
        if grid.counts and nulls is not None:
            positions[nulls] += u64(NULL_ROW * grid.columns)
        elif not grid.counts and grid.rows > 1:
            trailing_zeros = np.bitwise_count((low - ONE) & ~low)
            positions += np.minimum(trailing_zeros, grid.rows - 1) * u64(grid.columns)
        fine = four_wise(high, low, 2**grid.fine_bits, seed, "fine") if grid.fine_bits else None
        counts = weights if grid.counts and weights is not None else np.ones_like(positions)
        return SortedCounts(positions, fine, counts)


def _holds_null(key: object) -> bool:
    return None in map(canonical, key_parts(key))


def _as_weights(weights: Iterable[int]) -> Words:
    try:
        if isinstance(weights, np.ndarray) and weights.dtype.kind in "iu":
            words = weights.astype(np.uint64)  # a negative weight wraps to 2^63 or more
        else:
            words = np.array([operator.index(weight) for weight in weights], np.uint64)
        if words.max(initial=0) < 2**63:
            return words
    except (TypeError, OverflowError):
        pass
    raise InputError("a weight must be an integer from 0 to 2^63 - 1")


@kernel
def _add_at(counters: Words, positions: Words, weights: Words) -> bool:
    """Adds weights to counters, and tells whether every one stayed below 2^63."""
    seen_bits = ZERO
    for index in range(len(positions)):
        counters[positions[index]] += weights[index]
        seen_bits |= counters[positions[index]]
    return seen_bits >> 63 == ZERO
