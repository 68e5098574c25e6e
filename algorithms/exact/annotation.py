"""What a block can say about each of its records, once the passes are over."""

import enum
from typing import NamedTuple

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers, Mask, Positions, Words
from freqbeam.algorithms.exact.blocks import Ids
from freqbeam.algorithms.exact.discrepancy import Discrepancy
from freqbeam.algorithms.exact.reference import REFERENCE_WEIGHT, own_counts
from freqbeam.algorithms.exact.replies import Answers
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.memory import prefetch_item
from freqbeam.algorithms.kernels.search import MISSING, Directory
from freqbeam.algorithms.table.sorted_counts import SortedCounts

_ROWS_AHEAD = 32


class Place(enum.IntEnum):
    """Where a record stands among those of its key: in input order, or else by their ranks."""

    REPEAT = 0  # its own block has an earlier one
    FIRST_IN_BLOCK = 1  # only an earlier block, or the reference, has one
    UNDECIDED = 2  # first in its block, of an exception that other blocks have too
    FIRST = 3


class Annotation(NamedTuple):
    """For each record of a batch.

    Attributes:
      place: a Place.
      total: the count of its key in the whole input. Unless the job asked for every total, it
        is 0 where an earlier block has the key.
      in_reference: whether the reference has its key; None if there is no reference.
    """

    place: Bytes
    total: Integers
    in_reference: Mask | None


class Annotator:
    """Annotates the batches of one block, each once and in order.

    Before recovery `delta` is empty, and the annotations hold unless a key of the block collides.

    Attributes:
      place: for each of the block's ids, that of its next record.
    """

    def __init__(
        self,
        ids: SortedCounts,
        answers: Answers,
        delta: Discrepancy,
        *,
        has_reference: bool = False,
        winning_rows: Words | None = None,
    ) -> None:
        """`winning_rows` has each id's best record in the block, if records have ranks."""
        self._winning_rows = winning_rows
        self._rows_seen = 0
        self._has_reference = has_reference
        directory = Directory(ids.high, ids.low)
        # Records are among the block's ids, so the high word finds them unless two ids share it.
        is_shared = (ids.high[1:] == ids.high[:-1]).any()
        self._directory = directory if is_shared else directory.of_high_words()
        represents, self._total = answers
        step = np.uint8(Place.FIRST - Place.FIRST_IN_BLOCK)  # arithmetic is faster than `np.where`
        self.place = np.uint8(Place.FIRST_IN_BLOCK) + represents * step
        self._correct(ids, directory.locate(delta.high, delta.low), delta.weight)
        if has_reference:
            self.place[self._total >= REFERENCE_WEIGHT] = Place.FIRST_IN_BLOCK

    def _correct(self, ids: SortedCounts, at: Positions, weight: Integers) -> None:
        """Mends the totals and places of the ids that collided. `at` locates the terms of Δ."""
        is_here = at != MISSING
        at = at[is_here]
        weight = weight[is_here]
        hidden = at[weight > 0]
        hiding = at[weight < 0]
        self._total[hiding] += weight[weight < 0].view(np.uint64) * (self._total[hiding] > 0)
        self._total[hidden] = weight[weight > 0]
        # Recovery does not say which blocks have a hidden key, unless this one has all of it. With
        # ranks, a hidden key may also have won the cell for a block that is not the best otherwise.
        doubtful = hidden if self._winning_rows is None else at
        is_whole = self._total[doubtful] == ids.count[doubtful]
        self.place[doubtful] = np.where(is_whole, Place.FIRST, Place.UNDECIDED)

    @property
    def counts(self) -> Words:
        """For each of the block's ids, as in Annotation."""
        return own_counts(self._total, self._has_reference)

    def undecided(self) -> Positions:
        """The positions of the ids for which another block may have the first record."""
        return np.flatnonzero(self.place == Place.UNDECIDED.value)

    def decide(self, is_first: Mask) -> None:
        """Settles the ids that `undecided` gives."""
        self.place[self.place == Place.UNDECIDED] = np.where(
            is_first, Place.FIRST, Place.FIRST_IN_BLOCK
        )

    def annotate(self, batch: Ids) -> Annotation | None:
        """None if a record is not one of the block's, so that the input must have changed."""
        at = self._directory.locate(batch.high, batch.low)
        if len(at) and at.min() == MISSING:
            return None
        if self._winning_rows is None:
            place = np.empty(len(at), np.uint8)
            total = np.empty(len(at), np.uint64)
            _take_places(at, self.place, self._total, place, total)
        else:
            rows = np.arange(self._rows_seen, self._rows_seen + len(at), dtype=np.uint64)
            place = self.place[at] * (self._winning_rows[at] == rows)
            total = self._total[at]
            self._rows_seen += len(at)
        in_reference = total >= REFERENCE_WEIGHT if self._has_reference else None
        counts = own_counts(total, self._has_reference).view(np.int64)
        return Annotation(place, counts, in_reference)


@kernel
def _take_places(
    at: Positions, next_place: Bytes, totals: Words, place: Bytes, total: Words
) -> None:
    """Gives each record its id's place and total. The id's later records are then repeats."""
    for row in range(len(at)):
        ahead = at[min(row + _ROWS_AHEAD, len(at) - 1)]
        prefetch_item(next_place, ahead)
        prefetch_item(totals, ahead)
        index = np.uint64(at[row])
        place[row] = next_place[index]
        total[row] = totals[index]
        next_place[index] = Place.REPEAT
