"""Keys to 128-bit ids: the paper's universe reduction. This hash is part of the stored formats.

A key of n bytes is cut into 7-byte little-endian limbs c1, c2, ... and evaluated, modulo
p = 2^61 - 1, as

    offset + (n + 1) + c1 x + c2 x^2 + ...        (just `offset` for the null key)

at two independent points x. Different keys give different polynomials, which agree on at most
as many points as they have limbs. A bijective mixer then spreads the two values over 128 bits.
"""

import functools
import hashlib

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Mask, Offsets, Word, Words
from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.kernels.bits import lowest
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.memory import CHUNK, address
from freqbeam.algorithms.kernels.words import ONE, ZERO, load_word, mix, multiply_add, u64
from freqbeam.algorithms.keys.canonical import KeyBuffer
from freqbeam.algorithms.keys.vector_hashing import (
    LEAST_BYTES,
    LIMB_BYTES,
    MOST_LIMBS,
    add_products,
    coefficients,
)
from freqbeam.algorithms.keys.vector_hashing import PRIME as PRIME
from freqbeam.algorithms.options import SEED

_P = u64(PRIME)
# This many products of a limb and a power fit in 128 bits, so a run needs one reduction.
_RUN = MOST_LIMBS
_RUN_BYTES = _RUN * LIMB_BYTES
_SECOND = u64(_RUN + 1)  # where the second polynomial's powers start


def hash_keys(keys: KeyBuffer, seed: int) -> tuple[Words, Words]:
    """The high and low words of each key's id."""
    count = len(keys.offsets) - 1
    high = np.empty(count, np.uint64)
    low = np.empty(count, np.uint64)
    nulls = np.empty(0, np.bool_) if keys.nulls is None else keys.nulls
    _hash(keys.data, keys.offsets, nulls, *_powers(seed), high, low)
    return high, low


def collision_bound(distinct: int, longest_key: int) -> float:
    """An upper bound on the chance that any two of these keys share an id."""
    limbs = max(1, -(-longest_key // LIMB_BYTES))
    return distinct * (distinct - 1) / 2 * (limbs / PRIME) ** 2


def seeded_numbers(seed: int, purpose: str, count: int, modulus: int) -> list[int]:
    """Independent numbers below `modulus` (at most 2^128) that depend on the arguments alone."""
    stream = hashlib.shake_256(f"freqbeam {purpose} {seed}".encode()).digest(32 * count)
    return [
        int.from_bytes(stream[at : at + 32], "little") % modulus for at in range(0, 32 * count, 32)
    ]


def check_seed(seed: int) -> None:
    if not SEED.accepts(seed) or not isinstance(seed, int):
        raise OptionError(f"`seed` must be {SEED.expected}, not {seed!r}")


@functools.lru_cache(maxsize=16)
def _powers(seed: int) -> tuple[Words, Words]:
    """For each polynomial in turn its offset and x, x^2, ... x^_RUN, and the same for vectors."""
    numbers = seeded_numbers(seed, "id", 4, PRIME)
    powers = []
    for x, offset in (numbers[:2], numbers[2:]):
        powers += [offset, *(pow(x, exponent, PRIME) for exponent in range(1, _RUN + 1))]
    return np.array(powers, np.uint64), coefficients([powers[1:_SECOND], powers[_SECOND + 1 :]])


@helper
def reduce_mersenne(high: Word, low: Word) -> Word:
    """A number below 2^124, modulo 2^61 - 1."""
    folded = (low & _P) + ((high << 3) | (low >> 61))
    folded = (folded & _P) + (folded >> 61)
    return folded - _P if folded >= _P else folded


@helper
def multiply_add_mersenne(a: Word, b: Word, c: Word) -> Word:
    high, low = multiply_add(a, b, ZERO, c)
    return reduce_mersenne(high, low)


@helper
def _last_limb(data: Bytes, at: int, size: int) -> Word:
    if at + 8 <= len(data):
        return lowest(load_word(data, at), 8 * size)
    limb = ZERO
    for byte in range(size):
        limb |= u64(data[at + byte]) << (8 * byte)
    return limb


@helper
def _evaluate(
    data: Bytes, at: int, end: int, powers: Words, multipliers: Words, a_low: Word, b_low: Word
) -> tuple[Word, Word]:
    """Both polynomials on at most one run of limbs, added to the given constant terms."""
    if end - at >= LEAST_BYTES and end + CHUNK <= len(data):
        a, b = add_products(address(data, at), end - at, address(multipliers, 0))
        return reduce_mersenne(ZERO, a + a_low), reduce_mersenne(ZERO, b + b_low)
    a_high = b_high = ZERO
    exponent = ONE
    while at + LIMB_BYTES < end:
        limb = lowest(load_word(data, at), 8 * LIMB_BYTES)
        a_high, a_low = multiply_add(limb, powers[exponent], a_high, a_low)
        b_high, b_low = multiply_add(limb, powers[exponent + _SECOND], b_high, b_low)
        at += LIMB_BYTES
        exponent += ONE
    limb = _last_limb(data, at, end - at)
    a_high, a_low = multiply_add(limb, powers[exponent], a_high, a_low)
    b_high, b_low = multiply_add(limb, powers[exponent + _SECOND], b_high, b_low)
    return reduce_mersenne(a_high, a_low), reduce_mersenne(b_high, b_low)


@kernel
def _hash(
    data: Bytes,
    offsets: Offsets,
    nulls: Mask,
    powers: Words,
    multipliers: Words,
    high: Words,
    low: Words,
) -> None:
    for key in range(len(high)):
        start = offsets[key]
        end = offsets[key + 1]
        tag = u64(end - start + 1)
        if len(nulls) and nulls[key]:
            end = start
            tag = ZERO
        a = b = ZERO
        while end - start > _RUN_BYTES:  # Horner's rule over whole runs, from the last one
            at = start + (end - start - 1) // _RUN_BYTES * _RUN_BYTES
            a, b = _evaluate(data, at, end, powers, multipliers, a, b)
            a = multiply_add_mersenne(a, powers[_RUN], ZERO)
            b = multiply_add_mersenne(b, powers[_SECOND + u64(_RUN)], ZERO)
            end = at
        a = a + powers[0] + tag
        b = b + powers[_SECOND] + tag
        high[key], low[key] = _evaluate(data, start, end, powers, multipliers, a, b)
    for key in range(len(high)):  # a loop of its own, which the compiler can make into vectors
        low[key] = mix(low[key])
        high[key] = mix(high[key] + low[key])
