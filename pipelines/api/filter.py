"""`freqbeam.filter`."""

from typing import Unpack

from freqbeam.pipelines.api.calls import select_records
from freqbeam.pipelines.api.keywords import Inputs, RecordKeywords, with_keywords_of
from freqbeam.pipelines.api.result import Result
from freqbeam.pipelines.jobs.filter import FilterOptions
from freqbeam.pipelines.jobs.filter import filter as filter_job


class FilterKeywords(RecordKeywords, total=False):
    min_count: int | None
    max_count: int | None
    max_overlap: float | None
    overlap_column: str | None
    keep_ids: bool


@with_keywords_of(FilterOptions)
def filter(inputs: Inputs, **keywords: Unpack[FilterKeywords]) -> Result:
    """Every record whose key's count is within bounds, in input order.

    The keywords are the flags that `freqbeam filter --help` explains. `inputs`, `against`, `output`
    and `runner` take what they do for `count`.

    Example:
      >>> freqbeam.filter("visits.csv", key="url", max_count=1).to_arrow().to_pylist()
      [{'user': 'ada', 'url': '/b'}]
    """
    return select_records("filter", filter_job, FilterOptions, inputs, keywords)
