"""Avro records as an Arrow batch, decoded by fastavro and typed by their schema.

A union of several types becomes a struct with a field for each. Arrow has no recursive types, so a
column that holds one becomes JSON text.
"""

import functools
import io
import json
from typing import Any

import fastavro
import pyarrow as pa

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.avro.schema import AvroType, Schema, WrittenSchema, resolve, top_fields
from freqbeam.dataio.storage.failures import one_line

_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
TEMPORAL_TYPES = {
    ("int", "date"): pa.date32(),
    ("int", "time-millis"): pa.time32("ms"),
    ("long", "time-micros"): pa.time64("us"),
    **{("long", f"timestamp-{name}"): pa.timestamp(unit, "UTC") for name, unit in _UNITS.items()},
    **{("long", f"local-timestamp-{name}"): pa.timestamp(unit) for name, unit in _UNITS.items()},
}
_PLAIN_TYPES = {
    "null": pa.null(),
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "bytes": pa.binary(),
    "string": pa.string(),
    "enum": pa.string(),
}


class _RecursiveError(Exception):
    pass


def avro_to_arrow(schema: bytes, encoded: bytes | memoryview, count: int) -> pa.RecordBatch:
    """A batch of the `count` records that `encoded` holds end to end."""
    decoding, types = _plan(schema)
    stream = io.BytesIO()  # as one Avro array, which fastavro reads in one call
    fastavro.schemaless_writer(stream, "long", count)
    stream.writelines([encoded, b"\0"])
    stream.seek(0)
    try:
        rows: Any = fastavro.schemaless_reader(stream, decoding, None)
        columns = {name: _column([row[name] for row in rows], types[name]) for name in types}
    except (ValueError, IndexError, OverflowError, RecursionError) as error:
        raise InputError(f"an Avro record cannot be converted ({one_line(error)})") from error
    return pa.record_batch(columns)


def leaf_type(schema: AvroType) -> pa.DataType:
    """The Arrow type of an Avro type that has no parts."""
    kind = schema["type"]
    logical = str(schema.get("logicalType"))
    if logical == "decimal" and kind in ("bytes", "fixed"):
        match schema.get("precision"), schema.get("scale", 0):
            case int(precision), int(scale) if 0 <= scale <= precision <= 76 and precision:
                return (pa.decimal128 if precision <= 38 else pa.decimal256)(precision, scale)
    if kind == "fixed":
        return pa.binary(schema["size"])
    return TEMPORAL_TYPES.get((kind, logical), _PLAIN_TYPES[kind])


@functools.lru_cache(16)
def _plan(schema: bytes) -> tuple[WrittenSchema, dict[str, pa.DataType | None]]:
    """The schema to decode with, and each column's type: None for JSON text."""
    fields = top_fields(resolve(json.loads(schema)))
    types: dict[str, pa.DataType | None] = {}
    for name, field in fields:
        try:
            types[name] = _arrow_type(field, ())
        except _RecursiveError:
            types[name] = None
    items = _for_decoding({"type": "record", "fields": fields}, {})
    return fastavro.parse_schema({"type": "array", "items": items}), types


def _column(values: list[object], type_: pa.DataType | None) -> pa.Array:
    if type_ is not None:
        return pa.array(values, type_)
    write = functools.partial(json.dumps, ensure_ascii=False, default=_as_json)
    return pa.array([None if value is None else write(value) for value in values], pa.string())


def _as_json(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _labelled(union: list[AvroType]) -> list[tuple[str, AvroType]]:
    """The branches other than null, each after a name of its own."""
    branches = [branch for branch in union if branch["type"] != "null"]
    names = [str(branch.get("name", branch["type"])).rpartition(".")[2] for branch in branches]
    return [
        (name if names.count(name) == 1 else f"{name}_{at}", branch)
        for at, (name, branch) in enumerate(zip(names, branches, strict=True))
    ]


def _arrow_type(schema: Schema, enclosing: tuple[int, ...]) -> pa.DataType:
    if id(schema) in enclosing:
        raise _RecursiveError
    inner = functools.partial(_arrow_type, enclosing=(*enclosing, id(schema)))
    if isinstance(schema, list):
        branches = [(name, inner(branch)) for name, branch in _labelled(schema)]
        if len(branches) > 1:
            return pa.struct(branches)
        return branches[0][1] if branches else pa.null()
    match schema["type"]:
        case "record":
            return pa.struct([(name, inner(field)) for name, field in schema["fields"]])
        case "array":
            return pa.list_(inner(schema["items"]))
        case "map":
            return pa.map_(pa.string(), inner(schema["items"]))
    return leaf_type(schema)


def _for_decoding(schema: Schema, seen: dict[int, AvroType]) -> WrittenSchema:
    """A schema of the same encoding whose values Arrow takes as they come.

    Times stay numbers, since Python's have too little range and precision. Each branch of a union
    is wrapped in a record, which takes no bytes, so that its values tell which branch they are.
    """
    if isinstance(schema, list):
        labelled = _labelled(schema)
        wrapped: dict[int, AvroType] = {}
        if len(labelled) > 1:
            for label, branch in labelled:
                wrapped[id(branch)] = {"type": "record", "fields": [(label, branch)]}
        return [_for_decoding(wrapped.get(id(branch), branch), seen) for branch in schema]
    kind = schema["type"]
    name = f"type{id(schema)}"
    if kind == "array":
        return {"type": kind, "items": _for_decoding(schema["items"], seen)}
    if kind == "map":
        return {"type": kind, "values": _for_decoding(schema["items"], seen)}
    if kind in ("record", "enum", "fixed") and id(schema) in seen:
        return name
    seen[id(schema)] = schema  # which also keeps its id from being used again
    if kind == "record":
        fields = [{"name": n, "type": _for_decoding(one, seen)} for n, one in schema["fields"]]
        return {"type": kind, "name": name, "fields": fields}
    kept = ["type", "size", "symbols"]
    if pa.types.is_decimal(leaf_type(schema)):
        kept += ["logicalType", "precision", "scale"]
    return {key: schema[key] for key in kept if key in schema} | {"name": name}
