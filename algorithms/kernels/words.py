"""Operations on 64-bit words that Numba lacks, for use inside kernels.

Numba turns a mix of signed and unsigned integers into floats, so kernels keep positions signed
and values unsigned, and convert with `u64` and `i64` where the two meet.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from freqbeam.algorithms.kernels.compilation import helper, intrinsic

Words = NDArray[np.uint64]
u64: Any = np.uint64
i64: Any = np.int64

ZERO = u64(0)
ONE = u64(1)


@intrinsic
def multiply_add(types: Any, a: Any, b: Any, high: Any, low: Any) -> Any:
    """a * b + (high, low) in 128 bits, as (high, low)."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        x, y, upper, lower = (builder.zext(argument, wide) for argument in arguments)
        total = builder.add(builder.mul(x, y), builder.or_(builder.shl(upper, wide(64)), lower))
        halves = [builder.trunc(h, ir.IntType(64)) for h in (builder.lshr(total, wide(64)), total)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(*[types.uint64] * 4), build


@intrinsic
def choose(types: Any, condition: Any, a: Any, b: Any) -> Any:
    """`a if condition else b` with no branch, for a condition that no processor could predict."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    word = types.unliteral(b)
    return word(types.boolean, word, word), build


@intrinsic
def count_ones(types: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def trailing_zeros(types: Any, word: Any) -> Any:
    """64 for a word of zeros."""
    defined = ir.IntType(1)(0)
    return types.int64(types.uint64), lambda _, builder, __, args: builder.cttz(args[0], defined)


@intrinsic
def leading_zeros(types: Any, word: Any) -> Any:
    """64 for a word of zeros."""
    defined = ir.IntType(1)(0)
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctlz(args[0], defined)


@intrinsic
def load_word(types: Any, data: Any, at: Any) -> Any:
    """Eight bytes from any position of a byte array, unchecked, on a little-endian machine."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_word_pointer(context, builder, signature, arguments), align=1)

    return types.uint64(data, types.int64), build


@intrinsic
def store_word(types: Any, data: Any, at: Any, word: Any) -> Any:
    """The reverse of `load_word`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _word_pointer(context, builder, signature, arguments), align=1)

    return types.void(data, types.int64, types.uint64), build


def _word_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), ir.IntType(64).as_pointer())


@helper
def mix(word: Any) -> Any:
    """SplitMix64's finaliser: a bijection in which every input bit reaches every output bit."""
    word = (word ^ (word >> 30)) * u64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * u64(0x94D049BB133111EB)
    return word ^ (word >> 31)


@helper
def scale(word: Any, size: Any) -> Any:
    """Maps a uniform word to a uniform position below `size`."""
    return i64(multiply_add(word, u64(size), ZERO, ZERO)[0])
