"""The Avro types that rows give their keys under `typed_keys`."""

import pyarrow as pa

from freqbeam.dataio.formats.avro.schema import WrittenSchema
from freqbeam.dataio.formats.avro.to_arrow import TEMPORAL_TYPES

_WRITTEN: dict[pa.DataType, WrittenSchema] = {
    pa.string(): "string",
    pa.binary(): "bytes",
    pa.bool_(): "boolean",
    pa.int32(): "int",
    pa.int64(): "long",
    pa.float32(): "float",
    pa.float64(): "double",
    **{
        type_: {"type": stored, "logicalType": logical}
        for (stored, logical), type_ in TEMPORAL_TYPES.items()
    },
}
_UINT64_DIGITS = 20
_DECIMAL128_DIGITS = 38


def nearest_in_avro(type_: pa.DataType) -> pa.DataType:
    """The type of a number, a date or a time, or the nearest to it that Avro has.

    That holds the same values, except that no time of day in Avro is finer than a microsecond.
    """
    if pa.types.is_timestamp(type_):
        unit = "ms" if type_.unit == "s" else type_.unit
        return pa.timestamp(unit, "UTC" if type_.tz else None)
    if pa.types.is_time(type_):
        return pa.time32("ms") if pa.types.is_time32(type_) else pa.time64("us")
    if pa.types.is_date(type_):
        return pa.date32()
    if pa.types.is_floating(type_):
        return pa.float64() if type_ == pa.float64() else pa.float32()
    if pa.types.is_decimal(type_):
        return _decimal(type_.precision, type_.scale)
    if type_ == pa.uint64():
        return _decimal(_UINT64_DIGITS, 0)
    return pa.int64() if type_ in (pa.int64(), pa.uint32()) else pa.int32()


def _decimal(precision: int, scale: int) -> pa.DataType:
    """Avro's scale lies between 0 and the precision."""
    digits = max(precision, precision - scale, scale)
    decimal = pa.decimal128 if digits <= _DECIMAL128_DIGITS else pa.decimal256
    return decimal(digits, max(scale, 0))


def written_type(type_: pa.DataType) -> WrittenSchema:
    """What a schema calls a type that Avro has."""
    if pa.types.is_decimal(type_):
        digits = {"precision": type_.precision, "scale": type_.scale}
        return {"type": "bytes", "logicalType": "decimal", **digits}
    return _WRITTEN[type_]
