"""What a partition tells the blocks once it has merged their cells, in either of two forms.

A *routed* reply is for one block. That block can sort its cells again, so the reply does not repeat
them. One symbol for each says whether it is alone, owned here or seen before, and a number gives
its count in other blocks where that is needed.

A *broadcast* reply is for all blocks. It lists the cells that several blocks saw, with their totals
and owners. A block is alone with every other cell.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.encoding.codes import (
    LOW_COUNT_BITS,
    count_bound,
    count_length,
    get_count,
    order_for,
    put_count,
    put_header,
)
from freqbeam.algorithms.encoding.packing import Positions
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.exact.blocks import POSITION_BITS, position_of
from freqbeam.algorithms.exact.partials import Entries, OwnedCells, bit_streams, read_headers
from freqbeam.algorithms.kernels import bits
from freqbeam.algorithms.kernels.bits import lowest, peek, put
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.memory import prefetch_item
from freqbeam.algorithms.kernels.search import Directory
from freqbeam.algorithms.kernels.words import ONE, ZERO, Words, choose, i64, load_word, u64
from freqbeam.algorithms.table.shard import Cells
from freqbeam.algorithms.table.sorted_counts import (
    FULL_WIDTH,
    SortedCounts,
    partition_edges,
    slices,
    truncate,
)

_ALONE, _OWNED, _SEEN_BEFORE = range(3)
_KIND, _POSITION, _ROUND, _GROUPING, _PARTITION, _WIDTH, _SIZE = range(7)
_USUAL, _IS_UNIFORM, _HAS_TOTALS, _ORDER, _IS_WIDE, _FIELDS = range(7, 13)
_HEADER_BOUND = 512
_ENTRIES_AHEAD = 24


class Address(NamedTuple):
    """Which round of counting, of which of a job's histograms, a reply belongs to."""

    round: int
    grouping: int


class Standing(NamedTuple):
    """For each id of a block: whether it represents its cell, and that cell's total or 0."""

    represents: NDArray[np.bool_]
    total: Words

    @classmethod
    def blank(cls, size: int) -> Self:
        return cls(np.empty(size, np.bool_), np.empty(size, np.uint64))


class Replies(Protocol):
    def standing(
        self, ids: SortedCounts, block: int, address: Address, partition_bits: int
    ) -> Standing:
        """For the very ids that the block sent in that round."""


def route_replies(
    entries: Entries, cells: Cells, address: Address, partition: int, *, with_totals: bool
) -> Iterator[tuple[int, bytes]]:
    """A reply to each block, after the number of its split. Each begins with a one bit.

    Args:
      entries: what the blocks sent.
      cells: their sum, at the same width or a shorter one.
      with_totals: whether blocks hear the totals of cells that they do not own.
    """
    sent, merged = entries.columns, cells.counts
    queries = sent.high if cells.width == entries.width else truncate(sent.high, cells.width)
    places = Directory(merged.high, merged.low).locate(queries, sent.low)
    entry_bound = 2 + count_bound(int(merged.count.max()))
    words = bits.blank(len(sent) * entry_bound + len(entries.blocks) * _HEADER_BOUND)
    ends = np.zeros(len(entries.edges), np.int64)
    longest = int(np.diff(entries.edges).max())
    _write(
        (entries.blocks, entries.edges, sent.count, places),
        (merged.count, merged.claim),
        (*address, partition, cells.width, int(with_totals)),
        (*np.zeros((2, longest + 8), np.uint8), np.empty(longest, np.uint64)),
        words,
        ends,
    )
    data, splits = bits.to_bytes(words, 8 * int(ends[-1])), entries.blocks >> POSITION_BITS
    return zip(splits.tolist(), (data[stretch] for _, stretch in slices(ends)), strict=True)


@dataclasses.dataclass(frozen=True, eq=False)
class RoutedReplies:
    """All the replies to the blocks of one split, end to end."""

    data: bytes = b""
    sizes: bytes = b""

    def plus(self, replies: Sequence[bytes]) -> Self:
        sizes = np.fromiter(map(len, replies), np.uint32, len(replies)).tobytes()
        return type(self)(b"".join([self.data, *replies]), self.sizes + sizes)

    @functools.cached_property
    def _streams(self) -> tuple[Words, Positions, Positions]:
        words, starts = bit_streams(self.data, np.frombuffer(self.sizes, np.uint32).astype(int))
        headers = np.empty((len(starts), _FIELDS), np.int64)
        read_headers(words, starts, headers)
        return words, starts, headers

    def standing(
        self, ids: SortedCounts, block: int, address: Address, partition_bits: int
    ) -> Standing:
        words, starts, headers = self._streams
        wanted = headers[:, _POSITION : _GROUPING + 1] == (position_of(block), *address)
        mine = np.flatnonzero(wanted.all(axis=1))
        edges = partition_edges(ids.high, partition_bits)
        answered = np.bincount(headers[mine, _PARTITION], minlength=len(edges) - 1)
        standing = Standing.blank(len(ids))
        columns = ids.high, ids.count
        waiting = np.empty((np.diff(edges).max(), 2), np.int64)
        if (answered != (np.diff(edges) > 0)).any() or not _read(
            words, starts[mine], headers[mine], edges, columns, waiting, *standing
        ):
            raise AccountingError.because("a block's replies do not match what it sent")
        return standing


@dataclasses.dataclass(frozen=True, eq=False)
class SharedCells:
    """The broadcast reply of one partition."""

    address: Address
    partition: int
    cells: OwnedCells

    @classmethod
    def of(cls, cells: Cells, address: Address, partition: int) -> Self:
        width, merged = cells
        if width == FULL_WIDTH:  # any width serves at which no two of these ids collide
            closest = int((merged.high[1:] ^ merged.high[:-1]).min(initial=2**63))
            width = 65 - closest.bit_length() if closest else FULL_WIDTH
        return cls(address, partition, OwnedCells.of(merged[merged.shared], width))


class BroadcastReplies:
    """The broadcast replies of all partitions, held packed."""

    def __init__(self, replies: Iterable[SharedCells]) -> None:
        self._cells = {(reply.address, reply.partition): reply.cells for reply in replies}

    def standing(
        self, ids: SortedCounts, block: int, address: Address, partition_bits: int
    ) -> Standing:
        standing = Standing.blank(len(ids))
        for partition, rows in slices(partition_edges(ids.high, partition_bits)):
            if (shared := self._cells.get((address, partition))) is None:
                raise AccountingError.because(f"partition {partition} has sent no reply")
            here, represents, total = ids[rows], standing.represents[rows], standing.total[rows]
            hits, entries = shared.counts.match(here)
            represents[:], total[:] = True, 0
            represents[hits] = shared.owners(entries) == block
            total[hits] = shared.counts.count.take(entries)
            _complete(here.high, here.count, shared.counts.width, represents, total)
        return standing


@helper
def _cell_at(high: Any, count: Any, start: Any, stop: Any, width: Any) -> Any:
    """Where the cell that begins at `start` ends, and its count in this block."""
    end, own = start + 1, count[u64(start)]
    while end < stop and width <= 64 and (high[u64(end)] ^ high[u64(start)]) >> 64 - width == ZERO:
        end, own = end + 1, own + count[u64(end)]
    return end, own


@kernel
def _complete(high: Any, count: Any, width: int, represents: Any, total: Any) -> None:
    """Leaves one representative in each owned cell, and fills in the totals of lone cells."""
    start = 0
    while start < len(high):
        end, own = _cell_at(high, count, start, len(high), width)
        total[start] = max(total[start], own)
        for index in range(start + 1, end):
            represents[index], total[index] = False, total[start]
        start = end


@helper
def _has_number(symbol: Any, has_totals: Any) -> Any:
    return (symbol == _OWNED) | (has_totals != 0) & (symbol == _SEEN_BEFORE)


@helper
def _put_flags(words: Any, at: Any, flags: Any, size: Any) -> Any:
    """Bytes that are 0 or 1, as bits. A product gathers eight of them into its top byte."""
    for start in range(0, size, 8):
        eight = (load_word(flags, start) & u64(0x0101010101010101)) * u64(
            0x0102040810204080
        ) >> u64(56)
        put(words, at + start, lowest(eight, min(8, size - start)))
    return at + size


@kernel
def _write(sent: Any, merged: Any, shared: Any, scratch: Any, words: Any, ends: Any) -> None:
    """After its header, a reply has three parts, so that no loop branches on a symbol.

    A bit for each cell says whether its symbol is the usual one. A bit for each that is not says
    which other it is. Then come the numbers. If all symbols are alike there are no such bits.
    """
    (blocks, edges, count, places), (total, claim) = sent, merged
    symbols, others, numbers = scratch
    round, grouping, partition, width, has_totals = shared
    at = 0
    for reply in range(len(blocks)):
        size = shared_cells = seen = listed = 0
        index, stop, block = u64(edges[reply]), u64(edges[reply + 1]), u64(blocks[reply])
        while index < stop:
            place, ahead = places[index], places[min(i64(index) + _ENTRIES_AHEAD, len(places) - 1)]
            prefetch_item(total, ahead)
            prefetch_item(claim, ahead)
            elsewhere, index = total[u64(place)] - count[index], index + ONE
            while index < stop and places[index] == place:
                elsewhere, index = elsewhere - count[index], index + ONE
            is_shared, is_seen = i64(elsewhere != ZERO), i64(claim[u64(place)] >> ONE != block)
            symbols[u64(size)], numbers[u64(listed)] = is_shared + is_seen, elsewhere - ONE
            size, shared_cells, seen = size + 1, shared_cells + is_shared, seen + is_seen
            listed += _has_number(is_shared + is_seen, has_totals)

        most, length = ZERO, 0
        for number in range(listed):
            most, length = max(most, numbers[number]), length + count_length(numbers[number])
        alone, owned = size - shared_cells, shared_cells - seen
        commonest = max(alone, owned, seen)
        usual = _ALONE if alone == commonest else _OWNED if owned == commonest else _SEEN_BEFORE
        is_uniform, is_wide = i64(commonest == size), i64(most >> LOW_COUNT_BITS > 0)
        order, position = order_for(length, listed), blocks[reply] & (1 << POSITION_BITS) - 1
        at = put_header(words, at, (0, position, round, grouping, partition, width, size))
        at = put_header(words, at, (usual, is_uniform, has_totals, order, is_wide))
        if not is_uniform:
            unusual = 0
            for cell in range(size):
                symbol = i64(symbols[cell])
                symbols[cell], others[u64(unusual)] = symbol != usual, symbol == (usual + 2) % 3
                unusual += symbol != usual
            at = _put_flags(words, _put_flags(words, at, symbols, size), others, unusual)
        for number in range(listed):
            at = put_count(words, at, numbers[number], order, is_wide)
        at = at + 7 & ~7
        ends[reply + 1] = at >> 3


@kernel
def _read(
    words: Any,
    starts: Any,
    headers: Any,
    edges: Any,
    ids: Any,
    waiting: Any,
    represents: Any,
    total: Any,
) -> bool:
    """Returns whether each reply has one symbol for each of the block's cells in its partition."""
    high, count = ids
    for reply in range(len(starts)):
        flags, header = starts[reply], headers[reply]
        start, stop = edges[header[_PARTITION]], edges[header[_PARTITION] + 1]
        width, usual, has_totals = header[_WIDTH], header[_USUAL], header[_HAS_TOTALS]
        varies, order, is_wide = 1 - header[_IS_UNIFORM], header[_ORDER], header[_IS_WIDE]
        at, listed, turns = flags + varies * header[_SIZE], 0, ((usual + 1) % 3, (usual + 2) % 3)
        for cell in range(header[_SIZE]):
            if start == stop:
                return False
            end, own = _cell_at(high, count, start, stop, width)
            is_unusual = i64(peek(words, flags + varies * cell)) & varies
            symbol = choose(
                is_unusual != 0, choose(peek(words, at) & ONE != ZERO, turns[1], turns[0]), usual
            )
            at += is_unusual
            is_told = _has_number(symbol, has_totals)
            own = choose(is_told | (symbol == _ALONE), own, ZERO)
            represents[u64(start)], total[u64(start)] = symbol != _SEEN_BEFORE, own
            waiting[u64(listed), 0], waiting[u64(listed), 1] = start, end
            listed += is_told
            for index in range(start + 1, end):
                represents[index], total[index] = False, own
            start = end
        if start != stop:
            return False
        for cell in range(listed):
            number, at = get_count(words, at, order, is_wide)
            for index in range(waiting[cell, 0], waiting[cell, 1]):
                total[index] += number + ONE
    return True
