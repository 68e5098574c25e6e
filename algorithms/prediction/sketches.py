"""Predicts the bytes of the sketches, without kernels and without reading the input.

The model adds up the lengths of the packed codes. Where a length depends on the spread of the
counts, it is taken from a small seeded sample of them. The tests hold it to measurements.
"""

import math

import numpy as np

from freqbeam.algorithms.cost.bisection import solve
from freqbeam.algorithms.prediction.codes import SAMPLE, listed_bits, sample_counts, small_bits
from freqbeam.algorithms.prediction.count_shapes import Counts
from freqbeam.algorithms.prediction.prediction import Prediction
from freqbeam.algorithms.sketches.grid import Grid, grid_for, is_low_error

_SKETCH_HEADER = 115
_RUN_HEADER = 16
_TWO_WAY_BITS = 15


def multiset_bits(records: int, cells: int) -> float:
    """log2 C(n + m - 1, n): what it takes to tell all multisets of this size apart."""
    few, many = sorted((records, cells - 1))
    if many > 2**20 * few:  # the difference of two huge logarithms would lose every digit
        return (few * math.log(many + (few + 1) / 2) - math.lgamma(few + 1)) / math.log(2)
    logs = math.lgamma(few + many + 1) - math.lgamma(many + 1) - math.lgamma(few + 1)
    return logs / math.log(2)


def predict_f2_sketch(counts: Counts, epsilon: float, confidence: float) -> Prediction:
    grid = grid_for(epsilon, confidence, None)
    size = _SKETCH_HEADER + _RUN_HEADER + _counter_bits(counts, grid) / 8
    bound = multiset_bits(counts.records, grid.width) / 8
    return Prediction("F2 sketch", round(size), None, round(bound), "log C(n+m-1, n)")


def predict_set_sketch(keys: int, epsilon: float, confidence: float, protocol: str) -> Prediction:
    grid = grid_for(epsilon, confidence, protocol)
    bound = max(epsilon, 1e-150) ** -2
    formula = "1/ε²"
    if is_low_error(epsilon, keys):
        bound = keys * math.log2(2 + bound / keys)
        formula = "d log(1/ε²d)"
    elif protocol == "1":
        bound = bound * math.log2(keys)
        formula = "log(d)/ε²"
    size: int | None
    sent: int | None
    if grid.limit is not None:
        sample = min(keys, grid.limit)
        size = round(
            _SKETCH_HEADER + _RUN_HEADER + listed_bits(sample, grid.width * sample / keys) / 8
        )
        sent = round(sample * _TWO_WAY_BITS / 8) if protocol == "2" else size
    elif protocol == "low-error" and keys > grid.width:
        size = sent = None  # its one row is too full to keep the error bound
    else:
        rows = (_row_bytes(keys * share, grid.width) for share in grid.shares)
        size = sent = round(_SKETCH_HEADER + sum(rows))
    return Prediction(f"set sketch, protocol {protocol}", size, sent, round(bound / 8), formula)


def break_even_epsilon(counts: Counts, confidence: float, table_bytes: int) -> float | None:
    """The error below which an F2 sketch is larger than this table; None if it never is."""

    def is_larger(epsilon: float) -> bool:
        return (predict_f2_sketch(counts, epsilon, confidence).bytes or 0) > table_bytes

    return float(f"{solve(is_larger, 1e-18, 0.5, steps=14):.2g}") if is_larger(1e-18) else None


def _counter_bits(counts: Counts, grid: Grid) -> float:
    """The shortest of the codes in `sketches.runs`."""
    cells = float(grid.width)
    records = counts.records
    load = counts.distinct / cells
    occupied = cells * -math.expm1(-load)
    if load < 1 / 16:
        counters = sample_counts(counts, counts.keys)
    else:
        shape = min(SAMPLE, grid.width), len(counts.keys)
        counters = np.random.default_rng(0).poisson(counts.keys / cells, shape) @ counts.times
        counters = counters[counters > 0]
    listed = listed_bits(min(occupied, cells * math.exp(-load)), cells)
    stars_and_bars = listed_bits(*sorted((records, cells)))
    return min(listed + occupied * small_bits(counters), stars_and_bars)


def _row_bytes(keys: float, cells: int) -> float:
    empty = math.exp(-keys / cells)
    listed = cells * min(empty, -math.expm1(-keys / cells))
    return _RUN_HEADER * min(1, keys) + listed_bits(listed, cells) / 8
