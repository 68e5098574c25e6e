"""Names the keys whose counts differ most between the sides. Only a block's best few leave it."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import ClassVar

import apache_beam as beam
import numpy as np

from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.table.statistics import largest
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import Change, TopChanges
from freqbeam.transforms.engine.base import OutputTypes
from freqbeam.transforms.engine.comparison.sides import SideCounts, side_counts
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock
from freqbeam.transforms.engine.outputs.top_keys import ranked_keys
from freqbeam.transforms.engine.passes.splits import BlockSummary


@dataclasses.dataclass(frozen=True)
class LargestChanges:
    """A consumer that does nothing but add the `limit` largest changes to the tally."""

    limit: int
    outputs: ClassVar[OutputTypes] = {}

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterable[beam.TaggedOutput]:
        for _ in noting_changes(block, self.limit):
            pass
        return ()


def noting_changes(block: AnnotatedBlock, limit: int) -> Iterator[SideCounts]:
    """The block's keys. Once all are taken, its `limit` largest changes are in its tally."""
    found = TopChanges(limit)
    for annotated in block.batches:
        for counts in side_counts(annotated):
            if limit:
                found = TopChanges.total([found, TopChanges(limit, _best(counts, found))])
            yield counts
    block.tally.add(found)


def _best(counts: SideCounts, found: TopChanges) -> list[Change]:
    """A batch's largest changes, among those that could join the ones found so far."""
    columns, before, after, place = counts
    size = np.abs(after - before)
    is_full = len(found.best) == found.limit
    least = found.best[-1].size if is_full else 1
    # Any block that may be the key's first reports it, and the sum drops the doubles.
    may_be_first = place >= Place.UNDECIDED.value
    rows = np.flatnonzero((size >= least) & may_be_first)
    if not len(rows):
        return []
    rows = rows[largest(size[rows], found.limit)]
    ranked = ranked_keys([column.take(rows) for column in columns], size[rows], found.limit)
    return [Change(key, int(before[rows[at]]), int(after[rows[at]])) for at, key in ranked]
