"""What a block sends to a partition when it counts: its cells there, and their counts.

A cluster job has blocks × partitions of these, so one kernel call packs all those of a block, and
one unpacks all those of a partition. Each is a bit stream:

    header    see _FIELDS
    cells     the gaps between them
    low words of full ids only
    counts    runs of the least count, each followed by one count that is larger
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Integers, Offsets, Positions, Word, Words
from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.encoding.codes import (
    LOW_COUNT_BITS,
    count_bound,
    count_length,
    get_count,
    get_gap,
    get_header,
    get_number,
    order_for,
    put_count,
    put_gap,
    put_header,
    put_number,
)
from freqbeam.algorithms.encoding.packing import PackedSmall
from freqbeam.algorithms.exact.blocks import POSITION_BITS, position_of, split_of
from freqbeam.algorithms.kernels import bits
from freqbeam.algorithms.kernels.bits import next_byte, peek, put
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import ONE, ZERO, i64, leading_zeros, u64
from freqbeam.algorithms.table.shard import Cells
from freqbeam.algorithms.table.sorted_counts import (
    FULL_WIDTH,
    PackedCounts,
    SortedCounts,
    partition_edges,
    slices,
)

_FIELDS = range(9)
_KIND, _SPLIT, _POSITION, _PARTITION, _WIDTH, _SIZE, _LEAST, _ORDER, _IS_WIDE = _FIELDS
_HEADER_BOUND = 512
_MERGED = b"\0"  # a block's own partial begins with a one bit, the code of its _KIND of 0
_SPLIT_SHIFT = u64(POSITION_BITS + 1)


def pack_partials(
    ids: SortedCounts, block: int, width: int, partition_bits: int
) -> Iterator[tuple[int, bytes]]:
    """A block's ids as cells of this width, for each partition in which it has any."""
    if not len(ids):
        return iter(())
    cells = ids if width == FULL_WIDTH else ids.shorten(width)
    low = np.empty(0, np.uint64) if cells.low is None else cells.low
    edges = partition_edges(cells.high, partition_bits)
    entry_bound = width + 8 + count_bound(int(cells.count.max()))
    words = bits.blank(len(cells) * entry_bound + _HEADER_BOUND * min(len(cells), len(edges)))
    ends = np.zeros(len(edges), np.int64)
    columns = cells.high, low, cells.count
    others = np.empty(np.diff(edges).max(), np.int64)
    split = split_of(block)
    _pack(*columns, edges, split, position_of(block), width, partition_bits, others, words, ends)
    data = bits.to_bytes(words, 8 * int(ends[-1]))
    return ((partition, data[stretch]) for partition, stretch in slices(ends))


class Entries(NamedTuple):
    """The partials of one partition, end to end. An *entry* is one cell of one block.

    Attributes:
      width: of the cells.
      columns: the entries, sorted within each block, and owned by it.
      blocks: the number of each block.
      edges: where each block's entries begin, and where the last ones end.
    """

    width: int
    columns: SortedCounts
    blocks: Positions
    edges: Positions


def unpack_partials(partials: Sequence[bytes], partition_bits: int) -> Entries:
    """One or more partials as blocks sent them."""
    words, starts = bit_streams(b"".join(partials), [*map(len, partials)])
    headers = np.empty((len(partials), len(_FIELDS)), np.int64)
    read_headers(words, starts, headers)
    width = int(headers[0, _WIDTH])
    edges = np.append(0, np.cumsum(headers[:, _SIZE]))
    high = np.empty(edges[-1], np.uint64)
    count = np.empty(edges[-1], np.uint64)
    low = np.empty(edges[-1] if width == FULL_WIDTH else 0, np.uint64)
    origin = u64(int(headers[0, _PARTITION]) << (64 - partition_bits))
    _unpack(words, starts, headers, edges, origin, partition_bits, high, low, count)
    blocks = headers[:, _SPLIT] << POSITION_BITS | headers[:, _POSITION]
    ownership = np.repeat(2 * blocks, headers[:, _SIZE]).view(np.uint64)
    columns = SortedCounts(high, low if width == FULL_WIDTH else None, count, ownership)
    return Entries(width, columns, blocks, edges)


@dataclasses.dataclass(frozen=True, eq=False)
class OwnedCells:
    """Packed counts with their ownership. Block numbers are sparse, so that takes two parts."""

    counts: PackedCounts
    splits: PackedSmall
    rest: PackedSmall

    @classmethod
    def of(cls, cells: SortedCounts, width: int) -> Self:
        assert cells.ownership is not None
        splits = cells.ownership >> _SPLIT_SHIFT
        rest = cells.ownership - (splits << _SPLIT_SHIFT)
        return cls(cells.pack(width), PackedSmall.of(splits), PackedSmall.of(rest))

    def owners(self, entries: Positions) -> Words:
        return (self.splits.take(entries) << _SPLIT_SHIFT | self.rest.take(entries)) >> ONE

    def unpack(self) -> SortedCounts:
        ownership = self.splits.unpack() << _SPLIT_SHIFT | self.rest.unpack()
        return dataclasses.replace(self.counts.unpack(), ownership=ownership)


def sum_partials(partials: Sequence[bytes], partition_bits: int) -> Cells:
    """The cells of one or more partials, merged or not, with their owners."""
    parts = []
    from_blocks = []
    for partial in partials:
        if partial.startswith(_MERGED):
            merged = structs.unpack(OwnedCells, partial[1:])
            parts.append(merged.unpack())
            width = merged.counts.width
        else:
            from_blocks.append(partial)
    if from_blocks:
        entries = unpack_partials(from_blocks, partition_bits)
        parts.append(entries.columns)
        width = entries.width
    return Cells(width, SortedCounts.sum(parts))


def merge_partials(partials: Sequence[bytes], partition_bits: int) -> bytes:
    """Several partials of one partition as one, which no longer says who sent what."""
    width, cells = sum_partials(partials, partition_bits)
    return _MERGED + structs.pack(OwnedCells.of(cells, width))


def bit_streams(data: bytes, sizes: Sequence[int] | Positions) -> tuple[Words, Positions]:
    """Streams that lie end to end as words, and the bit at which each begins."""
    lengths = np.asarray(sizes, np.int64)
    return bits.from_bytes(data), 8 * (np.cumsum(lengths) - lengths)


@kernel
def read_headers(words: Words, starts: Offsets, headers: Integers) -> None:
    """Fills in each stream's header, and moves its start past that."""
    for stream in range(len(starts)):
        starts[stream] = get_header(words, starts[stream], headers[stream])


@helper
def _gap_order(width: int, partition_bits: int, size: int) -> int:
    return max(0, min(width, 64) - partition_bits - 64 + leading_zeros(u64(size)))


@helper
def _extremes(count: Words, start: int, stop: int) -> tuple[Word, Word]:
    least = count[start]
    most = ZERO
    for index in range(start, stop):
        least = min(least, count[u64(index)])
        most = max(most, count[u64(index)])
    return least, most


@helper
def _list_larger(count: Words, start: int, stop: int, least: Word, room: Positions) -> int:
    """Lists where the counts above the least are, since no branch could foresee them."""
    size = 0
    for index in range(start, stop):
        room[u64(size)] = index
        size += count[u64(index)] > least
    return size


@kernel
def _pack(
    high: Words,
    low: Words,
    count: Words,
    edges: Offsets,
    split: int,
    position: int,
    width: int,
    partition_bits: int,
    others: Positions,
    words: Words,
    ends: Offsets,
) -> None:
    """Writes a partial for each partition that has cells, and the byte at which each ends."""
    at = 0
    shift = 64 - min(width, 64)
    for partition in range(len(edges) - 1):
        start = edges[partition]
        stop = edges[partition + 1]
        if start < stop:
            least, most = _extremes(count, start, stop)
            larger = others[: _list_larger(count, start, stop, least, others)]
            length = 0
            for index in larger:
                length += count_length(count[u64(index)] - least - ONE)
            order = order_for(length, len(larger))
            is_wide = i64((most - least) >> LOW_COUNT_BITS > 0)
            size = stop - start
            header = 0, split, position, partition, width, size, i64(least), order, is_wide
            at = put_header(words, at, header)

            gap_order = _gap_order(width, partition_bits, size)
            before = u64(partition) << (63 - partition_bits) << 1 >> shift  # no shift may reach 64
            for index in range(start, stop):
                cell = high[u64(index)] >> shift
                at = put_gap(words, at, cell - before, gap_order)
                before = cell
            if len(low):
                for index in range(start, stop):
                    put(words, at, low[index])
                    at += 64

            before_run = start - 1
            for index in larger:
                at = put_number(words, at, index - before_run - 1, 0)
                at = put_count(words, at, count[u64(index)] - least - ONE, order, is_wide)
                before_run = index
            run = stop - before_run - 1
            at = next_byte(put_number(words, at, run, 0))
        ends[partition + 1] = at >> 3


@kernel
def _unpack(
    words: Words,
    starts: Offsets,
    headers: Integers,
    edges: Offsets,
    origin: Word,
    partition_bits: int,
    high: Words,
    low: Words,
    count: Words,
) -> None:
    for stream in range(len(starts)):
        at = starts[stream]
        start = edges[stream]
        stop = edges[stream + 1]
        width = headers[stream, _WIDTH]
        least = u64(headers[stream, _LEAST])
        order = headers[stream, _ORDER]
        is_wide = headers[stream, _IS_WIDE]
        gap_order = _gap_order(width, partition_bits, stop - start)
        cell = origin
        for index in range(start, stop):
            gap, at = get_gap(words, at, gap_order)
            cell += gap << (64 - min(width, 64))
            high[u64(index)] = cell
            count[u64(index)] = least
        if len(low):
            for index in range(start, stop):
                low[index] = peek(words, at)
                at += 64
        index = start
        while True:
            run, at = get_number(words, at, 0)
            index += i64(run)
            if index >= stop:
                break
            excess, at = get_count(words, at, order, is_wide)
            count[index] += excess + ONE
            index += 1
