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
from typing import NamedTuple, Protocol, Self

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers, Mask, Offsets, Positions, Word, Words
from freqbeam.algorithms.encoding.codes import (
    LOW_COUNT_BITS,
    count_bound,
    count_length,
    get_count,
    order_for,
    put_count,
    put_header,
)
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.exact.blocks import POSITION_BITS, position_of
from freqbeam.algorithms.exact.partials import Entries, OwnedCells, bit_streams, read_headers
from freqbeam.algorithms.kernels import bits
from freqbeam.algorithms.kernels.bits import lowest, next_byte, peek, put
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.memory import prefetch_item
from freqbeam.algorithms.kernels.search import Directory
from freqbeam.algorithms.kernels.words import ONE, ZERO, choose, i64, load_word, u64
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


class Answers(NamedTuple):
    """What the replies tell a block about each of its ids.

    Attributes:
      represents: whether the id is the first of its cell, in the block that owns the cell.
      total: the count of its cell in the whole input, or 0 where the block was not told.
    """

    represents: Mask
    total: Words

    @classmethod
    def blank(cls, size: int) -> Self:
        return cls(np.empty(size, np.bool_), np.empty(size, np.uint64))


class Replies(Protocol):
    """The replies that a block can read, in either form."""

    def answers(
        self, ids: SortedCounts, block: int, address: Address, partition_bits: int
    ) -> Answers:
        """What the partitions replied about the ids that the block sent in that round."""


def route_replies(
    entries: Entries, cells: Cells, address: Address, partition: int, *, with_totals: bool
) -> Iterator[tuple[int, bytes]]:
    """A reply to each block, after the number of its split. Each begins with a one bit.

    Args:
      entries: what the blocks sent.
      cells: their sum, at the same width or a shorter one.
      with_totals: whether blocks hear the totals of cells that they do not own.
    """
    sent = entries.columns
    merged = cells.counts
    queries = sent.high if cells.width == entries.width else truncate(sent.high, cells.width)
    places = Directory(merged.high, merged.low).locate(queries, sent.low)
    entry_bound = 2 + count_bound(int(merged.count.max()))
    words = bits.blank(len(sent) * entry_bound + len(entries.blocks) * _HEADER_BOUND)
    ends = np.zeros(len(entries.edges), np.int64)
    longest = int(np.diff(entries.edges).max())
    _write(
        (entries.blocks, entries.edges, sent.count, places),
        (merged.count, merged.ownership),
        (*address, partition, cells.width, int(with_totals)),
        (*np.zeros((2, longest + 8), np.uint8), np.empty(longest, np.uint64)),
        words,
        ends,
    )
    data = bits.to_bytes(words, 8 * int(ends[-1]))
    splits = entries.blocks >> POSITION_BITS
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

    def answers(
        self, ids: SortedCounts, block: int, address: Address, partition_bits: int
    ) -> Answers:
        words, starts, headers = self._streams
        wanted = headers[:, _POSITION : _GROUPING + 1] == (position_of(block), *address)
        mine = np.flatnonzero(wanted.all(axis=1))
        edges = partition_edges(ids.high, partition_bits)
        answered = np.bincount(headers[mine, _PARTITION], minlength=len(edges) - 1)
        answers = Answers.blank(len(ids))
        columns = ids.high, ids.count
        waiting = np.empty((np.diff(edges).max(), 2), np.int64)
        is_sound = np.array_equal(answered, np.diff(edges) > 0)  # one reply to each partial
        if is_sound:
            is_sound = _read(words, starts[mine], headers[mine], edges, columns, waiting, *answers)
        if not is_sound:
            raise AccountingError.because("a block's replies do not match what it sent")
        return answers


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

    def answers(
        self, ids: SortedCounts, block: int, address: Address, partition_bits: int
    ) -> Answers:
        answers = Answers.blank(len(ids))
        for partition, rows in slices(partition_edges(ids.high, partition_bits)):
            shared = self._cells.get((address, partition))
            if shared is None:
                raise AccountingError.because(f"partition {partition} has sent no reply")
            here = ids[rows]
            represents = answers.represents[rows]
            total = answers.total[rows]
            hits, entries = shared.counts.match(here)
            represents[:] = True
            total[:] = 0
            represents[hits] = shared.owners(entries) == block
            total[hits] = shared.counts.count.take(entries)
            _complete(here.high, here.count, shared.counts.width, represents, total)
        return answers


@helper
def _cell_at(high: Words, count: Words, start: int, stop: int, width: int) -> tuple[int, Word]:
    """Where the cell that begins at `start` ends, and its count in this block."""
    end = start + 1
    own = count[u64(start)]
    shift = 64 - width  # negative for full ids, each of which is a cell of its own
    while end < stop and shift >= 0 and (high[u64(end)] ^ high[u64(start)]) >> shift == ZERO:
        own += count[u64(end)]
        end += 1
    return end, own


@kernel
def _complete(high: Words, count: Words, width: int, represents: Mask, total: Words) -> None:
    """Leaves one representative in each owned cell, and fills in the totals of lone cells."""
    start = 0
    while start < len(high):
        end, own = _cell_at(high, count, start, len(high), width)
        total[start] = max(total[start], own)
        for index in range(start + 1, end):
            represents[index] = False
            total[index] = total[start]
        start = end


@helper
def _has_number(symbol: int, has_totals: int) -> bool:
    return (symbol == _OWNED) | ((has_totals != 0) & (symbol == _SEEN_BEFORE))


@helper
def _put_flags(words: Words, at: int, flags: Bytes, size: int) -> int:
    """Bytes that are 0 or 1, as bits. A product gathers eight of them into its top byte."""
    for start in range(0, size, 8):
        spread = load_word(flags, start) & u64(0x0101010101010101)
        eight = (spread * u64(0x0102040810204080)) >> u64(56)
        put(words, at + start, lowest(eight, min(8, size - start)))
    return at + size


@helper
def _put_symbols(words: Words, at: int, symbols: Bytes, size: int, usual: int, room: Bytes) -> int:
    """A bit for each symbol, set if it is unusual. Then a bit for each of those, to say which."""
    unusual = 0
    for cell in range(size):
        symbol = i64(symbols[cell])
        symbols[cell] = symbol != usual
        room[u64(unusual)] = symbol == (usual + 2) % 3
        unusual += symbol != usual
    at = _put_flags(words, at, symbols, size)
    return _put_flags(words, at, room, unusual)


@helper
def _commonest(alone: int, owned: int, seen: int) -> tuple[int, int]:
    """The symbol that most cells have, and how many do."""
    if alone >= max(owned, seen):
        return _ALONE, alone
    if owned >= seen:
        return _OWNED, owned
    return _SEEN_BEFORE, seen


@kernel
def _write(
    sent: tuple[Positions, Offsets, Words, Positions],
    merged: tuple[Words, Words],
    shared: tuple[int, int, int, int, int],
    scratch: tuple[Bytes, Bytes, Words],
    words: Words,
    ends: Offsets,
) -> None:
    """Writes a reply to each block: a header, the symbols unless all are alike, and the numbers.

    The parts lie apart, so that no loop branches on a symbol.
    """
    blocks, edges, count, places = sent
    total, ownership = merged
    symbols, others, numbers = scratch
    round, grouping, partition, width, has_totals = shared
    at = 0
    for reply in range(len(blocks)):
        size = shared_cells = seen = listed = 0
        index = u64(edges[reply])
        stop = u64(edges[reply + 1])
        block = u64(blocks[reply])
        while index < stop:
            place = places[index]
            ahead = places[min(i64(index) + _ENTRIES_AHEAD, len(places) - 1)]
            prefetch_item(total, ahead)
            prefetch_item(ownership, ahead)
            elsewhere = total[u64(place)] - count[index]
            index += ONE
            while index < stop and places[index] == place:
                elsewhere -= count[index]
                index += ONE
            is_shared = i64(elsewhere != ZERO)
            is_seen = i64(ownership[u64(place)] >> ONE != block)
            symbols[u64(size)] = is_shared + is_seen
            numbers[u64(listed)] = elsewhere - ONE
            size += 1
            shared_cells += is_shared
            seen += is_seen
            listed += _has_number(is_shared + is_seen, has_totals)

        most = ZERO
        length = 0
        for number in range(listed):
            most = max(most, numbers[number])
            length += count_length(numbers[number])
        usual, commonest = _commonest(size - shared_cells, shared_cells - seen, seen)
        is_uniform = i64(commonest == size)
        is_wide = i64(most >> LOW_COUNT_BITS > 0)
        order = order_for(length, listed)
        position = blocks[reply] & ((1 << POSITION_BITS) - 1)
        at = put_header(words, at, (0, position, round, grouping, partition, width, size))
        at = put_header(words, at, (usual, is_uniform, has_totals, order, is_wide))
        if not is_uniform:
            at = _put_symbols(words, at, symbols, size, usual, others)
        for number in range(listed):
            at = put_count(words, at, numbers[number], order, is_wide)
        at = next_byte(at)
        ends[reply + 1] = at >> 3


@kernel
def _read(
    words: Words,
    starts: Offsets,
    headers: Integers,
    edges: Offsets,
    ids: tuple[Words, Words],
    waiting: Positions,
    represents: Mask,
    total: Words,
) -> bool:
    """Returns whether each reply has one symbol for each of the block's cells in its partition."""
    high, count = ids
    for reply in range(len(starts)):
        flags = starts[reply]
        header = headers[reply]
        start = edges[header[_PARTITION]]
        stop = edges[header[_PARTITION] + 1]
        width = header[_WIDTH]
        usual = header[_USUAL]
        has_totals = header[_HAS_TOTALS]
        varies = 1 - header[_IS_UNIFORM]
        order = header[_ORDER]
        is_wide = header[_IS_WIDE]
        at = flags + varies * header[_SIZE]
        listed = 0
        unusual = ((usual + 1) % 3, (usual + 2) % 3)
        for cell in range(header[_SIZE]):
            if start == stop:
                return False
            end, own = _cell_at(high, count, start, stop, width)
            is_unusual = i64(peek(words, flags + varies * cell)) & varies
            other = choose(peek(words, at) & ONE != ZERO, unusual[1], unusual[0])
            symbol = choose(is_unusual != 0, other, usual)
            at += is_unusual
            is_told = _has_number(symbol, has_totals)
            own = choose(is_told | (symbol == _ALONE), own, ZERO)
            represents[u64(start)] = symbol != _SEEN_BEFORE
            total[u64(start)] = own
            waiting[u64(listed), 0] = start
            waiting[u64(listed), 1] = end
            listed += is_told
            for index in range(start + 1, end):
                represents[index] = False
                total[index] = own
            start = end
        if start != stop:
            return False
        for cell in range(listed):
            number, at = get_count(words, at, order, is_wide)
            for index in range(waiting[cell, 0], waiting[cell, 1]):
                total[index] += number + ONE
    return True
