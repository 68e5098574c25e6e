"""What freqbeam needs of a data frame, whatever its library."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import pyarrow as pa

from freqbeam.algorithms.arrays import Mask
from freqbeam.algorithms.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


class DataFrame(abc.ABC):
    """A user's frame. Its columns are known by position, since two may have one name.

    Attributes:
      names: of its columns, as text.
      index_names: those of them that were a pandas index.
    """

    names: Sequence[str]
    index_names: Sequence[str] = ()

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def column(self, position: int) -> pa.Array | pa.ChunkedArray:
        """A column in Arrow. Raises InputError unless Arrow holds its very values."""

    @abc.abstractmethod
    def filter(self, chosen: Mask) -> Self:
        """The chosen rows, which later changes to the user's frame do not reach."""

    @abc.abstractmethod
    def with_column(self, name: str, values: pa.ChunkedArray) -> Self:
        """The frame with these values in place of the column of that name, or else at its end."""

    def to_arrow(self) -> pa.Table:
        return pa.table(list(map(self.column, range(len(self.names)))), names=self.names)

    def to_pandas(self) -> "pd.DataFrame":
        return arrow_to_pandas(self.to_arrow())

    def to_polars(self) -> "pl.DataFrame":
        return arrow_to_polars(self.to_arrow())


class ArrowFrame(DataFrame):
    """A frame that is an Arrow table already."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self.names = table.column_names

    def __len__(self) -> int:
        return len(self._table)

    def column(self, position: int) -> pa.ChunkedArray:
        return self._table.column(position)

    def filter(self, chosen: Mask) -> Self:
        mask = pa.array(chosen)
        columns = [_filtered(column, mask) for column in self._table.columns]
        return type(self)(pa.table(columns, schema=self._table.schema))

    def with_column(self, name: str, values: pa.ChunkedArray) -> Self:
        if name in self.names:
            return type(self)(self._table.set_column(self.names.index(name), name, values))
        return type(self)(self._table.append_column(name, values))

    def to_arrow(self) -> pa.Table:
        return self._table


def unfit_column(name: str, cause: object) -> InputError:
    return InputError(
        "Arrow cannot hold the frame's column {name!r} as it is: {cause}. Convert the column, for "
        "example to text, or leave it out",
        name=name,
        cause=cause,
    )


def arrow_to_pandas(table: pa.Table) -> "pd.DataFrame":
    """The Arrow table in pandas. Integers stay integers beside a null, where floats would round."""
    import pandas as pd

    frame = table.to_pandas(integer_object_nulls=True)
    names = list(map(str, frame.columns))
    for field, column in zip(table.schema, table.columns, strict=True):
        if not pa.types.is_integer(field.type) or names.count(field.name) != 1:
            continue
        position = names.index(field.name)
        if pd.api.types.is_object_dtype(frame.dtypes.iloc[position]):
            values = column.fill_null(0).to_numpy()
            frame.isetitem(position, pd.arrays.IntegerArray(values, column.is_null().to_numpy()))
    return frame


def arrow_to_polars(table: pa.Table) -> "pl.DataFrame":
    import polars as pl

    return pl.DataFrame(table)


def _filtered(column: pa.ChunkedArray, mask: pa.BooleanArray) -> pa.ChunkedArray:
    try:
        return column.filter(mask)
    except pa.ArrowNotImplementedError:  # as for string views; slicing works for every type
        rows = mask.to_numpy(zero_copy_only=False).nonzero()[0]
        slices = [chunk for row in rows for chunk in column.slice(row, 1).chunks]
        return pa.chunked_array([pa.concat_arrays(slices)] if slices else [], column.type)
