"""The hash's two polynomials on eight limbs at a time, in vector instructions.

Vectors multiply only 32-bit numbers. So a limb is cut into two *digits* of 28 bits, and each
digit's coefficient into a low and a high part. The products of each part are added up apart, and
are put together modulo the prime at the end. The result is that of the plain loop in `hashing`.
"""

import ctypes
from collections.abc import Sequence

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types

from freqbeam.algorithms.arrays import Word, Words
from freqbeam.algorithms.kernels.compilation import (
    Builder,
    Context,
    Lowering,
    NumbaType,
    Signature,
    Value,
    intrinsic,
)
from freqbeam.algorithms.kernels.memory import CHUNK
from freqbeam.algorithms.kernels.words import u64

PRIME_BITS = 61
PRIME = 2**PRIME_BITS - 1
LIMB_BYTES = 7
_LANES = CHUNK // 8
# A lane adds two products of under 2^59 in each step, so these steps cannot overflow it.
MOST_LIMBS = 15 * _LANES
_DIGIT_BITS = 28
_LOW_BITS = 31

_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, _LANES)
_BYTES = ir.VectorType(ir.IntType(8), CHUNK)


def _has_wide_vectors() -> bool:
    """Whether kernels are compiled for AVX2. NUMBA_CPU_FEATURES overrides what the host has."""
    features = numba.config.CPU_FEATURES
    return "+avx2" in (binding.get_host_cpu_features().flatten() if features is None else features)


# Below this length, the plain loop is as fast.
LEAST_BYTES = 48 if _has_wide_vectors() else 224


def coefficients(powers: Sequence[Sequence[int]]) -> Words:
    """The lookup array that `add_products` takes, from each polynomial's x, x^2, ... x^MOST_LIMBS.

    It is laid out by step, polynomial, part, digit and lane.
    """
    digits = [[[x, (x << _DIGIT_BITS) % PRIME] for x in one] for one in powers]
    whole = np.array(digits, np.uint64).reshape(2, -1, _LANES, 2)  # polynomial, step, lane, digit
    parts = np.array([whole & u64(2**_LOW_BITS - 1), whole >> u64(_LOW_BITS)])
    return parts.transpose(2, 1, 0, 4, 3).ravel()


def _add_products_in_python(source: int, size: int, multipliers: int) -> tuple[Word, ...]:
    data = ctypes.string_at(source, size)
    factors = memoryview(ctypes.string_at(multipliers, 8 * 8 * MOST_LIMBS)).cast("Q")
    sums = [0, 0]
    for index, start in enumerate(range(0, size, LIMB_BYTES)):
        limb = int.from_bytes(data[start : start + LIMB_BYTES], "little")
        for polynomial in (0, 1):
            at = (2 * (index // _LANES) + polynomial) * 4 * _LANES + index % _LANES
            sums[polynomial] += limb * (factors[at] + (factors[at + 2 * _LANES] << int(_LOW_BITS)))
    return tuple(u64(total % int(PRIME)) for total in sums)


@intrinsic(twin=_add_products_in_python)
def add_products(_: object, source: NumbaType, size: NumbaType, multipliers: NumbaType) -> Lowering:
    """For each polynomial, a word that equals the sum of limbs times powers, modulo the prime.

    `source` is the address of at most MOST_LIMBS limbs, after which CHUNK more bytes are read.
    """

    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        source, size, multipliers = arguments
        multipliers = builder.inttoptr(multipliers, _WORDS.as_pointer())
        before = builder.block
        loop = builder.append_basic_block()
        after = builder.append_basic_block()
        builder.branch(loop)

        builder.position_at_end(loop)
        step = builder.phi(_WORD)
        sums = [builder.phi(_WORDS) for _ in range(4)]
        done = builder.mul(step, _WORD(LIMB_BYTES * _LANES))
        left = builder.sub(size, done)
        digits = _digits(builder, builder.add(source, done), left)
        row = builder.gep(multipliers, [builder.mul(step, _WORD(len(sums) * len(digits)))])
        totals = [
            _add_to(builder, total, digits, builder.gep(row, [_WORD(number * len(digits))]))
            for number, total in enumerate(sums)
        ]
        step.add_incoming(_WORD(0), before)
        step.add_incoming(builder.add(step, _WORD(1)), loop)
        for earlier, total in zip(sums, totals, strict=True):
            earlier.add_incoming(_WORDS(0), before)
            earlier.add_incoming(total, loop)
        builder.cbranch(builder.icmp_signed(">", left, _WORD(LIMB_BYTES * _LANES)), loop, after)

        builder.position_at_end(after)
        results = [_put_together(builder, *totals[:2]), _put_together(builder, *totals[2:])]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(types.uint64, 2)(*[types.int64] * 3), build


def _digits(builder: Builder, source: Value, left: Value) -> tuple[Value, Value]:
    """The low and the high digits of the limbs at an address, with zeros after `left` bytes."""
    loaded = builder.load(builder.inttoptr(source, _BYTES.as_pointer()), align=1)
    wanted = builder.select(builder.icmp_signed("<", left, _WORD(CHUNK)), left, _WORD(CHUNK))
    one = builder.insert_element(_BYTES(0), builder.trunc(wanted, _BYTES.element), _WORD(0))
    everywhere = _pick(builder, one, [0] * CHUNK)
    is_wanted = builder.icmp_signed("<", _BYTES(list(range(CHUNK))), everywhere)
    kept = builder.select(is_wanted, loaded, _BYTES(0))
    # A lane's eighth byte is of the next limb, and neither digit takes it.
    order = [LIMB_BYTES * lane + byte for lane in range(_LANES) for byte in range(8)]
    limbs = builder.bitcast(_pick(builder, kept, order), _WORDS)
    mask = _WORDS(2**_DIGIT_BITS - 1)
    return builder.and_(limbs, mask), builder.and_(builder.lshr(limbs, _WORDS(_DIGIT_BITS)), mask)


def _add_to(builder: Builder, total: Value, digits: Sequence[Value], row: Value) -> Value:
    """Adds the products of the digits and the vectors at `row`."""
    for number, digit in enumerate(digits):
        stored = builder.load(builder.gep(row, [_WORD(number)]), align=8)
        factor = builder.and_(stored, _WORDS(2**32 - 1))  # tells LLVM that 32 bits are enough
        total = builder.add(total, builder.mul(digit, factor))
    return total


def _put_together(builder: Builder, low: Value, high: Value) -> Value:
    """The sum of `low + high * 2^31` over the lanes. Since 2^61 is 1, high bits wrap around."""
    below = builder.and_(builder.shl(high, _WORDS(_LOW_BITS)), _WORDS(PRIME))
    wrapped = builder.add(below, builder.lshr(high, _WORDS(PRIME_BITS - _LOW_BITS)))
    lanes = builder.add(_fold(builder, low), wrapped)
    four = _fold(builder, _add_halves(builder, lanes))
    return builder.extract_element(_add_halves(builder, _add_halves(builder, four)), _WORD(0))


def _fold(builder: Builder, lanes: Value) -> Value:
    """The same numbers modulo the prime, each below 2^61 + 8."""
    above = builder.lshr(lanes, lanes.type(PRIME_BITS))
    return builder.add(builder.and_(lanes, lanes.type(PRIME)), above)


def _add_halves(builder: Builder, lanes: Value) -> Value:
    order = list(range(lanes.type.count))
    half = lanes.type.count // 2
    return builder.add(_pick(builder, lanes, order[:half]), _pick(builder, lanes, order[half:]))


def _pick(builder: Builder, vector: Value, order: list[int]) -> Value:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(order))(order))
