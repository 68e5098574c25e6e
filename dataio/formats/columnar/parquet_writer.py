"""Rows as a Parquet file."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from freqbeam.dataio.formats.common.rows import FILE_METADATA, Rows

_ROW_GROUP_BYTES = 16 << 20
_PAGE_BYTES = 128 << 10  # still in the cache when it is compressed


@contextmanager
def parquet_writer(file: BinaryIO, columns: Rows) -> Iterator[Callable[[Rows], None]]:
    types = columns.arrow_types
    fields = [*map(pa.field, columns.names, types), pa.field(columns.count_name, pa.int64(), False)]
    schema = pa.schema(fields, FILE_METADATA)
    with row_groups(
        file,
        schema,
        compression="snappy",
        # A lone key column never repeats a value, and no key column is sorted.
        use_dictionary=len(columns.keys) > 1 or [columns.count_name],
        write_statistics=[columns.count_name],
    ) as add:

        def write(rows: Rows) -> None:
            for part in dataclasses.replace(rows, types=columns.types).slices(_ROW_GROUP_BYTES):
                add(pa.record_batch([*part.typed_columns(), part.counts], schema))

        yield write


@contextmanager
def row_groups(
    file: BinaryIO, schema: pa.Schema, **options: object
) -> Iterator[Callable[[pa.RecordBatch], None]]:
    """Takes batches of any size, and writes them in row groups of a useful one."""
    waiting: list[pa.RecordBatch] = []
    size = 0
    pages = {"data_page_size": _PAGE_BYTES, "write_batch_size": 4096}
    with pq.ParquetWriter(file, schema, **(pages | options)) as writer:

        def flush() -> None:
            writer.write_table(pa.Table.from_batches(waiting, schema))
            waiting.clear()

        def add(batch: pa.RecordBatch) -> None:
            nonlocal size
            waiting.append(batch)
            size += batch.nbytes
            if size >= _ROW_GROUP_BYTES * 3 // 4:
                flush()
                size = 0

        yield add
        if waiting:
            flush()
