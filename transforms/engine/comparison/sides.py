"""Counts A, B and the two together, so that a block knows each of its keys' count on either side.

Keys that hold a null match nothing in a join, so they have three histograms of their own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Bytes, Integers
from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch
from freqbeam.transforms.engine.passes.groupings import Grouping
from freqbeam.transforms.engine.passes.job import Job, Needs

A = 0
B = 1
BOTH = None
# The number of each grouping, by its source and by whether its keys hold a null.
_GROUPINGS = {
    (A, False): 0,
    (B, False): 1,
    (BOTH, False): 2,
    (A, True): 3,
    (B, True): 4,
    (BOTH, True): 5,
}


class SideCounts(NamedTuple):
    """Some records' keys, with each key's count on either side, and its Place in both together."""

    columns: list[pa.Array]
    before: Integers
    after: Integers
    place: Bytes


def comparison_job(
    pipeline: beam.Pipeline,
    sources: Sequence[BlockSource],
    method: Method,
    *,
    names_keys: bool,
    drafts: bool = True,
) -> Job:
    """The job that counts the two sources.

    Args:
      names_keys: whether a consumer is to get the records.
      drafts: whether it may get them during pass 2, as `Needs` explains.
    """
    a, b = sources
    if len(a.columns) != len(b.columns):
        raise OptionError("both inputs need the same number of key columns")
    columns = tuple(range(len(a.columns)))
    groupings = [Grouping(columns, source=side, with_null=nulls) for side, nulls in _GROUPINGS]
    needs = Needs(table=False)
    if names_keys:
        needs = Needs(table=False, reread="changes", every_total=True, drafts=drafts)
    return Job.on(pipeline, sources, method, needs, groupings=groupings)


def statistics_of(totals: Tally, side: int | None, *, with_null: bool) -> Statistics:
    return totals.get(Statistics, _GROUPINGS[side, with_null])


def side_counts(annotated: AnnotatedBatch) -> Iterator[SideCounts]:
    """A batch's keys without a null, and then those with one."""
    for (side, with_null), grouping in _GROUPINGS.items():
        if side is BOTH or grouping not in annotated.keys:
            continue
        columns, own, _ = annotated.keys[grouping]
        both = annotated.keys[_GROUPINGS[BOTH, with_null]].annotation
        elsewhere = np.maximum(both.total - own.total, 0)  # a draft's totals may be wrong
        if side == A:
            yield SideCounts(columns, own.total, elsewhere, both.place)
        else:
            yield SideCounts(columns, elsewhere, own.total, both.place)
