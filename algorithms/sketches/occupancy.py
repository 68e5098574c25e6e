"""How many keys it takes to occupy so many cells of each row, and how well that is known."""

import numpy as np

from freqbeam.algorithms.arrays import Floats
from freqbeam.algorithms.cost.bisection import solve
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.sketches.grid import Grid

# Which of the three parts (only in A, only in B, in both) make up A, B and their union.
MEMBERS = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 1]])


def likeliest_size(grid: Grid, occupied: Floats) -> float:
    """The maximum-likelihood number of keys. Full rows weigh nothing; the rest is the sample."""
    if not occupied.any():
        return 0.0
    chances = _chances(grid)
    empty = (float(grid.width) - occupied) @ chances
    if empty <= 0:
        raise InputError(
            "the set fills every cell of a low-error sketch: "
            "use the default protocol, or a smaller epsilon"
        )

    def is_too_few(size: float) -> bool:
        return bool(occupied @ (chances * _odds_of_empty(size * chances)) > empty)

    return solve(is_too_few, occupied.sum() / 2, occupied.sum() / empty)


def covariance(grid: Grid, parts: Floats) -> Floats:
    """The covariance of the likeliest sizes of A, B and their union, to first order."""
    chances = _chances(grid)
    width = float(grid.width)
    # A part too small to have changed any cell may still be there.
    parts = parts + 1 / (width * chances @ np.exp(-parts.sum() * chances)) - 1
    shared = MEMBERS * parts @ MEMBERS.T
    sizes = np.maximum(shared.diagonal(), 1e-9)
    loads = np.outer(sizes, chances)
    information = width * _odds_of_empty(loads) @ chances**2
    weights = chances / -np.expm1(-loads) / information[:, None]
    common = shared[:, :, None] * chances
    together = np.exp(common - loads[:, None] - loads) * -np.expm1(-common)
    # The cells are independent only if the sizes are Poisson; take that variation out again.
    return width * (weights[:, None] * weights * together).sum(axis=2) - shared


def _chances(grid: Grid) -> Floats:
    """Per row, the chance that a key lands in one given cell."""
    return np.array(grid.shares) / float(grid.width)


def _odds_of_empty(loads: Floats) -> Floats:
    return np.exp(-loads) / -np.expm1(-loads)
