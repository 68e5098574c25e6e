"""Access to many bytes at once, for kernels. What takes a bare address is never checked.

Short strings move fastest in whole chunks, which overshoot.
"""

import ctypes
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types

from freqbeam.algorithms.arrays import Bytes, Pointer, Word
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
from freqbeam.algorithms.kernels.words import address as address
from freqbeam.algorithms.kernels.words import checked_address

CHUNK = 64
SLACK = 2 * CHUNK
LANES = 64


def with_slack(size: int) -> Bytes:
    """Room for `size` bytes, and then for SLACK more that a copy may read or overwrite."""
    return np.empty(size + SLACK, np.uint8)


@intrinsic(twin=lambda target, source: ctypes.memmove(target, source, CHUNK))
def copy_chunk(_: object, target: NumbaType, source: NumbaType) -> Lowering:
    """Reads CHUNK bytes at one address, and only then writes them at the other."""

    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> None:
        chunk = ir.VectorType(ir.IntType(8), CHUNK).as_pointer()
        to, origin = (builder.inttoptr(argument, chunk) for argument in arguments)
        builder.store(builder.load(origin, align=1), to, align=1)

    return types.void(types.int64, types.int64), build


@helper
def copy_bytes(target: Pointer, source: Pointer, size: int) -> None:
    copy_chunk(target, source)
    for done in range(CHUNK, size, CHUNK):
        copy_chunk(target + done, source + done)


@helper
def copy(target: Bytes, to: int, source: Bytes, start: int, size: int) -> None:
    """`target[to:to + size] = source[start:start + size]` on byte arrays, with no overshoot."""
    _move(checked_address(target, to, size), checked_address(source, start, size), size)


@intrinsic(twin=ctypes.memmove)
def _move(_: object, target: NumbaType, source: NumbaType, size: NumbaType) -> Lowering:
    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> None:
        pointer = ir.IntType(8).as_pointer()
        size = arguments[2]
        to, origin = (builder.inttoptr(argument, pointer) for argument in arguments[:2])
        move = builder.module.declare_intrinsic("llvm.memmove", [pointer, pointer, size.type])
        builder.call(move, [to, origin, size, ir.IntType(1)(0)])

    return types.void(types.int64, types.int64, types.int64), build


@helper
def matching_lanes(data: Bytes, at: int, a: int, b: int, c: int) -> Word:
    """Compares LANES bytes at once. Bit i of the result says whether the i-th is a, b or c."""
    return _matching_lanes(checked_address(data, at, LANES), a, b, c)


def _matching_lanes_in_python(source: int, *wanted: int) -> np.uint64:
    lanes = ctypes.string_at(source, LANES)
    return np.uint64(sum(1 << lane for lane, byte in enumerate(lanes) if byte in wanted))


@intrinsic(twin=_matching_lanes_in_python)
def _matching_lanes(
    _: object, source: NumbaType, a: NumbaType, b: NumbaType, c: NumbaType
) -> Lowering:
    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        lanes = _load_lanes(builder, arguments[0])
        hits = ir.Constant(ir.VectorType(ir.IntType(1), LANES), None)
        for byte in arguments[1:]:
            wanted = _in_every_lane(builder, byte)
            hits = builder.or_(hits, builder.icmp_unsigned("==", lanes, wanted))
        return builder.bitcast(hits, ir.IntType(LANES))

    return types.uint64(types.int64, types.uint8, types.uint8, types.uint8), build


@helper
def lanes_from(data: Bytes, at: int, least: int) -> Word:
    """Compares LANES bytes at once. Bit i of the result says if the i-th is `least` or more."""
    return _lanes_from(checked_address(data, at, LANES), least)


def _lanes_from_in_python(source: int, least: int) -> np.uint64:
    return _matching_lanes_in_python(source, *range(least, 256))


@intrinsic(twin=_lanes_from_in_python)
def _lanes_from(_: object, source: NumbaType, least: NumbaType) -> Lowering:
    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        lanes = _load_lanes(builder, arguments[0])
        hits = builder.icmp_unsigned(">=", lanes, _in_every_lane(builder, arguments[1]))
        return builder.bitcast(hits, ir.IntType(LANES))

    return types.uint64(types.int64, types.uint8), build


def _load_lanes(builder: Builder, source: Value) -> Value:
    vector = ir.VectorType(ir.IntType(8), LANES)
    return builder.load(builder.inttoptr(source, vector.as_pointer()), align=1)


def _in_every_lane(builder: Builder, byte: Value) -> Value:
    empty = ir.Constant(ir.VectorType(ir.IntType(8), LANES), None)
    one = builder.insert_element(empty, byte, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


@helper
def prefetch_item(array: np.ndarray, index: int) -> None:
    """Starts to fetch an item from memory. The index need not be valid."""
    _prefetch(address(array, index * array.itemsize))


@intrinsic(twin=lambda source: None)
def _prefetch(_: object, source: NumbaType) -> Lowering:
    def build(
        context: Context, builder: Builder, signature: Signature, arguments: Sequence[Value]
    ) -> None:
        pointer = ir.IntType(8).as_pointer()
        number = ir.IntType(32)
        type_ = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        fetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=type_)
        to_read = number(0)
        keep = number(3)
        as_data = number(1)
        builder.call(fetch, [builder.inttoptr(arguments[0], pointer), to_read, keep, as_data])

    return types.void(types.int64), build
