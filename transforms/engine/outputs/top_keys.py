"""Puts keys to the largest counts, as their blocks are read again."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.exact.layers import ANY_BLOCK
from freqbeam.algorithms.table.statistics import largest
from freqbeam.dataio.keys.spelling import to_key_buffer
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopCandidates, TopKeys
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch, AnnotatedBlock
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.splits import BlockSummary


def noting_top_keys(block: AnnotatedBlock, min_count: int = 1) -> Iterator[AnnotatedBatch]:
    """The block's batches. Any top keys in those that are taken go into its statistics."""
    bounds, limit = _bounds(block, min_count), block.top.size
    for annotated in block.batches:
        for grouping, (least, most) in bounds.items():
            columns, (place, count, _) = annotated.keys[grouping]
            rows = np.flatnonzero(count >= least)
            rows = rows[(count[rows] <= most) & (place[rows] != Place.REPEAT)]
            if len(rows):
                rows = rows[largest(count[rows], limit)]
                ranked = ranked_keys([column.take(rows) for column in columns], count[rows], limit)
                best = [(int(count[rows[row]]), key) for row, key in ranked]
                block.tally.add(TopKeys(limit, best), grouping)
                if len(so_far := block.tally.get(TopKeys, grouping).best) == limit:
                    bounds[grouping] = max(least, so_far[-1][0]), most
        yield annotated


class TopKeysOnly:
    """A consumer that reads only the blocks that own a top key, and only until it has found it."""

    outputs: ClassVar[Mapping[str, Any]] = {}

    def __init__(self, job: Job, min_count: int) -> None:
        self._groupings, self._min_count = job.groupings, min_count

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return any(
            candidate.records >= self._min_count and candidate.owner in (block, ANY_BLOCK)
            for grouping in self._groupings
            for candidate in totals.get(TopCandidates, grouping).best
        )

    def process(self, block: AnnotatedBlock) -> Iterable[Any]:
        sought = {
            grouping: np.flatnonzero(
                _within(block.annotators[grouping].counts, wanted)
                & (block.annotators[grouping].place >= Place.UNDECIDED.value)
            )
            for grouping, wanted in _bounds(block, self._min_count).items()
        }
        batches = noting_top_keys(block, self._min_count)
        while any(block.annotators[grouping].place[ids].any() for grouping, ids in sought.items()):
            if next(batches, None) is None:
                break
        return ()


def _bounds(block: AnnotatedBlock, min_count: int) -> dict[int, tuple[int, int]]:
    """By grouping, the least and the greatest count that a top key can have, as far as is known."""
    bounds = {}
    for grouping in block.annotators if block.top.size else ():
        if best := block.totals.get(TopCandidates, grouping).best:
            bounds[grouping] = max(min_count, best[-1].records), best[0].records
        else:
            bounds[grouping] = min_count, block.top.ceiling
    return bounds


def _within(counts: Any, bounds: tuple[int, int]) -> NDArray[np.bool_]:
    return (bounds[0] <= counts) & (counts <= bounds[1])


def ranked_keys(
    columns: Sequence[pa.Array], counts: NDArray[np.int64], limit: int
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
