"""Names the keys whose counts differ most between a job's two sources.

A block knows each key's total in its own source and in both, so it knows the count on each side.
Only a block's best few keys leave it.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import ClassVar

import apache_beam as beam
import numpy as np

from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.table.statistics import largest
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import Change, TopChanges
from freqbeam.transforms.engine.base import OutputTypes
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock, AnnotatedKeys
from freqbeam.transforms.engine.outputs.top_keys import ranked_keys
from freqbeam.transforms.engine.passes.groupings import Grouping
from freqbeam.transforms.engine.passes.splits import BlockSummary


class LargestChanges:
    """A consumer that adds TopChanges to the tally. Its job needs `every_total`.

    Args:
      groupings: the job's. Each that counts one source needs a like one that counts both.
      limit: how many keys to name, at least 1.
    """

    outputs: ClassVar[OutputTypes] = {}

    def __init__(self, groupings: Sequence[Grouping], limit: int) -> None:
        self._limit = limit
        # For each grouping of one source: that source, and the like grouping of both.
        self._sides: dict[int, tuple[int, int]] = {}
        for number, grouping in enumerate(groupings):
            if grouping.source is not None:
                of_both = dataclasses.replace(grouping, source=None)
                self._sides[number] = (grouping.source, groupings.index(of_both))

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterable[beam.TaggedOutput]:
        found = TopChanges(self._limit)
        for annotated in block.batches:
            keys = annotated.keys
            for own in keys.keys() & self._sides.keys():
                source, both = self._sides[own]
                changes = self._best(keys[own], keys[both], source, found)
                found = TopChanges.total([found, TopChanges(self._limit, changes)])
        block.tally.add(found)
        return ()

    def _best(
        self, own: AnnotatedKeys, both: AnnotatedKeys, source: int, found: TopChanges
    ) -> list[Change]:
        """A batch's largest changes, among those that could join the ones found so far."""
        here = own.annotation.total
        there = np.maximum(both.annotation.total - here, 0)  # a draft's totals may be wrong
        before = there if source else here
        after = here if source else there
        size = np.abs(after - before)
        is_full = len(found.best) == self._limit
        least = found.best[-1].size if is_full else 1
        # Any block that may be the key's first reports it, and the sum drops the doubles.
        may_be_first = both.annotation.place >= Place.UNDECIDED.value
        rows = np.flatnonzero((size >= least) & may_be_first)
        if not len(rows):
            return []
        rows = rows[largest(size[rows], self._limit)]
        columns = [column.take(rows) for column in own.columns]
        ranked = ranked_keys(columns, size[rows], self._limit)
        return [Change(key, int(before[rows[at]]), int(after[rows[at]])) for at, key in ranked]
