"""How often keys repeat, as far as `plan` must know: a guess from two totals, or a measurement."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Floats
from freqbeam.algorithms.cost.bisection import solve
from freqbeam.algorithms.errors import OptionError

SHAPES = ("even", "zipf", "mixed")
_MOST_RECORDS = 10**18


class Counts(NamedTuple):
    """About `keys[i]` keys occur `times[i]` times each."""

    times: Floats
    keys: Floats

    @property
    def records(self) -> int:
        return round(float(self.times @ self.keys))

    @property
    def distinct(self) -> int:
        return round(self.keys.sum())

    @classmethod
    def measured(cls, count_of_counts: Iterable[Sequence[int]]) -> Self:
        """Groups counts that differ by a few percent, to keep the model small."""
        count, keys = np.array(list(count_of_counts), np.float64).reshape(-1, 2).T
        if not len(keys):
            raise OptionError("there are no records to plan for")
        _, group = np.unique(np.rint(16 * np.log(count)), return_inverse=True)
        grouped = np.bincount(group, keys)
        return cls(np.bincount(group, count * keys) / grouped, grouped.astype(np.float64))

    @classmethod
    def guessed(cls, records: int, distinct: int, shape: str) -> Self:
        """Counts that add up to these totals, in one of the SHAPES.

        In "even", records pick their key at random. In "zipf", the counts follow a power law. In
        "mixed", a tenth of the keys follow a power law and have two thirds of the repeats.
        """
        if not 1 <= distinct <= records <= _MOST_RECORDS:
            raise OptionError("the records must be from 1 to 10^18, and no fewer than the distinct")
        mean = records / distinct
        if mean == 1 or distinct == 1:
            return cls(np.array([mean]), np.array([float(distinct)]))
        if shape == "mixed" and distinct >= 10:
            few = distinct // 10
            repeats = (records - distinct) * 2 // 3
            head = cls.guessed(few + repeats, few, "zipf")
            tail = cls.guessed(records - few - repeats, distinct - few, "even")
            return cls(np.append(head.times, tail.times), np.append(head.keys, tail.keys))
        count, weights = _poisson(mean) if shape == "even" else _power_law(mean, records - distinct)
        return cls(count, distinct * weights / weights.sum())


def _poisson(mean: float) -> tuple[Floats, Floats]:
    """Without the keys that no record picked."""
    if mean > 200:
        deviations = np.linspace(-3, 3, 25)
        return mean + deviations * math.sqrt(mean), np.exp(-(deviations**2) / 2)
    rate = solve(lambda rate: rate / -math.expm1(-rate) < mean, 1e-18, mean)
    count = np.arange(1.0, math.ceil(rate + 8 * math.sqrt(rate) + 8))
    return count, np.cumprod(rate / count, dtype=np.float64)


def _power_law(mean: float, repeats: int) -> tuple[Floats, Floats]:
    """Sibuya's law: the counts in a large sample of Zipf keys with exponent 1 / (1 - `lag`)."""
    count = np.unique(np.rint(np.geomspace(1, repeats + 1, 200)))

    def weights(lag: float) -> Floats:
        # Γ(k - 1 + lag) / Γ(k) Γ(lag) of the keys occur k times or more.
        at_least = (count - 1 + lag / 2) ** (lag - 1) / math.gamma(lag)
        return -np.diff([1, *at_least[1:]], append=0)

    return count, weights(solve(lambda lag: float(count @ weights(lag)) < mean, 1e-24, 1))
