"""`dedup`: one record of each key."""

import dataclasses
from typing import Any, Self

from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.near.settings import DEFAULT_TOKENS
from freqbeam.algorithms.options import group
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.outcomes import Published, Submitted
from freqbeam.pipelines.jobs.records import KEEPING, RecordOptions, select


@dataclasses.dataclass(frozen=True, kw_only=True)
class DedupOptions(RecordOptions):
    """The options of `dedup`. Most are declared in `RecordOptions` and in `Selection`."""

    selection: Selection = group(
        Selection, KEEPING, without=["max_overlap", "overlap_column"], first_only=True
    )

    @classmethod
    def of(cls, **given: Any) -> Self:
        """The options from values by name. With `near`, `ngrams` needs no `tokens`."""
        if given.get("near") and given.get("ngrams") and not given.get("tokens"):
            given["tokens"] = DEFAULT_TOKENS
        return super().of(**given)


def dedup(options: DedupOptions, context: JobContext) -> Published | Submitted:
    return select(options, context)
