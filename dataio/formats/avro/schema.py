"""An Avro schema with its names resolved, and the columns that it has."""

from collections.abc import Iterator
from typing import Any

from freqbeam.dataio.keys.lists import ITEMS
from freqbeam.dataio.model.files import LINE_COLUMN

# A schema as a file has it in JSON: a name, a union's list, or an object.
WrittenSchema = str | list[Any] | dict[str, Any]
# A resolved type other than a union. A record's "fields" are pairs of a name and a Schema, and a
# map has its values under "items", as an array does.
AvroType = dict[str, Any]
Schema = AvroType | list[AvroType]

FIXED_SIZES = {"boolean": 1, "float": 4, "double": 8}
_PRIMITIVES = {"null", "int", "long", "bytes", "string", *FIXED_SIZES}
_LISTED_DEPTH = 16
_IS_EMPTY: Any = object()  # a key of a resolved record that no schema can have
_MOST_COLUMNS = 100_000


def resolve(schema: WrittenSchema) -> Schema:
    """The schema with each type a dict or a union's list, and each name replaced by its type."""
    return _resolve(schema, {}, "")


def _resolve(schema: WrittenSchema, named: dict[str, AvroType], namespace: str) -> Any:
    if isinstance(schema, list):
        return [_resolve(branch, named, namespace) for branch in schema]
    if isinstance(schema, str):
        if schema in _PRIMITIVES:
            return {"type": schema}
        return named.get(f"{namespace}.{schema}") or named.get(f".{schema}") or named[schema]
    kind = schema["type"]
    if kind in ("record", "error", "enum", "fixed"):
        return _resolve_named(schema, named, namespace)
    if kind == "array":
        return schema | {"items": _resolve(schema["items"], named, namespace)}
    if kind == "map":
        return schema | {"items": _resolve(schema["values"], named, namespace)}
    if isinstance(kind, str) and kind in _PRIMITIVES:
        return dict(schema)
    return _resolve(kind, named, namespace)


def _resolve_named(schema: dict[str, Any], named: dict[str, AvroType], namespace: str) -> AvroType:
    """A type that has a name. It is registered first, since its own fields may refer to it."""
    resolved = dict(schema)
    qualifier, _, name = schema["name"].rpartition(".")
    namespace = qualifier or schema.get("namespace", namespace) or ""
    named[f"{namespace}.{name}"] = resolved
    if schema["type"] in ("record", "error"):
        resolved["type"] = "record"
        resolved["fields"] = [
            (str(field["name"]), _resolve(field["type"], named, namespace))
            for field in schema["fields"]
        ]
        resolved[_IS_EMPTY] = all(is_empty(field) for _, field in resolved["fields"])
    elif schema["type"] == "enum":
        resolved["symbols"] = [str(symbol) for symbol in schema["symbols"]]
    elif not isinstance(schema["size"], int) or not 0 <= schema["size"] < 2**31:
        raise ValueError(f"a fixed size of {schema['size']}")
    return resolved


def is_empty(schema: Schema) -> bool:
    """Whether a type's values take no bytes."""
    if isinstance(schema, list):
        return False
    is_empty_fixed = schema["type"] == "fixed" and schema["size"] == 0
    return schema["type"] == "null" or is_empty_fixed or schema.get(_IS_EMPTY, False)


def top_fields(schema: Schema) -> list[tuple[str, Schema]]:
    """The name and type of each outermost column."""
    if isinstance(schema, dict) and schema["type"] == "record" and schema["fields"]:
        return schema["fields"]
    return [(LINE_COLUMN, schema)]


def column_types(schema: Schema, column: str) -> list[AvroType]:
    """The types, other than null, that a column can take."""
    if isinstance(schema, list):
        return [found for branch in schema for found in column_types(branch, column)]
    if not column or (column == LINE_COLUMN and schema["type"] != "record"):
        return [] if schema["type"] == "null" else [schema]
    if schema["type"] == "array":
        if not column.startswith((ITEMS, LINE_COLUMN + ITEMS)):
            return []
        _, _, rest = column.partition(ITEMS)
        return column_types(schema["items"], rest.removeprefix("."))
    return [
        found
        for name, field in schema.get("fields", ())
        if f"{column}.".startswith((f"{name}.", name + ITEMS))
        for found in column_types(field, column[len(name) :].removeprefix("."))
    ]


def is_scalar(schema: Schema, *, unions: bool) -> bool:
    """Whether a value has no parts. A union of several such types counts only with `unions`."""
    branches = schema if isinstance(schema, list) else [schema]
    kinds = [branch["type"] for branch in branches if branch["type"] != "null"]
    return (unions or len(kinds) <= 1) and not {"record", "array", "map"}.intersection(kinds)


def column_names(schema: Schema, *, in_lists: bool = False) -> list[str]:
    """The dotted name of each field that is not a record. A file of bare values has one column."""
    names: dict[str, None] = {}
    for visits, name in enumerate(_names(schema, "", (), in_lists)):
        if visits == _MOST_COLUMNS:  # types that are used many times over can multiply without end
            break
        names[name] = None
    return list(names)


def _names(schema: Schema, path: str, enclosing: tuple[int, ...], in_lists: bool) -> Iterator[str]:
    """The names at or below a path. `enclosing` are the ids of the records that lead to it."""
    if isinstance(schema, list):
        not_null = [branch for branch in schema if branch != {"type": "null"}]
        for branch in not_null or schema:
            yield from _names(branch, path, enclosing, in_lists)
        return
    has_fields = schema["type"] == "record" and schema["fields"]
    is_too_deep = enclosing.count(id(schema)) >= 2 or len(enclosing) >= _LISTED_DEPTH
    if has_fields and not is_too_deep:
        for name, field in schema["fields"]:
            yield from _names(field, child_path(path, name), (*enclosing, id(schema)), in_lists)
        return
    name = path or LINE_COLUMN
    yield name
    if in_lists and schema["type"] == "array":
        yield from _names(schema["items"], name + ITEMS, enclosing, in_lists)


def child_path(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name
