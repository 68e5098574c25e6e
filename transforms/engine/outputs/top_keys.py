"""Puts keys to the largest counts, as their blocks are read again."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Integers, Positions
from freqbeam.algorithms.exact.annotation import Annotator, Place
from freqbeam.algorithms.exact.layers import ANY_BLOCK
from freqbeam.algorithms.table.statistics import largest
from freqbeam.dataio.keys.spelling import to_key_buffer
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import CountAndKey, TopCandidates, TopKeys
from freqbeam.transforms.engine.base import OutputTypes
from freqbeam.transforms.engine.outputs.consumer import (
    AnnotatedBatch,
    AnnotatedBlock,
    AnnotatedKeys,
)
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.splits import BlockSummary


class _Bounds(NamedTuple):
    """The least and the greatest count that a top key can have, as far as is known."""

    least: int
    most: int


def noting_top_keys(block: AnnotatedBlock, min_count: int = 1) -> Iterator[AnnotatedBatch]:
    """The block's batches. Any top keys in those that are taken go into its tally."""
    limit = block.top.size
    by_grouping = _bounds(block, min_count)
    for annotated in block.batches:
        for grouping, bounds in by_grouping.items():
            if grouping not in annotated.keys:
                continue
            best = _best_of_batch(annotated.keys[grouping], bounds, limit)
            if not best:
                continue
            block.tally.add(TopKeys(limit, best), grouping)
            so_far = block.tally.get(TopKeys, grouping).best
            if len(so_far) == limit:
                count_to_beat, _ = so_far[-1]
                by_grouping[grouping] = bounds._replace(least=max(bounds.least, count_to_beat))
        yield annotated


def _best_of_batch(keys: AnnotatedKeys, bounds: _Bounds, limit: int) -> list[CountAndKey]:
    counts = keys.annotation.total
    rows = np.flatnonzero(counts >= bounds.least)
    rows = rows[(counts[rows] <= bounds.most) & (keys.annotation.place[rows] != Place.REPEAT)]
    if not len(rows):
        return []
    rows = rows[largest(counts[rows], limit)]
    ranked = ranked_keys([column.take(rows) for column in keys.columns], counts[rows], limit)
    return [(int(counts[rows[at]]), key) for at, key in ranked]


class TopKeysOnly:
    """A consumer that reads only the blocks that own a top key, and only until it has found it."""

    outputs: ClassVar[OutputTypes] = {}

    def __init__(self, job: Job, min_count: int) -> None:
        self._groupings = job.groupings
        self._min_count = min_count

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return any(
            candidate.records >= self._min_count and candidate.owner in (block, ANY_BLOCK)
            for grouping in self._groupings
            for candidate in totals.get(TopCandidates, grouping).best
        )

    def process(self, block: AnnotatedBlock) -> Iterable[beam.TaggedOutput]:
        sought = {
            grouping: _top_ids(block.annotators[grouping], bounds)
            for grouping, bounds in _bounds(block, self._min_count).items()
        }
        batches = noting_top_keys(block, self._min_count)
        while _any_is_unseen(block, sought):
            if next(batches, None) is None:
                break
        return ()


def _top_ids(annotator: Annotator, bounds: _Bounds) -> Positions:
    """Which of a block's ids may be top keys that it has to name."""
    counts = annotator.counts
    may_be_first = annotator.place >= Place.UNDECIDED.value
    return np.flatnonzero((bounds.least <= counts) & (counts <= bounds.most) & may_be_first)


def _any_is_unseen(block: AnnotatedBlock, sought: Mapping[int, Positions]) -> bool:
    """Whether one of these ids is still to come. An id's place is REPEAT, or 0, once it has."""
    return any(block.annotators[grouping].place[ids].any() for grouping, ids in sought.items())


def _bounds(block: AnnotatedBlock, min_count: int) -> dict[int, _Bounds]:
    """By grouping. It is empty if no top keys are wanted."""
    if not block.top.size:
        return {}
    by_grouping = {}
    for grouping in block.annotators:
        best = block.totals.get(TopCandidates, grouping).best
        if best:
            by_grouping[grouping] = _Bounds(max(min_count, best[-1].records), best[0].records)
        else:
            by_grouping[grouping] = _Bounds(min_count, block.top.ceiling)
    return by_grouping


def ranked_keys(
    columns: Sequence[pa.Array], counts: Integers, limit: int
) -> list[tuple[int, bytes | None]]:
    """The rows with the largest counts, each with its canonical key. Ties go by the keys' bytes."""
    data, offsets, nulls = to_key_buffer(columns)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    table = pa.table(
        {
            "count": counts,
            "null": np.zeros(len(counts), np.bool_) if nulls is None else nulls,
            "key": pa.Array.from_buffers(pa.large_binary(), len(counts), buffers),
        }
    )
    order = [("count", "descending"), ("null", "ascending"), ("key", "ascending")]
    rows = pc.select_k_unstable(table, limit, order)
    keys = [None if row["null"] else row["key"] for row in table.take(rows).to_pylist()]
    return list(zip(rows.to_pylist(), keys, strict=True))
