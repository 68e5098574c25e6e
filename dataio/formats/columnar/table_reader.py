"""A data file of a Delta or Iceberg table, read by the table's schema and not by its own."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.avro.schema import WrittenSchema
from freqbeam.dataio.formats.avro.to_arrow import avro_to_arrow
from freqbeam.dataio.formats.columnar.projection import FIELD_ID, Match, match_fields, project
from freqbeam.dataio.formats.columnar.reader import ColumnarReader, Decoded, name_of
from freqbeam.dataio.formats.columnar.table_schema import unpack_columns
from freqbeam.dataio.formats.common.reader import Extent, Reader, Records
from freqbeam.dataio.model.whole_records import EncodedRecords, Shape
from freqbeam.dataio.storage.failures import one_line


def in_table(reader: Reader) -> Reader:
    """A typed file as its lakehouse table shows it, or as it is if it lies in none."""
    if reader.listed.table is None:
        return reader
    file = reader if isinstance(reader, ColumnarReader) else _AvroAsArrow(reader)
    return _TableReader(file, reader.listed.table.columns)


class _TableReader(ColumnarReader):
    """Wraps a file's own reader, and projects its rows on to the lakehouse table's columns."""

    def __init__(self, file: ColumnarReader, columns: bytes) -> None:
        super().__init__(file.spec, file.input_file)
        self._file = file
        self.title = file.title
        fields = unpack_columns(columns)
        self._describe(pa.schema(one.field for one in fields))
        self.partition_columns = [
            one.field.name for one in fields if one.origin.partition is not None
        ]
        try:
            self._matches = match_fields(fields, list(file.schema), self.listed.partition)
        except ValueError as error:
            raise self._misfit(error) from None

    def _shape(self) -> Shape:
        return Shape(self._file.shape.format, self._file.shape.compression, schema=self.schema)

    def measure(self, names: Sequence[str]) -> Extent:
        return self._file.measure(self._stored_names(names))

    def read(
        self, names: Sequence[str], part: range | None, whole: bool = False
    ) -> Iterator[Records]:
        is_keys_only = not whole and not self.spec.wants_whole_records
        ends = [self._trail(name)[-1] for name in names]
        if is_keys_only and all(end.is_as_stored for end in ends):
            return self._file.read(self._stored_names(names), part)  # only the names can differ
        return super().read(names, part, whole)

    def decode(self, names: Sequence[str], part: range | None, whole: bool) -> Iterator[Decoded]:
        outermost = {self._columns[name].path[0] for name in names}
        matches = [match for match in self._matches if whole or match.field.name in outermost]
        is_keys_only = not whole and not self.spec.wants_whole_records
        for decoded in self._file.decode(self._stored_names(names), part, whole):
            try:
                rows = decoded.batch.to_struct_array()
                rows = project(matches, rows, keep_dictionaries=is_keys_only)
            except pa.ArrowException as error:
                raise self._misfit(error) from None
            yield Decoded(
                pa.RecordBatch.from_struct_array(rows), decoded.first_row, decoded.row_bytes
            )

    def _trail(self, name: str) -> list[Match]:
        """The matches on the way to a column, up to the first that the file lacks."""
        trail: list[Match] = []
        for step in self._columns[name].path:
            choices = trail[-1].parts if trail else self._matches
            trail.append(next(one for one in choices if step in (None, one.field.name)))
            if trail[-1].stored is None:
                break
        return trail

    def _stored_names(self, names: Sequence[str]) -> list[str]:
        """The columns to read from the file. One that it lacks needs the nulls and lists above."""
        found = []
        for name in names:
            trail = self._trail(name)
            steps = zip(self._columns[name].path, trail, strict=False)
            path = [None if at is None else one.stored.name for at, one in steps if one.stored]
            if path:
                found.append(name_of(path if trail[-1].stored else path[:1]))
        return list(dict.fromkeys(found))

    def _misfit(self, cause: Exception) -> InputError:
        return InputError(f"{self.listed.path}: it does not fit its table: {one_line(cause)}")


class _AvroAsArrow(ColumnarReader):
    """An Avro file of an Iceberg table. Keys that need no projection keep to the scanner."""

    title = "Avro"

    def __init__(self, reader: Reader) -> None:
        super().__init__(reader.spec, reader.input_file)
        self._reader = reader
        self._header = reader.shape.header
        empty = avro_to_arrow(self._header, b"", 0)
        self._describe(pa.schema(_with_ids(pa.struct(empty.schema), json.loads(self._header))))

    def _shape(self) -> Shape:
        return Shape("parquet", "snappy")  # which, unlike our Avro, keeps every type of Iceberg's

    def measure(self, names: Sequence[str]) -> Extent:
        return self._reader.extent([])

    def read(
        self, names: Sequence[str], part: range | None, whole: bool = False
    ) -> Iterator[Records]:
        return self._reader.read(names, part, whole)

    def decode(self, names: Sequence[str], part: range | None, whole: bool) -> Iterator[Decoded]:
        for found in self._reader.read([], part, whole=True):
            records = found.whole
            assert isinstance(records, EncodedRecords)
            encoded = records.data[records.starts[0] : records.ends[-1]].data
            first_row = f"from {found.locate(0)[0]} on, row", 0
            batch = avro_to_arrow(self._header, encoded, found.count)
            yield Decoded(batch, first_row, found.size / found.count)


def _with_ids(type_: pa.DataType, avro: WrittenSchema) -> pa.DataType:
    """A type with the field ids of the Avro schema that it was made from."""
    if isinstance(avro, list):  # Iceberg's only unions are with null
        avro = next((branch for branch in avro if branch != "null"), "null")
    match avro:
        case {"fields": fields} if pa.types.is_struct(type_):
            return pa.struct(
                pa.field(own.name, _with_ids(own.type, one["type"]), metadata=_id_metadata(one))
                for own, one in zip(type_, fields, strict=False)
            )
        case {"values": values} if pa.types.is_map(type_):
            return pa.map_(type_.key_type, _with_ids(type_.item_type, values))
        case {"items": items} if pa.types.is_list(type_):
            return pa.list_(_with_ids(type_.value_type, items))
    return type_


def _id_metadata(field: dict[str, Any]) -> dict[bytes, str]:
    return {FIELD_ID: str(field.get("field-id", ""))}
