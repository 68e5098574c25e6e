"""Spelled keys as values of their input's Arrow type again: the inverse of `spelling`."""

import pyarrow as pa
import pyarrow.compute as pc

_PARSED = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_decimal,
    pa.types.is_date,
    pa.types.is_time,
    pa.types.is_timestamp,
)


def can_parse(type_: pa.DataType) -> bool:
    return any(is_of_family(type_) for is_of_family in _PARSED)


def parsed(spelled: pa.Array, type_: pa.DataType) -> pa.Array:
    """The values that these bytes spell. Raises `pa.ArrowInvalid` if the type cannot hold one."""
    text = spelled.cast(pa.string())
    if pa.types.is_time(type_):  # which Arrow parses only as part of a timestamp
        moments = pc.binary_join_element_wise("1970-01-01T", text, "")
        return moments.cast(pa.timestamp(type_.unit)).cast(type_)
    if pa.types.is_date(type_):
        return text.cast(pa.date32()).cast(type_)
    if pa.types.is_floating(type_):  # a narrow float is spelled as the double that it equals
        return text.cast(pa.float64()).cast(type_)
    return text.cast(type_)
