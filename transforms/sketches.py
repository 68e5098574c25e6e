"""Sketches of any PCollection, per window and per key, or of files."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import PBegin, PCollection

from freqbeam.algorithms.sketches import DEFAULT_CONFIDENCE, DEFAULT_EPSILON, DEFAULT_SEED
from freqbeam.algorithms.sketches.f2 import F2Sketch
from freqbeam.algorithms.sketches.kinds import AnySketch, sketch_from_bytes, sketch_of
from freqbeam.algorithms.sketches.sets import SetSketch
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.algorithms.sketches.sketch import Pile
from freqbeam.dataio.model.files import Files, PathName, as_files
from freqbeam.dataio.source.user_blocks import UserBlocks
from freqbeam.transforms.engine.base import Transform
from freqbeam.transforms.engine.checks import require_collection, require_start
from freqbeam.transforms.engine.coders import SelfCoder
from freqbeam.transforms.engine.outputs.sketch_scan import AssembleSketch, ReadCells
from freqbeam.transforms.windowing import per_window

BATCH_KEYS = 2**13


@dataclasses.dataclass
class _Accumulator:
    """Packed cells, and a batch of keys that wait to be hashed. Unweighted keys have no weights."""

    pile: Pile
    keys: list[Any] = dataclasses.field(default_factory=list)
    weights: list[int] = dataclasses.field(default_factory=list)

    def hash_batch(self, at_least: int) -> Self:
        if len(self.keys) >= at_least:
            self.pile.add_keys(self.keys, self.weights or None)
            self.keys = []
            self.weights = []
        return self

    def sketch(self) -> AnySketch:
        return sketch_of(self.pile.settings, self.hash_batch(1).pile.total())

    def to_bytes(self) -> bytes:
        return self.sketch().to_bytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        sketch = sketch_from_bytes(data, "an accumulator")
        pile = Pile(sketch.settings)
        pile.add(sketch.runs)
        return cls(pile)


class _SketchFn(beam.CombineFn):
    def __init__(self, settings: Settings, *, weighted: bool = False) -> None:
        super().__init__()
        self.settings = settings
        self._weighted = weighted

    def create_accumulator(self) -> _Accumulator:
        return _Accumulator(Pile(self.settings))

    def add_input(self, accumulator: _Accumulator, element: Any) -> _Accumulator:
        if self._weighted:
            element, weight = element
            accumulator.weights.append(weight)
        accumulator.keys.append(element)
        return accumulator.hash_batch(BATCH_KEYS)

    def merge_accumulators(self, accumulators: Iterable[_Accumulator]) -> _Accumulator:
        total = self.create_accumulator()
        for accumulator in accumulators:
            total.pile.add(accumulator.pile.total())
            total.keys += accumulator.keys
            total.weights += accumulator.weights
            total.hash_batch(BATCH_KEYS)
        return total

    def compact(self, accumulator: _Accumulator) -> _Accumulator:
        return accumulator.hash_batch(1)

    def extract_output(self, accumulator: _Accumulator) -> Any:
        return accumulator.sketch()

    def get_accumulator_coder(self) -> SelfCoder:
        return SelfCoder(_Accumulator)


@beam.typehints.with_output_types(F2Sketch)
class SketchF2Fn(_SketchFn):
    """The CombineFn from keys to an F2Sketch.

    Args:
      epsilon: the relative error of F2, above 0 and at most 0.5.
      confidence: the chance that the error is within epsilon.
      seed: of the hashes. Only sketches with the same seed fit together.
      weighted: whether each element is a pair (key, weight).

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     pairs = pipeline | beam.Create([("a", 3), ("b", 1)])
      ...     sketch = pairs | beam.CombineGlobally(SketchF2Fn(weighted=True))
      ...     _ = sketch | beam.Map(lambda sketch: print(sketch.f2().estimate))
      10
    """

    def __init__(
        self,
        *,
        epsilon: float = DEFAULT_EPSILON,
        confidence: float = DEFAULT_CONFIDENCE,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
    ) -> None:
        super().__init__(Settings(epsilon, confidence, seed), weighted=weighted)


@beam.typehints.with_output_types(SetSketch)
class SketchSetFn(_SketchFn):
    """The CombineFn from keys to a SetSketch.

    Args:
      epsilon: the error of an intersection, as a part of the larger set; at most 0.5.
      confidence, seed: as for SketchF2Fn.
      protocol: "auto", "low-error", "1", "2" or "3".

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     sketch = pipeline | beam.Create([1, 2, 2]) | beam.CombineGlobally(SketchSetFn())
      ...     _ = sketch | beam.Map(lambda sketch: print(sketch.distinct().estimate))
      2
    """

    def __init__(
        self,
        *,
        epsilon: float = DEFAULT_EPSILON,
        confidence: float = DEFAULT_CONFIDENCE,
        seed: int = DEFAULT_SEED,
        protocol: str = "auto",
    ) -> None:
        super().__init__(Settings(epsilon, confidence, seed, str(protocol)))


def with_plain_groups(pairs: PCollection[tuple[Any, Any]]) -> PCollection[tuple[Any, Any]]:
    """The pairs with Python's scalars in their groups, since Beam cannot group by NumPy's."""
    plain = pairs | "Plain groups" >> beam.MapTuple(lambda group, key: (_plain(group), key))
    plain.element_type = pairs.element_type  # it may choose the groups' coder
    return plain


def _plain(group: Any) -> Any:
    if isinstance(group, tuple):
        return getattr(group, "_make", tuple)(map(_plain, group))
    is_scalar = isinstance(group, np.generic) and group.dtype.kind in "biufSU"
    return group.item() if is_scalar else group


class _Globally(Transform):
    def __init__(self, fn: _SketchFn) -> None:
        super().__init__()
        self._fn = fn

    def expand(self, keys: PCollection[Any]) -> PCollection[AnySketch]:
        require_collection(keys, self.default_label())
        return keys | per_window(self._fn, keys)


class _PerKey(_Globally):
    def expand(self, pairs: PCollection[Any]) -> PCollection[Any]:
        require_collection(pairs, self.default_label())
        return with_plain_groups(pairs) | beam.CombinePerKey(self._fn)


class _FromSource(Transform):
    def __init__(self, source: Files | UserBlocks, settings: Settings) -> None:
        super().__init__()
        self._source = source
        if isinstance(source, Files):
            self._settings = dataclasses.replace(
                settings, key=tuple(source.key), rules=source.rules
            )
        else:
            self._settings = dataclasses.replace(settings, key=source.key or None)

    def expand(self, begin: PBegin) -> PCollection[AnySketch]:
        require_start(begin, self, "use its Globally or PerKey")
        (partials,) = (begin | ReadCells(self._source, self._settings)).partials
        return partials | AssembleSketch(self._settings)


class SketchF2:
    """Sketches for F2, join size and L2 distance. The options are those of SketchF2Fn.

    `Globally` and `PerKey` take a PCollection, and `FromFiles` and `FromBlocks` start a pipeline.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     sketch = pipeline | SketchF2.FromFiles(Files("visits.csv", key="url"), epsilon=0.01)
      ...     _ = sketch | beam.Map(lambda sketch: print(sketch.f2().estimate))
      5
    """

    class Globally(_Globally):
        """PCollection of keys -> one F2Sketch per window."""

        def __init__(
            self,
            *,
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
            weighted: bool = False,
        ) -> None:
            fn = SketchF2Fn(epsilon=epsilon, confidence=confidence, seed=seed, weighted=weighted)
            super().__init__(fn)

    class PerKey(_PerKey):
        """PCollection of (group, key) -> one (group, F2Sketch) per group and window."""

        def __init__(
            self,
            *,
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
            weighted: bool = False,
        ) -> None:
            fn = SketchF2Fn(epsilon=epsilon, confidence=confidence, seed=seed, weighted=weighted)
            super().__init__(fn)

    class FromFiles(_FromSource):
        """Pipeline -> one F2Sketch, with no Python object per record."""

        def __init__(
            self,
            files: Files | PathName,
            *,
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
        ) -> None:
            super().__init__(as_files(files), Settings(epsilon, confidence, seed))

    class FromBlocks(_FromSource):
        """Pipeline -> one F2Sketch. `blocks`, `read` and `key` are as for ExactHistogram."""

        def __init__(
            self,
            blocks: Iterable[Any],
            read: Callable[[Any], Any],
            *,
            key: str | Sequence[str] = (),
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
        ) -> None:
            super().__init__(UserBlocks.of(blocks, read, key), Settings(epsilon, confidence, seed))


class SketchSet:
    """Sketches for set overlap. The options are those of SketchSetFn.

    `Globally` and `PerKey` take a PCollection, and `FromFiles` and `FromBlocks` start a pipeline.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     visits = pipeline | beam.Create([("shop", "ada"), ("shop", "bo"), ("shop", "ada")])
      ...     sketches = visits | SketchSet.PerKey()
      ...     _ = sketches | beam.MapTuple(lambda site, users: print(site, users.distinct()[0]))
      shop 2
    """

    class Globally(_Globally):
        """PCollection of keys -> one SetSketch per window."""

        def __init__(
            self,
            *,
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
            protocol: str = "auto",
        ) -> None:
            fn = SketchSetFn(epsilon=epsilon, confidence=confidence, seed=seed, protocol=protocol)
            super().__init__(fn)

    class PerKey(_PerKey):
        """PCollection of (group, key) -> one (group, SetSketch) per group and window."""

        def __init__(
            self,
            *,
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
            protocol: str = "auto",
        ) -> None:
            fn = SketchSetFn(epsilon=epsilon, confidence=confidence, seed=seed, protocol=protocol)
            super().__init__(fn)

    class FromFiles(_FromSource):
        """Pipeline -> one SetSketch, with no Python object per record."""

        def __init__(
            self,
            files: Files | PathName,
            *,
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
            protocol: str = "auto",
        ) -> None:
            super().__init__(as_files(files), Settings(epsilon, confidence, seed, str(protocol)))

    class FromBlocks(_FromSource):
        """Pipeline -> one SetSketch. `blocks`, `read` and `key` are as for ExactHistogram."""

        def __init__(
            self,
            blocks: Iterable[Any],
            read: Callable[[Any], Any],
            *,
            key: str | Sequence[str] = (),
            epsilon: float = DEFAULT_EPSILON,
            confidence: float = DEFAULT_CONFIDENCE,
            seed: int = DEFAULT_SEED,
            protocol: str = "auto",
        ) -> None:
            super().__init__(
                UserBlocks.of(blocks, read, key), Settings(epsilon, confidence, seed, str(protocol))
            )
