"""The Arrow types that an input's key columns have, for rows that are to keep them."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from freqbeam.dataio.formats.columnar.reader import LIST_TYPES, ColumnarReader
from freqbeam.dataio.formats.common.columns import select_columns
from freqbeam.dataio.formats.common.reader import Reader
from freqbeam.dataio.keys.parsing import can_parse

# For a column that has a kind of value but no Arrow type, as in Avro.
_USUAL_TYPES = {
    "timestamp": pa.timestamp("us"),
    "timestamp with a zone": pa.timestamp("us", "UTC"),
    "time": pa.time64("us"),
    "date": pa.date32(),
    "integer": pa.int64(),
    "float": pa.float64(),
}
_UNITS = ("s", "ms", "us", "ns")
_DECIMAL_DIGITS = 38


def input_type(sample: Sequence[Reader], column: int) -> pa.DataType | None:
    """A type that holds a column of all these files, if that is a number, a date or a time.

    Args:
      column: its place among the key columns and then the carried ones.
    """
    types = []
    for reader in sample:
        places = select_columns(reader).columns
        if places and isinstance(place := places[column], str):
            types.append(_type_in(reader, place))
    if not types or any(type_ is None for type_ in types):
        return None
    schemas = [pa.schema({"key": type_}) for type_ in types]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowTypeError:  # two zones, or dates beside timestamps, which are spelled as those
        moments = [type_ for type_ in types if type_ and pa.types.is_timestamp(type_)]
        return max(moments, key=lambda type_: _UNITS.index(type_.unit), default=None)


def _type_in(reader: Reader, name: str) -> pa.DataType | None:
    stored = reader.as_stored
    if isinstance(stored, ColumnarReader):
        type_ = dict(_leaves(stored.schema)).get(name)
        if type_ is not None and can_parse(type_):
            return type_
    value_type = reader.value_type(name)
    if value_type is None:
        return None
    if value_type.name == "decimal":
        return pa.decimal128(_DECIMAL_DIGITS, value_type.scale)
    return _USUAL_TYPES.get(value_type.name)


def _leaves(fields: Sequence[pa.Field], outer: str = "") -> Iterator[tuple[str, pa.DataType]]:
    """The names and types of the columns, with the fields of structs and the items of lists."""
    for field in fields:
        name = outer + field.name
        type_ = field.type
        while isinstance(type_, LIST_TYPES):
            name += "[]"
            type_ = type_.value_type
        if pa.types.is_struct(type_):
            yield from _leaves(list(type_), f"{name}.")
        else:
            yield name, type_.value_type if pa.types.is_dictionary(type_) else type_
