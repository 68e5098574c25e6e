"""The paper's F2 estimator, and the join size and L2 distance that follow from it."""

import functools
import math
import operator
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.sketches import DEFAULT_CONFIDENCE, DEFAULT_EPSILON, DEFAULT_SEED, cells
from freqbeam.algorithms.sketches.estimate import Estimate, count_around, count_between, margin
from freqbeam.algorithms.sketches.grid import NULL_ROW, PLAIN_ROW, Grid
from freqbeam.algorithms.sketches.runs import unpack_run
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.algorithms.sketches.sketch import Sketch, runs_of
from freqbeam.algorithms.table.sorted_counts import SortedCounts, exact_sum


class Moments(NamedTuple):
    """Sums over the counters in some part of a row. Those of disjoint parts add up."""

    occupied: int = 0
    records: int = 0
    squares: int = 0

    @classmethod
    def of(cls, part: SortedCounts) -> Self:
        return cls(len(part), exact_sum(part.count), _dot(part.count, part.count))

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        return cls(*map(sum, zip(*parts, strict=True)))


class F2Sketch(Sketch):
    """The counts of a multiset's keys, hashed into about 2 / ((1 - confidence) ε²) counters.

    Make one with `of` or `from_bytes`. It never changes: `merge` gives a new one.

    Example:
      >>> orders, users = F2Sketch.of([1, 1, 2, 3]), F2Sketch.of([1, 2])
      >>> orders.f2().estimate, orders.join_size(users).estimate
      (6, 3)
      >>> orders.merge(users).records
      6
    """

    family = "F2 sketch"

    @classmethod
    def of(
        cls,
        keys: Iterable[Any] = (),
        *,
        weights: Iterable[int] | None = None,
        epsilon: float = DEFAULT_EPSILON,
        confidence: float = DEFAULT_CONFIDENCE,
        seed: int = DEFAULT_SEED,
    ) -> Self:
        """Sketches an iterable of keys, or a NumPy array of them, in one pass.

        Args:
          keys: text, bytes, numbers, dates or times, None, or flat tuples of those.
          weights: how often each key counts, from 0 to 2^63 - 1.
          epsilon: the relative error of F2, above 0 and at most 0.5.
          confidence: the chance that the error is within epsilon.
          seed: of the hashes. Only sketches with the same seed fit together.
        """
        settings = Settings(epsilon, confidence, seed)
        return cls(settings, runs_of(settings, keys, weights))

    @property
    def records(self) -> int:
        """The exact number of records that were added or, with weights, their total weight."""
        return sum(row.records for row in self._rows)

    def f2(self) -> Estimate:
        """The sum of squared counts. Null is a key like any other."""
        return estimate_f2(self.settings, self._rows)

    def join_size(self, other: Self) -> Estimate:
        """The rows of the inner join, in which a key that holds a null matches nothing.

        The error is at most ε √(F2(self) F2(other)), however small the join is.
        """
        a, b, product, is_exact = self._against(other)
        if is_exact:
            return Estimate.exact(product)
        grid = self.settings.grid
        size = unbiased(grid, product, a.records * b.records)
        f2_a, f2_b = (unbiased(grid, side.squares, side.records**2) for side in (a, b))
        error = math.sqrt((f2_a * f2_b + size**2) / (grid.width - 1))
        return count_around(size, error, self.settings.confidence, most=product)

    def l2_distance(self, other: Self) -> Estimate:
        """The distance between two histograms, less the keys that hold a null, to about ε / 2."""
        a, b, product, is_exact = self._against(other)
        squares = a.squares + b.squares - 2 * product
        if is_exact:
            return Estimate.exact(math.sqrt(squares))
        squared = unbiased(self.settings.grid, squares, (a.records - b.records) ** 2)
        distance, low, high = map(math.sqrt, (squared, *_bounds(self.settings, squared)))
        return Estimate(distance, low, high, distance * _relative_error(self.settings.grid) / 2)

    @functools.cached_property
    def _rows(self) -> tuple[Moments, Moments]:
        return row_moments(self.settings.grid, self.runs)

    def _against(self, other: Self) -> tuple[Moments, Moments, int, bool]:
        """Each side's plain row, their inner product, and whether no two keys share a counter."""
        self.settings.check_comparable(other.settings)
        grid = self.settings.grid
        a = self._rows[PLAIN_ROW]
        b = other._rows[PLAIN_ROW]
        product = 0
        for parts in cells.aligned([self.runs, other.runs]):
            if all(map(len, parts)) and cells.row_of(grid, parts) == PLAIN_ROW:
                product += _inner_product(*parts)
        return a, b, product, grid.is_exact(a.occupied + b.occupied)


def row_moments(grid: Grid, runs: cells.Runs) -> tuple[Moments, Moments]:
    rows: dict[int, list[Moments]] = {PLAIN_ROW: [], NULL_ROW: []}
    for part in map(unpack_run, runs):
        rows[cells.row_of(grid, [part])].append(Moments.of(part))
    return Moments.total(rows[PLAIN_ROW]), Moments.total(rows[NULL_ROW])


def estimate_f2(settings: Settings, rows: tuple[Moments, Moments]) -> Estimate:
    grid = settings.grid
    whole = Moments.total(rows)
    if grid.is_exact(whole.occupied):
        return Estimate.exact(whole.squares)
    f2 = unbiased(grid, whole.squares, sum(row.records**2 for row in rows))
    low, high = _bounds(settings, f2)
    high = min(high, Fraction(whole.squares))  # collisions only ever add to the squares
    return count_between(f2, low, high, f2 * _relative_error(grid))


def unbiased(grid: Grid, matches: int, pairs: int) -> Fraction:
    """The paper's m / (m - 1) (F - n² / m): pairs in one counter, less those there by chance."""
    return Fraction(grid.width * matches - pairs, grid.width - 1)


def _relative_error(grid: Grid) -> float:
    return math.sqrt(2 / (grid.width - 1))


def _bounds(settings: Settings, f2: Fraction) -> tuple[Fraction, Fraction]:
    reach = Fraction(margin(_relative_error(settings.grid), settings.confidence))
    return f2 / (1 + reach), f2 / (1 - reach)


def _inner_product(a: SortedCounts, b: SortedCounts) -> int:
    in_a, in_b = cells.common(a, b)
    return _dot(a.count[in_a], b.count[in_b])


def _dot(a: Words, b: Words) -> int:
    """The exact dot product of the counts of one run."""
    large = np.flatnonzero((a | b) >= 2**22)  # the other products add up within a word
    total = sum(map(operator.mul, a[large].tolist(), b[large].tolist()))
    return total + (int(np.dot(a, b)) - total) % 2**64
