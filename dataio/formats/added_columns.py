"""Adds columns to records and leaves the rest of each as it was: a count, and partition values."""

import dataclasses
import io
import json
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Floats, Integers, Mask
from freqbeam.algorithms.errors import InputError, OutputError
from freqbeam.dataio.formats.from_arrow import as_records
from freqbeam.dataio.keys.gather import gather
from freqbeam.dataio.keys.spelling import canonicalise, is_utf8, value_bytes, value_offsets
from freqbeam.dataio.model.whole_records import EncodedRecords, Shape

Counts = Integers | Floats  # or shares
Constants = Mapping[str, bytes | None]
# A stretch of every record: its own for each, or the same bytes for all.
_Part: TypeAlias = "pa.Array | bytes"


class _Extended(NamedTuple):
    """Records with their added columns, as parts that are still to be joined."""

    shape: Shape
    parts: list[_Part]


def with_counts(batch: pa.RecordBatch, name: str | None, counts: Counts) -> pa.RecordBatch:
    """The batch with the counts as its last column, if they have a name."""
    if name is None:
        return batch
    if name in batch.schema.names:
        raise _taken(name)
    return batch.append_column(name, pa.array(counts))


def with_columns(records: EncodedRecords, name: str | None, counts: Counts) -> EncodedRecords:
    """The records with their shape's constants and then, if it has a name, the count.

    Lines have no columns. They get the count after a tab, and keep their constants in the shape.
    """
    shape = records.shape
    constants = {} if shape.format == "lines" else shape.constants
    if name is None and not constants:
        return records
    if shape.format == "avro":
        shape, parts = _add_to_avro(records, constants, name, counts)
    elif shape.format == "jsonl":
        shape, parts = _add_to_json(records, constants, name, counts)
    else:
        shape, parts = _add_to_fields(records, constants, name, counts)
    joined = pc.binary_join_element_wise(*(_binary(part) for part in parts), _binary(b""))
    if shape.format != "lines":
        shape = dataclasses.replace(shape, constants={})
    return as_records(shape, joined)


def _add_to_fields(
    records: EncodedRecords, constants: Constants, name: str | None, counts: Counts
) -> _Extended:
    """CSV or lines, whose added fields go before the line end."""
    shape = records.shape
    if shape.format != "lines" and name in (*shape.names, *constants):
        raise _taken(name)
    delimiter = b"\t" if shape.format == "lines" else shape.delimiter.encode()
    text_ends = records.text_ends()

    parts: list[_Part] = [gather(records.data, records.starts, text_ends)]
    parts += [delimiter + _csv_field(value or b"", shape) for value in constants.values()]
    names = list(constants)
    if name:
        parts += [delimiter, _digits(counts)]
        names.append(name)
    parts.append(gather(records.data, text_ends, records.ends))

    if shape.header:
        line = shape.header.rstrip(b"\r\n")
        added = b"".join(delimiter + _csv_field(one.encode(), shape) for one in names)
        shape = dataclasses.replace(shape, header=line + added + shape.header[len(line) :])
    return _Extended(shape, parts)


def _add_to_json(
    records: EncodedRecords, constants: Constants, name: str | None, counts: Counts
) -> _Extended:
    """JSON objects, whose added members go before the closing brace."""
    encoded = gather(records.data, records.starts, records.ends)
    if name and (name in constants or _has_member(encoded, name).any()):
        raise _taken(name)
    values: dict[str, _Part] = {key: _json_text(value) for key, value in constants.items()}
    if name:
        values[name] = _digits(counts)

    closed = pc.ascii_rtrim(encoded.view(pa.string()), " \t\r\n").view(pa.binary())
    members, ending = _cut(encoded, pc.binary_slice(closed, 0, -1))
    is_empty = pc.ends_with(pc.ascii_rtrim_whitespace(members.view(pa.string())), "{")
    parts = [members]
    for key, value in values.items():
        comma = pc.if_else(is_empty, _binary(b""), _binary(b","))
        label = _binary(f"{json.dumps(key)}:".encode())
        member = pc.binary_join_element_wise(comma, label, _binary(value), _binary(b""))
        parts.append(pc.if_else(_has_member(encoded, key), _binary(b""), member))
        is_empty = np.zeros(len(encoded), np.bool_)
    return _Extended(records.shape, [*parts, ending])


def _json_text(value: bytes | None) -> bytes:
    text = None if value is None else value.decode(errors="surrogateescape")
    return json.dumps(text).encode()


def _add_to_avro(
    records: EncodedRecords, constants: Constants, name: str | None, counts: Counts
) -> _Extended:
    """Avro records, whose added fields simply follow the rest."""
    shape = records.shape
    encoded = gather(records.data, records.starts, records.ends)
    schema = json.loads(shape.header)
    if not isinstance(schema, dict) or schema.get("type") != "record":  # a file of bare values
        schema = {
            "type": "record",
            "name": "freqbeam.Value",
            "fields": [{"name": "key", "type": schema}],
        }
    if name in (*(field["name"] for field in schema["fields"]), *constants):
        raise _taken(name)
    values = io.BytesIO()
    for key, value in constants.items():
        is_text = is_utf8(value or b"")
        union = ["null", "string" if is_text else "bytes"]
        schema["fields"].append({"name": key, "type": union})
        datum = value.decode() if is_text and value is not None else value
        fastavro.schemaless_writer(values, union, datum)
    parts = [encoded, values.getvalue()]
    if name:
        type_ = "double" if counts.dtype == np.float64 else "long"
        schema["fields"].append({"name": name, "type": type_})
        distinct, indices = np.unique(counts, return_inverse=True)
        numbers = pa.array([_avro_number(count, type_) for count in distinct.tolist()], pa.binary())
        parts.append(numbers.take(indices))
    return _Extended(dataclasses.replace(shape, header=json.dumps(schema).encode()), parts)


def _cut(encoded: pa.Array, front: pa.Array) -> tuple[pa.Array, pa.Array]:
    """A prefix of each value, and what follows it."""
    offsets = value_offsets(encoded).astype(np.int64)
    starts = offsets[:-1] + np.diff(value_offsets(front))
    return front.view(pa.binary()), gather(value_bytes(encoded), starts, offsets[1:])


def _has_member(encoded: pa.Array, name: str) -> Mask:
    """Which JSON objects have this member. Only those whose text holds the name are parsed."""
    found = np.zeros(len(encoded), np.bool_)
    for spelling in {json.dumps(name), json.dumps(name, ensure_ascii=False)}:
        found |= pc.match_substring(encoded, spelling).to_numpy(zero_copy_only=False)
    for row in np.flatnonzero(found).tolist():
        text = encoded[row].as_py().decode(errors="replace")
        found[row] = name in json.loads(text, strict=False, parse_int=str)
    return found


def _csv_field(value: bytes, shape: Shape) -> bytes:
    specials = [shape.delimiter.encode(), b"\r", b"\n"]
    if shape.quotes:
        specials.append(b'"')
    if not any(mark in value for mark in specials):
        return value
    if not shape.quotes:
        raise OutputError(f"{value!r} cannot be a field without quotes; choose a `record_format`")
    if shape.backslashes:
        return b'"%b"' % value.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
    return b'"%b"' % value.replace(b'"', b'""')


def _avro_number(value: float, type_: str) -> bytes:
    encoded = io.BytesIO()
    fastavro.schemaless_writer(encoded, type_, value)
    return encoded.getvalue()


def _digits(counts: Counts) -> pa.Array:
    return canonicalise(pa.array(counts))[0]


def _binary(part: _Part) -> pa.Array | pa.Scalar:
    return pa.scalar(part, pa.binary()) if isinstance(part, bytes) else part


def _taken(name: str | None) -> InputError:
    return InputError(
        f"the records have a column {name!r} already: "
        "give `count_column` or `overlap_column` another name"
    )
