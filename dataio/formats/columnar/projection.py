"""Gives the columns of one file the names, types and order that its lakehouse table has.

"Table" in this file always means that lakehouse table.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from freqbeam.dataio.formats.columnar.reader import LIST_TYPES
from freqbeam.dataio.formats.columnar.table_schema import Origin, TableField, parts_of, repeat_value
from freqbeam.dataio.keys.lists import offsets_of

FIELD_ID = b"PARQUET:field_id"
_ORC_FIELD_ID = b"iceberg.id"


class Match(NamedTuple):
    """A field of a lakehouse table, and where one file has it.

    Attributes:
      stored: the file's field, or None if it lacks one.
      fill: the value of every row in that case.
      parts: the matches of the field's parts, if the file has the field.
    """

    field: pa.Field
    stored: pa.Field | None
    fill: bytes | None = None
    parts: tuple["Match", ...] = ()

    @property
    def is_as_stored(self) -> bool:
        """Whether the file's values are the table's, with no cast and no part to rename."""
        return self.stored is not None and not self.parts and self.stored.type == self.field.type


def match_fields(
    fields: Sequence[TableField], stored: Sequence[pa.Field], partition: Sequence[bytes | None]
) -> tuple[Match, ...]:
    """The matches of a table's or a struct's fields. Raises ValueError if they cannot be told."""
    by_id = {_id_of(one): one for one in stored if _id_of(one) is not None}
    has_ids = any(field.origin.id is not None for field in fields)
    if has_ids and not by_id and not any(field.origin.names for field in fields):
        raise ValueError("its fields have no ids, and the table has no name mapping")
    by_name = {one.name: one for one in stored}
    by_any_case = {one.name.lower(): one for one in stored}

    def find(origin: Origin) -> pa.Field | None:
        if has_ids and by_id:
            return None if origin.id is None else by_id.get(origin.id)
        found = [by_name.get(name) for name in origin.names]
        if origin.ignores_case:
            found += [by_any_case.get(name.lower()) for name in origin.names]
        return next((one for one in found if one is not None), None)

    return tuple(_match(field, find(field.origin), partition) for field in fields)


def project(
    matches: Sequence[Match], rows: pa.StructArray, *, keep_dictionaries: bool
) -> pa.StructArray:
    """A file's structs as the table's. A field that is stored, but was not read, is left out."""
    fields = []
    columns = []
    for match in matches:
        if match.stored is None:
            column = repeat_value(match.fill, match.field.type, len(rows))
        elif rows.type.get_field_index(match.stored.name) >= 0:
            column = _values(match, rows.field(match.stored.name), keep_dictionaries)
        else:
            continue
        fields.append(match.field.with_type(column.type))
        columns.append(column)
    return pa.Array.from_buffers(pa.struct(fields), len(rows), [_validity(rows)], children=columns)


def _match(wanted: TableField, stored: pa.Field | None, partition: Sequence[bytes | None]) -> Match:
    field, origin, parts = wanted
    if stored is None:
        value = None if origin.partition is None else partition[origin.partition]
        return Match(field, None, origin.default if value is None else value)
    if pa.types.is_null(stored.type):
        return Match(field, None)
    if _nesting(field.type) != _nesting(stored.type):
        raise ValueError(f"its field {stored.name!r} is a {stored.type}, not a {field.type}")
    inner = parts_of(stored.type)
    if pa.types.is_struct(field.type):
        return Match(field, stored, parts=match_fields(parts, inner, partition))
    if pa.types.is_map(field.type):  # whose key and value are told by their places
        pairs = zip(parts[0].parts, parts_of(inner[0].type), strict=True)
        entry = tuple(_match(*pair, partition) for pair in pairs)
        return Match(field, stored, parts=(Match(parts[0].field, inner[0], parts=entry),))
    if parts:  # a list
        return Match(field, stored, parts=(_match(parts[0], inner[0], partition),))
    return Match(field, stored)


def _nesting(type_: pa.DataType) -> tuple[bool, bool]:
    """Whether a type is a struct, and whether a list. Avro stores some maps as lists."""
    type_ = getattr(type_, "storage_type", type_)
    return pa.types.is_struct(type_), isinstance(type_, LIST_TYPES)


def _id_of(field: pa.Field) -> int | None:
    metadata = field.metadata or {}
    text = metadata.get(FIELD_ID) or metadata.get(_ORC_FIELD_ID, b"")
    return int(text) if text.isdigit() else None


def _values(match: Match, stored: pa.Array, keep_dictionaries: bool) -> pa.Array:
    type_ = match.field.type
    stored = getattr(stored, "storage", stored)
    if match.stored is None:
        return pa.nulls(len(stored), type_)
    if pa.types.is_struct(type_):
        return project(match.parts, stored, keep_dictionaries=keep_dictionaries)
    if match.parts:
        return _lists(match, stored)
    if keep_dictionaries and pa.types.is_dictionary(stored.type):
        return stored.cast(pa.dictionary(stored.type.index_type, type_))
    if pa.types.is_timestamp(stored.type) and stored.type.unit == "ns":
        return stored.cast(type_, safe=False)  # the table has no finer digits than its type
    return stored.cast(getattr(type_, "storage_type", type_)).cast(type_)


def _lists(match: Match, stored: pa.Array) -> pa.Array:
    if pa.types.is_map(stored.type):
        stored = stored.view(pa.list_(stored.type.field(0)))
    type_ = match.field.type
    items = _values(match.parts[0], stored.flatten(), False)
    if not pa.types.is_map(type_):
        type_ = pa.list_(type_.value_field.with_type(items.type))
    buffers = [_validity(stored), pa.py_buffer(offsets_of(stored).astype(np.int32))]
    return pa.Array.from_buffers(type_, len(stored), buffers, children=[items])


def _validity(array: pa.Array) -> pa.Buffer | None:
    if not array.null_count:
        return None
    valid = array.is_valid().to_numpy(zero_copy_only=False)
    return pa.py_buffer(np.packbits(valid, bitorder="little"))
