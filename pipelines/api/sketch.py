"""`freqbeam.sketch`."""

from typing import Unpack

from freqbeam.dataio.model.files import PathName
from freqbeam.pipelines.api.calls import Call
from freqbeam.pipelines.api.keywords import (
    Inputs,
    OutputKeywords,
    PlacementKeywords,
    ReadingKeywords,
    SketchingKeywords,
    with_keywords_of,
)
from freqbeam.pipelines.api.result import Result
from freqbeam.pipelines.jobs.sketch import SketchOptions
from freqbeam.pipelines.jobs.sketch import sketch as sketch_job


class SketchKeywords(
    ReadingKeywords, SketchingKeywords, OutputKeywords, PlacementKeywords, total=False
):
    like: PathName | None


@with_keywords_of(SketchOptions)
def sketch(inputs: Inputs, **keywords: Unpack[SketchKeywords]) -> Result:
    """A sketch for F2 and join size, or with `set=True` for set overlap, from one read.

    The keywords are the flags that `freqbeam sketch --help` explains. `inputs` and `runner` take
    what they do for `count`, and `output` is a file. `compare` and `load_sketch` take the result.

    Example:
      >>> freqbeam.sketch("visits.csv", key="url").summary["f2"]["estimate"]
      5
    """
    with Call("sketch", SketchOptions, keywords) as call:
        paths = call.paths("inputs", inputs)
        if "output" not in call.given:
            call.store_temporarily()
        return call.result(call.outcome(sketch_job, paths))
