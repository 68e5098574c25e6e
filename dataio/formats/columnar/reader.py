"""What Parquet, Arrow and ORC share: an Arrow schema, and batches that Arrow decodes."""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Positions
from freqbeam.algorithms.errors import InputError
from freqbeam.dataio import storage
from freqbeam.dataio.formats.common.reader import (
    Amount,
    Extent,
    Reader,
    Records,
    SpelledColumn,
    Unit,
)
from freqbeam.dataio.keys.lists import ITEMS, as_lists, offsets_of
from freqbeam.dataio.keys.nested import canonicalise_any
from freqbeam.dataio.keys.spelling import canonicalise, check_extension, plain
from freqbeam.dataio.keys.value_types import ValueType, value_type
from freqbeam.dataio.model.batch import BATCH_BYTES, BATCH_ROWS
from freqbeam.dataio.model.whole_records import ArrowRecords, Shape
from freqbeam.dataio.storage.failures import one_line

# An open file as Arrow's readers take it: its own kind, or a seekable one of Python's.
ArrowSource: TypeAlias = pa.NativeFile

LARGEST_SLICE = 8 * BATCH_BYTES
# The most rows and bytes of a batch.
_BATCH_OF_KEYS = 4 * BATCH_ROWS, 6 * BATCH_BYTES
_WHOLE_BATCH = BATCH_ROWS // 8, BATCH_BYTES  # metadata hides how long a dictionary's values are
_GUESSED_EXPANSION = 4
_GUESSED_ROW_BYTES = 32
_USUAL_KEY_TYPES = pa.string(), pa.large_string(), pa.int64(), pa.int32()
_FOR_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
LIST_TYPES = (  # a map is a ListType too
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


class Column(NamedTuple):
    """A field of a schema, at any depth."""

    path: tuple[str | None, ...]  # None is a step from a list to its items
    field: pa.Field
    leaf: int  # how many scalar fields come before it, as Parquet numbers its columns

    @property
    def name(self) -> str:
        return name_of(self.path)

    @property
    def is_items(self) -> bool:
        return None in self.path


class Decoded(NamedTuple):
    """Consecutive rows as Arrow decoded them.

    Attributes:
      batch: at least the columns that were asked for.
      first_row: what to call a row, and how many came before.
      row_bytes: about the decoded size of one.
      spelled: the canonical bytes of those columns whose values no Arrow type can hold.
    """

    batch: pa.RecordBatch
    first_row: tuple[str, int]
    row_bytes: float
    spelled: Mapping[str, SpelledColumn] = {}


class ColumnarReader(Reader):
    """A reader whose rows come as Arrow batches. A subclass calls `_describe` with its schema."""

    title: str
    has_schema = True

    @abc.abstractmethod
    def measure(self, names: Sequence[str]) -> Extent:
        """The extent of these columns, whether or not they can be keys."""

    @abc.abstractmethod
    def decode(self, names: Sequence[str], part: range | None, whole: bool) -> Iterator[Decoded]:
        """These columns, or with `whole` all. The name of an outermost struct will do too."""

    def extent(self, names: Sequence[str]) -> Extent:
        self.check_types(names)
        return self.measure(names)

    def read(
        self, names: Sequence[str], part: range | None, whole: bool = False
    ) -> Iterator[Records]:
        return (records for records, _ in self.read_with_arrays(names, [], part, whole))

    def read_with_arrays(
        self, names: Sequence[str], others: Sequence[str], part: range | None, whole: bool
    ) -> Iterator[tuple[Records, list[pa.Array]]]:
        """What `read` gives, each time with some other columns that are not spelled."""
        self.check_types(names)
        wanted = list(dict.fromkeys([*names, *others]))
        with self._naming_damage():
            for decoded in self.decode(wanted, part, whole):
                yield from self._records(decoded, names, others, whole)

    def arrow_type(self, name: str) -> pa.DataType:
        """The type in which `read_with_arrays` gives a column, but for any dictionary."""
        column = self._columns[name]
        return pa.list_(column.field.type) if column.is_items else column.field.type

    def is_int96(self, name: str) -> bool:
        return False

    def _describe(self, schema: pa.Schema) -> None:
        self.schema = schema
        self._has_views = any("_view" in str(type_) for type_ in schema.types)
        found = list(_columns(schema))
        structs = [column for column in found if pa.types.is_struct(column.field.type)]
        if not self.spec.spells_nested:
            found = [column for column in found if not pa.types.is_struct(column.field.type)]
        items_first = sorted(found, key=lambda column: not column.is_items)
        self._columns = {column.name: column for column in [*structs, *items_first]}
        self.struct_columns = [column.name for column in structs if not column.is_items]
        self.columns = [column.name for column in found if not column.is_items]
        self.item_columns = [column.name for column in found if column.is_items]

    @property
    def record_columns(self) -> Sequence[str]:
        return self.schema.names

    def value_type(self, name: str) -> ValueType | None:
        field = self._columns[name].field
        extension = _extension(field)
        if extension == "pandas.period":  # ordinals of days, months…
            return ValueType(f"{extension} {_period_frequency(field)}")
        return value_type(field.type)

    def _column(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        """One value for each row, or the items of all the rows' lists."""
        return _descend(batch, self._columns[name].path)[0]

    def _array(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        """One value, or one list of items, for each row."""
        values, offsets = _descend(batch, self._columns[name].path)
        return as_lists(offsets, values) if self._columns[name].is_items else values

    def _key_column(self, decoded: Decoded, name: str) -> SpelledColumn:
        """A column's canonical bytes. The items of lists are given back to their rows."""
        values, offsets = _descend(decoded.batch, self._columns[name].path)
        spelled, kind = decoded.spelled.get(name) or self._canonical(name, values)
        if self._columns[name].is_items:
            spelled = as_lists(offsets, plain(spelled))
        return spelled, kind

    def _canonical(self, name: str, values: pa.Array) -> SpelledColumn:
        spell = canonicalise_any if self.spec.spells_nested else canonicalise
        try:
            return spell(values)
        except InputError as error:
            raise self._refusal(name, error) from None

    def check_types(self, names: Sequence[str]) -> None:
        if self.spec.spells_nested:
            return
        for name in names:
            field = self._columns[name].field
            if extension := _extension(field):
                try:
                    check_extension(extension, getattr(field.type, "storage_type", field.type))
                except InputError as error:
                    raise self._refusal(name, error) from None
            if field.type not in _USUAL_KEY_TYPES:  # for every block, a trial is not free
                self._canonical(name, pa.nulls(0, field.type))

    def _whole_batch(self) -> tuple[int, int]:
        """The most rows and bytes of a batch of whole records."""
        return _WHOLE_BATCH

    def _batch_rows(self, row_bytes: float) -> int:
        rows, size = self._whole_batch() if self.spec.wants_whole_records else _BATCH_OF_KEYS
        return max(1, min(rows, int(size / max(row_bytes, 1))))

    def _records(
        self, decoded: Decoded, names: Sequence[str], others: Sequence[str], whole: bool
    ) -> Iterator[tuple[Records, list[pa.Array]]]:
        batch, (label, before), row_bytes, _ = decoded
        columns = [self._key_column(decoded, name) for name in names]
        arrays = [self._array(batch, name) for name in others]
        texts = [values for values, _ in columns] + list(filter(_is_dictionary_of_text, arrays))
        if whole and self._has_views:
            batch = batch.cast(pa.schema(map(_without_views, batch.schema), batch.schema.metadata))
        for start, stop in _slices(len(batch), texts):
            records = Records(
                stop - start,
                [(values[start:stop], kind) for values, kind in columns],
                functools.partial(_locate, label, before + start),
                size=round(row_bytes * (stop - start)),
            )
            if whole:
                shape = dataclasses.replace(self.shape, schema=self._as_declared(batch.schema))
                records.whole = ArrowRecords(shape, batch[start:stop])
            yield records, [values[start:stop] for values in arrays]

    def _as_declared(self, schema: pa.Schema) -> pa.Schema:
        """The schema of whole records, without the dictionaries that are only kept for speed."""
        for at, (type_, declared) in enumerate(zip(schema.types, self.schema.types, strict=True)):
            if pa.types.is_dictionary(type_) and not pa.types.is_dictionary(declared):
                schema = schema.set(at, schema.field(at).with_type(declared))
        return schema

    @contextmanager
    def _opened(self, *, keep: bool = False) -> Iterator[ArrowSource]:
        if self.input_file.whole is not None:
            opened = pa.BufferReader(self.input_file.whole)
        else:
            opened = self.input_file.open(keep=keep and storage.is_remote(self.listed.path))
        with opened as file, self._naming_damage():
            yield file

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> InputError:
        cause = f"truncated, damaged or not {self.title}"
        if "encrypt" in str(error).lower():
            cause = "this file is encrypted, which is not read"
        elif isinstance(error, NotImplementedError) or "not supported" in str(error):
            cause = f"this {self.title} file has a feature that pyarrow does not read"
        elif isinstance(error, MemoryError):
            cause = "a part of this file does not fit in memory"
        return InputError(f"{self.listed.path}: {cause} ({one_line(error)})")

    def _refusal(self, name: str, cause: object) -> InputError:
        return InputError(f"{self.listed.path}, column {name!r}: {cause}")


class GroupedReader(ColumnarReader):
    """The reader of a format that is decoded a group of rows at a time, with no group's size known.

    A subclass sets `_groups`, or None if they can only be read in turn; about how many `_rows`
    there are; and `_compression`.
    """

    group_name: str
    _groups: int | None
    _rows: int
    _compression: str | None

    @abc.abstractmethod
    def _batches(
        self, file: ArrowSource, fields: Sequence[int], part: range | None
    ) -> Iterator[pa.RecordBatch]:
        """One batch for each group, with at least these outermost fields."""

    def _shape(self) -> Shape:
        return Shape(self.title.lower(), self._compression, schema=self.schema)

    def measure(self, names: Sequence[str]) -> Extent:
        size = self.listed.size
        groups = self._groups or 1
        rows, decoded = self._guess()
        if not self.spec.wants_whole_records:
            decoded *= len(self._fields(names)) / len(self.schema)
        edges = itertools.pairwise(size * index // groups for index in range(groups + 1))
        amounts = [Amount(stop - start, decoded / groups, rows / groups) for start, stop in edges]
        return Extent(amounts, Unit.ROW_GROUPS if self._groups else None)

    def decode(self, names: Sequence[str], part: range | None, whole: bool) -> Iterator[Decoded]:
        rows, decoded = self._guess()
        fields = range(len(self.schema)) if whole else self._fields(names)
        with self._opened() as file:
            groups = self._batches(file, fields, part)
            first_number = part.start + 1 if part else 1
            for number, group in enumerate(groups, first_number):
                # Both kinds of read of whole records must cut a group alike.
                is_guess = self.spec.wants_whole_records or not len(group)
                row_bytes = decoded / rows if is_guess else group.nbytes / len(group)
                step = self._batch_rows(row_bytes)
                for start in range(0, len(group), step):
                    first_row = f"{self.group_name} {number}, row", start
                    yield Decoded(group.slice(start, step), first_row, row_bytes)

    def _guess(self) -> tuple[float, float]:
        """The file's rows and decoded bytes."""
        decoded = self.listed.size * (_GUESSED_EXPANSION if self._compression else 1)
        rows = self._rows or decoded / _GUESSED_ROW_BYTES
        return rows, max(decoded, rows)

    def _fields(self, names: Sequence[str]) -> list[int]:
        """The outermost fields to decode. Without one, the rows could not be counted."""
        outer = {self._columns[name].path[0] if name in self._columns else name for name in names}
        return [at for at, name in enumerate(self.schema.names) if name in outer] or [0]


def name_of(path: Sequence[str | None]) -> str:
    """A column's name as users write it, such as `orders[].sku`."""
    return "".join(ITEMS if step is None else f".{step}" for step in path)[1:]


def _extension(field: pa.Field) -> str:
    """The name of a field's extension type, from the metadata unless a library registered it."""
    stored = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    return getattr(field.type, "extension_name", stored)


def _period_frequency(field: pa.Field) -> str:
    stored = (field.metadata or {}).get(b"ARROW:extension:metadata")
    return (stored or field.type.__arrow_ext_serialize__()).decode(errors="replace")


def _columns(schema: pa.Schema) -> Iterator[Column]:
    def within(column: Column) -> Iterator[Column]:
        type_ = column.field.type
        yield column
        if pa.types.is_struct(type_):
            yield from among(type_, column.path, column.leaf)
        elif isinstance(type_, LIST_TYPES) and not pa.types.is_map(type_):
            yield from within(Column((*column.path, None), type_.value_field, column.leaf))

    def among(
        fields: Iterable[pa.Field], outer: tuple[str | None, ...], leaf: int
    ) -> Iterator[Column]:
        for field in fields:
            yield from within(Column((*outer, field.name), field, leaf))
            leaf += _count_leaves(field.type)

    return among(schema, (), 0)


def _without_views(field: pa.Field) -> pa.Field:
    """A field with plain strings and bytes for views, whose rows Arrow cannot pick."""
    type_ = field.type
    parts = [_without_views(type_.field(at)) for at in range(type_.num_fields)]
    if pa.types.is_struct(type_):
        return field.with_type(pa.struct(parts))
    if pa.types.is_map(type_):
        return field.with_type(pa.map_(*parts[0].type))
    if pa.types.is_large_list(type_):
        return field.with_type(pa.large_list(parts[0]))
    if isinstance(type_, (pa.ListType, pa.FixedSizeListType)):
        return field.with_type(pa.list_(parts[0], getattr(type_, "list_size", -1)))
    if pa.types.is_dictionary(type_):
        values = _FOR_VIEWS.get(type_.value_type, type_.value_type)
        return field.with_type(pa.dictionary(type_.index_type, values, type_.ordered))
    if isinstance(type_, pa.BaseExtensionType):  # which may have no hash
        return field
    return field.with_type(_FOR_VIEWS.get(type_, type_))


def _count_leaves(type_: pa.DataType) -> int:
    type_ = getattr(type_, "storage_type", type_)
    return sum(_count_leaves(type_.field(at).type) for at in range(type_.num_fields)) or 1


def _descend(batch: pa.RecordBatch, path: Sequence[str | None]) -> tuple[pa.Array, Positions]:
    """The values at a path and, if it leads through a list, where those of each row begin."""
    values = batch.column(path[0])
    offsets = np.empty(0, np.int64)
    for step in path[1:]:
        if step is None:
            offsets = offsets_of(values)[offsets] if len(offsets) else offsets_of(values)
            values = values.flatten()
        else:
            values = pc.struct_field(values, [step])
    return values, offsets


def _slices(count: int, columns: Sequence[pa.Array]) -> Iterable[tuple[int, int]]:
    """Cuts a batch that would be too large with its dictionaries written out."""
    encoded = [column for column in columns if pa.types.is_dictionary(column.type)]
    lengths = [pc.binary_length(column.dictionary) for column in encoded]
    if count * sum(pc.max(length).as_py() or 0 for length in lengths) <= LARGEST_SLICE:
        return [(0, count)]
    sizes = sum(
        length.take(column.indices).fill_null(0).to_numpy().astype(np.int64)
        for length, column in zip(lengths, encoded, strict=True)
    )
    starts = np.flatnonzero(np.diff(np.cumsum(sizes) // LARGEST_SLICE)) + 1
    return itertools.pairwise([0, *starts.tolist(), count])


def _is_dictionary_of_text(values: pa.Array) -> bool:
    text_types = pa.string(), pa.large_string(), pa.binary(), pa.large_binary()
    return pa.types.is_dictionary(values.type) and values.type.value_type in text_types


def _locate(label: str, before: int, row: int) -> tuple[str, bytes]:
    return f"{label} {before + row + 1}", b""
