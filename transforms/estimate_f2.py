"""F2 from a sketch too large for one worker: each shard of it reports three sums a row."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PBegin, PCollection

from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.sketches import DEFAULT_CONFIDENCE, DEFAULT_EPSILON, DEFAULT_SEED, cells
from freqbeam.algorithms.sketches.counter import CellCounter
from freqbeam.algorithms.sketches.estimate import Estimate
from freqbeam.algorithms.sketches.f2 import Moments, estimate_f2, row_moments
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.dataio.model.files import Files, PathName, as_files
from freqbeam.dataio.source.user_blocks import UserBlocks
from freqbeam.transforms.engine.base import Transform
from freqbeam.transforms.engine.checks import require_at_least, require_collection, require_start
from freqbeam.transforms.engine.outputs.sketch_scan import ReadCells, drain_partials, merge_shards
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    KeyedPartial,
    MergedPartials,
    MergePartialsFn,
)
from freqbeam.transforms.windowing import BatchKeys, fires_once, per_window

_LARGEST_SUM = 2**256


class _Sharded(Transform):
    """The base of the three transforms. It takes packed cells by shard to an Estimate."""

    def __init__(self, settings: Settings, shards: int | None) -> None:
        super().__init__()
        require_at_least(1, shards=shards)
        self._settings = settings
        self._shards = shards

    def _estimate(self, partials: PCollection[KeyedPartial]) -> PCollection[Estimate]:
        settings = self._settings
        sums = partials | merge_shards(settings.grid) | "Sum shard" >> beam.FlatMap(_sums, settings)
        total = sums | per_window(MergePartialsFn(_add_sums), sums)
        return total | "Estimate" >> beam.Map(_estimate, settings)


class _FromSource(_Sharded):
    _source: Files | UserBlocks

    def expand(self, begin: PBegin) -> PCollection[Estimate]:
        require_start(begin, self, "use EstimateF2.Globally")
        read = begin | ReadCells(self._source, self._settings, shards=self._shards)
        return self._estimate(*read.partials)


class EstimateF2:
    """The Estimate that an F2Sketch would give, though no worker holds more than a shard of it.

    All three take `epsilon`, `confidence` and `seed` as SketchF2Fn does, and `shards`,
    which by default grows with the number of counters up to 64.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     f2 = pipeline | EstimateF2.FromFiles(Files("visits.csv", key="url"), shards=2)
      ...     _ = f2 | beam.Map(lambda f2: print(f2.estimate))
      5
    """

    class Globally(_Sharded):
        """PCollection of keys, or with `weighted` of (key, weight) -> one Estimate per window."""

        def __init__(
            self,
            *,
            weighted: bool = False,
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
            shards: int | None = None,
        ) -> None:
            super().__init__(Settings(epsilon, confidence, seed), shards)
            self._weighted = weighted

        def expand(self, keys: PCollection[Any]) -> PCollection[Estimate]:
            require_collection(keys, "EstimateF2.Globally")
            # Squares of partial counts do not add up to the square of the whole count.
            if keys.windowing.windowfn.is_merging() or not fires_once(keys):
                raise OptionError(
                    "EstimateF2 needs windows that do not merge, the default trigger and no "
                    "allowed lateness; SketchF2 takes any windowing"
                )
            count = beam.FlatMap(_partials, self._settings, self._shards, self._weighted)
            return self._estimate(keys | "Batch" >> beam.ParDo(BatchKeys()) | "Count" >> count)

    class FromFiles(_FromSource):
        """Pipeline -> one Estimate."""

        def __init__(
            self,
            files: Files | PathName,
            *,
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
            shards: int | None = None,
        ) -> None:
            super().__init__(Settings(epsilon, confidence, seed), shards)
            self._source = as_files(files)

    class FromBlocks(_FromSource):
        """Pipeline -> one Estimate. `blocks`, `read` and `key` are as for ExactHistogram."""

        def __init__(
            self,
            blocks: Iterable[Any],
            read: Callable[[Any], Any],
            *,
            key: str | Sequence[str] = (),
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
            shards: int | None = None,
        ) -> None:
            super().__init__(Settings(epsilon, confidence, seed), shards)
            self._source = UserBlocks.of(blocks, read, key)


def _partials(
    batch: list[Any], settings: Settings, shards: int | None, weighted: bool
) -> Iterator[KeyedPartial]:
    counter = CellCounter(settings)
    if weighted:
        keys, weights = zip(*batch, strict=True)
        counter.add_keys(list(keys), weights)
    else:
        counter.add_keys(batch)
    return drain_partials(counter, shards)


def _sums(shard: Gathered, settings: Settings) -> Iterator[bytes]:
    _, merged = shard
    for partial in merged.partials:
        yield _packed(row_moments(settings.grid, cells.from_bytes(partial)))


def _packed(rows: Iterable[Moments]) -> bytes:
    return wire.numbers(*itertools.chain.from_iterable(rows))


def _total(partials: Sequence[bytes]) -> tuple[Moments, Moments]:
    cursors = [wire.Cursor(partial) for partial in partials]

    def next_row() -> Moments:
        sums = [sum(cursor.number(_LARGEST_SUM) for cursor in cursors) for _ in Moments._fields]
        return Moments(*sums)

    return next_row(), next_row()


def _add_sums(partials: Sequence[bytes]) -> bytes:
    return _packed(_total(partials))


def _estimate(sums: MergedPartials, settings: Settings) -> Estimate:
    return estimate_f2(settings, _total(sums.partials))
