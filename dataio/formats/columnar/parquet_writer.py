"""Rows as a Parquet file."""

import base64
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from freqbeam.dataio.formats.columnar.parquet_dictionaries import (
    dictionary_columns,
    with_one_dictionary,
)
from freqbeam.dataio.formats.common.rows import FILE_METADATA, Rows

_ROW_GROUP_BYTES = 16 << 20
_PAGE_BYTES = 128 << 10  # still in the cache when it is compressed


@contextmanager
def parquet_writer(file: BinaryIO, columns: Rows) -> Iterator[Callable[[Rows], None]]:
    types = columns.arrow_types
    fields = [*map(pa.field, columns.names, types), pa.field(columns.count_name, pa.int64(), False)]
    schema = pa.schema(fields, FILE_METADATA)
    # No key column is sorted, so its least and greatest values would help no reader.
    options = {"write_statistics": [columns.count_name]}
    if len(columns.keys) == 1:  # which never repeats a value
        options["use_dictionary"] = [columns.count_name]
    with row_groups(file, schema, compression="snappy", **options) as add:

        def write(rows: Rows) -> None:
            for part in dataclasses.replace(rows, types=columns.types).slices(_ROW_GROUP_BYTES):
                add(pa.record_batch([*part.typed_columns(), part.counts], schema))

        yield write


@contextmanager
def row_groups(
    file: BinaryIO, schema: pa.Schema, **options: object
) -> Iterator[Callable[[pa.RecordBatch], None]]:
    """Takes batches of any size, and writes them in row groups of a useful one.

    A batch may hold a dictionary array where the schema has plain strings.
    """
    pages = {"data_page_size": _PAGE_BYTES, "write_batch_size": 4096}
    with _RowGroups(file, schema, pages | options) as groups:
        yield groups.add
        groups.finish()


class _RowGroups(ExitStack):
    """A Parquet file whose first rows decide which columns get dictionaries."""

    def __init__(self, file: BinaryIO, schema: pa.Schema, options: Mapping[str, object]) -> None:
        super().__init__()
        self._file = file
        self._schema = schema
        self._options = options
        self._held_as: pa.Schema | None = None  # the schema, with the first batch's dictionaries
        self._waiting: list[pa.RecordBatch] = []
        self._size = 0
        self._writer: pq.ParquetWriter | None = None

    def add(self, batch: pa.RecordBatch) -> None:
        if self._held_as is None:
            fields = map(pa.Field.with_type, self._schema, batch.schema.types)
            self._held_as = pa.schema(fields, self._schema.metadata)
        if batch.schema != self._held_as:
            batch = batch.cast(self._held_as)
        self._waiting.append(batch)
        self._size += batch.nbytes
        if self._size >= _ROW_GROUP_BYTES * 3 // 4:
            self._flush()

    def finish(self) -> None:
        if self._waiting:
            self._flush()
        elif self._writer is None:
            pq.ParquetWriter(self._file, self._schema, **self._options).close()

    def _flush(self) -> None:
        rows = pa.Table.from_batches(self._waiting, self._held_as)
        self._waiting.clear()
        self._size = 0
        for at, field in enumerate(rows.schema):
            if field.type != self._schema.field(at).type:
                rows = rows.set_column(at, field, with_one_dictionary(rows.column(at)))
        if self._writer is None:
            self._writer = self.enter_context(self._open(rows))
        self._writer.write_table(rows)

    def _open(self, first_rows: pa.Table) -> pq.ParquetWriter:
        options = dict(self._options)
        if "use_dictionary" not in options:
            options["use_dictionary"] = dictionary_columns(first_rows, options)
        writer = pq.ParquetWriter(self._file, first_rows.schema, **options)
        if first_rows.schema != self._schema:  # or Arrow's readers would give dictionary arrays
            stored = base64.b64encode(self._schema.serialize())
            writer.add_key_value_metadata({"ARROW:schema": stored})
        return writer
