"""Sorted counts of ids or of their prefixes: the one structure that every pass works on."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from freqbeam.algorithms.arrays import Mask, Positions, Rows, Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.encoding.packing import ABSENT, PackedSmall, PackedSorted
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.kernels.sorting import Columns, add_under_mask, sort_and_add
from freqbeam.algorithms.kernels.words import ONE, u64

FULL_WIDTH = 128

_NONE = np.empty(0, np.uint64)


def prefix(high: Words, width: int) -> Words:
    """The top `width` bits of each id, as a number."""
    return high >> u64(64 - min(width, 64))


def truncate(high: Words, width: int) -> Words:
    """The top `width` bits of each id, left in place."""
    return high & _mask(width)


def _mask(width: int) -> np.uint64:
    return u64(2**64 - 2 ** (64 - min(width, 64)))


def partition_edges(high: Words, bits: int) -> Positions:
    """Where each value of sorted ids' top `bits` bits begins, and where the last one ends."""
    starts = np.arange((1 << bits) + 1, dtype=np.uint64) << u64(64 - bits)
    edges = high.searchsorted(starts)
    edges[-1] = len(high)  # the last start has wrapped around to 0
    return edges


def slices(edges: Positions) -> Iterator[tuple[int, slice]]:
    """The stretches between edges that are not empty, each after its index."""
    (used,) = (edges[1:] != edges[:-1]).nonzero()
    stretches = map(slice, edges[used].tolist(), edges[used + 1].tolist())
    return zip(used.tolist(), stretches, strict=True)


def exact_sum(values: Words) -> int:
    """The sum of words, also where it does not fit in one."""
    if int(values.max(initial=0)) * len(values) < 2**64:
        return int(values.sum())
    return (int((values >> u64(32)).sum()) << 32) + int((values & u64(2**32 - 1)).sum())


@dataclasses.dataclass(frozen=True, eq=False)
class SortedCounts:
    """Distinct entries in ascending order, each with a positive count.

    Attributes:
      high: the first 64 bits of each id, or a cell: a prefix of them, padded with zeros.
      low: the other 64 bits; None for cells.
      count: how often each entry occurs.
      ownership: twice the number of the lowest block that saw the entry, plus one if another
        block saw it too. Only a partition that merges blocks has this column.
    """

    high: Words
    low: Words | None
    count: Words
    ownership: Words | None = None

    @classmethod
    def of(
        cls,
        high: Words,
        low: Words | None = None,
        count: Words | None = None,
        ownership: Words | None = None,
    ) -> Self:
        """Sorts entries and adds up the equal ones. Without `count`, each counts once."""
        return cls(*sort_and_add([(high, low, count, ownership)]))

    @classmethod
    def sum(cls, parts: Sequence[Self]) -> Self:
        """The sum of the entries of one or more parts, which need not be in order."""
        return cls(*sort_and_add([part._columns for part in parts]))

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self:
        """The sum of one or more of these, with the same columns."""
        return parts[0] if len(parts) == 1 else cls.sum(parts)

    @property
    def _columns(self) -> Columns:
        return self.high, self.low, self.count, self.ownership

    def __len__(self) -> int:
        return len(self.high)

    def __getitem__(self, rows: Rows) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype == np.bool_:
            rows = np.flatnonzero(rows)
        low = None if self.low is None else self.low[rows]
        ownership = None if self.ownership is None else self.ownership[rows]
        return type(self)(self.high[rows], low, self.count[rows], ownership)

    @property
    def owner(self) -> Words:
        assert self.ownership is not None
        return self.ownership >> ONE

    @property
    def shared(self) -> Mask:
        assert self.ownership is not None
        return (self.ownership & ONE).astype(np.bool_)

    def shorten(self, width: int) -> Self:
        """The counts of these entries' cells at a width of at most 64 bits."""
        without_low = self.high, None, self.count, self.ownership
        return type(self)(*add_under_mask(without_low, _mask(width)))

    def partitions(self, bits: int) -> Iterator[tuple[int, Self]]:
        """The entries of each partition that has any."""
        return ((index, self[rows]) for index, rows in slices(partition_edges(self.high, bits)))

    def pack(self, width: int) -> "PackedCounts":
        low = self.low if self.low is not None and width == FULL_WIDTH else _NONE
        cells = PackedSorted.of(prefix(self.high, width))
        return PackedCounts(width, cells, low, PackedSmall.of(self.count))


NO_IDS = SortedCounts(_NONE, _NONE, _NONE)


@dataclasses.dataclass(frozen=True, eq=False)
class PackedCounts:
    """Sorted counts as they are broadcast and stored. `width` is up to 64, or FULL_WIDTH."""

    width: int
    cells: PackedSorted
    low: Words
    count: PackedSmall

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def high(self) -> Words:
        return self.cells.unpack() << u64(64 - min(self.width, 64))

    def unpack(self) -> SortedCounts:
        low = self.low if self.width == FULL_WIDTH else None
        return SortedCounts(self.high, low, self.count.unpack())

    def match(self, ids: SortedCounts) -> tuple[Positions, Positions]:
        """Which of the ids fall under an entry, and under which."""
        found = self.cells.locate(prefix(ids.high, self.width))
        hits = np.flatnonzero(found != ABSENT)
        entries = found[hits]
        if self.width < FULL_WIDTH or not len(hits):
            return hits, entries
        assert ids.low is not None
        high = self.high
        equal = np.zeros(len(hits), np.bool_)
        while True:  # more than one turn only where two ids agree on 64 bits
            inside = entries < len(self)
            inside[inside] = high[entries[inside]] == ids.high[hits[inside]]
            equal[inside] = self.low[entries[inside]] == ids.low[hits[inside]]
            if not (inside & ~equal).any():
                return hits[equal], entries[equal]
            entries[inside & ~equal] += 1

    def to_bytes(self) -> bytes:
        unused = PackedSmall.constant(len(self), 0)  # a column that the stored format has
        packed = (column.to_bytes() for column in (self.cells, self.count, unused))
        return b"".join([wire.numbers(self.width), *packed, self.low.tobytes()])

    @classmethod
    def read(cls, cursor: wire.Cursor) -> Self:
        width = cursor.number(FULL_WIDTH)
        cells = PackedSorted.read(cursor)
        count = PackedSmall.read(cursor)
        unused = PackedSmall.read(cursor)
        if 64 < width < FULL_WIDTH or not len(cells) == len(count) == len(unused):
            raise FormatError("a list of counts is damaged")
        low = cursor.take(8 * len(cells) if width == FULL_WIDTH else 0)
        return cls(width, cells, np.frombuffer(low, np.uint64).copy(), count)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls.read(wire.Cursor(data))
