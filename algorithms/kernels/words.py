"""Operations on 64-bit words that Numba lacks, for use inside kernels.

Numba makes a float of a variable that is signed on one path and unsigned on another, so kernels
keep positions signed and values unsigned, and convert with `u64` and `i64` where they meet.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from freqbeam.algorithms.arrays import Bytes, Pointer, Word
from freqbeam.algorithms.arrays import Words as Words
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

u64: Any = np.uint64
i64: Any = np.int64

ZERO = u64(0)
ONE = u64(1)


def _multiply_add_in_python(a: int, b: int, high: int, low: int) -> tuple[np.uint64, np.uint64]:
    total = int(u64(a)) * int(u64(b)) + (int(high) << 64) + int(u64(low))
    return u64(total >> 64), u64(total)


@intrinsic(twin=_multiply_add_in_python)
def multiply_add(
    _: object, a: NumbaType, b: NumbaType, high: NumbaType, low: NumbaType
) -> Lowering:
    """a * b + (high, low) in 128 bits, as (high, low)."""

    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        wide = ir.IntType(128)
        x, y, upper, lower = (builder.zext(argument, wide) for argument in arguments)
        total = builder.add(builder.mul(x, y), builder.or_(builder.shl(upper, wide(64)), lower))
        top = builder.lshr(total, wide(64))
        halves = [builder.trunc(half, ir.IntType(64)) for half in (top, total)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(*[types.uint64] * 4), build


@intrinsic(twin=lambda condition, a, b: a if condition else b)
def choose(_: object, condition: NumbaType, a: NumbaType, b: NumbaType) -> Lowering:
    """`a if condition else b` with no branch, for a condition that no processor could predict."""

    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return b(types.boolean, b, b), build


@intrinsic(twin=lambda word: u64(word).bit_count())
def count_ones(_: object, word: NumbaType) -> Lowering:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic(twin=lambda word: u64(~word & (word - 1)).bit_count())
def trailing_zeros(_: object, word: NumbaType) -> Lowering:
    """64 for a word of zeros."""
    defined = ir.IntType(1)(0)
    return types.int64(types.uint64), lambda _, builder, __, args: builder.cttz(args[0], defined)


@intrinsic(twin=lambda word: 64 - u64(word).bit_length())
def leading_zeros(_: object, word: NumbaType) -> Lowering:
    """64 for a word of zeros."""
    defined = ir.IntType(1)(0)
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctlz(args[0], defined)


@helper
def address(data: np.ndarray, at: int) -> Pointer:
    """The address of an array's byte. A choice between two addresses needs no branch."""
    return i64(data.ctypes.data) + i64(at)


@helper
def checked_address(data: Bytes, at: int, size: int) -> Pointer:
    """The address of `data[at:at + size]`, a range of bytes that NUMBA_BOUNDSCHECK checks."""
    if size > 0:
        _ = data[u64(at)], data[u64(at + size - 1)]  # without the checks, LLVM drops these
    return address(data, at)


@helper
def load_word(data: Bytes, at: int) -> Word:
    """Eight bytes from any position of a byte array, on a little-endian machine."""
    return _load(checked_address(data, at, 8))


@helper
def load_varint(data: Bytes, at: int) -> tuple[int, int]:
    """A base-128 number of up to five bytes, or -1 for a longer one, and the position after it."""
    value = 0
    for shift in range(0, 35, 7):
        value |= (i64(data[at]) & 0x7F) << shift
        at += 1
        if data[at - 1] < 0x80:
            return value, at
    return -1, at


@helper
def store_word(data: Bytes, at: int, word: Word) -> None:
    """The reverse of `load_word`."""
    _store(checked_address(data, at, 8), word)


@intrinsic(twin=lambda source: u64(ctypes.c_uint64.from_address(source).value))
def _load(_: object, source: NumbaType) -> Lowering:
    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        return builder.load(builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), align=1)

    return types.uint64(types.int64), build


def _store_in_python(target: int, word: int) -> None:
    ctypes.c_uint64.from_address(target).value = word


@intrinsic(twin=_store_in_python)
def _store(_: object, target: NumbaType, word: NumbaType) -> Lowering:
    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> None:
        to = builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())
        builder.store(arguments[1], to, align=1)

    return types.void(types.int64, types.uint64), build


@helper
def mix(word: Word) -> Word:
    """SplitMix64's finaliser: a bijection in which every input bit reaches every output bit."""
    word = (word ^ (word >> 30)) * u64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * u64(0x94D049BB133111EB)
    return word ^ (word >> 31)


@helper
def scale(word: Word, size: int) -> int:
    """Maps a uniform word to a uniform position below `size`."""
    return i64(multiply_add(word, u64(size), ZERO, ZERO)[0])
