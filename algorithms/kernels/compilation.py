"""The decorators of the hot loops, and how Python calls one.

Numba compiles a kernel once for each kind of arguments, and its machine code is kept on disk. A job
that finds it there never imports Numba, which saves it a quarter of a second and 80 MB.
"""

import functools
import logging
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from freqbeam.algorithms.kernels import machine_code

LOGGER = logging.getLogger("freqbeam.kernels")
Function = Callable[..., Any]

_helpers: list[Function] = []
_intrinsics: list[Function] = []
_loading = threading.Lock()


def helper(function: Function) -> Function:
    """A step that only kernels call. It is compiled into them."""
    _helpers.append(function)
    return function


def intrinsic(function: Function) -> Function:
    """A step of kernels that is written in LLVM's instructions.

    It takes `numba.types` and the types of its arguments, and returns its signature and a function
    that builds it.
    """
    _intrinsics.append(function)
    return function


def kernel(function: Function) -> Function:
    """A loop that Python calls, and that runs free of the GIL.

    It takes arrays, integers and tuples of those. It returns nothing, a signed integer, or a short
    tuple of them, with a bool as 0 or 1. It neither allocates nor raises.
    """
    loaded: dict[str, machine_code.Entry] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        words: list[int] = []
        copies: list[tuple[Any, Any]] = []
        kinds = _describe(arguments, words, copies)
        if kinds not in loaded:
            with _loading:
                loaded[kinds] = loaded[kinds] if kinds in loaded else _load(function, kinds)
        results = machine_code.run(loaded[kinds], words)
        for array, copy in copies:
            if array.flags.writeable:
                array[...] = copy
        return tuple(results) if len(results) > 1 else results[0] if results else None

    return call


def _describe(value: Any, words: list[int], copies: list[tuple[Any, Any]]) -> str:
    """Adds a value to a kernel's frame of `words`. Returns the code that takes it out again.

    An array that is not laid out plainly goes as a copy, which is noted so that it can go back.
    """
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.flags.aligned):
            copies.append((value, value.copy()))
            value = copies[-1][1]
        at = len(words)
        words += value.ctypes.data, *value.shape
        return _array_at(at, value.ndim, value.dtype)
    if isinstance(value, tuple):
        return f"({''.join([_describe(item, words, copies) + ',' for item in value])})"
    if isinstance(value, bool | np.bool_ | np.integer):
        type_ = type(value).__name__
    else:
        type_ = "int64" if operator.index(value) < 2**63 else "uint64"
    words.append(int(value))
    return f"np.{type_}(frame[{len(words) - 1}])"


@functools.cache
def _array_at(at: int, dimensions: int, dtype: np.dtype) -> str:
    shape = "".join(f"frame[{at + 1 + axis}]," for axis in range(dimensions))
    return f"array(frame[{at}], ({shape}), np.{dtype.name})"


def _load(function: Function, arguments: str) -> machine_code.Entry:
    name = machine_code.name_for(function, arguments)
    if code := machine_code.find(function, name):
        return machine_code.load(code)

    LOGGER.info("compiling %s", function.__name__)
    from freqbeam.algorithms.kernels import compiler

    while _helpers:
        compiler.add_helper(_helpers.pop())
    while _intrinsics:
        compiler.add_intrinsic(_intrinsics.pop())
    code, runs_without_numba = compiler.compile_entry(function, arguments)
    if runs_without_numba:
        machine_code.keep(function, name, code)
    return machine_code.load(code)
