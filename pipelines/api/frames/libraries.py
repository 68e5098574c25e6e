"""Tells which library a frame is from, without importing any that the user has not."""

from typing import Any

import pyarrow as pa

from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.pipelines.api.frames.frame import ArrowFrame, DataFrame


def as_frame(given: Any) -> DataFrame:
    classes = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(given).__mro__}
    if classes & {("pandas", "DataFrame"), ("pandas", "Series")}:
        from freqbeam.pipelines.api.frames.pandas_frame import PandasFrame

        return PandasFrame(given)
    if classes & {("polars", "DataFrame"), ("polars", "LazyFrame"), ("polars", "Series")}:
        from freqbeam.pipelines.api.frames.polars_frame import PolarsFrame

        return PolarsFrame(given)
    if ("datasets", "Dataset") in classes:
        # Its `data` would still have the rows that `select`, `filter` or `shuffle` took or moved.
        return ArrowFrame(given.with_format("arrow")[:])
    if ("datasets", "DatasetDict") in classes:
        raise OptionError(
            "an input is one split of a DatasetDict, or a list of them; it has {splits}",
            splits=", ".join(given),
        )
    if hasattr(given, "__arrow_c_stream__") or hasattr(given, "__arrow_c_array__"):
        try:
            return ArrowFrame(_as_table(given))
        except pa.ArrowException as error:
            raise InputError("Arrow cannot read this frame: {cause}", cause=error) from None
    raise OptionError(
        "an input is a path, a Result, a pandas or Polars frame, an Arrow table or stream, a "
        f"Hugging Face Dataset, or a list of those, and not a {type(given).__name__}"
    )


def _as_table(given: object) -> pa.Table:
    if isinstance(given, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        return pa.table(given)
    if isinstance(given, pa.Array | pa.ChunkedArray):
        return pa.table({"key": given})
    # A stream may be readable only once, and holds either rows, as structs, or one column.
    values = pa.chunked_array(given if hasattr(given, "__arrow_c_stream__") else [pa.array(given)])
    if pa.types.is_struct(values.type):
        return pa.table(values.flatten(), schema=pa.schema(values.type))
    return pa.table({"key": values})
