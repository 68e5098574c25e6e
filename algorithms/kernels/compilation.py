"""The decorators of the hot loops. Numba compiles them, and keeps the machine code on disk."""

import functools
import logging
import operator
import pickle
import threading
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import event
from numba.core.base import BaseContext
from numba.core.typing import Signature as Signature
from numpy.typing import NDArray

from freqbeam.algorithms.kernels import interpreter
from freqbeam.algorithms.kernels.digest import code_digest

LOGGER = logging.getLogger("freqbeam.kernels")
Function = Callable[..., Any]

# An `@intrinsic` takes the NumbaType of each argument. It returns a Lowering: its Signature, and
# a function that writes its instructions with a Builder.
NumbaType = numba.types.Type
Context = BaseContext
Builder = ir.IRBuilder
Value = ir.Value
Lowering = tuple[Signature, Function]

# Without Numba's runtime nothing can be allocated, and no array's references are counted. That
# would take an atomic instruction at each call of a helper.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_TYPED_INTEGERS = bool, np.bool_, np.integer
_compiling = threading.Lock()


def helper(function: Function) -> Function:
    """A step that only kernels call. It is compiled into them."""
    return extending.register_jitable(forceinline=True, **_OPTIONS)(function)


def intrinsic(*, twin: Function) -> Function:
    """A step of kernels that is written in LLVM's instructions, as for Numba's `intrinsic`.

    `twin` is the same step in Python, which runs in its place under NUMBA_DISABLE_JIT.
    """
    if numba.config.DISABLE_JIT:
        return lambda _: twin
    return extending.intrinsic


def kernel(function: Function) -> Function:
    """A loop that Python calls, and that runs free of the GIL.

    It takes arrays, integers and tuples of those. It returns nothing, an integer, or a tuple of
    integers, with a bool as 0 or 1. It cannot allocate.
    """
    by_kinds: dict[tuple[object, ...], Function] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        kinds: list[object] = []
        copies: list[tuple[NDArray[Any], NDArray[Any]]] = []
        arguments = _plain(arguments, kinds, copies)
        key = tuple(kinds)
        if key not in by_kinds:
            with _compiling:
                if key not in by_kinds:
                    by_kinds[key] = _prepare(function, arguments)
        result = by_kinds[key](*arguments)
        for array, copy in copies:
            if array.flags.writeable:
                array[...] = copy
        if isinstance(result, tuple):
            return tuple(map(int, result))
        return None if result is None else int(result)

    return call


def start_numba() -> None:
    """Loads what Numba needs to run any kernel. The first one would otherwise wait for that."""
    _nothing(np.empty(0))  # for an array, it also imports `numpy.ma`


@kernel
def _nothing(_array: NDArray[Any]) -> None:
    pass


def _plain(
    arguments: tuple[Any, ...], kinds: list[object], copies: list[tuple[NDArray[Any], NDArray[Any]]]
) -> tuple[Any, ...]:
    """The arguments in their one usual form, since Numba compiles anew for each other.

    Adds the kind of each to `kinds`. An array with gaps or out of alignment goes as a copy, which
    is noted in `copies` so that it can go back.
    """
    kinds.append(len(arguments))
    plain = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            flags = value.flags
            if not (flags.c_contiguous and flags.aligned):
                copies.append((value, value.copy()))
                value = copies[-1][1]
            elif not flags.writeable:
                value = _without_read_only_flag(value)
            kinds.append((value.ndim, value.dtype))
        elif isinstance(value, tuple):
            value = _plain(value, kinds, copies)
        else:
            if not isinstance(value, _TYPED_INTEGERS):
                value = np.uint64(value) if operator.index(value) >= 2**63 else int(value)
            kinds.append(type(value))
        plain.append(value)
    return tuple(plain)


def _without_read_only_flag(array: NDArray[Any]) -> NDArray[Any]:
    """The same memory, which the kernel will only read."""
    interface = dict(array.__array_interface__)
    interface["data"] = interface["data"][0], False
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def _prepare(function: Function, arguments: tuple[Any, ...]) -> Function:
    """The kernel for arguments of these types, from Numba's cache or newly compiled."""
    assert isinstance(function, FunctionType)
    if numba.config.DISABLE_JIT:
        return interpreter.interpreted(function)

    # Numba notices changes only in the kernel's own file, and none in the bounds checks. It does
    # keep functions of different names apart, so the name is made to depend on all the rest.
    signature = tuple(map(numba.typeof, arguments))
    settings = str(signature), bool(numba.config.BOUNDSCHECK), _OPTIONS
    named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    named.__qualname__ = f"{function.__name__}_{code_digest(function, settings)}"

    jit = functools.partial(numba.njit, nogil=True, **_OPTIONS)
    try:
        with event.install_listener("numba:compile", _Announcer()):
            try:
                return jit(signature, cache=True)(named)
            except (EOFError, pickle.UnpicklingError):  # a damaged file
                jit(cache=True)(named).recompile()  # which empties this kernel's cache
                return jit(signature, cache=True)(named)
    except (OSError, RuntimeError):  # a full disk, or no folder to write to
        _warn_of_no_cache()
        return jit(signature)(named)


class _Announcer(event.Listener):
    """Tells the user why a first run is slow."""

    def on_start(self, _: event.Event) -> None:
        LOGGER.info("Compiling kernels. This takes some seconds, on the first run only.")

    def on_end(self, _: event.Event) -> None:
        pass


@functools.cache
def _warn_of_no_cache() -> None:
    LOGGER.warning(
        "Compiling kernels, as every run must, since no cache can be written. "
        "Set NUMBA_CACHE_DIR to a folder that can be."
    )
