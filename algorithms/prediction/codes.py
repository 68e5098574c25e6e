"""The lengths of the packed codes, in bits.

Where one depends on the spread of the counts, it is taken from a small sample of them.
"""

import math

import numpy as np

from freqbeam.algorithms.arrays import Floats
from freqbeam.algorithms.prediction.count_shapes import Counts

SAMPLE = 4096


def listed_bits(values: float, span: float) -> float:
    """The length of a PackedSorted."""
    if values < 1e-6:
        return 0
    order = max(0, math.floor(math.log2(span / values)))
    return values * (order + 1) + span / 2.0**order


def small_bits(values: Floats) -> float:
    """The length of a PackedSmall, per value."""
    if not len(values) or values.min() == values.max():
        return 0
    orders = np.arange(60)[:, None]
    zeros = np.floor(np.log2((values - values.min()) // 2.0**orders + 1))
    return float((orders + 1 + 2 * zeros).mean(axis=1).min())


def sample_counts(counts: Counts, weights: Floats) -> Floats:
    """Evenly spaced quantiles of the counts."""
    order = np.argsort(counts.times)
    ends = np.cumsum(weights[order]) / weights.sum()
    return counts.times[order][ends.searchsorted((np.arange(SAMPLE) + 0.5) / SAMPLE)]


def gap_bits(values: float, span: float) -> float:
    """The length of each Rice-coded gap between so many uniform values."""
    order = max(0, round(math.log2(span)) - math.ceil(values).bit_length())
    return order + 1 + 1 / math.expm1(min(700, 2.0**order * max(1, values) / span))


def number_bits(values: Floats, order: int | None = None) -> float:
    """The mean length of numbers in a bit stream, by default at the order that kernels choose."""
    if not len(values):
        return 0
    if order is None:
        order = max(0, math.floor(np.ceil(np.log2(values + 1)).mean() - 0.5))
    return float((order + 1 + 2 * np.floor(np.log2(values // 2.0**order + 1))).mean())
