"""A Polars frame."""

from typing import TYPE_CHECKING, Self

import polars as pl
import pyarrow as pa

from freqbeam.algorithms.arrays import Mask
from freqbeam.pipelines.api.frames.frame import DataFrame, arrow_to_pandas, unfit_column

if TYPE_CHECKING:
    import pandas as pd


class PolarsFrame(DataFrame):
    """A lazy frame is collected once, since a second run of its query may give other rows."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame | pl.Series) -> None:
        if isinstance(frame, pl.Series):
            frame = frame.to_frame(frame.name or "key")
        self._frame = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
        self.names = self._frame.columns

    def __len__(self) -> int:
        return len(self._frame)

    def column(self, position: int) -> pa.ChunkedArray:
        series = self._frame.to_series(position)
        if series.dtype == pl.Object:
            raise unfit_column(series.name, "Polars would give only its objects' addresses")
        try:
            return series.to_frame().to_arrow().column(0)  # which has no string views
        except pa.ArrowException:
            raise unfit_column(series.name, f"it has no type for {series.dtype}") from None

    def filter(self, chosen: Mask) -> Self:
        return type(self)(self._frame.filter(pl.Series(chosen)))

    def with_column(self, name: str, values: pa.ChunkedArray) -> Self:
        return type(self)(self._frame.with_columns(pl.Series(name, values)))

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {}
        for position, series in enumerate(self._frame.iter_columns()):
            if series.dtype in (pl.Object, pl.Int128):  # which need not pass through Arrow
                columns[series.name] = pd.Series(series.to_list(), dtype=object)
            else:
                table = pa.table({series.name: self.column(position)})
                columns[series.name] = arrow_to_pandas(table)[series.name]
        return pd.DataFrame(columns)

    def to_polars(self) -> pl.DataFrame:
        return self._frame.clone()
