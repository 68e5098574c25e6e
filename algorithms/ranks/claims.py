"""Decides which block has the winning record of a key that collided.

The passes cannot tell, since they know only the key's cell. So each block that has the key sends a
*claim*: the key's whole id, with the best rank that it has there. The least claim wins.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from freqbeam.algorithms.arrays import Mask, Words
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.kernels.search import MISSING, Directory
from freqbeam.algorithms.ranks.ranks import Ranks
from freqbeam.algorithms.table.sorted_counts import SortedCounts


@dataclasses.dataclass(frozen=True)
class Claims:
    """For each of some ids, the best rank that a block has claimed, and that block.

    Attributes:
      packed: rows of five words, in ascending order: the id, the rank and the block.
    """

    packed: bytes = b""

    @classmethod
    def of(cls, ids: SortedCounts, ranks: Ranks | None, block: int) -> Self:
        """Without ranks, the first block wins."""
        assert ids.low is not None
        rows = np.zeros((len(ids), 5), np.uint64)
        rows[:, 0] = ids.high
        rows[:, 1] = ids.low
        rows[:, 4] = block
        if ranks:
            rows[:, 2] = ranks.high
            rows[:, 3] = ranks.low
        return cls(rows.tobytes())

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        rows = np.concatenate([part._rows for part in parts])
        rows = rows[np.lexsort(rows.T[::-1])]
        is_best = np.ones(len(rows), np.bool_)
        is_best[1:] = (rows[1:, :2] != rows[:-1, :2]).any(axis=1)
        return cls(rows[is_best].tobytes())

    def are_won(self, ids: SortedCounts, block: int) -> Mask:
        """Which of the ids that a block claimed are its own."""
        high, low, _, _, winners = self._rows.T.copy()
        at = Directory(high, low).locate(ids.high, ids.low)
        if MISSING in at:
            raise AccountingError.because("a block's claim to an exception is missing")
        return winners[at] == block

    @property
    def _rows(self) -> Words:
        return np.frombuffer(self.packed, np.uint64).reshape(-1, 5)
