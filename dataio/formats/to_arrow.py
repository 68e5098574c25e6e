"""Whole records of any format as Arrow batches."""

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Bytes
from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.avro.to_arrow import avro_to_arrow
from freqbeam.dataio.formats.common.columns import distinct_names
from freqbeam.dataio.formats.csv import scanner
from freqbeam.dataio.formats.json.to_arrow import json_to_arrow
from freqbeam.dataio.formats.text.paragraphs import without_blank_lines
from freqbeam.dataio.formats.text.window import Window
from freqbeam.dataio.keys.gather import gather
from freqbeam.dataio.keys.spelling import is_utf8
from freqbeam.dataio.model.files import LINE_COLUMN
from freqbeam.dataio.model.whole_records import ArrowRecords, EncodedRecords, Shape, WholeRecords


def to_arrow(records: WholeRecords) -> pa.RecordBatch:
    """One row for each record, with the columns of its folders last.

    Lines give the column `key`, and CSV gives text. JSON has no schema, so its columns and their
    types are those of these records alone.

    Raises:
      InputError: some text outside the key columns is not UTF-8.
    """
    batch = records.as_declared() if isinstance(records, ArrowRecords) else _decode(records)
    return with_constants(batch, records.shape)


def with_constants(batch: pa.RecordBatch, shape: Shape) -> pa.RecordBatch:
    """The batch with the columns that its file's folders give."""
    for name, value in shape.constants.items():
        if shape.format == "lines":  # whose one column is not the file's own
            name = distinct_names([*batch.schema.names, name])[-1]
        if name not in batch.schema.names:
            type_ = pa.string() if is_utf8(value or b"") else pa.binary()
            batch = batch.append_column(name, pa.repeat(pa.scalar(value, type_), len(batch)))
    return batch


def _decode(records: EncodedRecords) -> pa.RecordBatch:
    shape = records.shape
    encoded = gather(records.data, records.starts, records.ends)
    if shape.format == "avro":
        return avro_to_arrow(shape.header, encoded.buffers()[2], len(encoded))
    try:
        text = encoded.cast(pa.string())
        shape.header.decode()
    except (pa.ArrowInvalid, UnicodeDecodeError):
        raise InputError(
            "a record is not valid UTF-8 outside its key, so it cannot be converted; "
            "name the file's encoding, such as `encoding='cp1252'`"
        ) from None
    if shape.format == "jsonl":
        return json_to_arrow(text.to_pylist())
    if shape.by_paragraph:
        return pa.record_batch({LINE_COLUMN: without_blank_lines(text)})
    if shape.format == "lines":
        lines = gather(records.data, records.starts, records.text_ends())
        return pa.record_batch({LINE_COLUMN: lines.view(pa.string())})
    return _split_fields(records, np.frombuffer(encoded.buffers()[2], np.uint8))


def _split_fields(records: EncodedRecords, rows: Bytes) -> pa.RecordBatch:
    shape = records.shape
    size = len(rows)
    window = Window(np.empty(2 * size + 2, np.uint8), 0, stop=size, filled=size, final=True)
    window.data[:size] = rows
    slots = np.arange(len(shape.names))
    chunks_by_column = [[pa.array([], pa.binary())] for _ in slots]
    while window.at < size:
        found = scanner.scan(window, shape, slots)
        for slot, chunks in enumerate(chunks_by_column):
            chunks.append(gather(window.data, found.starts[slot], found.ends[slot]))
        window.at = int(found.bounds[-1])
    columns = [pa.concat_arrays(chunks).view(pa.string()) for chunks in chunks_by_column]
    return pa.record_batch(columns, names=distinct_names(shape.names))
