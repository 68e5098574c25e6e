"""From bands to *candidates*: for each record, the first record of each band that it shares.

Blocks send their bands to partitions. A partition finds the first record of each band with one hash
table, so a band that very many records share costs no more than as many lone ones. It answers with
a *link* from each other record to that first one. A block then keeps one of each distinct link.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Integers, Mask, Offsets, Positions, Words
from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.encoding.packing import PackedSmall, PackedSorted
from freqbeam.algorithms.exact.blocks import POSITION_BITS
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.memory import prefetch_item
from freqbeam.algorithms.kernels.words import ONE, load_word, u64
from freqbeam.algorithms.near.bands import BAND_BITS, are_of_keys
from freqbeam.algorithms.table.sorted_counts import slices

_BAND_BYTES = BAND_BITS // 8
_BAND_MASK = u64(2**BAND_BITS - 1)
_PADDING = bytes(8 - _BAND_BYTES)  # a band is read as a whole word
_AHEAD = 16


@dataclasses.dataclass(frozen=True, eq=False)
class BandPartial:
    """The bands that some consecutive records of a block have in one partition.

    Attributes:
      block: its number.
      start: the first of those records. A large block sends several runs of them.
      rows: for each band, its record's row in the block.
      bands: end to end.
    """

    block: int
    start: int
    rows: PackedSorted
    bands: bytes


def band_partials(
    bands: Words, rows: Positions, block: int, partition_bits: int
) -> Iterator[tuple[int, BandPartial, Positions]]:
    """Each partition's share of some records' bands, and for each band which of `rows` has it."""
    shift = BAND_BITS - partition_bits
    edges = np.zeros(2**partition_bits + 1, np.int64)
    data = np.empty(bands.size * _BAND_BYTES, np.uint8)
    records = np.empty(bands.size, np.int64)
    _scatter(bands, shift, edges, np.empty(len(edges), np.int64), data, records)
    for partition, share in slices(edges):
        packed_rows = PackedSorted.of(rows[records[share]].view(np.uint64))
        packed_bands = data[share.start * _BAND_BYTES : share.stop * _BAND_BYTES].tobytes()
        yield partition, BandPartial(block, int(rows[0]), packed_rows, packed_bands), records[share]


@dataclasses.dataclass(frozen=True, eq=False)
class Links:
    """A partition's answer to one BandPartial.

    Attributes:
      start: as in that partial.
      rows: the records that are not first in one of their bands.
      splits, positions, first_rows: the block and the row of each such band's first record.
      are_equal: 1 where the band is that of the key.
    """

    start: int
    rows: PackedSorted
    splits: PackedSmall
    positions: PackedSmall
    first_rows: PackedSmall
    are_equal: PackedSmall


class PartitionBands:
    """All the bands of one partition. An *entry* is one band of one record."""

    def __init__(self, partials: Sequence[BandPartial]) -> None:
        self._partials = partials
        sizes = [len(partial.rows) for partial in partials]
        self.edges: Offsets = np.append(0, np.cumsum(sizes))
        self._blocks = np.array([partial.block for partial in partials], np.uint64)
        self._rows = np.concatenate([partial.rows.unpack() for partial in partials])
        self._bands = np.empty(len(self._rows), np.uint64)
        data = b"".join([*(partial.bands for partial in partials), _PADDING])
        _widen(np.frombuffer(data, np.uint8), self._bands)

    def firsts(self) -> Positions:
        """For each entry, the first entry with its band, in the order of the partials."""
        slots = np.zeros(2 ** (2 * len(self._bands)).bit_length(), np.uint32)
        firsts = np.empty(len(self._bands), np.int64)
        _find_firsts(self._bands, slots, firsts)
        return firsts

    def links(self, firsts: Positions, start: int = 0) -> Iterator[tuple[int, Links]]:
        """Links for the entries from `start` on, each after the number of the block to get them."""
        later = start + np.flatnonzero(firsts[start:] != np.arange(start, len(firsts)))
        firsts = firsts[later]
        rows = self._rows[later]
        blocks = np.repeat(self._blocks, np.diff(self.edges))[firsts]
        columns = (
            blocks >> u64(POSITION_BITS),
            blocks & u64(2**POSITION_BITS - 1),
            self._rows[firsts],
            are_of_keys(self._bands[later]).astype(np.uint64),
        )
        for index, share in slices(np.searchsorted(later, self.edges)):
            partial = self._partials[index]
            packed = (PackedSmall.of(column[share]) for column in columns)
            yield partial.block, Links(partial.start, PackedSorted.of(rows[share]), *packed)


class Candidates(NamedTuple):
    """Pairs of a block's record and an earlier record, in the order of these three columns."""

    rows: Positions
    earlier_blocks: Integers
    earlier_rows: Positions

    @classmethod
    def of(cls, block: int, links: Sequence[Links]) -> Self:
        """The distinct links of a block, but for those of its exact duplicates."""
        by_start = collections.defaultdict(list)
        for some in links:
            by_start[some.start].append(some)
        runs = [_distinct_pairs(block, by_start[start]) for start in sorted(by_start)]
        return cls(*np.concatenate([np.empty((3, 0), np.int64), *runs], axis=1))

    def earlier_records(self) -> tuple[Integers, Positions, Positions]:
        """The blocks and rows of the distinct earlier records, and which of them each pair has."""
        order = np.lexsort((self.earlier_rows, self.earlier_blocks))
        blocks = self.earlier_blocks[order]
        rows = self.earlier_rows[order]
        is_new = _differ_from_previous(np.array([blocks, rows]))
        which = np.empty(len(order), np.int64)
        which[order] = np.cumsum(is_new) - 1
        return blocks[is_new], rows[is_new], which

    def to_bytes(self) -> bytes:
        rows, blocks, earlier_rows = (column.view(np.uint64) for column in self)
        splits = PackedSmall.of(blocks >> u64(POSITION_BITS))
        positions = PackedSmall.of(blocks & u64(2**POSITION_BITS - 1))
        none_equal = PackedSmall.constant(len(rows), 0)
        packed_rows = PackedSorted.of(rows)
        links = Links(0, packed_rows, splits, positions, PackedSmall.of(earlier_rows), none_equal)
        return structs.pack(links)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(*_pairs(structs.unpack(Links, data)))


def _pairs(links: Links) -> Integers:
    """The three columns of Candidates, as the rows of one array."""
    blocks = links.splits.unpack() << u64(POSITION_BITS) | links.positions.unpack()
    return np.array([links.rows.unpack(), blocks, links.first_rows.unpack()]).view(np.int64)


def _distinct_pairs(block: int, links: Sequence[Links]) -> Integers:
    rows = [some.rows.unpack().view(np.int64) for some in links]
    is_duplicate = np.zeros(max(int(own[-1]) for own in rows) + 1, np.bool_)
    for some, own in zip(links, rows, strict=True):
        is_duplicate[own[some.are_equal.unpack() == 1]] = True
    parts = [np.empty((3, 0), np.int64)]
    for some, own in zip(links, rows, strict=True):
        needs_check = ~is_duplicate[own]
        if needs_check.any():
            parts.append(_pairs(some)[:, needs_check])
    pairs = np.concatenate(parts, axis=1)
    is_itself = (pairs[1] == block) & (pairs[2] == pairs[0])  # two of its bands agree by chance
    pairs = pairs[:, ~is_itself]
    pairs = pairs[:, np.lexsort(pairs[::-1])]
    return pairs[:, _differ_from_previous(pairs)]


def _differ_from_previous(columns: Integers) -> Mask:
    differ = np.ones(columns.shape[1], np.bool_)
    differ[1:] = (columns[:, 1:] != columns[:, :-1]).any(axis=0)
    return differ


@kernel
def _scatter(
    bands: Words, shift: int, edges: Offsets, ends: Offsets, data: Bytes, records: Positions
) -> None:
    """A counting sort by partition, which keeps the records in order."""
    for record in range(len(bands)):
        for band in bands[record]:
            edges[(band >> shift) + ONE] += 1
    for partition in range(len(edges) - 1):
        edges[partition + 1] += edges[partition]
        ends[partition] = edges[partition]
    for record in range(len(bands)):
        for band in bands[record]:
            at = ends[band >> shift]
            ends[band >> shift] = at + 1
            records[u64(at)] = record
            for byte in range(_BAND_BYTES):
                data[u64(_BAND_BYTES * at + byte)] = band >> (8 * byte)


@kernel
def _widen(data: Bytes, bands: Words) -> None:
    for entry in range(len(bands)):
        bands[entry] = load_word(data, _BAND_BYTES * entry) & _BAND_MASK


@kernel
def _find_firsts(bands: Words, slots: NDArray[np.uint32], firsts: Positions) -> None:
    """`slots` is a hash table of entries, each plus one. A band's lowest bit is not random."""
    mask = u64(len(slots) - 1)
    for entry in range(len(bands)):
        prefetch_item(slots, (bands[min(entry + _AHEAD, len(bands) - 1)] >> ONE) & mask)
        band = bands[entry]
        slot = (band >> ONE) & mask
        while slots[slot] and bands[slots[slot] - ONE] != band:
            slot = (slot + ONE) & mask
        if not slots[slot]:
            slots[slot] = entry + 1
        firsts[entry] = slots[slot] - ONE
