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
# For each argument: the name of an integer type, an array's (dimensions, dtype), or more Kinds.
Kinds = tuple[Any, ...]

_TYPED_INTEGERS = bool, np.bool_, np.integer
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
    name = machine_code.name_for(function)  # now, since an upgrade may replace the source later
    loaded: dict[Kinds, machine_code.Entry] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        words: list[int] = []
        copies: list[tuple[Any, Any]] = []
        kinds = _describe(arguments, words, copies)
        if kinds not in loaded:
            with _loading:
                if kinds not in loaded:
                    loaded[kinds] = _load(function, machine_code.file_name(name, kinds), kinds)
        results = machine_code.run(loaded[kinds], words)
        for array, copy in copies:
            if array.flags.writeable:
                array[...] = copy
        return tuple(results) if len(results) > 1 else results[0] if results else None

    return call


def _describe(arguments: tuple[Any, ...], words: list[int], copies: list[tuple[Any, Any]]) -> Kinds:
    """Also adds a word for each argument to a kernel's frame: its value, or an array's address.

    An array that is not laid out plainly goes as a copy, which is noted so that it can go back.
    """
    kinds: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            if not ((flags := value.flags).c_contiguous and flags.aligned):
                copies.append((value, value.copy()))
                value = copies[-1][1]
            words.append(id(value))
            kinds.append((value.ndim, value.dtype))
        elif isinstance(value, tuple):
            kinds.append(_describe(value, words, copies))
        elif isinstance(value, _TYPED_INTEGERS):
            words.append(int(value))
            kinds.append(type(value).__name__)
        else:
            words.append(operator.index(value))
            kinds.append("int64" if value < 2**63 else "uint64")
    return tuple(kinds)


def _load(function: Function, name: str, kinds: Kinds) -> machine_code.Entry:
    if code := machine_code.find(function, name):
        return machine_code.load(code)

    LOGGER.info("compiling %s", function.__name__)
    from freqbeam.algorithms.kernels import compiler

    while _helpers:
        compiler.add_helper(_helpers.pop())
    while _intrinsics:
        compiler.add_intrinsic(_intrinsics.pop())
    code, runs_without_numba = compiler.compile_entry(function, kinds)
    if runs_without_numba:
        machine_code.keep(function, name, code)
    return machine_code.load(code)
