"""Decides which block has the winning record of a key that collided.

The passes cannot tell, since they know only the key's cell. So each block that has the key sends a
*claim*: the key's whole id, with the best rank that it has there. The least claim wins.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from freqbeam.algorithms.arrays import Mask, Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.kernels.search import MISSING, Directory
from freqbeam.algorithms.ranks.ranks import Ranks
from freqbeam.algorithms.table.sorted_counts import SortedCounts


@dataclasses.dataclass(frozen=True)
class Claims:
    """For each of some ids, the best rank that a block has claimed, and that block.

    Attributes:
      ids_and_blocks: rows of three words, in ascending order: the id, and the block.
      ranks: theirs, packed.
    """

    ids_and_blocks: bytes = b""
    ranks: bytes = b""

    @classmethod
    def of(cls, ids: SortedCounts, ranks: Ranks | None, block: int) -> Self:
        """A block's claims to some ids. Without ranks, the first block wins."""
        assert ids.low is not None
        rows = np.column_stack([ids.high, ids.low, np.full_like(ids.high, block)])
        return cls(rows.tobytes(), (ranks or Ranks.worst(len(ids))).packed())

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        parts = [part for part in parts if part.ids_and_blocks]
        if not parts:
            return cls()
        rows = np.concatenate([part._rows for part in parts])
        ranks = Ranks.joined([part._ranks for part in parts])
        ids, groups = np.unique(rows[:, :2], axis=0, return_inverse=True)
        best = ranks.least(groups.ravel(), len(ids))
        return cls(rows[best].tobytes(), ranks.take(best).packed())

    def are_won(self, ids: SortedCounts, block: int) -> Mask:
        """Which of the ids that a block claimed are its own."""
        high, low, winners = self._rows.T.copy()
        at = Directory(high, low).locate(ids.high, ids.low)
        if MISSING in at:
            raise AccountingError.because("a block's claim to an exception is missing")
        return winners[at] == block

    @property
    def _rows(self) -> Words:
        return np.frombuffer(self.ids_and_blocks, np.uint64).reshape(-1, 3)

    @property
    def _ranks(self) -> Ranks:
        return Ranks.read(wire.Cursor(self.ranks), place=self._rows[:, 2])
