"""Sketches files in one read. Workers send their cells by range of columns, to merge apart."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from freqbeam.algorithms.sketches import cells
from freqbeam.algorithms.sketches.counter import CellCounter
from freqbeam.algorithms.sketches.f2 import F2Sketch
from freqbeam.algorithms.sketches.grid import Grid
from freqbeam.algorithms.sketches.kinds import AnySketch, sketch_of
from freqbeam.algorithms.sketches.sets import SetSketch
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.batch import Batch
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.source.opening import open_files
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.transforms.engine.audit.read_figures import Seams
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, Step, Transform, tagged, typed
from freqbeam.transforms.engine.coders import element
from freqbeam.transforms.engine.passes.accounting import check_splits
from freqbeam.transforms.engine.passes.groupings import Grouping, holding_null
from freqbeam.transforms.engine.passes.guesses import read_first
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    KeyedPartial,
    MergePartials,
    Partial,
)
from freqbeam.transforms.engine.passes.splits import PlanSplits, Split

_MOST_SHARDS = 64
_COLUMNS_PER_SHARD = 2**21

element(F2Sketch)
element(SetSketch)


def drain_partials(counter: CellCounter, shards: int | None = None) -> Iterator[KeyedPartial]:
    """Empties a counter into (shard, packed cells). By default a larger grid has more shards."""
    shards = shards or min(_MOST_SHARDS, math.ceil(counter.grid.columns / _COLUMNS_PER_SHARD))
    for shard, runs in cells.pack_shards(counter.grid, counter.drain(), shards).items():
        yield shard, Partial(cells.to_bytes(runs))


class SketchObserver:
    """An Observer that sketches the batches of an exact count's first read, with its own seed."""

    def __init__(self, settings: Settings) -> None:
        self._seed = settings.seed
        self._counter = CellCounter(settings)

    def add(self, batch: Batch) -> None:
        keys = Grouping().keys(batch, self._seed)
        self._counter.add_ids(*keys.ids, holding_null(keys.columns))

    def drain(self) -> Iterator[KeyedPartial]:
        return drain_partials(self._counter)


def merge_shards(grid: Grid) -> beam.PTransform:
    """(shard, packed cells) -> (shard, MergedPartials of one partial)."""
    return MergePartials(functools.partial(_merged, grid), early=True)


def _merged(grid: Grid, partials: Sequence[bytes]) -> bytes:
    return cells.to_bytes(cells.merge(grid, [cells.from_bytes(partial) for partial in partials]))


class AssembleSketch(beam.PTransform):
    """(shard, packed cells) -> one sketch, even if there are none."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings

    def expand(self, partials: beam.PCollection) -> beam.PCollection:
        settings = self._settings
        shards = beam.pvalue.AsIter(partials | merge_shards(settings.grid))
        assemble = beam.Map(_assemble, settings, shards)
        kind = type(sketch_of(settings, ()))
        return typed(partials.pipeline | beam.Impulse() | assemble, kind)


def _assemble(_: bytes, settings: Settings, shards: Iterable[Gathered]) -> AnySketch:
    operands = [cells.from_bytes(partial) for _, shard in shards for partial in shard.partials]
    return sketch_of(settings, cells.merge(settings.grid, operands))


class SketchCells(NamedTuple):
    """The outputs of ReadCells.

    Attributes:
      partials: for each of the settings, a PCollection of (shard, packed cells).
      totals: one Tally, once the whole input is known to have been read rightly.
    """

    partials: tuple[beam.PCollection[KeyedPartial], ...]
    totals: beam.PCollection[Tally]


class ReadCells(Transform):
    """Pipeline -> SketchCells. One read serves a sketch of each kind, if their seeds are equal."""

    def __init__(
        self, source: Files | BlockSource, *settings: Settings, shards: int | None = None
    ) -> None:
        super().__init__()
        self._source = source
        self._settings = settings
        self._shards = shards

    def expand(self, begin: beam.pvalue.PBegin) -> SketchCells:
        source = open_files(self._source) if isinstance(self._source, Files) else self._source
        planned = begin | "Plan" >> PlanSplits([source])
        sketch = _Read(source, self._settings, self._shards)
        read = read_first(sketch, "Sketch", {0: source}, planned.splits)
        review = SumTallies(functools.partial(_review, source.columns))
        totals = (planned.tally, read.tally) | "Prove" >> review
        return SketchCells(tuple(read[settings.kind] for settings in self._settings), totals)


class _Read(Step):
    """Sketches splits. It keeps its counters for a whole bundle, so a dense grid is packed once."""

    def __init__(
        self, source: BlockSource, settings: Sequence[Settings], shards: int | None
    ) -> None:
        self._source = source
        self._settings = settings
        self._shards = shards
        kinds = dict.fromkeys((one.kind for one in settings), KeyedPartial)
        self.outputs = {**kinds, "tally": Tally}

    def start_bundle(self) -> None:
        self._counters = {settings.kind: CellCounter(settings) for settings in self._settings}

    def process(self, split: Split) -> Emitted:
        tally = split.receipt(0)
        meter = ReadMeter()
        for batch in self._source.read(split.description, meter=meter):
            tally.add(ReadStatistics.of(batch), 0)
            keys = Grouping().keys(batch, self._settings[0].seed)
            for kind, counter in self._counters.items():
                counter.add_ids(*keys.ids, holding_null(keys.columns))
                if counter.is_full:
                    yield from tagged(kind, drain_partials(counter, self._shards))
        tally.add(Seams.of(meter))
        yield tally.tagged()
        progress.advance("sketch", split.of)

    def finish_bundle(self) -> Emitted:
        for kind, counter in self._counters.items():
            partials = drain_partials(counter, self._shards)
            yield from tagged(kind, map(GlobalWindows.windowed_value, partials))


def _review(columns: Sequence[str], totals: Tally) -> None:
    check_splits(totals, 0, "the read")
    progress.tell(totals.get(ReadStatistics, 0).review(columns))
