"""`dedup`: one record of each key."""

import dataclasses

from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.options import group
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.outcomes import Published, Submitted
from freqbeam.pipelines.jobs.records import KEEPING, RecordOptions, select


@dataclasses.dataclass(frozen=True, kw_only=True)
class DedupOptions(RecordOptions):
    selection: Selection = group(
        Selection, KEEPING, without=["max_overlap", "overlap_column"], first_only=True
    )


def dedup(options: DedupOptions, context: JobContext) -> Published | Submitted:
    return select(options, context)
