"""Values of pandas, Arrow and Beam as plain ones. None of those libraries is imported for it."""

import dataclasses
import enum
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from freqbeam.algorithms.arrays import Mask

# These are recognised by the names of their classes, so no type checker can know them.
KeyArray = Any  # an array of NumPy or Arrow, or a Series or its like
ArrowScalar = Any
PlainKeys = np.ndarray | list[Any]

_MISSING = {("pandas", "NAType"), ("pandas", "NaTType"), ("numpy", "MaskedConstant")}
_ARRAYS = {
    ("numpy", "ndarray"),
    ("pandas", "Series"),
    ("pandas", "DataFrame"),  # so that it is refused, and not taken for its column names
    ("pandas", "Index"),
    ("pandas", "ExtensionArray"),
    ("pyarrow", "Array"),
    ("pyarrow", "ChunkedArray"),
}


def is_array_of_keys(value: object) -> bool:
    """Whether this is many keys at once: an array of NumPy or Arrow, or a Series or its like."""
    return bool(_lineage(value) & _ARRAYS) and not is_missing(value)


def key_batches(array: KeyArray, size: int) -> Iterator[PlainKeys]:
    """Such an array in slices, each a NumPy array or a list in which None is what was missing."""
    _check_one_dimension(array)
    by_position = array.iloc if hasattr(array, "iloc") else array
    return (plain_keys(by_position[at : at + size]) for at in range(0, len(array), size))


def plain_keys(array: KeyArray) -> PlainKeys:
    """An array's keys. Only the array can tell whether a NaN in it stands for a missing value."""
    _check_one_dimension(array)
    if isinstance(array, np.ma.MaskedArray):
        return _with_nulls(array.data, np.ma.getmaskarray(array))
    if isinstance(array, np.ndarray):
        if not hasattr(array.dtype, "na_object"):
            return array
        return array.astype(np.dtypes.StringDType(na_object=None)).tolist()
    if ("pandas", "MultiIndex") in _lineage(array):
        levels = map(array.get_level_values, range(array.nlevels))
        return list(zip(*map(plain_keys, levels), strict=True))
    if hasattr(array, "isna"):
        is_numpy = isinstance(array.dtype, np.dtype) and array.dtype.kind in "iu"
        return _with_nulls(array.to_numpy() if is_numpy else list(array), np.asarray(array.isna()))
    name = str(array.type)
    if name.startswith(("int", "uint")) and not array.null_count:
        return array.to_numpy()
    return array.to_pylist() if name.endswith(("string", "binary")) else list(array)


def is_missing(value: object) -> bool:
    return bool(_lineage(value) & _MISSING)


def is_arrow_scalar(value: object) -> bool:
    return ("pyarrow", "Scalar") in _lineage(value)


def key_parts(key: Any) -> tuple[Any, ...]:
    """The parts of a tuple, dataclass or `beam.Row`, in their order. Any other key is one part."""
    if isinstance(key, enum.Enum):
        return key_parts(key.value)
    if isinstance(key, tuple) or ("apache_beam", "Row") in _lineage(key):
        return tuple(key)
    if dataclasses.is_dataclass(key) and not isinstance(key, type):
        return tuple(getattr(key, field.name) for field in dataclasses.fields(key))
    return (key,)


def _lineage(value: object) -> frozenset[tuple[str, str]]:
    kind: Any = type(value)
    return _classes_of(kind)


@functools.lru_cache(256)
def _classes_of(kind: type) -> frozenset[tuple[str, str]]:
    """A class and its bases, each as its library and its name."""
    return frozenset((base.__module__.partition(".")[0], base.__name__) for base in kind.__mro__)


def _check_one_dimension(array: KeyArray) -> None:
    if getattr(array, "ndim", 1) != 1:
        raise TypeError(f"an array of keys has one dimension, not {array.ndim}")


def _with_nulls(values: PlainKeys, missing: Mask) -> PlainKeys:
    if not missing.any():
        return values
    return [None if gone else value for value, gone in zip(values, missing.tolist(), strict=True)]
