"""Spells the values that the Avro scanner found, by their Avro and logical types."""

import decimal
import uuid

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Bytes, Positions
from freqbeam.dataio.formats.avro.schema import AvroType
from freqbeam.dataio.formats.avro.to_arrow import TEMPORAL_TYPES
from freqbeam.dataio.formats.common.reader import SpelledColumn
from freqbeam.dataio.keys.gather import ABSENT, gather
from freqbeam.dataio.keys.spelling import canonicalise, canonicalise_each
from freqbeam.dataio.model.batch import Kind

_FIXED_TYPES = {"boolean": "u1", "float": "<f4", "double": "<f8"}


def canonicalise_leaf(
    schema: AvroType, data: Bytes, starts: Positions, ends: Positions
) -> SpelledColumn:
    """One leaf's values, spelled. Strings are not checked to be UTF-8.

    Raises:
      ValueError: for a value that the type cannot have.
    """
    kind = schema["type"]
    logical = str(schema.get("logicalType"))
    absent = ends == ABSENT
    if kind in ("int", "long", "enum"):
        return _canonical_numbers(schema, pa.array(starts, mask=absent if absent.any() else None))
    if kind in _FIXED_TYPES:
        stored = np.dtype(_FIXED_TYPES[kind])
        values = np.zeros(len(ends), stored)
        places = starts[~absent, None] + np.arange(stored.itemsize)
        values[~absent] = data[places].view(stored).ravel()
        return canonicalise(pa.array(values != 0 if kind == "boolean" else values, mask=absent))
    raw = gather(data, starts, ends)
    if kind == "string":
        return raw, Kind.TEXT
    scale = schema.get("scale", 0)
    if logical == "decimal" and isinstance(scale, int) and 0 <= scale < 1000:
        return canonicalise_each(raw, lambda unscaled: _decimal(unscaled, scale)), Kind.TEXT
    if logical == "uuid" and schema.get("size") == 16:
        return canonicalise_each(raw, lambda value: uuid.UUID(bytes=value)), Kind.TEXT
    return raw, Kind.BYTES


def _canonical_numbers(schema: AvroType, numbers: pa.Array) -> SpelledColumn:
    if schema["type"] == "enum":
        symbols = pa.array(schema["symbols"], pa.string())
        try:
            return canonicalise(symbols.take(numbers))
        except pa.ArrowIndexError:
            raise ValueError("an enum has no such symbol") from None
    temporal = TEMPORAL_TYPES.get((schema["type"], str(schema.get("logicalType"))))
    if temporal is None:
        return canonicalise(numbers)
    return canonicalise(numbers.cast(f"int{temporal.bit_width}").view(temporal))


def _decimal(unscaled: bytes, scale: int) -> decimal.Decimal:
    return decimal.Decimal(f"{int.from_bytes(unscaled, 'big', signed=True)}e-{scale}")
