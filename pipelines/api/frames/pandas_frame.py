"""A pandas frame. Arrow guesses a type for a column of objects, so each guess is checked."""

import copy
import reprlib
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from freqbeam.algorithms.arrays import Mask
from freqbeam.dataio.formats.common.columns import distinct_names
from freqbeam.pipelines.api.frames.frame import DataFrame, arrow_to_pandas, unfit_column

# What pandas calls objects that are all of one plain type, which Arrow holds exactly or refuses.
_PLAIN_OBJECTS = ("string", "bytes", "integer", "floating", "boolean", "empty")


class PandasFrame(DataFrame):
    """The levels of the index that have a name become columns, and the rest is dropped."""

    def __init__(self, frame: pd.DataFrame | pd.Series) -> None:
        if isinstance(frame, pd.Series):
            frame = frame.to_frame("key" if frame.name in (None, "") else frame.name)
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        self._frame = frame.reset_index(levels) if levels else frame
        self.names = list(map(str, self._frame.columns))
        self.index_names = self.names[: len(levels)]

    def __len__(self) -> int:
        return len(self._frame)

    def column(self, position: int) -> pa.Array | pa.ChunkedArray:
        try:
            return _exactly(_storable(self._frame.iloc[:, position]))
        except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
            raise unfit_column(self.names[position], error) from None

    def filter(self, chosen: Mask) -> Self:
        return self._holding(self._frame.iloc[np.flatnonzero(chosen)].reset_index(drop=True))

    def with_column(self, name: str, values: pa.ChunkedArray) -> Self:
        frame = self._frame.copy(deep=False)
        series = arrow_to_pandas(pa.table({name: values}))[name]
        if name not in self.names:
            frame[name] = series
            return self._holding(frame)
        position = self.names.index(name)
        dtype = frame.dtypes.iloc[position]
        frame.isetitem(position, series.astype("category" if dtype == "category" else dtype))
        return self._holding(frame)

    def to_arrow(self) -> pa.Table:
        """The Arrow table has the metadata by which pandas would give the columns their dtypes."""
        table = super().to_arrow()
        labels = list(self._frame.columns)
        if len(set(labels)) < len(labels) or not all(isinstance(one, int) for one in labels):
            labels = distinct_names(self.names)
        no_rows = {label: _storable(self._frame.iloc[:0, at]) for at, label in enumerate(labels)}
        described = pa.Schema.from_pandas(pd.DataFrame(no_rows), preserve_index=False)
        return table.rename_columns(described.names).replace_schema_metadata(described.metadata)

    def to_pandas(self) -> pd.DataFrame:
        return self._frame.copy()

    def _holding(self, frame: pd.DataFrame) -> Self:
        other = copy.copy(self)
        other._frame = frame
        other.names = list(map(str, frame.columns))
        return other


def _storable(series: pd.Series) -> pd.Series:
    """The values in a dtype that an Arrow file can hold."""
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    if isinstance(dtype, pd.CategoricalDtype) and isinstance(
        dtype.categories, pd.IntervalIndex | pd.PeriodIndex
    ):
        return series.cat.rename_categories(list(map(str, dtype.categories)))
    return series


def _exactly(series: pd.Series) -> pa.Array | pa.ChunkedArray:
    """The values in Arrow. Raises ValueError if that would change one."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        _exactly(pd.Series(series.cat.categories, dtype=series.cat.categories.dtype))
    stored = pa.array(series, from_pandas=True)
    if series.dtype != object or pd.api.types.infer_dtype(series) in _PLAIN_OBJECTS:
        return stored
    for value, held in zip(series, stored.to_pylist(), strict=True):
        if not _is_same(value, held):
            raise ValueError(f"{_shown(value)} would become {_shown(held)}")
    return stored


def _is_same(value: object, held: object) -> bool:
    """Whether Arrow has held a value. Any sequence is a list, and a missing field is a null one."""
    if held is None:
        return value is None or pd.isna(value) is True
    if isinstance(value, dict) and isinstance(held, dict):
        return value.keys() <= held.keys() and all(
            _is_same(value.get(field), held[field]) for field in held
        )
    if isinstance(value, list | tuple | np.ndarray) and isinstance(held, list):
        return len(value) == len(held) and all(map(_is_same, value, held))
    is_nan = value != value and held != held  # as in a NumPy array, where NaN is no null
    return bool(is_nan or value == held)


def _shown(value: object) -> str:
    shortener = reprlib.Repr()
    shortener.maxother = 80
    return shortener.repr(value)
