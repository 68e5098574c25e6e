"""A run of occupied cells, in the shortest of a few codes.

Listing the cells suits skewed counts. Listing the records (sparse) or the running totals (dense)
writes out the paper's stars and bars, which keeps n records in m cells within 1.12 times
log2 C(n + m - 1, n) bits whatever the counts are.
"""

import enum
from collections.abc import Iterator

import numpy as np

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.encoding.packing import PackedSmall, PackedSorted
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.kernels.words import u64
from freqbeam.algorithms.table.sorted_counts import SortedCounts, exact_sum

RUN_CELLS = 2**16
# Past this many values per occupied cell, listing the cells is the shorter code.
_SPREAD = 8
_LONGEST = _SPREAD * RUN_CELLS


class _Code(enum.IntEnum):
    CELLS = 0  # the positions, then their counts
    FINE_CELLS = 1  # the same, then their fine bits
    GAPS = 2  # the first position and the span, the empty offsets in it, then the counts
    RECORDS = 3  # each position, as often as its count
    TOTALS = 4  # the first position, then the running total of every cell from there


def pack_run(cells: SortedCounts) -> bytes:
    """Packs one or more cells: positions in `high`, and any fine bits in `low`."""
    return min(_candidates(cells), key=len)


def _candidates(cells: SortedCounts) -> Iterator[bytes]:
    counts = PackedSmall.of(cells.count).to_bytes()
    if cells.low is not None:
        fine = PackedSmall.of(cells.low).to_bytes()
        yield wire.numbers(_Code.FINE_CELLS) + _sorted(cells.high) + counts + fine
        return
    first = int(cells.high[0])
    records = exact_sum(cells.count)
    span = int(cells.high[-1]) - first + 1
    if span < 2 * len(cells):
        gaps = np.flatnonzero(_spread_out(cells, span) == 0).view(np.uint64)
        yield wire.numbers(_Code.GAPS, first, span) + _sorted(gaps) + counts
    else:
        yield wire.numbers(_Code.CELLS) + _sorted(cells.high) + counts
    if records <= min(span, _SPREAD * len(cells)):
        yield wire.numbers(_Code.RECORDS) + _sorted(cells.high.repeat(cells.count.view(np.int64)))
    elif span <= _SPREAD * len(cells) and records < 2**64:
        yield wire.numbers(_Code.TOTALS, first) + _sorted(_spread_out(cells, span).cumsum())


def _sorted(values: Words) -> bytes:
    return PackedSorted.of(values).to_bytes()


def _spread_out(cells: SortedCounts, span: int) -> Words:
    counts = np.zeros(span, np.uint64)
    counts[(cells.high - cells.high[0]).view(np.int64)] = cells.count
    return counts


def occupied(counts: Words, first: int) -> SortedCounts:
    """The cells that are not zero, from the counts of consecutive positions."""
    offsets = np.flatnonzero(counts != 0)
    found = counts[offsets].astype(np.uint64, copy=False)
    return SortedCounts(offsets.view(np.uint64) + u64(first), None, found)


def unpack_run(data: bytes) -> SortedCounts:
    """A run's cells. Any bytes are safe, but only `cells.check` tells whether they make sense."""
    cursor = wire.Cursor(data)

    def read(code: type[PackedSorted] | type[PackedSmall], size: int | None = None) -> Words:
        packed = code.read(cursor)
        if len(packed) > _LONGEST or size not in (None, len(packed)):
            raise FormatError("a run of cells has the wrong length")
        return packed.unpack()

    match code := cursor.number(max(_Code)):
        case _Code.CELLS | _Code.FINE_CELLS:
            positions = read(PackedSorted)
            counts = read(PackedSmall, len(positions))
            fine = read(PackedSmall, len(positions)) if code == _Code.FINE_CELLS else None
            cells = SortedCounts(positions, fine, counts)
        case _Code.GAPS:
            first = cursor.number()
            filled = np.ones(cursor.number(_LONGEST), np.bool_)
            gaps = read(PackedSorted)
            if (gaps >= len(filled)).any():
                raise FormatError("a gap lies outside its run of cells")
            filled[gaps.view(np.int64)] = False
            positions = np.flatnonzero(filled).view(np.uint64) + u64(first)
            cells = SortedCounts(positions, None, read(PackedSmall, len(positions)))
        case _Code.RECORDS:
            records = read(PackedSorted)
            starts = np.flatnonzero(np.diff(records, prepend=~records[:1]) != 0)
            counts = np.diff(starts, append=len(records)).view(np.uint64)
            cells = SortedCounts(records[starts], None, counts)
        case _:
            first = cursor.number()
            cells = occupied(np.diff(read(PackedSorted), prepend=u64(0)), first)
    cursor.finish()
    return cells
