"""Arrow batches as rows with a Beam schema, in types that all of Beam's file sinks can write."""

import keyword
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Optional

import pyarrow as pa
from apache_beam.typehints.row_type import RowTypeConstraint

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.common.columns import distinct_names

_SCALARS = {
    pa.bool_(): bool,
    pa.int64(): int,
    pa.float64(): float,
    pa.string(): str,
    pa.binary(): bytes,
}
_WAY_OUT = "give a pyarrow.Schema that holds every record as `elements`, or use `elements='dicts'`"


def common_schema(samples: Iterable[pa.Schema]) -> pa.Schema:
    """The schema of rows that holds batches of all these schemas."""
    try:
        plain = [_plain_schema(sample, pa.null()) for sample in samples]
        united = pa.unify_schemas(plain, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"the records have no one schema ({error}): {_WAY_OUT}") from None
    return _plain_schema(united, pa.string())


def row_type(schema: pa.Schema | pa.StructType) -> RowTypeConstraint:
    """Beam's type for such rows. They are named tuples, so each field's name is an identifier."""
    names = distinct_names([_identifier(field.name) for field in schema])
    hints = [_hint(field.type) for field in schema]
    return RowTypeConstraint.from_fields(list(zip(names, hints, strict=True)))


class RowMaker:
    """A function from a batch to its rows.

    Args:
      schema: from `common_schema`.
      converts: whether a column may be cast to any other type, as text to a number. If not, it
        can only become text or a wider type.
    """

    def __init__(self, schema: pa.Schema, *, converts: bool) -> None:
        self._schema = schema
        self._converts = converts
        self._row = row_type(schema).user_type
        self._values = [_value_maker(field.type) for field in schema]

    def __reduce__(self) -> tuple[Any, ...]:
        return _row_maker, (self._schema, self._converts)

    def __call__(self, batch: pa.RecordBatch | pa.Table) -> Iterable[Any]:
        table = self._conformed(pa.table(batch))
        columns = []
        for make, column in zip(self._values, table.columns, strict=True):
            values = column.to_pylist()
            columns.append(map(make, values) if make else values)
        return map(self._row, *columns)

    def _conformed(self, table: pa.Table) -> pa.Table:
        """The Arrow table in the rows' schema, with nulls for the columns that it lacks."""
        schema = self._schema
        for at, field in enumerate(_plain_schema(table.schema, pa.null())):
            if field.name not in schema.names:
                raise InputError(f"the rows' schema has no column {field.name!r}: {_WAY_OUT}")
            wanted = schema.field(field.name).type
            column = table.column(at)
            is_cast = wanted in _SCALARS if self._converts else wanted == pa.string()
            try:
                column = column.cast(field.type)
                column = column.cast(wanted) if is_cast else _widened(column, wanted)
            except pa.ArrowException:
                raise InputError(
                    f"column {field.name!r} is {wanted} in the rows' schema, and some of its "
                    f"{table.field(at).type} values do not fit: {_WAY_OUT}"
                ) from None
            table = table.set_column(at, field.name, column)
        return pa.concat_tables([schema.empty_table(), table], promote_options="default")


def _row_maker(schema: pa.Schema, converts: bool) -> RowMaker:
    return RowMaker(schema, converts=converts)


def _widened(column: pa.ChunkedArray, wanted: pa.DataType) -> pa.ChunkedArray:
    parts = [pa.table([part], ["values"]) for part in (pa.array([], wanted), column)]
    (widened,) = pa.concat_tables(parts, promote_options="permissive").columns
    if widened.type != wanted:
        raise pa.ArrowTypeError(f"{column.type} is wider than {wanted}")
    return widened


def _plain_schema(fields: Iterable[pa.Field], null: pa.DataType) -> pa.Schema:
    return pa.schema((field.name, _plain(field.type, null)) for field in fields)


def _plain(kind: pa.DataType, null: pa.DataType) -> pa.DataType:
    """The type in a row. Beam's Parquet sink takes no dates or decimals, so those become text."""
    types = pa.types
    if types.is_dictionary(kind):
        return _plain(kind.value_type, null)
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(kind.storage_type, null)
    if types.is_struct(kind):
        return pa.struct(_plain_schema(kind, null))
    if types.is_map(kind):
        return pa.list_(pa.struct(_plain_schema([kind.key_field, kind.item_field], null)))
    if hasattr(kind, "value_type"):
        return pa.list_(_plain(kind.value_type, null))
    if types.is_integer(kind):
        return pa.int64()
    if types.is_floating(kind):
        return pa.float64()
    if "binary" in str(kind):
        return pa.binary()
    if types.is_null(kind):
        return null
    return kind if types.is_boolean(kind) else pa.string()


def _hint(kind: pa.DataType) -> Any:
    hint: Any
    if pa.types.is_struct(kind):
        hint = row_type(kind).user_type
    elif pa.types.is_list(kind):
        hint = Sequence[_hint(kind.value_type)]  # type: ignore[misc]
    else:
        hint = _SCALARS[kind]
    return Optional[hint]  # noqa: UP045


def _value_maker(kind: pa.DataType) -> Callable[[Any], Any] | None:
    """A function that turns the dicts inside a value into rows; None if it has no dicts."""
    if pa.types.is_list(kind):
        make_item = _value_maker(kind.value_type)
        if make_item is None:
            return None
        return lambda items: items and list(map(make_item, items))
    if not pa.types.is_struct(kind):
        return None
    row = row_type(kind).user_type
    makers = [_value_maker(field.type) for field in kind]

    def make(fields: dict[str, Any] | None) -> Any:
        if fields is None:
            return None
        pairs = zip(makers, fields.values(), strict=True)
        return row(*(inner(value) if inner else value for inner, value in pairs))

    return make


def _identifier(name: str) -> str:
    name = "".join(letter if f"_{letter}".isidentifier() else "_" for letter in name)
    if not name.isidentifier() or name.startswith("_"):
        name = f"f{name}"
    return f"{name}_" if keyword.iskeyword(name) else name
