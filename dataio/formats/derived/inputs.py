"""Reads the columns that expressions name, beside those of the key, from each kind of file."""

import abc
import functools
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.dataio.expressions.readings import InputType, Origin
from freqbeam.dataio.formats.avro.reader import AvroReader
from freqbeam.dataio.formats.avro.to_arrow import avro_to_arrow
from freqbeam.dataio.formats.columnar.reader import ColumnarReader
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.formats.common.reader import Extent, Reader, Records
from freqbeam.dataio.formats.json.reader import JsonLinesReader
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.model.batch import BATCH_BYTES, BATCH_ROWS
from freqbeam.dataio.model.whole_records import EncodedRecords
from freqbeam.dataio.values import forms
from freqbeam.dataio.values.recognition import recognise

# Some records, with the columns of the key, and an array for each input of the expressions.
WithInputs = tuple[Records, list[pa.Array]]

# Consecutive records that are evaluated together, and the inputs of all of them.
Run = tuple[list[Records], list[pa.Array]]

_RUN_ROWS = 2 * BATCH_ROWS
_RUN_BYTES = 8 * BATCH_BYTES
_STRINGS = (pa.string(), pa.large_string(), pa.string_view(), pa.null())
_AVRO_SCALARS = {
    "boolean": pa.bool_(),
    "integer": pa.int64(),
    "float": pa.float64(),
    "bytes": pa.binary(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "timestamp with a zone": pa.timestamp("us", "UTC"),
}


class Inputs(abc.ABC):
    """One file's way to give columns to expressions."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader

    def nested_name(self, name: str) -> str | None:
        """The file's spelling of a struct or list of this name, which is not among its columns."""
        return None

    def extent(self, names: Sequence[str], inputs: Sequence[str]) -> Extent:
        return self.reader.extent(names)

    @abc.abstractmethod
    def type_of(self, name: str) -> InputType: ...

    @abc.abstractmethod
    def read(
        self, names: Sequence[str], inputs: Sequence[str], part: range | None, whole: bool
    ) -> Iterator[WithInputs]:
        """As `Reader.read`. A column of text is a string array, or a dictionary of one."""

    def read_runs(
        self, names: Sequence[str], inputs: Sequence[str], part: range | None, whole: bool
    ) -> Iterator[Run]:
        """What `read` gives, each on its own. A text reader reuses its memory for the next."""
        for records, arrays in self.read(names, inputs, part, whole):
            yield [records], arrays

    def _read_spelled(
        self, names: Sequence[str], inputs: Sequence[str], part: range | None, whole: bool
    ) -> Iterator[WithInputs]:
        """The inputs as a key would be spelled."""
        # JSON's whole record comes first, under a name that one of its fields may have too.
        first = int(self.reader.open_ended and self.reader.spec.is_keyed_by_record)
        asked = [*names, *(name for name in inputs if name not in names[first:])]
        for records in self.reader.read(asked, part, whole):
            spelled = [records.columns[asked.index(name, first)][0] for name in inputs]
            records.columns = records.columns[: len(names)]
            yield records, spelled


def inputs_of(reader: Reader) -> Inputs:
    if isinstance(reader, ColumnarReader):
        return _ColumnarInputs(reader)
    if isinstance(reader, AvroReader):
        return _AvroInputs(reader)
    return _TextInputs(reader)


def input_type(type_: pa.DataType) -> InputType:
    """What expressions take a column of this Arrow type for."""
    if pa.types.is_dictionary(type_) or pa.types.is_run_end_encoded(type_):
        return input_type(type_.value_type)
    if isinstance(type_, pa.BaseExtensionType):
        is_known = type_.extension_name in ("arrow.uuid", "arrow.bool8")
        return type_ if is_known else input_type(type_.storage_type)
    if type_ in _STRINGS:
        return Origin.STRING
    return pa.float32() if type_ == pa.float16() else type_


def as_input(values: pa.Array, type_: InputType) -> pa.Array:
    """An Arrow column in the type that `input_type` gave."""
    wanted = pa.string() if isinstance(type_, Origin) else type_
    if values.type == wanted:
        return values
    if pa.types.is_dictionary(values.type):
        dictionary = as_input(values.dictionary, type_)
        return pa.DictionaryArray.from_arrays(values.indices, dictionary)
    if pa.types.is_run_end_encoded(values.type):
        return as_input(pc.run_end_decode(values), type_)
    return getattr(values, "storage", values).cast(wanted, safe=False)


class _TextInputs(Inputs):
    """Lines, CSV and JSON. A JSON array or object comes as it was written."""

    def type_of(self, name: str) -> InputType:
        if isinstance(self.reader, JsonLinesReader):
            if self.reader.gives_items(name):
                return pa.list_(pa.string())
            return Origin.JSON_ARRAY if self.reader.holds_arrays(name) else Origin.JSON
        if self.reader.by_line:
            return Origin.STRING
        return Origin.JSON if self.reader.listed.is_result else Origin.CSV  # ours has a null

    def read(
        self, names: Sequence[str], inputs: Sequence[str], part: range | None, whole: bool
    ) -> Iterator[WithInputs]:
        if isinstance(self.reader, JsonLinesReader):
            self.reader.as_written = frozenset(inputs) - frozenset(names)
        for records, spelled in self._read_spelled(names, inputs, part, whole):
            yield records, [_as_text(values) for values in spelled]


class _ColumnarInputs(Inputs):
    reader: ColumnarReader

    def nested_name(self, name: str) -> str | None:
        return next(iter(matching(name, self.reader.struct_columns)), None)

    def extent(self, names: Sequence[str], inputs: Sequence[str]) -> Extent:
        return self.reader.measure(list(dict.fromkeys([*names, *inputs])))

    def type_of(self, name: str) -> InputType:
        type_ = self.reader.arrow_type(name)
        # Arrow decodes these in another unit for whole records, and both reads must agree.
        return pa.timestamp("us") if self.reader.is_int96(name) else input_type(type_)

    def read(
        self, names: Sequence[str], inputs: Sequence[str], part: range | None, whole: bool
    ) -> Iterator[WithInputs]:
        types = [self.type_of(name) for name in inputs]
        for records, arrays in self.reader.read_with_arrays(names, inputs, part, whole):
            yield records, list(map(as_input, arrays, types))

    def read_runs(
        self, names: Sequence[str], inputs: Sequence[str], part: range | None, whole: bool
    ) -> Iterator[Run]:
        """Batches of whole records are small, and each call of DuckDB takes a millisecond."""
        waiting: list[WithInputs] = []
        rows = size = 0
        for records, arrays in self.read(names, inputs, part, whole):
            if waiting and (rows + records.count > _RUN_ROWS or size >= _RUN_BYTES):
                yield _joined(waiting)
                waiting = []
                rows = size = 0
            waiting.append((records, arrays))
            rows += records.count
            size += records.size + sum(map(_plain_size, arrays))
        if waiting:
            yield _joined(waiting)


class _AvroInputs(Inputs):
    """Usual scalars come from the scanner. For anything else, fastavro decodes whole records."""

    @functools.cached_property
    def _no_records(self) -> pa.RecordBatch:
        return avro_to_arrow(self.reader.shape.header, b"", 0)

    def nested_name(self, name: str) -> str | None:
        is_nested = (
            name not in self.reader.columns and _field_at(self._no_records, name) is not None
        )
        return name if is_nested else None

    def type_of(self, name: str) -> InputType:
        scanned = self._scanned_type(name)
        if scanned is not None:
            return scanned
        field = _field_at(self._no_records, name)
        return Origin.STRING if field is None else input_type(field.type)

    def _scanned_type(self, name: str) -> InputType | None:
        if name not in self.reader.columns or not self.reader.can_be_key(name):
            return None
        value_type = self.reader.value_type(name)
        if value_type is None or value_type.name in ("union", "UUID"):
            return Origin.STRING
        return _AVRO_SCALARS.get(value_type.name)

    def read(
        self, names: Sequence[str], inputs: Sequence[str], part: range | None, whole: bool
    ) -> Iterator[WithInputs]:
        types = {name: self.type_of(name) for name in inputs}
        scanned = [name for name in inputs if self._scanned_type(name) is not None]
        decoded = [name for name in inputs if name not in scanned]
        for records, spelled in self._read_spelled(names, scanned, part, whole or bool(decoded)):
            arrays = {
                name: _from_spelling(values, types[name])
                for name, values in zip(scanned, spelled, strict=True)
            }
            if decoded:
                batch = self._decode(records)
                arrays |= {name: as_input(_field_at(batch, name), types[name]) for name in decoded}
            if not whole:
                records.whole = None
            yield records, [arrays[name] for name in inputs]

    def _decode(self, records: Records) -> pa.RecordBatch:
        from freqbeam.dataio.keys.gather import gather  # it loads LLVM

        found = records.whole
        assert isinstance(found, EncodedRecords)
        encoded = gather(found.data, found.starts, found.ends)
        return avro_to_arrow(found.shape.header, encoded.buffers()[2], records.count)


def _joined(batches: Sequence[WithInputs]) -> Run:
    run = [records for records, _ in batches]
    if len(batches) == 1:
        return run, batches[0][1]
    by_input = zip(*(arrays for _, arrays in batches), strict=True)
    return run, [pa.concat_arrays([plain(values) for values in parts]) for parts in by_input]


def _plain_size(values: pa.Array) -> int:
    """About the bytes of a column with its dictionary, if it has one, written out."""
    if not pa.types.is_dictionary(values.type):
        return values.nbytes
    return len(values) * values.dictionary.nbytes // max(len(values.dictionary), 1)


def _as_text(spelled: pa.Array) -> pa.Array:
    if pa.types.is_list(spelled.type):
        return spelled.view(pa.list_(pa.string()))
    return plain(spelled).view(pa.string())


def _from_spelling(spelled: pa.Array, type_: InputType) -> pa.Array:
    text = _as_text(spelled)
    if isinstance(type_, Origin):
        return text
    if pa.types.is_timestamp(type_) or pa.types.is_date(type_):
        return _moments(text).cast(type_)
    return text.cast(type_)


def _moments(text: pa.Array) -> pa.Array:
    found = recognise(text)
    return found.times(found.has_form(forms.TIMES))


def _field_at(batch: pa.RecordBatch, name: str) -> pa.Array | None:
    """The column, or the field of a struct, that has this dotted name."""
    values = batch.to_struct_array()
    for step in name.split("."):
        names = [field.name for field in values.type] if pa.types.is_struct(values.type) else []
        found = matching(step, names)
        if not found:
            return None
        values = pc.struct_field(values, [names.index(found[0])])
    return values
