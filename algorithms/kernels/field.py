"""Arithmetic in a prime field. Sums there commute, so order and bundling cannot change them."""

import ctypes
from collections.abc import Sequence

from llvmlite import ir
from numba import types

from freqbeam.algorithms.arrays import Word
from freqbeam.algorithms.kernels.compilation import (
    Builder,
    Context,
    Lowering,
    NumbaType,
    Signature,
    Value,
    helper,
    intrinsic,
)
from freqbeam.algorithms.kernels.words import ONE, ZERO, mix, multiply_add, u64

# The largest prime below 2^64. It exceeds every count, so no discrepancy vanishes in it.
LARGE_PRIME = 2**64 - 59
_LARGE = u64(LARGE_PRIME)
_WRAP = u64(2**64 - LARGE_PRIME)


@helper
def add(a: Word, b: Word, modulus: Word) -> Word:
    room = modulus - b
    return a - room if a >= room else a + b


def _add_four_in_python(sums: int, terms: tuple[int, ...]) -> None:
    words = (ctypes.c_uint64 * 4).from_address(sums)
    words[:] = [add(u64(word), term, _LARGE) for word, term in zip(words, terms, strict=True)]


@intrinsic(twin=_add_four_in_python)
def add_four(_: object, sums: NumbaType, terms: NumbaType) -> Lowering:
    """Adds four terms to the four words at an address, modulo LARGE_PRIME, as one vector."""

    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> None:
        four = ir.VectorType(ir.IntType(64), 4)
        at = builder.inttoptr(arguments[0], four.as_pointer())
        b = four(None)
        for lane in range(4):
            term = builder.extract_value(arguments[1], lane)
            b = builder.insert_element(b, term, ir.IntType(32)(lane))
        a = builder.load(at, align=8)
        room = builder.sub(four([LARGE_PRIME] * 4), b)
        wraps = builder.icmp_unsigned(">=", a, room)
        builder.store(builder.select(wraps, builder.sub(a, room), builder.add(a, b)), at, align=8)

    return types.void(types.int64, types.UniTuple(types.uint64, 4)), build


@helper
def multiply(a: Word, b: Word) -> Word:
    """a * b modulo LARGE_PRIME, using 2^64 = 59."""
    high, low = multiply_add(a, b, ZERO, ZERO)
    high, low = multiply_add(high, _WRAP, ZERO, low)
    high, low = multiply_add(high, _WRAP, ZERO, low)
    low += high * _WRAP
    return low - _LARGE if low >= _LARGE else low


@helper
def invert(a: Word) -> Word:
    """1 / a modulo LARGE_PRIME, by Fermat's little theorem."""
    result = ONE
    exponent = _LARGE - u64(2)
    while exponent:
        if exponent & ONE:
            result = multiply(result, a)
        a = multiply(a, a)
        exponent = exponent >> 1
    return result


@helper
def residue(weight: int) -> Word:
    """A signed weight modulo LARGE_PRIME."""
    return u64(weight) - (_WRAP & u64(weight >> 63))


@helper
def check_hash(high: Word, low: Word, salt: Word) -> Word:
    """The paper's h(x): a value per id that is not linear in the id."""
    return mix(high ^ mix(low + salt))
