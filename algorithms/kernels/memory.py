"""Unchecked access to memory, for kernels.

Short strings move fastest in whole chunks, which overshoot.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from freqbeam.algorithms.kernels.compilation import helper, intrinsic
from freqbeam.algorithms.kernels.words import i64

CHUNK = 64
SLACK = 2 * CHUNK


def with_slack(size: int) -> NDArray[np.uint8]:
    """Room for `size` bytes, and then for SLACK more that a copy may read or overwrite."""
    return np.empty(size + SLACK, np.uint8)


@helper
def address(data: Any, at: Any) -> Any:
    """Of a byte. Unlike a choice between two arrays, one between addresses needs no branch."""
    return i64(data.ctypes.data) + i64(at)


@intrinsic
def copy_chunk(types: Any, target: Any, source: Any) -> Any:
    """Reads CHUNK bytes at one address, and only then writes them at the other."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chunk = ir.VectorType(ir.IntType(8), CHUNK).as_pointer()
        to, origin = (builder.inttoptr(argument, chunk) for argument in arguments)
        builder.store(builder.load(origin, align=1), to, align=1)

    return types.void(types.int64, types.int64), build


@helper
def copy_bytes(target: Any, source: Any, size: Any) -> None:
    copy_chunk(target, source)
    for done in range(CHUNK, size, CHUNK):
        copy_chunk(target + done, source + done)


@intrinsic
def prefetch(types: Any, source: Any) -> Any:
    """Starts to fetch the memory at an address, which need not be valid."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        type_ = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        fetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=type_)
        to_read, keep, as_data = number(0), number(3), number(1)
        builder.call(fetch, [builder.inttoptr(arguments[0], pointer), to_read, keep, as_data])

    return types.void(types.int64), build
