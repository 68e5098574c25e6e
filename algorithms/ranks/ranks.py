"""Ranks, which decide between the records of a key: the one with the least rank wins.

A block keeps the best rank of each of its ids, and sends it beside the id's cell. The partition
then makes the block with the best rank the cell's owner, in place of the first block.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Positions, Rows, Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.exact.blocks import Ids
from freqbeam.algorithms.exact.partials import unpack_partials
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.search import Directory
from freqbeam.algorithms.kernels.words import ONE
from freqbeam.algorithms.table.shard import Cells
from freqbeam.algorithms.table.sorted_counts import (
    FULL_WIDTH,
    SortedCounts,
    partition_edges,
    truncate,
)

_WORST = 2**64 - 1


class Ranks(NamedTuple):
    """Ranks of two words, each with the place that holds it: a row of a block, or a block."""

    high: Words
    low: Words
    place: Words

    @classmethod
    def worst(cls, size: int) -> Self:
        return cls(*np.full((3, size), _WORST, np.uint64))

    @classmethod
    def of_values(cls, ids: SortedCounts, batches: Iterable[tuple[Ids, Words, Words]]) -> Self:
        """Each id's least rank in a block, and its first row with that rank."""
        best = cls.worst(len(ids))
        directory = Directory(ids.high, ids.low)
        start = 0
        for batch, high, low in batches:
            rows = np.arange(start, start + len(high), dtype=np.uint64)
            _keep_least(directory.locate(batch.high, batch.low), high, low, rows, *best)
            start += len(rows)
        return best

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

    def take(self, rows: Rows) -> Self:
        return type(self)(*(column[rows] for column in self))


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
        yield partition, wire.blob(partial) + _pack(ranks.high[cells]) + _pack(ranks.low[cells])


def without_ranks(partials: Iterable[bytes]) -> list[bytes]:
    return [wire.Cursor(partial).blob() for partial in partials]


def with_best_owners(cells: Cells, ranked_partials: Sequence[bytes], bits: int) -> Cells:
    """The sum of these partials, with each cell owned by the first block that has its best rank."""
    cursors = [wire.Cursor(partial) for partial in ranked_partials]
    entries = unpack_partials([cursor.blob() for cursor in cursors], bits)
    merged = cells.counts
    sizes = np.diff(entries.edges).tolist()
    high = np.concatenate(list(map(_unpack, cursors, sizes)))
    low = np.concatenate(list(map(_unpack, cursors, sizes)))
    sent = entries.columns
    best = Ranks.worst(len(merged))
    at = Directory(merged.high, merged.low).locate(truncate(sent.high, cells.width), sent.low)
    _keep_least(at, high, low, sent.owner, *best)
    ownership = best.place << ONE | merged.shared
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
def _keep_least(
    at: Positions,
    high: Words,
    low: Words,
    place: Words,
    best_high: Words,
    best_low: Words,
    best_place: Words,
) -> None:
    for row in range(len(at)):
        to = at[row]
        if (high[row], low[row], place[row]) < (best_high[to], best_low[to], best_place[to]):
            best_high[to] = high[row]
            best_low[to] = low[row]
            best_place[to] = place[row]


@kernel
def _keep_latest(at: Positions, start: int, rows: Words) -> None:
    for row in range(len(at)):
        rows[at[row]] = start + row
