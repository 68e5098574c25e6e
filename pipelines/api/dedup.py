"""`freqbeam.dedup`."""

from typing import Unpack

from freqbeam.pipelines.api.calls import select_records
from freqbeam.pipelines.api.keywords import Inputs, Names, RecordKeywords, with_keywords_of
from freqbeam.pipelines.api.result import Result
from freqbeam.pipelines.jobs.dedup import DedupOptions
from freqbeam.pipelines.jobs.dedup import dedup as dedup_job


class DedupKeywords(RecordKeywords, total=False):
    keep: Names | None
    near: float | None
    min_count: int | None
    max_count: int | None
    keep_ids: bool


@with_keywords_of(DedupOptions)
def dedup(inputs: Inputs, **keywords: Unpack[DedupKeywords]) -> Result:
    """One record of each key, by default the first. With no `key`, the key is the whole record.

    The keywords are the flags that `freqbeam dedup --help` explains. `inputs`, `against`, `output`
    and `runner` take what they do for `count`.

    Example:
      >>> freqbeam.dedup("visits.csv", key="user").to_arrow().to_pylist()
      [{'user': 'ada', 'url': '/a'}, {'user': 'bo', 'url': '/a'}]
    """
    return select_records("dedup", dedup_job, DedupOptions, inputs, keywords)
