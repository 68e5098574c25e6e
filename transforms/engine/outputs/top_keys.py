"""Puts keys to the largest counts, as their blocks are read again."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Integers, Mask, Positions
from freqbeam.algorithms.exact.annotation import Annotator, Place
from freqbeam.algorithms.exact.layers import ANY_BLOCK
from freqbeam.algorithms.keys.canonical import canonical, split_composite
from freqbeam.algorithms.table.statistics import largest
from freqbeam.dataio.keys.spelling import plain, to_key_buffer, value_offsets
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

_FEW_TIES = 16  # ranking one row in so many costs no more than comparing them all
_SAMPLE_STRIDE = 256  # the rows that fill an empty list, so that there is a key to beat


class _Bounds(NamedTuple):
    """The least and the greatest count that a top key can have, as far as is known."""

    least: int
    most: int


def noting_top_keys(block: AnnotatedBlock, min_count: int = 1) -> Iterator[AnnotatedBatch]:
    """The block's batches. Any top keys in those that are taken go into its tally."""
    lists = {
        grouping: _TopList(block, grouping, bounds)
        for grouping, bounds in _bounds(block, min_count).items()
    }
    for annotated in block.batches:
        for grouping, top_list in lists.items():
            if grouping in annotated.keys:
                top_list.offer(annotated.keys[grouping])
        yield annotated


class _TopList:
    """A block's best keys so far for one grouping, which it keeps in the block's tally."""

    def __init__(self, block: AnnotatedBlock, grouping: int, bounds: _Bounds) -> None:
        self._tally = block.tally
        self._limit = block.top.size
        self._grouping = grouping
        self._bounds = bounds
        self._to_beat: CountAndKey | None = None  # the last of a full list

    def offer(self, keys: AnnotatedKeys) -> None:
        counts = keys.annotation.total
        least = self._to_beat[0] if self._to_beat else self._bounds.least
        rows = np.flatnonzero(counts >= least)
        is_first = keys.annotation.place[rows] != Place.REPEAT.value
        rows = rows[is_first & (counts[rows] <= self._bounds.most)]
        rows = rows[largest(counts[rows], self._limit)]
        if len(rows) > max(self._limit, len(counts) // _FEW_TIES):
            rows = self._without_losing_ties(keys, rows)
        self._add(keys, rows)

    def _without_losing_ties(self, keys: AnnotatedKeys, rows: Positions) -> Positions:
        """Compares the keys where they lie, which costs far less than ranking them."""
        if not self._to_beat:
            self._add(keys, rows[::_SAMPLE_STRIDE])
        if not self._to_beat:
            return rows
        count, key = self._to_beat
        has_more = keys.annotation.total[rows] > count
        return rows[has_more | _may_precede(keys.columns, key)[rows]]

    def _add(self, keys: AnnotatedKeys, rows: Positions) -> None:
        if not len(rows):
            return
        counts = keys.annotation.total[rows]
        ranked = ranked_keys([column.take(rows) for column in keys.columns], counts, self._limit)
        best = [(int(counts[at]), key) for at, key in ranked]
        self._tally.add(TopKeys(self._limit, best), self._grouping)
        so_far = self._tally.get(TopKeys, self._grouping).best
        if len(so_far) == self._limit:
            self._to_beat = so_far[-1]


def _may_precede(columns: Sequence[pa.Array], key: bytes | None) -> Mask:
    """Marks at least the rows whose canonical keys come before this one."""
    if key is not None and len(columns) == 1:
        return _holds(pc.less, columns[0], key)
    if key is not None:
        parts = split_composite(key)
        if len(parts) == len(columns) and canonical(tuple(parts)) == key:
            return _precede_by_parts(columns, parts)
    return np.ones(len(columns[0]), np.bool_)


def _precede_by_parts(columns: Sequence[pa.Array], parts: Sequence[bytes | None]) -> Mask:
    """As in a composite key: a null part is first, and then a part's length comes before it."""
    column = plain(columns[0])
    part = parts[0]
    is_null = column.is_null().to_numpy(zero_copy_only=False)
    if part is None:
        precedes = np.zeros(len(column), np.bool_)
        ties = is_null
    else:
        lengths = np.diff(value_offsets(column)).astype(np.uint32).byteswap()
        length = np.uint32(len(part)).byteswap()  # its lowest byte is written first
        is_close = (lengths == length) & _holds(pc.less_equal, column, part)
        precedes = is_null | (lengths < length) | is_close
        ties = _holds(pc.equal, column, part) if is_close.any() else is_close
    if len(columns) > 1 and ties.any():
        tied = np.flatnonzero(ties)
        precedes[tied] = _precede_by_parts([other.take(tied) for other in columns[1:]], parts[1:])
    return precedes


def _holds(comparison: Callable[..., pa.Array], column: pa.Array, value: bytes) -> Mask:
    """Where the comparison with the value holds, which it never does for null."""
    holds = comparison(column, pa.scalar(value, pa.binary()))
    return holds.fill_null(False).to_numpy(zero_copy_only=False)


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
