"""Arrow batches as records of another format."""

import io
import itertools
import json
import math
from collections.abc import Callable, Iterator
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.errors import InputError, OutputError
from freqbeam.dataio.formats.avro.schema import WrittenSchema
from freqbeam.dataio.formats.text.row_writer import csv_text
from freqbeam.dataio.keys.spelling import (
    canonicalise,
    invalid_text_rows,
    plain,
    value_bytes,
    value_offsets,
)
from freqbeam.dataio.model.whole_records import ArrowRecords, EncodedRecords, Shape, WholeRecords

_AVRO_UNITS = {"s": "millis", "ms": "millis", "us": "micros", "ns": "nanos"}
# Gives the Python values of a column, whose name is for messages.
_ValuesOf = Callable[[pa.Array, str], list[Any]]


def convert(batch: pa.RecordBatch, format: str) -> WholeRecords:
    """A batch as records of one of the formats parquet, avro, csv and jsonl."""
    if format == "parquet":
        return ArrowRecords(Shape("parquet", "snappy", schema=batch.schema), batch)
    encoders = {"avro": _as_avro, "csv": _as_csv, "jsonl": _as_jsonl}
    return encoders[format](batch)


def as_records(shape: Shape, encoded: pa.Array) -> EncodedRecords:
    """The values of a binary array, each as one record."""
    offsets = value_offsets(encoded).astype(np.int64)
    return EncodedRecords(shape, value_bytes(encoded), offsets[:-1], offsets[1:])


def _as_csv(batch: pa.RecordBatch) -> EncodedRecords:
    """A batch as CSV, with values written as keys are, and nested ones as JSON."""
    names = batch.schema.names
    header = ",".join(csv_text(pa.array(names, pa.string()), False).to_pylist())
    null_field = '""' if len(names) == 1 else ""  # a blank line would be no record
    fields = []
    for name, column in zip(names, batch.columns, strict=True):
        text = _json_texts(column, name, "") if _is_nested(column.type) else _text(column, name)
        fields.append(csv_text(text, False).fill_null(null_field))
    lines = pc.binary_join_element_wise(*fields, ",") if fields else pa.repeat('""', len(batch))
    shape = Shape("csv", header=f"{header}\n".encode(), names=tuple(names))
    return as_records(shape, pc.binary_join_element_wise(lines, "\n", ""))


def _as_jsonl(batch: pa.RecordBatch) -> EncodedRecords:
    return as_records(Shape("jsonl"), _json_texts(batch.to_struct_array(), "", "\n"))


def _as_avro(batch: pa.RecordBatch) -> EncodedRecords:
    schema, rows = _avro(batch.to_struct_array(), "", itertools.count())
    parsed = fastavro.parse_schema(_without_logical_types(schema))
    encoded = []
    for row in rows:
        record = io.BytesIO()
        fastavro.schemaless_writer(record, parsed, row)
        encoded.append(record.getvalue())
    shape = Shape("avro", "snappy", json.dumps(schema).encode())
    return as_records(shape, pa.array(encoded, pa.binary()))


def _text(column: pa.Array, name: str) -> pa.Array:
    """Scalars in their canonical form."""
    column = plain(column)
    if pa.types.is_duration(column.type):
        column = column.cast(pa.int64())
    try:
        spelled = canonicalise(column)[0]
    except InputError:
        raise OutputError(
            f"column {name!r} is a {column.type}, which only `record_format='parquet'` can hold"
        ) from None
    if invalid_text_rows(spelled):
        raise OutputError(
            f"column {name!r} has bytes that are not UTF-8 text: "
            "only `record_format='avro'` and `record_format='parquet'` can hold them"
        )
    return spelled.view(pa.string())


def _json_texts(column: pa.Array, name: str, end: str) -> pa.Array:
    values = _json_values(column, name)
    texts = (None if v is None else json.dumps(v, ensure_ascii=False) + end for v in values)
    return pa.array(texts, pa.string())


def _json_values(column: pa.Array, name: str) -> list[Any]:
    column = _bare(column)
    if _is_nested(column.type):
        return _nested(column, name, _json_values)
    if pa.types.is_floating(column.type):  # JSON has no word for the others
        numbers = column.cast(pa.float64()).to_pylist()
        return [n if n is None or math.isfinite(n) else repr(n) for n in numbers]
    is_native = pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)
    return (column if is_native else _text(column, name)).to_pylist()


def _avro(column: pa.Array, name: str, numbers: Iterator[int]) -> tuple[WrittenSchema, list[Any]]:
    """A column's Avro type, and its values as that type stores them. `numbers` name records."""
    column = _bare(column)
    type_ = column.type
    inner = []

    def values_of(child: pa.Array, child_name: str) -> list[Any]:
        schema, values = _avro(child, child_name, numbers)
        inner.append(["null", schema])
        return values

    if pa.types.is_struct(type_):
        record = f"freqbeam.Record{next(numbers) or ''}"
        values = _nested(column, name, values_of)
        fields = [{"name": f.name, "type": t} for f, t in zip(type_, inner, strict=True)]
        return {"type": "record", "name": record, "fields": fields}, values
    if _is_nested(type_):
        values = _nested(column, name, values_of)
        if _is_text_map(type_):
            return {"type": "map", "values": inner[0]}, values
        return {"type": "array", "items": inner[0]}, values
    return _avro_scalars(column, name)


def _avro_scalars(column: pa.Array, name: str) -> tuple[WrittenSchema, list[Any]]:
    """The Avro type and the values of a column that is not nested."""
    type_ = column.type
    if pa.types.is_timestamp(type_):
        if type_.unit == "s":
            column = column.cast(pa.timestamp("ms", type_.tz))
        family = "timestamp" if type_.tz else "local-timestamp"
        logical = f"{family}-{_AVRO_UNITS[type_.unit]}"
        return {"type": "long", "logicalType": logical}, column.cast(pa.int64()).to_pylist()
    if pa.types.is_date(type_):
        days = column.cast(pa.date32()).cast(pa.int32())
        return {"type": "int", "logicalType": "date"}, days.to_pylist()
    if pa.types.is_integer(type_) and type_ != pa.uint64():
        return "long", column.to_pylist()
    if pa.types.is_floating(type_):
        return "double", column.cast(pa.float64()).to_pylist()
    if pa.types.is_boolean(type_):
        return "boolean", column.to_pylist()
    if "binary" in str(type_):
        return "bytes", column.to_pylist()
    return "string", _text(column, name).to_pylist()


def _nested(column: pa.Array, name: str, values_of: _ValuesOf) -> list[Any]:
    """Structs and maps of text as dicts, and other lists and maps as lists."""
    convert_parts = _structs if pa.types.is_struct(column.type) else _lists
    values = convert_parts(column, name, values_of)
    valid = column.is_valid().to_pylist()
    return [value if is_valid else None for value, is_valid in zip(values, valid, strict=True)]


def _structs(column: pa.Array, name: str, values_of: _ValuesOf) -> list[Any]:
    names = [field.name for field in column.type]
    if not names:
        return [{} for _ in range(len(column))]
    paths = (f"{name}.{one}" if name else one for one in names)
    children = list(map(values_of, column.flatten(), paths))
    return [dict(zip(names, row, strict=True)) for row in zip(*children, strict=True)]


def _lists(column: pa.Array, name: str, values_of: _ValuesOf) -> list[Any]:
    type_ = column.type
    if pa.types.is_map(type_):
        column = column.cast(pa.list_(pa.struct([type_.key_field, type_.item_field])))
    lengths = pc.list_value_length(column).fill_null(0).to_pylist()
    if _is_text_map(type_):
        keys, values = column.flatten().flatten()
        entries = zip(keys.to_pylist(), values_of(values, name), strict=True)
        return [dict(itertools.islice(entries, length)) for length in lengths]
    items = iter(values_of(column.flatten(), name))
    return [list(itertools.islice(items, length)) for length in lengths]


def _bare(column: pa.Array) -> pa.Array:
    """The column without a dictionary, and without an extension type around nested values."""
    column = plain(column)
    is_wrapped = isinstance(column.type, pa.BaseExtensionType)
    return column.storage if is_wrapped and _is_nested(column.type.storage_type) else column


def _is_nested(type_: pa.DataType) -> bool:
    return pa.types.is_nested(type_) and not pa.types.is_union(type_)


def _is_text_map(type_: pa.DataType) -> bool:
    return pa.types.is_map(type_) and "string" in str(type_.key_type)


def _without_logical_types(schema: WrittenSchema) -> WrittenSchema:
    """A schema for values that are already the numbers that its logical types store."""
    if isinstance(schema, dict):
        return {k: _without_logical_types(v) for k, v in schema.items() if k != "logicalType"}
    if isinstance(schema, list):
        return [_without_logical_types(one) for one in schema]
    return schema
