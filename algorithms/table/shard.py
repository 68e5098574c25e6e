"""The table of one partition: counts by cell, and exceptions for the keys that collide."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.table.sorted_counts import (
    FULL_WIDTH,
    NO_IDS,
    PackedCounts,
    SortedCounts,
    truncate,
)


class Cells(NamedTuple):
    """Counts of cells of one width, or at FULL_WIDTH of ids."""

    width: int
    counts: SortedCounts


@dataclasses.dataclass(frozen=True, eq=False)
class Shard:
    """Counts for one partition. No id falls under more than one cell.

    Attributes:
      layers: cells by width. Nearly all are in the first and shortest.
      exceptions: full ids, which a look-up tries first. No cell counts them.
    """

    layers: tuple[PackedCounts, ...]
    exceptions: PackedCounts

    @classmethod
    def of(cls, parts: Sequence[Cells], hidden: SortedCounts, width: int) -> Self:
        """Shortens cells of one key each to `width`, except those that would then collide.

        Args:
          parts: at least one, none shorter than `width`, and none with an id under another's cell.
          hidden: ids that lie under a cell which counts another key.
        """
        cells = np.concatenate([truncate(part.counts.high, width) for part in parts])
        counts = np.concatenate([part.counts.count for part in parts])
        order = np.argsort(cells, kind="stable") if len(parts) > 1 else slice(None)
        cells = cells[order]
        counts = counts[order]
        repeats = np.flatnonzero(cells[1:] == cells[:-1])
        alone = np.ones(len(cells), np.bool_)
        alone[repeats] = alone[repeats + 1] = False
        layers = [SortedCounts(cells, None, counts)[alone].pack(width)]

        crowded = np.empty_like(alone)
        crowded[order] = ~alone
        exceptions = [hidden]
        start = 0
        for part in parts:
            longer = part.counts[crowded[start : start + len(part.counts)]]
            start += len(part.counts)
            if part.width == FULL_WIDTH:
                exceptions.append(longer)
            elif len(longer):
                layers.append(longer.pack(part.width))
        exact = SortedCounts.merge([*filter(len, exceptions)] or [NO_IDS])
        return cls(tuple(layers), exact.pack(FULL_WIDTH))

    @property
    def parts(self) -> tuple[PackedCounts, ...]:
        return (*self.layers, self.exceptions)

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @property
    def covered_ids(self) -> int:
        """How many of the 2^64 high words fall under a cell. An unseen key may have any."""
        return sum(len(layer) << (64 - layer.width) for layer in self.layers)

    def counts(self, ids: SortedCounts) -> Words:
        """The count of each id, or 0."""
        counts = np.zeros(len(ids), np.uint64)
        for part in self.parts:  # exceptions come last, and override
            hits, entries = part.match(ids)
            counts[hits] = part.count.take(entries)
        return counts

    def to_bytes(self) -> bytes:
        layers = wire.sequence(layer.to_bytes() for layer in self.layers)
        return layers + wire.sequence([]) + self.exceptions.to_bytes()

    @classmethod
    def read(cls, cursor: wire.Cursor) -> Self:
        layers = tuple(PackedCounts.read(cursor) for _ in cursor.items())
        unused = cursor.items()
        exceptions = PackedCounts.read(cursor)
        if unused or exceptions.width != FULL_WIDTH or any(layer.width > 64 for layer in layers):
            raise FormatError("a table's layers are damaged")
        return cls(layers, exceptions)
