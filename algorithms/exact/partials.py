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
from typing import Any, NamedTuple, Self

import numpy as np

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
from freqbeam.algorithms.encoding.packing import PackedSmall, Positions
from freqbeam.algorithms.exact.blocks import POSITION_BITS, position_of, split_of
from freqbeam.algorithms.kernels import bits
from freqbeam.algorithms.kernels.bits import peek, put
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import ONE, ZERO, Words, i64, leading_zeros, u64
from freqbeam.algorithms.table.shard import Cells
from freqbeam.algorithms.table.sorted_counts import (
    FULL_WIDTH,
    PackedCounts,
    SortedCounts,
    partition_edges,
    slices,
)

_FIELDS = _KIND, _SPLIT, _POSITION, _PARTITION, _WIDTH, _SIZE, _LEAST, _ORDER, _IS_WIDE = range(9)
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
    others, place = np.empty(np.diff(edges).max(), np.int64), (split_of(block), position_of(block))
    _pack(*columns, edges, *place, width, partition_bits, others, words, ends)
    data = bits.to_bytes(words, 8 * int(ends[-1]))
    return ((partition, data[stretch]) for partition, stretch in slices(ends))


class Entries(NamedTuple):
    """The partials of one partition, end to end. An *entry* is one cell of one block.

    Attributes:
      width: of the cells.
      columns: the entries, sorted within each block, and claimed for it.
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
    width, edges = int(headers[0, _WIDTH]), np.append(0, np.cumsum(headers[:, _SIZE]))
    high, count = np.empty(edges[-1], np.uint64), np.empty(edges[-1], np.uint64)
    low = np.empty(edges[-1] if width == FULL_WIDTH else 0, np.uint64)
    origin = u64(int(headers[0, _PARTITION]) << 64 - partition_bits)
    _unpack(words, starts, headers, edges, origin, partition_bits, high, low, count)
    blocks = headers[:, _SPLIT] << POSITION_BITS | headers[:, _POSITION]
    claim = np.repeat(2 * blocks, headers[:, _SIZE]).view(np.uint64)
    columns = SortedCounts(high, low if width == FULL_WIDTH else None, count, claim)
    return Entries(width, columns, blocks, edges)


@dataclasses.dataclass(frozen=True, eq=False)
class OwnedCells:
    """Packed counts with their claims. Block numbers are sparse, so a claim is packed in halves."""

    counts: PackedCounts
    splits: PackedSmall
    rest: PackedSmall

    @classmethod
    def of(cls, cells: SortedCounts, width: int) -> Self:
        assert cells.claim is not None
        splits = cells.claim >> _SPLIT_SHIFT
        rest = cells.claim - (splits << _SPLIT_SHIFT)
        return cls(cells.pack(width), PackedSmall.of(splits), PackedSmall.of(rest))

    def owners(self, entries: Positions) -> Words:
        return (self.splits.take(entries) << _SPLIT_SHIFT | self.rest.take(entries)) >> ONE

    def unpack(self) -> SortedCounts:
        claim = self.splits.unpack() << _SPLIT_SHIFT | self.rest.unpack()
        return dataclasses.replace(self.counts.unpack(), claim=claim)


def sum_partials(partials: Sequence[bytes], partition_bits: int) -> Cells:
    """The cells of one or more partials, merged or not, with their owners."""
    merged = [structs.unpack(OwnedCells, p[1:]) for p in partials if p.startswith(_MERGED)]
    parts, widths = [one.unpack() for one in merged], [one.counts.width for one in merged]
    if own := [partial for partial in partials if not partial.startswith(_MERGED)]:
        entries = unpack_partials(own, partition_bits)
        parts, widths = [*parts, entries.columns], [entries.width]
    return Cells(widths[0], SortedCounts.sum(parts))


def merge_partials(partials: Sequence[bytes], partition_bits: int) -> bytes:
    """Several partials of one partition as one, which no longer says who sent what."""
    width, cells = sum_partials(partials, partition_bits)
    return _MERGED + structs.pack(OwnedCells.of(cells, width))


def bit_streams(data: bytes, sizes: Sequence[int] | Positions) -> tuple[Words, Positions]:
    """Streams that lie end to end as words, and the bit at which each begins."""
    lengths = np.asarray(sizes, np.int64)
    return bits.from_bytes(data), 8 * (np.cumsum(lengths) - lengths)


@kernel
def read_headers(words: Any, starts: Any, headers: Any) -> None:
    """Fills in each stream's header, and moves its start past that."""
    for stream in range(len(starts)):
        starts[stream] = get_header(words, starts[stream], headers[stream])


@helper
def _gap_order(width: Any, partition_bits: Any, size: Any) -> Any:
    return max(0, min(width, 64) - partition_bits - 64 + leading_zeros(u64(size)))


@kernel
def _pack(
    high: Any,
    low: Any,
    count: Any,
    edges: Any,
    split: int,
    position: int,
    width: int,
    partition_bits: int,
    others: Any,
    words: Any,
    ends: Any,
) -> None:
    at, shift = 0, 64 - min(width, 64)
    for partition in range(len(edges) - 1):
        start, stop = edges[partition], edges[partition + 1]
        if start < stop:
            least, most, larger, length = count[start], ZERO, 0, 0
            for index in range(start, stop):
                least, most = min(least, count[u64(index)]), max(most, count[u64(index)])
            for index in range(start, stop):  # listed, since no branch could foresee them
                others[u64(larger)] = index
                larger += count[u64(index)] > least
            for index in others[:larger]:
                length += count_length(count[u64(index)] - least - ONE)
            order, is_wide = order_for(length, larger), i64(most - least >> LOW_COUNT_BITS > 0)
            size = stop - start
            header = 0, split, position, partition, width, size, i64(least), order, is_wide
            at = put_header(words, at, header)

            gap_order = _gap_order(width, partition_bits, size)
            before = u64(partition) << 63 - partition_bits << 1 >> shift
            for index in range(start, stop):
                cell = high[u64(index)] >> shift
                at, before = put_gap(words, at, cell - before, gap_order), cell
            for index in range(start, stop if len(low) else start):
                put(words, at, low[index])
                at += 64

            before_run = start - 1
            for index in others[:larger]:
                at = put_number(words, at, index - before_run - 1, 0)
                at = put_count(words, at, count[u64(index)] - least - ONE, order, is_wide)
                before_run = index
            run = stop - before_run - 1
            at = put_number(words, at, run, 0) + 7 & ~7
        ends[partition + 1] = at >> 3


@kernel
def _unpack(
    words: Any,
    starts: Any,
    headers: Any,
    edges: Any,
    origin: Any,
    partition_bits: int,
    high: Any,
    low: Any,
    count: Any,
) -> None:
    for stream in range(len(starts)):
        at, start, stop = starts[stream], edges[stream], edges[stream + 1]
        width, least = headers[stream, _WIDTH], u64(headers[stream, _LEAST])
        order, is_wide = headers[stream, _ORDER], headers[stream, _IS_WIDE]
        gap_order, cell = _gap_order(width, partition_bits, stop - start), origin
        for index in range(start, stop):
            gap, at = get_gap(words, at, gap_order)
            cell += gap << 64 - min(width, 64)
            high[u64(index)], count[u64(index)] = cell, least
        for index in range(start, stop if len(low) else start):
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
