"""Gives one text field of some records a new value, and leaves the rest of each as it was."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Bytes, Mask, Positions
from freqbeam.algorithms.errors import InputError, OutputError
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.dataio.formats.avro import scanner as avro_scanner
from freqbeam.dataio.formats.avro.program import Program
from freqbeam.dataio.formats.avro.schema import column_names, resolve
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.formats.csv import scanner as csv_scanner
from freqbeam.dataio.formats.json import scanner as json_scanner
from freqbeam.dataio.formats.json.reader import field_names
from freqbeam.dataio.formats.text.paragraphs import without_blank_lines
from freqbeam.dataio.formats.text.row_writer import concat, json_value
from freqbeam.dataio.formats.text.spans import QUOTE, find
from freqbeam.dataio.formats.text.window import Window
from freqbeam.dataio.keys.gather import ABSENT, gather
from freqbeam.dataio.keys.spelling import canonicalise, plain, value_bytes, value_offsets
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.whole_records import ArrowRecords, EncodedRecords, WholeRecords

_BACKSLASH = ord("\\")
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())
_BINARY_TYPES = (pa.binary(), pa.large_binary(), pa.binary_view())


class _Edits(NamedTuple):
    """For each record, where its field is written, and what to write there in its place."""

    starts: Positions
    ends: Positions
    written: pa.Array


def with_field(records: WholeRecords, name: str, values: pa.Array, changed: Mask) -> WholeRecords:
    """The records, of which the `changed` ones have their value from `values` in the field `name`.

    `values` is a binary array with a value for every record. The name is matched as a key column's
    is, and means nothing for lines.

    Raises:
      InputError: a changed record lacks the field, or has something other than text in it.
    """
    if not changed.any():
        return records
    if isinstance(records, ArrowRecords):
        return _in_arrow(records, name, plain(values), changed)
    old = _packed(records, changed)
    editors = {"lines": _in_line, "jsonl": _in_json, "avro": _in_avro}
    edit = editors.get(old.shape.format, _in_csv)
    edits = edit(old, name, plain(values).filter(changed))
    before = gather(old.data, old.starts, edits.starts)
    after = gather(old.data, edits.ends, old.ends)
    new = pc.binary_join_element_wise(before, edits.written.view(pa.binary()), after, b"")
    return _with_records(records, changed, new)


def _packed(records: EncodedRecords, chosen: Mask) -> EncodedRecords:
    """Some records end to end, in the first half of an array. The second is for the scanners."""
    encoded = gather(records.data, records.starts[chosen], records.ends[chosen])
    bounds = value_offsets(encoded).astype(np.int64)
    data = np.zeros(2 * bounds[-1] + 2, np.uint8)
    data[: bounds[-1]] = value_bytes(encoded)
    return EncodedRecords(records.shape, data, bounds[:-1], bounds[1:])


def _with_records(records: EncodedRecords, changed: Mask, new: pa.Array) -> EncodedRecords:
    """The records, with the `new` ones in place of those that `changed`."""
    bounds = value_offsets(new).astype(np.int64) + len(records.data)
    starts = records.starts.copy()
    ends = records.ends.copy()
    starts[changed] = bounds[:-1]
    ends[changed] = bounds[1:]
    data = np.concatenate([records.data, value_bytes(new)])
    return dataclasses.replace(records, data=data, starts=starts, ends=ends)


def _in_line(records: EncodedRecords, name: str, values: pa.Array) -> _Edits:
    if not records.shape.by_paragraph:
        return _Edits(records.starts, records.text_ends(), values)
    old = without_blank_lines(gather(records.data, records.starts, records.ends))
    new = without_blank_lines(values)
    if records.shape.lone_cr:
        new = pc.replace_substring(new, b"\n", b"\r")
    return _Edits(records.starts, records.starts + np.diff(value_offsets(old)), new)


def _in_csv(records: EncodedRecords, name: str, values: pa.Array) -> _Edits:
    shape = records.shape
    data = records.data
    size = int(records.ends[-1])
    slots = np.full(len(shape.names), -1, np.int64)
    slots[shape.names.index(_spelling(name, shape.names))] = 0
    window = Window(data, 0, stop=size, filled=size, final=True)
    spans = []
    while window.at < size:
        found = csv_scanner.scan(window, shape, slots)
        spans.append(np.concatenate([found.starts, found.ends]))
        window.at = int(found.bounds[-1])
    starts, ends = np.concatenate(spans, axis=1)
    escape = _BACKSLASH if shape.backslashes else QUOTE
    starts, ends, was_quoted = _with_quotes(records, starts, ends, escape)

    text = values.view(pa.string())
    marks = rf"\x{ord(shape.delimiter):02x}\n"
    if not shape.quotes:
        if pc.match_substring_regex(values, f"[{marks}]").true_count:
            raise OutputError(f"a new value of {name!r} cannot be a field without quotes")
        return _Edits(starts, ends, text)
    is_quoted = pc.or_(was_quoted, pc.match_substring_regex(values, rf'[{marks}\r"]|^$'))
    escaped = pc.replace_substring(text, "\\", "\\\\") if shape.backslashes else text
    escaped = pc.replace_substring(escaped, '"', f'{chr(escape)}"')
    return _Edits(starts, ends, pc.if_else(is_quoted, concat('"', escaped, '"'), text))


def _in_json(records: EncodedRecords, name: str, values: pa.Array) -> _Edits:
    line_ends = records.text_ends()
    starts, ends = np.empty((2, len(values)), np.int64)
    rows = np.arange(len(values))
    while len(rows):  # once for each way in which the records spell the name
        first = records.data[records.starts[rows[0]] : line_ends[rows[0]]].tobytes()
        wanted = json_scanner.Wanted(name, _spelling(name, field_names(first)))
        _, (field,) = json_scanner.scan(
            records.data, records.starts[rows], line_ends[rows], [wanted]
        )
        if field.absent[0]:
            raise _no_field(name)
        starts[rows] = field.starts
        ends[rows] = field.ends
        rows = rows[field.absent]
    starts, ends, is_string = _with_quotes(records, starts, ends, _BACKSLASH)
    if not is_string.all():
        raise _not_text(name, "a JSON value other than a string")
    return _Edits(starts, ends, json_value(values.view(pa.string()), Kind.TEXT))


def _in_avro(records: EncodedRecords, name: str, values: pa.Array) -> _Edits:
    schema = resolve(json.loads(records.shape.header))
    try:
        program = Program(schema, [_spelling(name, column_names(schema))], with_lengths=True)
    except TypeError:
        raise _not_text(name, "an Avro array, map or record") from None
    spans = avro_scanner.scan(program, records.data, 0, len(values)).spans
    starts, ends = np.full((2, len(values)), ABSENT, np.int64)
    for leaf, (leaf_starts, leaf_ends) in zip(program.leaves, spans, strict=True):
        if leaf.schema["type"] in ("string", "bytes") and "logicalType" not in leaf.schema:
            taken = leaf_ends != ABSENT
            starts[taken] = leaf_starts[taken]
            ends[taken] = leaf_ends[taken]
    if (ends == ABSENT).any():
        raise _not_text(name, "an Avro value other than a string")
    return _Edits(starts, ends, pc.binary_join_element_wise(_avro_lengths(values), values, b""))


def _avro_lengths(values: pa.Array) -> pa.Array:
    """Each value's length in Avro's code: twice the number, seven bits to a byte."""
    doubled = 2 * np.diff(value_offsets(values)).astype(np.int64)
    sevens = doubled[:, None] >> np.arange(0, 35, 7)
    goes_on = sevens > 0x7F
    encoded = np.where(goes_on, sevens | 0x80, sevens).astype(np.uint8)
    starts = np.arange(len(values)) * encoded.shape[1]
    return gather(encoded.ravel(), starts, starts + 1 + goes_on.sum(axis=1))


def _in_arrow(records: ArrowRecords, name: str, values: pa.Array, changed: Mask) -> ArrowRecords:
    def replaced(column: pa.Array, path: Sequence[int]) -> pa.Array:
        if path:
            fields = [column.field(at) for at in range(column.type.num_fields)]
            fields[path[0]] = replaced(fields[path[0]], path[1:])
            nulls = column.is_null() if column.null_count else None
            return pa.StructArray.from_arrays(fields, fields=list(column.type), mask=nulls)
        if _stored_type(column.type) not in _TEXT_TYPES + _BINARY_TYPES:
            raise _not_text(name, f"values of type {column.type}")
        try:
            old, _ = canonicalise(column)
            return _as_type(pc.if_else(changed, values, plain(old)), column.type)
        except pa.ArrowInvalid:
            cause = f"the new values of {name!r} do not fit its type, {column.type}"
            raise OutputError(cause) from None

    batch = records.batch
    paths = dict(_paths(batch.schema))
    outer, *inner = paths[_spelling(name, list(paths))]
    columns = batch.columns
    columns[outer] = replaced(columns[outer], inner)
    return dataclasses.replace(records, batch=pa.record_batch(columns, schema=batch.schema))


def _paths(fields: Iterable[pa.Field]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The dotted name of each field at any depth of structs, and the positions that lead to it."""
    for at, field in enumerate(fields):
        yield field.name, (at,)
        if pa.types.is_struct(field.type):
            yield from ((f"{field.name}.{name}", (at, *path)) for name, path in _paths(field.type))


def _stored_type(type_: pa.DataType) -> pa.DataType:
    """The type of the values themselves, under any extension or encoding."""
    type_ = getattr(type_, "storage_type", type_)
    is_encoded = pa.types.is_dictionary(type_) or pa.types.is_run_end_encoded(type_)
    return type_.value_type if is_encoded else type_


def _as_type(values: pa.Array, type_: pa.DataType) -> pa.Array:
    if isinstance(type_, pa.BaseExtensionType):
        return type_.wrap_array(_as_type(values, type_.storage_type))
    if pa.types.is_run_end_encoded(type_):
        return pc.run_end_encode(_as_type(values, type_.value_type), type_.run_end_type)
    if pa.types.is_dictionary(type_):
        return _as_type(values, type_.value_type).dictionary_encode().cast(type_)
    # A view, since a cast would refuse other rows for text that was never UTF-8.
    if type_ in _TEXT_TYPES:
        values = values.view(pa.string())
    return values.cast(type_)


def _with_quotes(
    records: EncodedRecords, starts: Positions, ends: Positions, escape: int
) -> tuple[Positions, Positions, Mask]:
    """The spans of scanned values as they are written, with any quotes, and which have those."""
    starts = starts % (len(records.data) // 2)  # an unescaped value is in the second half
    ends = ends.copy()
    is_quoted = (starts > records.starts) & (records.data[starts - 1] == QUOTE)
    _close_quotes(records.data, np.flatnonzero(is_quoted), starts, records.ends, escape, ends)
    return starts - is_quoted, ends, is_quoted


@kernel
def _close_quotes(
    data: Bytes, rows: Positions, starts: Positions, limits: Positions, escape: int, ends: Positions
) -> None:
    """Moves the end of each of these rows' values to just past its closing quote."""
    for row in rows:
        limit = limits[row]
        at = find(data, starts[row], limit, QUOTE, escape, escape)
        while at + 1 < limit and (data[at] != QUOTE or data[at + 1] == QUOTE):
            at = find(data, at + 2, limit, QUOTE, escape, escape)
        ends[row] = at + 1


def _spelling(name: str, columns: Sequence[str]) -> str:
    found = matching(name, columns)
    if not found:
        raise _no_field(name)
    if len(found) > 1:
        raise InputError(f"{name!r} could be {found[0]!r} or {found[1]!r}; spell one exactly")
    return found[0]


def _no_field(name: str) -> InputError:
    return InputError(f"{name!r} cannot be rewritten, since it is no text field of the records")


def _not_text(name: str, found: str) -> InputError:
    return InputError(f"only text can be rewritten, and {name!r} holds {found}")
