"""The overlap of two sets, by the paper's four protocols.

The paper's hashed multiset counts a key once because its sender knows the whole set. A sketch
that merges does not, so here a cell only notes whether any key fell into it.

    low-error   one row of cells
    3, auto     each row takes half as many keys as the one before; as the set grows the first
                rows fill up and take no room, and the others are the shared sample
    1, 2        the first few cells of a grid so fine that a cell names its key
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Floats
from freqbeam.algorithms.kernels.words import u64
from freqbeam.algorithms.sketches import (
    DEFAULT_CONFIDENCE,
    DEFAULT_EPSILON,
    DEFAULT_SEED,
    cells,
    occupancy,
    two_way,
)
from freqbeam.algorithms.sketches.estimate import Estimate, count_around, margin
from freqbeam.algorithms.sketches.grid import is_low_error
from freqbeam.algorithms.sketches.occupancy import MEMBERS
from freqbeam.algorithms.sketches.runs import unpack_run
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.algorithms.sketches.sketch import Sketch, runs_of
from freqbeam.algorithms.table.sorted_counts import SortedCounts


class Overlap(NamedTuple):
    """The estimated overlap of two sets.

    The intersection's error is at most ε times the larger set, however small the overlap is.

    Attributes:
      intersection: the keys in both sets.
      union: the keys in either.
      jaccard: their ratio; 0 for two empty sets.
      protocol: the one that gave the answer.
      bytes_sent: by that protocol, if the first set is with one party and the second with another.

    Example:
      >>> overlap = SetSketch.of([1, 2, 3]).overlap(SetSketch.of([2, 3, 4]))
      >>> overlap.intersection.estimate, overlap.union.estimate
      (2, 4)
    """

    intersection: Estimate
    union: Estimate
    jaccard: Estimate
    protocol: str
    bytes_sent: int


class _Sizes(NamedTuple):
    """Estimates of |A|, |B| and |A ∪ B|, their covariance, and any bytes that were exchanged."""

    sizes: Floats
    covariance: Floats
    exchanged: int | None = None

    def error_of(self, *gradient: float) -> float:
        return math.sqrt(max(0.0, float(np.array(gradient) @ self.covariance @ gradient)))


class SetSketch(Sketch):
    """The distinct keys of an input, without those that hold a null.

    Make one with `of` or `from_bytes`. It never changes: `merge` gives a new one.

    Example:
      >>> monday, tuesday = SetSketch.of([1, 2, 2]), SetSketch.of([2, 3])
      >>> monday.merge(tuesday).distinct().estimate
      3
    """

    family = "set sketch"

    @classmethod
    def of(
        cls,
        keys: Iterable[Any] = (),
        *,
        epsilon: float = DEFAULT_EPSILON,
        confidence: float = DEFAULT_CONFIDENCE,
        seed: int = DEFAULT_SEED,
        protocol: str = "auto",
    ) -> Self:
        """Sketches an iterable of keys, or a NumPy array of them, in one pass.

        Args:
          keys: text, bytes, numbers, dates or times, None, or flat tuples of those.
          epsilon: the error of an intersection, as a part of the larger set; at most 0.5.
          confidence: the chance that the error is within epsilon.
          seed: of the hashes. Only sketches with the same seed fit together.
          protocol: "auto", "low-error", "1", "2" or "3".
        """
        settings = Settings(epsilon, confidence, seed, str(protocol))
        return cls(settings, runs_of(settings, keys, None))

    def distinct(self) -> Estimate:
        found = self._sizes(type(self)(self.settings))
        size = found.sizes[0]
        error = found.error_of(1, 0, 0)
        return count_around(size, error, self.settings.confidence, math.inf)

    def overlap(self, other: Self) -> Overlap:
        self.settings.check_comparable(other.settings)
        found = self._sizes(other)
        confidence = self.settings.confidence
        a, b, union = found.sizes.tolist()
        both = a + b - union
        ratio = min(max(0.0, both / union), 1.0) if union else 0.0
        scale = max(1, union)
        error = found.error_of(1 / scale, 1 / scale, -(1 + ratio) / scale)
        reach = margin(error, confidence)
        protocol = str(self.settings.protocol)
        if protocol == "auto":
            protocol = "low-error" if is_low_error(self.settings.epsilon, max(a, b)) else "3"
        return Overlap(
            count_around(both, found.error_of(1, 1, -1), confidence, math.inf),
            count_around(union, found.error_of(0, 0, 1), confidence, math.inf),
            Estimate(ratio, max(0.0, ratio - reach), min(1.0, ratio + reach), error),
            protocol,
            found.exchanged or len(self.to_bytes()),
        )

    def _sizes(self, other: Self) -> _Sizes:
        if self.settings.grid.limit is None:
            return _from_occupancy(self, other)
        return _from_samples(self, other)


def _from_occupancy(a: Sketch, b: Sketch) -> _Sizes:
    grid = a.settings.grid
    occupied = np.zeros((3, grid.rows))
    for parts in cells.aligned([a.runs, b.runs]):
        occupied[:, cells.row_of(grid, parts)] += [*map(len, parts), len(cells.union(parts))]
    if grid.is_exact(int(occupied[2].sum())):
        return _Sizes(occupied.sum(axis=1), np.zeros((3, 3)))
    sizes = np.array([occupancy.likeliest_size(grid, counts) for counts in occupied])
    return _Sizes(sizes, occupancy.covariance(grid, _parts(sizes)))


def _from_samples(a: Sketch, b: Sketch) -> _Sizes:
    """The sizes from two samples of long ids.

    Both samples are cut to the lower rate, so that a common key is in both or in neither.
    """
    grid = a.settings.grid
    samples = [_sample(side) for side in (a, b)]
    end = min(int(s.high[-1]) if len(s) == grid.limit else grid.columns for s in samples)
    hers, his = (sample[: int(sample.high.searchsorted(u64(end)))] for sample in samples)
    if a.settings.protocol == "2":
        common, exchanged = two_way.intersect(hers, his, a.settings.seed)
    else:
        common = len(cells.common(hers, his)[0])
        exchanged = None
    keys_per_sample = grid.columns / max(1, end)
    sizes = np.array([len(hers), len(his), len(hers) + len(his) - common]) * keys_per_sample
    # A part that gave no sample may still be there.
    variances = (_parts(sizes) + keys_per_sample) * (keys_per_sample - 1)
    return _Sizes(sizes, MEMBERS * variances @ MEMBERS.T, exchanged)


def _sample(sketch: Sketch) -> SortedCounts:
    nothing = np.empty(0, np.uint64)
    return cells.concatenate(
        [SortedCounts(nothing, nothing, nothing), *map(unpack_run, sketch.runs)]
    )


def _parts(sizes: Floats) -> Floats:
    """The numbers of keys that are only in A, only in B, and in both."""
    a, b, union = sizes
    return np.maximum(0, [union - b, union - a, a + b - union])
