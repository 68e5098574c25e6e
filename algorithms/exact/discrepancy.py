"""One block's share of the paper's discrepancy, Δ = TrueSum - HistSum.

The paper charges a cell's total to the first key that reaches it, which needs one "seen" bit
shared by all workers. Here the total is charged to the cell's *representative*: its smallest id
in its *owner*, the lowest block that saw it. Summed over blocks, Δ is zero for a key that has a
cell to itself. In any other cell, each hidden key keeps its count, and the representative gets
minus their sum.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np

from freqbeam.algorithms.arrays import Integers, Mask, Rows, Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.exact.replies import Answers
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.words import ZERO, i64, u64
from freqbeam.algorithms.table.sorted_counts import SortedCounts, partition_edges, slices


@dataclasses.dataclass(frozen=True, eq=False)
class Discrepancy:
    """Ids in ascending order, with their non-zero coefficients."""

    high: Words
    low: Words
    weight: Integers

    @classmethod
    def of(cls, ids: SortedCounts, answers: Answers) -> Self:
        """The coefficients that one block adds."""
        assert ids.low is not None
        high = np.empty(len(ids), np.uint64)
        low = np.empty(len(ids), np.uint64)
        weight = np.empty(len(ids), np.int64)
        size = _weigh(ids.high, ids.low, ids.count, *answers, high, low, weight)
        return cls(high, low, weight)[:size]

    @classmethod
    def total(cls, parts: Iterable["Discrepancy"]) -> "Discrepancy":
        """The terms of all the parts, in order. Equal ids are not added up."""
        columns = zip(NO_DISCREPANCY.columns, *(part.columns for part in parts), strict=True)
        high, low, weight = map(np.concatenate, columns)
        return cls(high, low, weight)[np.lexsort((low, high))]

    @property
    def columns(self) -> tuple[Words, Words, Integers]:
        return self.high, self.low, self.weight

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: Rows) -> Self:
        return type(self)(self.high[rows], self.low[rows], self.weight[rows])

    def partitions(self, bits: int) -> Iterator[tuple[int, Self]]:
        """The terms by the top `bits` bits of their ids."""
        return ((index, self[rows]) for index, rows in slices(partition_edges(self.high, bits)))

    def to_bytes(self) -> bytes:
        ids = self.high.tobytes() + self.low.tobytes()
        return wire.numbers(len(self)) + ids + signed_bytes(self.weight)

    @classmethod
    def read(cls, cursor: wire.Cursor) -> Self:
        size = cursor.number()
        high, low = np.frombuffer(cursor.take(16 * size), np.uint64).reshape(2, size).copy()
        return cls(high, low, read_signed(cursor, size))


NO_DISCREPANCY = Discrepancy(np.empty(0, np.uint64), np.empty(0, np.uint64), np.empty(0, np.int64))


@kernel
def _weigh(
    high: Words,
    low: Words,
    count: Words,
    represents: Mask,
    total: Words,
    to_high: Words,
    to_low: Words,
    weight: Integers,
) -> int:
    """Lists the ids whose coefficient is not zero, and returns their number."""
    size = ZERO
    for index in range(len(high)):
        own = i64(count[index] - total[index] * u64(represents[index]))
        to_high[size] = high[index]
        to_low[size] = low[index]
        weight[size] = own
        size += u64(own != 0)
    return size


def signed_bytes(values: Integers) -> bytes:
    """The values in the narrowest integer type that holds them all, after its size."""
    narrow = np.min_scalar_type(min(values.min(initial=0), -1 - values.max(initial=0)))
    return wire.numbers(narrow.itemsize) + values.astype(narrow).tobytes()


def read_signed(cursor: wire.Cursor, size: int) -> Integers:
    width = cursor.number()
    return np.frombuffer(cursor.take(width * size), f"<i{width}").astype(np.int64)
