"""Writes whole records in the shape that they came in."""

import contextlib
import dataclasses
import functools
import urllib.parse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.errors import OutputError
from freqbeam.dataio.formats.added_columns import Counts, with_columns, with_counts
from freqbeam.dataio.formats.avro.container_writer import AddBlock, start_container
from freqbeam.dataio.formats.columnar.parquet_writer import row_groups
from freqbeam.dataio.formats.common.compression import WRITTEN_EXTENSIONS, LeftOpen, compressing
from freqbeam.dataio.formats.from_arrow import convert
from freqbeam.dataio.formats.to_arrow import to_arrow, with_constants
from freqbeam.dataio.keys.gather import gather
from freqbeam.dataio.keys.spelling import value_bytes
from freqbeam.dataio.model.files import TEXT_FORMATS
from freqbeam.dataio.model.whole_records import ArrowRecords, EncodedRecords, Shape, WholeRecords

AddRecords = Callable[[Any], None]  # takes EncodedRecords or ArrowRecords, as the shape demands
_AddBatch = Callable[[pa.RecordBatch], None]
_LONGEST_NAME_PART = 160
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def prepared(
    records: WholeRecords, format: str | None, count_column: str | None, counts: Counts
) -> WholeRecords:
    """The records with their added columns, in `format` or else in their own."""
    shape = records.shape
    is_own_format = format in (None, shape.format)
    needs_conversion = not is_own_format or (format == "csv" and not _is_plain(shape))
    if isinstance(records, EncodedRecords) and not needs_conversion:
        if format and _is_text(shape):
            records = _uncompressed(records, format)
        return with_columns(records, count_column, counts)
    if isinstance(records, ArrowRecords) and is_own_format:
        return _with_arrow_columns(records, count_column, counts)
    assert format is not None
    return convert(with_counts(to_arrow(records), count_column, counts), format)


def _with_arrow_columns(records: ArrowRecords, name: str | None, counts: Counts) -> ArrowRecords:
    """The records with their shape's constants and then, if it has a name, the count."""
    shape = records.shape
    batch = with_counts(with_constants(records.batch, shape), name, counts)
    schema = pa.schema(shape.schema)
    for at in range(len(schema), batch.num_columns):
        schema = schema.append(batch.field(at))
    return ArrowRecords(dataclasses.replace(shape, schema=schema, constants={}), batch)


def for_joining(records: WholeRecords) -> WholeRecords:
    """Text that `join_files` can take: not compressed, and called CSV only if it has a header."""
    shape = records.shape
    if not isinstance(records, EncodedRecords) or shape.format not in TEXT_FORMATS:
        return records
    format = shape.format if shape.header or shape.format == "jsonl" else "lines"
    return _uncompressed(records, format)


def name_ending(shape: Shape) -> str:
    """The extension, after any partition values that lines of text have no column for."""
    values = "".join(
        f"-{_quoted(name.encode())}={_quoted(value)}" for name, value in shape.constants.items()
    )
    if len(values) > _LONGEST_NAME_PART:
        raise OutputError(
            "the partition values are too long for a file's name; "
            "choose a `record_format`, which has columns for them"
        )
    extension = ".txt" if shape.format == "lines" else f".{shape.format}"
    if _is_text(shape) and shape.compression:
        extension += WRITTEN_EXTENSIONS[shape.compression]
    return values + extension


def record_writer(file: BinaryIO, shape: Shape) -> AbstractContextManager[AddRecords]:
    """Gives a function that adds records of this shape. The file is still open at the end."""
    if _is_text(shape):
        return _text_writer(file, shape)
    if shape.format == "avro":
        add_block = start_container(file, shape.header, shape.compression or "null")
        return contextlib.nullcontext(functools.partial(_add_avro, add_block))
    return _columnar_writer(file, shape)


@contextlib.contextmanager
def _text_writer(file: BinaryIO, shape: Shape) -> Iterator[AddRecords]:
    with compressing(file, shape.compression) as stream:
        stream.write(shape.header)
        line_end = b"\r" if shape.lone_cr else b"\n"
        endings = list(line_end + b"\n")

        def add(records: EncodedRecords) -> None:
            text = gather(records.data, records.starts, records.ends)
            # A file's last record may have no line end, and must not run into the next file's.
            unended = np.flatnonzero(~np.isin(records.data[records.ends - 1], endings)) + 1
            for start, stop in zip([0, *unended], [*unended, None], strict=True):
                stream.write(value_bytes(text[start:stop]).data)
                if stop is not None:
                    stream.write(line_end)

        yield add


def _add_avro(add_block: AddBlock, records: EncodedRecords) -> None:
    if len(records.starts):
        encoded = gather(records.data, records.starts, records.ends)
        add_block(value_bytes(encoded).data, len(encoded))


@contextlib.contextmanager
def _columnar_writer(file: BinaryIO, shape: Shape) -> Iterator[AddRecords]:
    writers = {"parquet": _parquet_writer, "orc": _orc_writer, "arrow": _arrow_writer}
    try:
        with writers[shape.format](file, shape) as add_batch:

            def add(records: ArrowRecords) -> None:
                if len(records.batch):
                    add_batch(records.batch)

            yield add
    except pa.ArrowNotImplementedError as error:
        raise OutputError(f"these records cannot be written as {shape.format}: {error}") from None


def _parquet_writer(file: BinaryIO, shape: Shape) -> AbstractContextManager[_AddBatch]:
    return row_groups(
        file,
        shape.schema,
        compression=shape.compression or "none",
        use_deprecated_int96_timestamps=shape.int96,
    )


@contextlib.contextmanager
def _arrow_writer(file: BinaryIO, shape: Shape) -> Iterator[_AddBatch]:
    options = pa.ipc.IpcWriteOptions(compression=shape.compression)
    # Only the stream format lets each batch have dictionaries of its own.
    is_stream = shape.ipc_stream or "dictionary<" in str(shape.schema)
    new_writer = pa.ipc.new_stream if is_stream else pa.ipc.new_file
    with new_writer(file, shape.schema, options=options) as writer:
        yield writer.write_batch


@contextlib.contextmanager
def _orc_writer(file: BinaryIO, shape: Shape) -> Iterator[_AddBatch]:
    from pyarrow import orc  # some builds of pyarrow lack it

    is_written = shape.compression in ("zlib", "snappy", "lz4", "zstd")
    codec = shape.compression if is_written else "uncompressed"
    with orc.ORCWriter(LeftOpen(file), compression=codec) as writer:
        writer.write(pa.schema(shape.schema).empty_table())
        yield lambda batch: writer.write(pa.Table.from_batches([batch]))


def _is_text(shape: Shape) -> bool:
    return shape.format in TEXT_FORMATS


def _is_plain(shape: Shape) -> bool:
    """Whether this is CSV as freqbeam itself writes it."""
    return bool(shape.header) and shape.delimiter == "," and shape.quotes and not shape.backslashes


def _uncompressed(records: EncodedRecords, format: str) -> EncodedRecords:
    shape = dataclasses.replace(records.shape, format=format, compression=None)
    return dataclasses.replace(records, shape=shape)


def _quoted(text: bytes | None) -> str:
    return _HIVE_NULL if text is None else urllib.parse.quote(text, safe="")
