"""The Beam coder of all our element types, so that none of them is pickled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import apache_beam as beam

from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.table.count_table import TableShard
from freqbeam.algorithms.table.statistics import Statistics

Class = TypeVar("Class", bound=type)


class SelfCoder(beam.coders.Coder):
    """Codes a subclass of bytes as it is, and any other class by its `from_bytes` or its fields."""

    def __init__(self, value_type: Any) -> None:
        self._value_type = value_type
        self._write: Callable[[Any], bytes]
        self._read: Callable[[bytes], Any]
        if issubclass(value_type, bytes):
            self._write = bytes
            self._read = value_type
        elif hasattr(value_type, "from_bytes"):
            self._write = value_type.to_bytes
            self._read = value_type.from_bytes
        else:
            self._write = structs.pack
            self._read = functools.partial(structs.unpack, value_type)

    @classmethod
    def from_type_hint(cls, typehint: Any, unused_registry: object) -> "SelfCoder":
        return cls(typehint)

    def to_type_hint(self) -> Any:
        return self._value_type

    def encode(self, value: Any) -> bytes:
        return self._write(value)

    def decode(self, encoded: bytes) -> Any:
        return self._read(encoded)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._value_type,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SelfCoder) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash(self._value_type)


def element(value_type: Class) -> Class:
    """Registers the coder of a class whose values are elements of PCollections."""
    beam.coders.registry.register_coder(value_type, SelfCoder)
    return value_type


element(Statistics)
element(TableShard)
