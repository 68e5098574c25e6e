"""Compiles a kernel to an object file. No other module imports Numba."""

import ctypes
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import extending, types

from freqbeam.algorithms.kernels import machine_code

Function = Callable[..., Any]

# With no reference counts and no wrapper for Python, the code calls nothing of Numba's.
_OPTIONS = {
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}
_DATA, _SHAPE = 0, 2  # words of a PyArrayObject, after the head that every object has
_ENTRY_TYPE = types.int64(types.CPointer(types.int64))


def add_helper(function: Function) -> None:
    extending.register_jitable(forceinline=True, **_OPTIONS)(function)


def add_intrinsic(function: Function) -> None:
    define = functools.partial(function, types)

    @functools.wraps(define)  # Numba matches a call with the parameters
    def signature_of(*arguments: Any) -> Any:
        return define(*arguments)[0]

    extending.type_callable(function)(lambda _: signature_of)

    @extending.lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return define(*signature.args)[1](context, builder, signature, arguments)


def compile_entry(function: Function, kinds: tuple[Any, ...]) -> tuple[bytes, bool]:
    """An object file whose entry calls the function, and whether it runs without Numba."""
    arguments = _unpacking(kinds, itertools.count())
    scope: dict[str, Any] = {"give": _give, "array": _array, "np": np}
    scope["function"] = numba.njit(function, inline="always", **_OPTIONS)
    exec(f"def entry(frame): return give(function{arguments}, frame)", scope)
    compiled = numba.njit(_ENTRY_TYPE, **_OPTIONS)(scope["entry"])
    module = llvm.parse_assembly(compiled.inspect_llvm(_ENTRY_TYPE.args))
    name = compiled.overloads[_ENTRY_TYPE.args].fndesc.mangled_name
    module.get_function(name).name = machine_code.ENTRY
    symbols = (*module.functions, *module.global_variables)
    is_alone = all(_is_always_there(one.name) for one in symbols if one.is_declaration)
    return machine_code.target_machine().emit_object(module), is_alone


def _is_always_there(symbol: str) -> bool:
    """LLVM's own, or the C library's, such as the `memset_pattern16` that it calls on macOS."""
    return symbol.startswith("llvm.") or (os.name == "posix" and hasattr(ctypes.CDLL(None), symbol))


def _unpacking(kind: Any, places: Iterator[int]) -> str:
    """The code that takes a value of this kind out of the frame."""
    match kind:
        case str(integer):
            return f"np.{integer}(frame[{next(places)}])"
        case (int(dimensions), np.dtype(isnative=True, name=item)):
            return f"array(frame[{next(places)}], {(0,) * dimensions}, np.{item})"
    return f"({''.join(_unpacking(inner, places) + ',' for inner in kind)})"


@extending.intrinsic
def _array(_: Any, address: Any, axes: Any, item: Any) -> Any:
    """The NumPy array at an address. Its fields are read as NumPy's own C macros read them."""
    type_ = types.Array(item.dtype, len(axes), "C")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(type_)(context, builder)
        size = context.get_value_type(types.intp)
        first = builder.add(arguments[0], arguments[0].type(object.__basicsize__))
        fields = builder.inttoptr(first, size.as_pointer())
        data, lengths = (builder.load(builder.gep(fields, [size(at)])) for at in (_DATA, _SHAPE))
        lengths = builder.inttoptr(lengths, size.as_pointer())
        shape = [builder.load(builder.gep(lengths, [size(axis)])) for axis in range(len(axes))]
        strides = [size(context.get_abi_sizeof(context.get_data_type(item.dtype)))]
        for length in reversed(shape[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        data = builder.inttoptr(data, array.data.type)
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return type_(address, axes, item), build


@extending.intrinsic
def _give(_: Any, result: Any, frame: Any) -> Any:
    """Puts a kernel's results at the front of its frame, and says how many there are."""
    is_tuple = isinstance(result, types.BaseTuple)
    kinds = list(result) if is_tuple else [] if result == types.none else [result]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for at, kind in enumerate(kinds):
            value = builder.extract_value(arguments[0], at) if is_tuple else arguments[0]
            place = builder.gep(arguments[1], [context.get_constant(types.intp, at)])
            builder.store(context.cast(builder, value, kind, types.int64), place)
        return context.get_constant(types.int64, len(kinds))

    return types.int64(result, frame), build
