"""Packs a dataclass or a named tuple by its annotations, for values that end with their job.

Nothing but the values is written, so both ends must run the same code.
"""

import collections.abc
import dataclasses
import enum
import functools
import itertools
import operator
import struct
import types
import typing
from collections.abc import Callable
from typing import Any, NamedTuple

from freqbeam.algorithms.encoding import wire

_LARGEST = 2**256
# What a field is annotated with: a class, or a form such as `list[int]` or `int | None`.
Annotation = Any


class _Code(NamedTuple):
    write: Callable[[Any], bytes]
    read: Callable[[wire.Cursor], Any]


def pack(value: object, kind: Annotation = None) -> bytes:
    """A value as bytes, by `kind` or else by its own class.

    Fields may be int, bool, float, str, bytes, enums of text, structs, classes with their own
    `to_bytes` and `read`, and optionals, sequences and mappings of those.
    """
    kind = kind or type(value)
    return _code(kind).write(value)


def unpack(kind: Annotation, data: bytes) -> Any:
    """The value that `pack` wrote. Sequences come back as tuples."""
    return _code(kind).read(wire.Cursor(data))


@functools.lru_cache(maxsize=4096)  # most are the same few, for every block
def _write_integer(value: int) -> bytes:
    value = int(value)
    return wire.numbers(2 * value if value >= 0 else -2 * value - 1)


def _read_integer(cursor: wire.Cursor) -> int:
    zigzag = cursor.number(_LARGEST)
    return (zigzag >> 1) ^ -(zigzag & 1)


_TEXT = _Code(
    lambda value: wire.blob(value.encode(errors="surrogatepass")),
    lambda cursor: cursor.blob().decode(errors="surrogatepass"),
)
_SCALARS = {
    int: _Code(_write_integer, _read_integer),
    bool: _Code(lambda value: b"\1" if value else b"\0", lambda cursor: bool(cursor.number())),
    bytes: _Code(wire.blob, wire.Cursor.blob),
    float: _Code(struct.Struct("<d").pack, lambda cursor: struct.unpack("<d", cursor.take(8))[0]),
    str: _TEXT,
}


@functools.cache
def _code(kind: Annotation) -> _Code:
    origin: Annotation = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if kind in _SCALARS:
        return _SCALARS[kind]
    if origin in (types.UnionType, typing.Union):
        (present,) = set(arguments) - {types.NoneType}
        return _optional(_code(present))
    if origin is tuple and ... not in arguments:
        return _fields([_code(argument) for argument in arguments], tuple, lambda *row: row)
    if origin and issubclass(origin, collections.abc.Mapping):
        pairs = _sequence(_code(types.GenericAlias(tuple, arguments)))
        return _Code(lambda value: pairs.write(value.items()), lambda at: dict(pairs.read(at)))
    if origin:
        return _sequence(_code(arguments[0]))
    if issubclass(kind, enum.Enum):
        return _Code(lambda value: _TEXT.write(value.value), lambda at: kind(_TEXT.read(at)))
    if hasattr(kind, "to_bytes") and hasattr(kind, "read"):
        return _Code(kind.to_bytes, kind.read)
    is_tuple = issubclass(kind, tuple)
    names = kind._fields if is_tuple else [field.name for field in dataclasses.fields(kind)]
    hints = typing.get_type_hints(kind)
    codes = [_code(hints[name]) for name in names]
    return _fields(codes, lambda value: [getattr(value, name) for name in names], kind)


def _optional(code: _Code) -> _Code:
    return _Code(
        lambda value: b"\0" if value is None else b"\1" + code.write(value),
        lambda cursor: code.read(cursor) if cursor.number() else None,
    )


def _sequence(code: _Code) -> _Code:
    return _Code(
        lambda values: wire.sequence(map(code.write, values)),
        lambda cursor: tuple(code.read(cursor) for _ in cursor.items()),
    )


def _fields(codes: list[_Code], values_of: Callable[[Any], Any], make: Callable[..., Any]) -> _Code:
    writers = [code.write for code in codes]
    readers = [code.read for code in codes]

    def write(value: object) -> bytes:
        fields = zip(writers, values_of(value), strict=True)
        return b"".join(itertools.starmap(operator.call, fields))

    return _Code(write, lambda cursor: make(*[read(cursor) for read in readers]))
