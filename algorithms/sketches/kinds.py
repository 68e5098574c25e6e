"""The two kinds of sketch, for code that serves both."""

from freqbeam.algorithms.sketches.cells import Runs
from freqbeam.algorithms.sketches.f2 import F2Sketch
from freqbeam.algorithms.sketches.sets import SetSketch
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.algorithms.sketches.sketch import read_sketch

AnySketch = F2Sketch | SetSketch


def sketch_of(settings: Settings, runs: Runs) -> AnySketch:
    if settings.protocol is None:
        return F2Sketch(settings, runs)
    return SetSketch(settings, runs)


def sketch_from_bytes(data: bytes, name: str) -> AnySketch:
    return sketch_of(*read_sketch(data, name, F2Sketch.family, SetSketch.family))
