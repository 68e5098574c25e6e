"""Key columns that are the items of lists, as in `tags[]` and `orders[].items[].sku`.

A reader gives such a column as one Arrow list of canonical values for each record, however deeply
the file nests them. That list is never null.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

ITEMS = "[]"


def names_items(name: str) -> bool:
    """Whether a name has the form of a list's items. A column of that very name still wins."""
    after_brackets = name.split(ITEMS)[1:]
    return bool(after_brackets) and all(map(_is_field_or_nothing, after_brackets))


def _is_field_or_nothing(step: str) -> bool:
    return step == "" or (step.startswith(".") and step != ".")


def outermost_list(name: str) -> str:
    return name.partition(ITEMS)[0]


def innermost_list(name: str) -> str:
    return name.rpartition(ITEMS)[0]


def is_lists(column: pa.Array | None) -> bool:
    return isinstance(column, pa.ListArray)


def as_lists(offsets: NDArray[np.number], items: pa.Array) -> pa.Array:
    return pa.ListArray.from_arrays(offsets.astype(np.int32), items)


def offsets_of(lists: pa.Array) -> NDArray[np.int64]:
    """Where each list begins in `lists.flatten()`, and where the last ends. Any type of list."""
    offsets = np.zeros(len(lists) + 1, np.int64)
    np.cumsum(pc.list_value_length(lists).fill_null(0).to_numpy(), out=offsets[1:])
    return offsets


def rows_of_items(lists: pa.Array) -> NDArray[np.int64]:
    return np.repeat(np.arange(len(lists)), np.diff(offsets_of(lists)))


def filter_items(lists: pa.Array, kept: NDArray[np.bool_]) -> pa.Array:
    """The lists with only some of their items. `kept` has a flag for each of `lists.flatten()`."""
    kept_before = np.append(0, np.cumsum(kept))
    return as_lists(kept_before[offsets_of(lists)], lists.flatten().filter(kept))
