"""A 4-wise independent hash of ids. It is part of the stored format.

An id's two words, less three bits each, are a point (x, y) modulo 2^61 - 1, and the hash is a
random polynomial of total degree 3 at that point. Such a polynomial can take any values at any
four points, so those values are independent.
"""

import functools

import numpy as np

from freqbeam.algorithms.arrays import Word, Words
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import ZERO, multiply_add, scale, u64
from freqbeam.algorithms.keys.hashing import (
    PRIME,
    reduce_mersenne,
    seeded_numbers,
)

_P = u64(PRIME)


def four_wise(high: Words, low: Words, size: int, seed: int, purpose: str) -> Words:
    """A value below `size` for each id. Each purpose has a polynomial of its own."""
    values = np.empty(len(high), np.uint64)
    _evaluate(high, low, _coefficients(seed, purpose), u64(size), values)
    return values


@functools.lru_cache(maxsize=64)
def _coefficients(seed: int, purpose: str) -> Words:
    return np.array(seeded_numbers(seed, purpose, 10, PRIME), np.uint64)


@helper
def _plane(a: Word, x: Word, b: Word, y: Word, c: Word) -> tuple[Word, Word]:
    """a x + b y + c, in 128 bits."""
    high, low = multiply_add(a, x, ZERO, c)
    return multiply_add(b, y, high, low)


@helper
def _folded(wide: tuple[Word, Word]) -> Word:
    """A word with the same residue. It is a third of the work of a full reduction."""
    high, low = wide
    return (low & _P) + ((high << 3) | (low >> 61))


@kernel
def _evaluate(high: Words, low: Words, c: Words, size: int, values: Words) -> None:
    for index in range(len(high)):
        x = high[index] >> 3
        y = low[index] >> 3
        # Each of these is below 1.5 * 2^62, so the sums that follow stay below 2^125.
        linear = _folded(_plane(c[0], x, c[1], y, c[2]))
        in_y = _folded(multiply_add(c[3], y, ZERO, c[4]))
        in_y_squared = _folded(multiply_add(c[6], y, ZERO, c[7]))
        in_y_squared = _folded(multiply_add(in_y_squared, y, ZERO, c[8]))
        quadratic = _folded((ZERO, _folded(_plane(linear, x, in_y, y, c[5]))))
        upper, lower = _plane(quadratic, x, in_y_squared, y, c[9])
        values[index] = scale(reduce_mersenne(upper, lower) << 3, size)
