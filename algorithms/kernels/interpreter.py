"""Kernels as plain Python, for NUMBA_DISABLE_JIT, with the integers that Numba would give them.

In compiled code every integer widens to 64 bits and wraps there, and a result is signed if either
side is. NumPy's scalars would overflow at their own width, and make floats of a mix of signs.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from freqbeam.algorithms.kernels.digest import names_in

_ARITHMETIC = "add", "sub", "mul", "floordiv", "mod", "neg"
_BITWISE = "and", "or", "xor", "lshift", "rshift", "invert"


def interpreted(function: FunctionType) -> Callable[..., Any]:
    return lambda *arguments: _as_compiled(function)(*_as_compiled(arguments))


class _Signed(int):
    """An int64."""


class _Unsigned(int):
    """A uint64."""


def _is_signed(operands: tuple[int, ...]) -> bool:
    return not all(isinstance(value, _Unsigned) for value in operands)


def _word(value: int, is_signed: bool, bits: int = 64) -> int:
    if is_signed:
        return _Signed((int(value) + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1))
    return _Unsigned(int(value) % (1 << bits))


def _cast(dtype: np.dtype[np.generic], value: int) -> int:
    if dtype.kind not in "iu":
        return value
    return _word(value, dtype.kind == "i", 8 * dtype.itemsize)


def _define(name: str) -> None:
    """Gives both kinds of word an operator, and its reflection."""
    operation = getattr(operator, f"__{name}__")

    def apply(*operands: int) -> int:
        is_signed = _is_signed(operands[:1] if name.endswith("shift") else operands)
        return _word(operation(*(int(_word(value, is_signed)) for value in operands)), is_signed)

    for kind in _Signed, _Unsigned:
        setattr(kind, f"__{name}__", apply)
        setattr(kind, f"__r{name}__", lambda right, left: apply(left, right))


for _name in _ARITHMETIC + _BITWISE:
    _define(_name)


class _Array:
    """An array whose items are words."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array

    def __getattr__(self, name: str) -> Any:
        return getattr(self._array, name)

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> Any:
        return _as_compiled(self._array[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        is_array = isinstance(value, _Array)
        self._array[index] = value._array if is_array else _cast(self._array.dtype, value)


class _Module:
    """A module whose attributes are as compiled code sees them."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _as_compiled(getattr(self._module, name))


class _Range:
    """A range of words."""

    def __init__(self, *bounds: int) -> None:
        self._bounds = bounds

    def __iter__(self) -> Iterator[int]:
        return (_word(value, _is_signed(self._bounds)) for value in range(*self._bounds))


def _as_compiled(value: Any) -> Any:
    if isinstance(value, np.generic):
        return _cast(value.dtype, value.item())
    if isinstance(value, np.ndarray):
        return _Array(value)
    if type(value) is int:
        return _word(value, is_signed=value < 2**63)
    if type(value) is tuple:
        return tuple(map(_as_compiled, value))
    if isinstance(value, type) and issubclass(value, np.integer):
        return functools.partial(_cast, np.dtype(value))
    if isinstance(value, ModuleType):
        return _Module(value)
    return _with_compiled_globals(value) if isinstance(value, FunctionType) else value


@functools.cache
def _with_compiled_globals(function: FunctionType) -> FunctionType:
    used = function.__globals__.keys() & names_in(function.__code__)
    scope = {"range": _Range} | {name: _as_compiled(function.__globals__[name]) for name in used}
    return FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
