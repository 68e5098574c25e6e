"""The rows that a job kept or dropped, taken from the user's own frames by their numbers."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.errors import InputError
from freqbeam.pipelines.api.frames.frame import DataFrame, arrow_to_pandas
from freqbeam.pipelines.api.frames.sending import ROW_NUMBER

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


class SentFrame(NamedTuple):
    """A frame of a job's input.

    Attributes:
      first_row: the number of its first row, since the numbers run on from frame to frame.
      columns: the names of those that were sent.
      rewritten: those of them whose values the job changes.
    """

    frame: DataFrame
    first_row: int
    columns: Collection[str]
    rewritten: Collection[str]


@dataclasses.dataclass(frozen=True)
class TakenRows:
    """Some rows of each of the input's frames."""

    frames: Sequence[DataFrame]

    @classmethod
    def of(cls, sent: Sequence[SentFrame], written: Sequence[pa.Table]) -> "TakenRows":
        """The rows that the files `written` by a job have the numbers of."""
        input_columns = {ROW_NUMBER.name, *(name for one in sent for name in one.columns)}
        return cls([_take(one, written, input_columns) for one in sent])

    def to_arrow(self) -> pa.Table:
        tables = [frame.to_arrow() for frame in self.frames]
        if len(tables) == 1:
            return tables[0]
        try:
            return pa.concat_tables(tables, promote_options="permissive")
        except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
            raise InputError("the frames do not make one table: {cause}", cause=error) from None

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        parts = [frame.to_pandas() for frame in self.frames]
        if len(parts) == 1:
            return parts[0]
        if all(part.dtypes.equals(parts[0].dtypes) for part in parts):
            return pd.concat(parts, ignore_index=True)
        # Left to itself, pandas would make floats of the integers in a column that a part lacks.
        try:
            return arrow_to_pandas(self.to_arrow())
        except InputError:
            return pd.concat([part.astype(object) for part in parts], ignore_index=True)

    def to_polars(self) -> "pl.DataFrame":
        import polars as pl

        parts = [frame.to_polars() for frame in self.frames]
        return parts[0] if len(parts) == 1 else pl.concat(parts, how="diagonal_relaxed")


def _take(sent: SentFrame, written: Sequence[pa.Table], input_columns: set[str]) -> DataFrame:
    """A frame's rows, with the columns that the job added or rewrote."""
    frame = sent.frame
    chosen = np.zeros(len(frame), np.bool_)
    own_parts = []
    for table in written:
        rows = table[ROW_NUMBER.name].to_numpy() - sent.first_row
        start, stop = rows.searchsorted([0, len(frame)])  # records are written in input order
        chosen[rows[start:stop]] = True
        if start < stop:
            own_parts.append(table[start:stop])
    taken = frame.filter(chosen)
    own = pa.concat_tables(own_parts) if own_parts else written[0][:0]
    for name in own.column_names:
        is_added = name not in input_columns
        if is_added and name in frame.names:
            raise InputError("the frame has a column {name!r} already: choose another", name=name)
        if is_added or name in sent.rewritten:
            taken = taken.with_column(name, own[name])
    return taken
