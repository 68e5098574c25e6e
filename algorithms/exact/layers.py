"""A partition's state: a layer of cells from each round. At the end they make its shard."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Positions, Words
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.exact.layout import Layout
from freqbeam.algorithms.exact.passes import Findings
from freqbeam.algorithms.exact.ranking import NO_CEILING
from freqbeam.algorithms.exact.reference import own_counts
from freqbeam.algorithms.kernels.words import u64
from freqbeam.algorithms.table.count_table import TableShard
from freqbeam.algorithms.table.shard import Cells, Shard
from freqbeam.algorithms.table.sorted_counts import NO_IDS, PackedCounts, SortedCounts
from freqbeam.algorithms.table.statistics import largest

# Stands for an owner that is not known, and loses every tie.
ANY_BLOCK = 2**62
# Corrections can push a few cells out of the top, so a layer keeps the owners of some more.
_SPARE_CANDIDATES = 8


class TopCandidate(NamedTuple):
    """One of the largest counts, and the block that can say whose it is."""

    records: int
    owner: int


class Top(NamedTuple):
    """The `size` largest counts, among those in the input that are no more than `ceiling`."""

    size: int = 0
    ceiling: int = NO_CEILING
    has_reference: bool = False

    def find(self, totals: Words, owners: Words, spare: int = 0) -> tuple[Positions, Words]:
        """The positions of the largest counts, and those counts. Ties go to low blocks."""
        counts = own_counts(totals, self.has_reference)
        size = self.size + spare
        if self.ceiling < NO_CEILING:
            counts = counts * (counts <= self.ceiling)
        positions = largest(counts, size)
        counts = counts[positions]
        owners = owners[positions]
        # Very many may tie for the last place. Only those of the lowest blocks are worth sorting.
        tied_owners = owners * (counts == counts.min())
        near = largest(~tied_owners, size)
        best = near[np.lexsort((owners[near], ~counts[near]))[:size]]
        best = best[counts[best] > 0]
        return positions[best], counts[best]

    def candidates(self, totals: Words, owners: Words) -> list[TopCandidate]:
        best, counts = self.find(totals, owners)
        return list(map(TopCandidate, counts.tolist(), owners[best].tolist()))


NO_TOP = Top()


def best_candidates(candidates: Sequence[TopCandidate], top: int) -> list[TopCandidate]:
    """The `top` largest. Ties go to low blocks, so that few blocks need a read."""
    return sorted(candidates, key=lambda one: (-one.records, one.owner))[:top]


@dataclasses.dataclass(frozen=True)
class Layer:
    """The cells that one round counted in one partition.

    Attributes:
      round: which one.
      packed: the cells and their counts.
      owners: of the cells with the largest counts, by position. No other owner is needed again.
    """

    round: int
    packed: bytes
    owners: Mapping[int, int]

    @classmethod
    def of(cls, round: int, cells: Cells, top: Top = NO_TOP) -> Self:
        merged = cells.counts
        owners = {}
        if top.size:
            owner = merged.owner
            best, _ = top.find(merged.count, owner, _SPARE_CANDIDATES)
            owners = dict(zip(best.tolist(), owner[best].tolist(), strict=True))
        return cls(round, merged.pack(cells.width).to_bytes(), owners)


def first_cells(layout: Layout, cells: Cells) -> Cells:
    """Shortens pass 1's cells to fit the number of keys that turned up."""
    width = layout.kept_width(len(cells.counts))
    return cells if width == cells.width else Cells(width, cells.counts.shorten(width))


class FinishedPartition:
    """Every key of a partition with its exact count, from the layers that are still in force.

    Attributes:
      largest_collision: the greatest total of a cell that turned out to hold several keys.
    """

    def __init__(self, partition: int, layers: Sequence[Layer], findings: Findings) -> None:
        self._partition = partition
        self._layout = findings.layout
        self._parts: list[Cells] = []
        self._hidden = NO_IDS
        self.largest_collision = 0
        self._known_owners: list[tuple[Words, Words]] = []
        for layer in sorted(layers, key=lambda layer: layer.round):
            packed = PackedCounts.from_bytes(layer.packed)
            cells = packed.unpack()
            positions = sorted(layer.owners)
            owners = np.array([layer.owners[position] for position in positions], np.uint64)
            self._known_owners.append((cells.high[positions], owners))
            if layer.round == 0:
                self._hidden = self._take_out_hidden(cells, packed.width, findings)
            for later in range(layer.round + 1, findings.layout.last_round + 1):
                cells = findings.region(later).without(cells)
            self._parts.append(Cells(packed.width, cells))
        # Per cell, then per exception.
        totals = [*(part.counts.count for part in self._parts), self._hidden.count]
        self.totals = np.concatenate(totals)
        self.keys = len(self.totals) - len(self._hidden)

    def shard(self) -> TableShard:
        layout = self._layout
        parts = [part for part in self._parts if len(part.counts)]
        width = min(layout.stored_width(self.keys), *(part.width for part in parts))
        shard = Shard.of(parts, self._hidden, width)
        return TableShard(layout.seed, layout.partition_bits, self._partition, shard)

    def candidates(self, top: Top) -> list[TopCandidate]:
        owners = np.full(len(self.totals), ANY_BLOCK, np.uint64)
        start = 0
        for (_, cells), (high, their_owners) in zip(self._parts, self._known_owners, strict=True):
            if len(cells):
                at = np.minimum(np.searchsorted(cells.high, high), len(cells) - 1)
                is_there = cells.high[at] == high
                owners[start + at[is_there]] = their_owners[is_there]
            start += len(cells)
        return top.candidates(self.totals, owners)

    def _take_out_hidden(self, cells: SortedCounts, width: int, findings: Findings) -> SortedCounts:
        """Takes the keys that recovery found out of their cells' counts, and returns them.

        They are the *positive* coefficients of Δ. The paper makes the new entry from the negative
        one, which is wrong once three keys share a cell.
        """
        delta = findings.delta
        shift = 64 - self._layout.partition_bits
        first = u64(self._partition << shift)
        last = u64(((self._partition + 1) << shift) - 1)
        terms = delta[delta.high.searchsorted(first) : delta.high.searchsorted(last, "right")]
        terms = terms[terms.weight > 0]
        hidden = SortedCounts(terms.high, terms.low, terms.weight.view(np.uint64))
        if len(hidden):
            excess = hidden.shorten(width)
            at = np.minimum(np.searchsorted(cells.high, excess.high), len(cells) - 1)
            if ((cells.high[at] != excess.high) | (cells.count[at] <= excess.count)).any():
                raise AccountingError.because("a recovered key does not fit its cell")
            self.largest_collision = int(cells.count[at].max())
            cells.count[at] -= excess.count
        return hidden
