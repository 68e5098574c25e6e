"""Ranks, which decide between the records of a key: the one with the least rank wins.

A block keeps the best rank of each of its ids, and sends it beside the id's cell. The partition
then makes the block with the best rank the cell's owner, in place of the first block.

A rank is two words, which hold a number or a time. Text and tie-breakers need more, and go into a
*tail* of bytes that is compared where the words are equal.
"""

import dataclasses
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Offsets, Positions, Rows, Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.exact.blocks import Ids
from freqbeam.algorithms.exact.partials import unpack_partials
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.search import Directory
from freqbeam.algorithms.kernels.words import ONE
from freqbeam.algorithms.ranks.tails import Tails, compare_tails
from freqbeam.algorithms.table.shard import Cells
from freqbeam.algorithms.table.sorted_counts import (
    FULL_WIDTH,
    SortedCounts,
    partition_edges,
    truncate,
)

_WORST = 2**64 - 1


class Ranks(NamedTuple):
    """Ranks, each with the place that holds it: a row of a block, or a block."""

    high: Words
    low: Words
    place: Words
    tails: Tails | None = None

    @classmethod
    def worst(cls, size: int) -> Self:
        high, low, place = np.full((3, size), _WORST, np.uint64)
        return cls(high, low, place)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The ranks end to end. Where only some have tails, those of the others are empty."""
        tails = None
        if any(part.tails for part in parts):
            tails = Tails.joined([part.tails or Tails.empty(len(part.high)) for part in parts])
        return cls(
            np.concatenate([part.high for part in parts]),
            np.concatenate([part.low for part in parts]),
            np.concatenate([part.place for part in parts]),
            tails,
        )

    @classmethod
    def of_values(
        cls,
        ids: SortedCounts,
        batches: Sequence[tuple[Ids, Self]],
        *,
        last_of: int | None = None,
    ) -> Self:
        """Each id's least rank in a block, with its first row that has that rank.

        Args:
          batches: the ids and ranks of the block's records, in order. Their places are not used.
          last_of: the block's number, if ties go to the last record and so to the last block.
        """
        directory = Directory(ids.high, ids.low)
        at = np.concatenate([directory.locate(batch.high, batch.low) for batch, _ in batches])
        rows = np.arange(len(at), dtype=np.uint64)
        ranks = cls.joined([ranks for _, ranks in batches])
        order = rows if last_of is None else ~rows
        winners = ranks._replace(place=order).least(at, len(ids))
        best = ranks._replace(place=rows).take(winners)
        if last_of is None:
            return best
        tails = best.tails or Tails.empty(len(ids))
        return best._replace(tails=tails.followed_by((_WORST - last_of).to_bytes(8)))

    @classmethod
    def of_last(cls, ids: SortedCounts, batches: Sequence[Ids], block: int) -> Self:
        """Each id's last row in a block. A later block has a lesser rank."""
        rows = np.empty(len(ids), np.uint64)
        directory = Directory(ids.high, ids.low)
        start = 0
        for batch in batches:
            _keep_latest(directory.locate(batch.high, batch.low), start, rows)
            start += len(batch.high)
        return cls(np.full_like(rows, _WORST - 1 - block), np.zeros_like(rows), rows)

    @classmethod
    def read(cls, cursor: wire.Cursor, place: Words) -> Self:
        """The ranks that `packed` wrote, which has left out their places."""
        high = _unpack(cursor, len(place))
        low = _unpack(cursor, len(place))
        if not cursor.number(1):
            return cls(high, low, place)
        lengths = _unpack(cursor, len(place)).view(np.int64)
        return cls(high, low, place, Tails.of_lengths(zlib.decompress(cursor.blob()), lengths))

    def packed(self) -> bytes:
        words = _pack(self.high) + _pack(self.low)
        if self.tails is None:
            return words + wire.numbers(0)
        lengths = _pack(self.tails.lengths.view(np.uint64))
        data = zlib.compress(self.tails.end_to_end().data, level=1)
        return words + wire.numbers(1) + lengths + wire.blob(data)

    def take(self, rows: Rows) -> Self:
        tails = self.tails.take(rows) if self.tails else None
        return type(self)(self.high[rows], self.low[rows], self.place[rows], tails)

    def least(self, groups: Positions, size: int) -> Positions:
        """For each of `size` groups, which of its ranks is least. Ties go to the least place."""
        best = np.full(size, -1)
        tails = self.tails or Tails.empty(0)
        _find_least(groups, self.high, self.low, self.place, *tails, best)
        return best


def with_ranks(
    partials: Iterable[tuple[int, bytes]], high: Words, ranks: Ranks, width: int, bits: int
) -> Iterator[tuple[int, bytes]]:
    """A block's partials of these ids, each followed by a rank for each of its cells.

    Where two ids share a cell either rank will do, since such ids are decided after recovery.
    """
    if width < FULL_WIDTH:
        high, firsts = np.unique(truncate(high, width), return_index=True)
        ranks = ranks.take(firsts)
    edges = partition_edges(high, bits).tolist()
    for partition, partial in partials:
        cells = slice(edges[partition], edges[partition + 1])
        yield partition, wire.blob(partial) + ranks.take(cells).packed()


def without_ranks(partials: Iterable[bytes]) -> list[bytes]:
    return [wire.Cursor(partial).blob() for partial in partials]


def with_best_owners(cells: Cells, ranked_partials: Sequence[bytes], bits: int) -> Cells:
    """The sum of these partials, with each cell owned by the first block that has its best rank."""
    cursors = [wire.Cursor(partial) for partial in ranked_partials]
    entries = unpack_partials([cursor.blob() for cursor in cursors], bits)
    merged = cells.counts
    sent = entries.columns
    owners = np.split(sent.owner, entries.edges[1:-1])
    ranks = Ranks.joined(list(map(Ranks.read, cursors, owners)))
    at = Directory(merged.high, merged.low).locate(truncate(sent.high, cells.width), sent.low)
    ownership = ranks.place[ranks.least(at, len(merged))] << ONE | merged.shared
    return Cells(cells.width, dataclasses.replace(merged, ownership=ownership))


def _pack(words: Words) -> bytes:
    """The words less their least, each in as many whole bytes as the largest then needs."""
    least = words.min()
    size = (int(words.max() - least).bit_length() + 7) // 8
    digits = (words - least).astype("<u8").view(np.uint8).reshape(-1, 8)[:, :size]
    return wire.numbers(int(least), size) + digits.tobytes()


def _unpack(cursor: wire.Cursor, count: int) -> Words:
    least = cursor.number(_WORST)
    size = cursor.number(8)
    digits = np.zeros((count, 8), np.uint8)
    digits[:, :size] = np.frombuffer(cursor.take(count * size), np.uint8).reshape(count, size)
    return digits.view("<u8").ravel() + np.uint64(least)


@kernel
def _find_least(
    groups: Positions,
    high: Words,
    low: Words,
    place: Words,
    data: Bytes,
    starts: Offsets,
    ends: Offsets,
    best: Positions,
) -> None:
    """`starts` and `ends` are empty if there are no tails. `best` begins as all -1."""
    for row in range(len(groups)):
        rival = best[groups[row]]
        if rival < 0:
            wins = True
        elif high[row] != high[rival] or low[row] != low[rival]:
            wins = (high[row], low[row]) < (high[rival], low[rival])
        else:
            order = compare_tails(data, starts, ends, row, rival) if len(starts) else 0
            wins = order < 0 or (order == 0 and place[row] < place[rival])
        if wins:
            best[groups[row]] = row


@kernel
def _keep_latest(at: Positions, start: int, rows: Words) -> None:
    for row in range(len(at)):
        rows[at[row]] = start + row
