"""Whole records as their files hold them, for the jobs that give records back."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True)
class Shape:
    """What a copy of some records must share with their file. Equal shapes fit in one file.

    Attributes:
      format: "lines", "csv", "tsv", "jsonl", "avro", "parquet", "arrow" or "orc".
      compression: of the stream for text, and the format's own codec otherwise; None for none.
      header: a CSV file's header line as it was written, or an Avro file's schema.
      names: of a CSV file's columns.
      delimiter: between CSV fields.
      quotes: whether CSV fields may be quoted.
      backslashes: whether a backslash, not a second quote, escapes a quote in CSV.
      schema: of a columnar file's records.
      int96: whether a Parquet file's timestamps are all of the old type that Spark writes.
      ipc_stream: whether an Arrow file is in the stream format, which has no footer.
      constants: the columns that the file's folders give to all its records.
      lone_cr: whether a CR with no LF after it ends a line. If not, it is text.
      by_paragraph: whether a record of plain text is a paragraph, with the blank line after it.
    """

    format: str
    compression: str | None = None
    header: bytes = b""
    names: tuple[str, ...] = ()
    delimiter: str = ","
    quotes: bool = True
    backslashes: bool = False
    schema: pa.Schema | None = None
    int96: bool = False
    ipc_stream: bool = False
    constants: Mapping[str, bytes | None] = dataclasses.field(default_factory=dict)
    lone_cr: bool = False
    by_paragraph: bool = False


@dataclasses.dataclass(frozen=True)
class EncodedRecords:
    """Records of text or Avro. Record i is `data[starts[i]:ends[i]]`, with any line end."""

    shape: Shape
    data: NDArray[np.uint8]
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]

    def filter(self, kept: NDArray[np.bool_]) -> Self:
        return dataclasses.replace(self, starts=self.starts[kept], ends=self.ends[kept])

    def text_ends(self) -> NDArray[np.int64]:
        """Where each record of text ends, less its one line end."""
        has_lf = self.data[self.ends - 1] == ord("\n")
        ends = self.ends - has_lf
        has_cr = (ends > self.starts) & (self.data[ends - 1] == ord("\r"))
        return ends - has_cr


@dataclasses.dataclass(frozen=True)
class ArrowRecords:
    """Every column of a columnar file, in its own type.

    Only Parquet's repetitive strings differ from the shape's schema. They stay dictionary arrays,
    which are quicker to read, filter and write.
    """

    shape: Shape
    batch: pa.RecordBatch

    def as_declared(self) -> pa.RecordBatch:
        """The batch in the types of the shape's schema."""
        schema = self.shape.schema
        return self.batch if self.batch.schema == schema else self.batch.cast(schema)

    def filter(self, kept: NDArray[np.bool_]) -> Self:
        return dataclasses.replace(self, batch=self.batch.filter(pa.array(kept)))


WholeRecords = EncodedRecords | ArrowRecords
