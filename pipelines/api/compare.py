"""`freqbeam.compare`."""

from typing import Unpack

from freqbeam.algorithms.errors import OptionError
from freqbeam.pipelines.api.calls import Call
from freqbeam.pipelines.api.keywords import (
    Input,
    Names,
    OutputKeywords,
    PlacementKeywords,
    ReadingKeywords,
    SketchingKeywords,
    with_keywords_of,
)
from freqbeam.pipelines.api.result import Result
from freqbeam.pipelines.jobs.compare import CompareOptions
from freqbeam.pipelines.jobs.compare import compare as compare_job


class CompareKeywords(
    ReadingKeywords, SketchingKeywords, OutputKeywords, PlacementKeywords, total=False
):
    exact: bool
    top: int | None
    b_key: Names | None
    only: Names | None
    format: str | None
    spreadsheet_safe: bool
    typed_keys: bool


@with_keywords_of(CompareOptions)
def compare(a: Input, b: Input, **keywords: Unpack[CompareKeywords]) -> Result:
    """The join size, distance and overlap of `a` and `b`, each an input or a sketch.

    The keywords are the flags that `freqbeam compare --help` explains. The figures are in the
    result's `summary`. With `exact=True` and either `output` or `only`, the result also has a row
    for each key, with its count before and after.

    Example:
      >>> found = freqbeam.compare("visits.csv", "visits.csv", key="url", exact=True)
      >>> found.summary["join_size"]["estimate"]
      5
    """
    with Call("compare", CompareOptions, keywords) as call:
        paths = [_one_path(call, "a", a), _one_path(call, "b", b)]
        if call.given.get("only") and "output" not in call.given:
            if not call.given.get("exact"):
                raise OptionError("`only` needs `exact`, since a sketch holds no keys")
            call.store_temporarily()
            call.given.setdefault("row_format", "parquet")  # the quickest to read back
        return call.result(call.outcome(compare_job, paths))


def _one_path(call: Call[CompareOptions], argument: str, side: Input) -> str:
    path, *others = call.paths(argument, side)
    if others:
        raise OptionError(f"`{argument}` needs one input; a folder or a glob can hold many files")
    return path
