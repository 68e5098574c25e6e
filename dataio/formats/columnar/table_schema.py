"""The columns of a Delta or Iceberg table, and how each is found in the table's files."""

import functools
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pyarrow as pa

from freqbeam.algorithms.encoding import structs
from freqbeam.dataio.formats.columnar.reader import LIST_TYPES

_SMALL_TYPES = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}


class Origin(NamedTuple):
    """Where a lakehouse table's field gets its values: from the first of these that a file has.

    Attributes:
      id: the field's id, in a file that numbers its fields.
      names: what a file that does not may call it.
      ignores_case: whether those names match in any case.
      partition: its place among the partition values that the log gives for each file.
      default: its value in files from before it was added, from `pack_value`.
    """

    id: int | None = None
    names: tuple[str, ...] = ()
    ignores_case: bool = False
    partition: int | None = None
    default: bytes | None = None


class TableField(NamedTuple):
    """A lakehouse table's field. A list's one part is its item, and a map's a struct of two."""

    field: pa.Field
    origin: Origin
    parts: tuple["TableField", ...]


class _Packed(NamedTuple):
    schema: bytes
    origins: tuple[Origin, ...]  # each field's, and then those of its parts


def pack_columns(schema: pa.Schema, origin_of: Callable[[pa.Field, bool], Origin]) -> bytes:
    """A lakehouse table's columns, from its library's schema, whose metadata `origin_of` can read.

    That is given each field at any depth, and whether it is an outermost one.
    """
    origins = tuple(origin_of(*one) for one in _at_every_depth(list(schema), is_outer=True))
    plain = pa.schema(map(_plain, schema))
    return zlib.compress(structs.pack(_Packed(plain.serialize().to_pybytes(), origins)))


@functools.lru_cache(16)
def unpack_columns(packed: bytes) -> tuple[TableField, ...]:
    """The outermost fields of what `pack_columns` packed."""
    schema, origins = structs.unpack(_Packed, zlib.decompress(packed))
    remaining = iter(origins)

    def described(field: pa.Field) -> TableField:
        return TableField(field, next(remaining), tuple(map(described, parts_of(field.type))))

    return tuple(map(described, pa.ipc.read_schema(pa.py_buffer(schema))))


def pack_value(value: object, type_: pa.DataType) -> bytes | None:
    """A value with no parts, as the bytes that Arrow holds for it. None is null."""
    if value is None:
        return None
    type_ = _SMALL_TYPES.get(type_, getattr(type_, "storage_type", type_))
    if pa.types.is_nested(type_):
        raise ValueError(f"a constant of type {type_} is not read")
    array = pa.array([getattr(value, "bytes", value)], type_)  # a UUID has `bytes`
    if type_ in _SMALL_TYPES.values():
        return array.view(pa.binary())[0].as_py()
    size = (type_.bit_width + 7) // 8
    return array.buffers()[1].to_pybytes()[:size]


def repeat_value(packed: bytes | None, type_: pa.DataType, rows: int) -> pa.Array:
    """A column of one value from `pack_value`."""
    if packed is None:
        return pa.nulls(rows, type_)
    storage = getattr(type_, "storage_type", type_)
    if storage in _SMALL_TYPES.values():
        one = pa.array([packed], pa.binary()).view(storage)
    else:
        one = pa.Array.from_buffers(storage, 1, [None, pa.py_buffer(packed)])
    return one.take(pa.repeat(0, rows)).cast(type_)


def parts_of(type_: pa.DataType) -> list[pa.Field]:
    type_ = getattr(type_, "storage_type", type_)
    return [type_.field(at) for at in range(type_.num_fields)]


def _at_every_depth(fields: list[pa.Field], *, is_outer: bool) -> Iterator[tuple[pa.Field, bool]]:
    for field in fields:
        yield field, is_outer
        yield from _at_every_depth(parts_of(field.type), is_outer=False)


def _plain(field: pa.Field) -> pa.Field:
    """A field as any reader expects it: nullable, with 32-bit offsets and with no metadata."""
    type_ = field.type
    parts = [_plain(part) for part in parts_of(type_)]
    if pa.types.is_map(type_):
        type_ = pa.map_(*(part.type for part in parts[0].type))
    elif isinstance(type_, LIST_TYPES):
        type_ = pa.list_(parts[0])
    elif parts:
        type_ = pa.struct(parts)
    return pa.field(field.name, _SMALL_TYPES.get(type_, type_))
