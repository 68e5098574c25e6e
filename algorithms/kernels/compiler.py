"""Compiles a kernel to an object file. No other module imports Numba."""

import functools
from collections.abc import Callable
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


def compile_entry(function: Function, arguments: str) -> tuple[bytes, bool]:
    """An object file whose entry calls the function, and whether it runs without Numba.

    `arguments` is the code that takes them out of the frame.
    """
    scope: dict[str, Any] = {"give": _give, "array": _array, "np": np}
    scope["function"] = numba.njit(function, inline="always", **_OPTIONS)
    exec(f"def entry(frame): return give(function{arguments}, frame)", scope)
    compiled = numba.njit(_ENTRY_TYPE, **_OPTIONS)(scope["entry"])
    module = llvm.parse_assembly(compiled.inspect_llvm(_ENTRY_TYPE.args))
    name = compiled.overloads[_ENTRY_TYPE.args].fndesc.mangled_name
    module.get_function(name).name = machine_code.ENTRY
    symbols = (*module.functions, *module.global_variables)
    is_alone = all(one.name.startswith("llvm.") for one in symbols if one.is_declaration)
    return machine_code.target_machine().emit_object(module), is_alone


@extending.intrinsic
def _array(_: Any, address: Any, shape: Any, item: Any) -> Any:
    """As `numba.carray`, which cannot do without reference counts."""
    type_ = types.Array(item.dtype, len(shape), "C")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(type_)(context, builder)
        sizes = [builder.extract_value(arguments[1], axis) for axis in range(len(shape))]
        strides = [
            context.get_constant(
                types.intp, context.get_abi_sizeof(context.get_data_type(item.dtype))
            )
        ]
        for size in reversed(sizes[1:]):
            strides.insert(0, builder.mul(strides[0], size))
        data = builder.inttoptr(arguments[0], array.data.type)
        context.populate_array(
            array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return type_(address, shape, item), build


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
