"""The parts of `freqbeam compare` that need no pipeline: its inputs, and what sketches give."""

import dataclasses
from typing import Any

from freqbeam.algorithms.sketches.estimate import Estimate
from freqbeam.algorithms.sketches.f2 import F2Sketch
from freqbeam.algorithms.sketches.sets import SetSketch
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.graphs.sketch_files import Sketches, sketch_figures


def standing_for_counts(files: Files) -> Files:
    """The input, weighted by its counts if it is nothing but results of `count`.

    The two sides share their options, so a weight or a format is taken to be for the other side.
    """
    # Two sketches are compared without loading the readers.
    from freqbeam.dataio.discovery.listing import Listing
    from freqbeam.dataio.formats.common.columns import matching
    from freqbeam.dataio.formats.common.rows import count_column

    by_path = [contents.results_to_read for contents in Listing(files.paths).inputs.values()]
    results = [result for read in by_path for result in read]
    if not all(by_path) or any(one.holds_records or not one.key_columns for one in results):
        return files
    columns = results[0].key_columns
    counts = count_column(columns)
    weighs_by_key = files.weight not in (None, "count") and matching(files.weight, columns)
    if weighs_by_key or matching(counts, files.key):  # the rows themselves are asked for
        return files
    return dataclasses.replace(files, weight=counts, format=None)


def sketched_result(a: Sketches, b: Sketches) -> dict[str, Any]:
    """The summary of a comparison, from each side's sketches of the same kinds."""
    result: dict[str, Any] = {"exact": False}
    for pair in zip(a.sketches, b.sketches, strict=True):
        match pair:
            case F2Sketch() as first, F2Sketch() as second:
                result["join_size"] = first.join_size(second).as_dict()
                result["l2_distance"] = first.l2_distance(second).as_dict()
            case SetSketch() as one, SetSketch() as other:
                for name, value in one.overlap(other)._asdict().items():
                    result[name] = value.as_dict() if isinstance(value, Estimate) else value
    settings = a.sketches[0].settings
    result |= {"a": _sketched_side(a), "b": _sketched_side(b)}
    return result | {name: getattr(settings, name) for name in ("epsilon", "confidence", "seed")}


def _sketched_side(side: Sketches) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for sketch in side.sketches:
        figures |= sketch_figures(sketch)
    size = sum(len(sketch.to_bytes()) for sketch in side.sketches)
    return figures | {"bytes": size, "dropped": side.dropped}
