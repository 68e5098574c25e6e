"""`freqbeam.count`."""

from typing import Unpack

from freqbeam.algorithms.errors import NotUniqueError
from freqbeam.pipelines.api.calls import Call
from freqbeam.pipelines.api.keywords import (
    Inputs,
    MethodKeywords,
    Names,
    OutputKeywords,
    PlacementKeywords,
    ReadingKeywords,
    with_keywords_of,
)
from freqbeam.pipelines.api.result import Result
from freqbeam.pipelines.display.uniqueness import verdict_with_worst
from freqbeam.pipelines.jobs.count import CountOptions
from freqbeam.pipelines.jobs.count import count as count_job
from freqbeam.pipelines.jobs.uniqueness import fails_expectation


class CountKeywords(
    ReadingKeywords, OutputKeywords, MethodKeywords, PlacementKeywords, total=False
):
    weight: str | None
    each: Names | None
    by: Names | None
    per_group: int | None
    expect_unique: bool
    format: str | None
    min_count: int | None
    max_count: int | None
    limit: int | None
    sort: str | None
    spreadsheet_safe: bool
    typed_keys: bool
    top: int | None
    absent_error: float | None


@with_keywords_of(CountOptions)
def count(inputs: Inputs, **keywords: Unpack[CountKeywords]) -> Result:
    """The exact count of every key.

    The keywords are the flags that `freqbeam count --help` explains: `--min-count 2` is
    `min_count=2`, `--no-header` is `header=False`, and a flag that repeats takes a list.

    Args:
      inputs: a file, folder or glob, a Result, a pandas or Polars frame, an Arrow table, or a list
        of those.
      key: the column or columns that make the key.
      expect_unique: raises NotUniqueError, with the result, if any key repeats, even null.
      output: the result's folder. By default it is a temporary one, which goes with the result.
      runner: "dask", or the name of a Beam runner. By default the job runs here, on every core.
      runner_option: Beam's options, such as `{"project": "shop", "region": "europe-west1"}`.

    Example:
      >>> freqbeam.count("visits.csv", key="url", sort="count").to_arrow().to_pylist()
      [{'url': '/a', 'count': 2}, {'url': '/b', 'count': 1}]
    """
    with Call("count", CountOptions, keywords) as call:
        paths = call.paths("inputs", inputs)
        if "output" not in call.given:
            call.store_temporarily()
            call.given.setdefault("row_format", "parquet")  # the quickest to read back
        result = call.result(call.outcome(count_job, paths))
    if fails_expectation(result.summary):
        error = NotUniqueError("{verdict}", verdict=verdict_with_worst(result.summary))
        error.result = result
        raise error
    return result
