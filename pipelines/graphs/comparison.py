"""The figures that `freqbeam compare` takes from sketches, which needs no pipeline."""

from typing import Any

from freqbeam.algorithms.sketches.estimate import Estimate
from freqbeam.algorithms.sketches.f2 import F2Sketch
from freqbeam.algorithms.sketches.sets import SetSketch
from freqbeam.pipelines.graphs.sketch_files import Sketches, sketch_figures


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
