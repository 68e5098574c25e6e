"""Parquet, a row group at a time. Arrow decodes all but the usual columns of strings."""

import base64
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from freqbeam.dataio.formats.columnar.arrow_metadata import narrow_integers
from freqbeam.dataio.formats.columnar.parquet_headers import chunk_range, dictionary_size
from freqbeam.dataio.formats.columnar.reader import (
    LARGEST_SLICE,
    ArrowSource,
    ColumnarReader,
    Decoded,
)
from freqbeam.dataio.formats.common.reader import Amount, Extent, SpelledColumn, Unit
from freqbeam.dataio.keys.lists import outermost_list
from freqbeam.dataio.keys.nested import canonicalise_any, is_nested
from freqbeam.dataio.keys.spelling import canonicalise, not_a_key
from freqbeam.dataio.keys.value_types import ValueType
from freqbeam.dataio.model.batch import BATCH_BYTES, BATCH_ROWS, Kind
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.whole_records import Shape

Chunk: TypeAlias = pq.ColumnChunkMetaData

_STRINGS = (pa.string(), pa.binary(), pa.large_string(), pa.large_binary())
_WORTH_A_KERNEL = 1 << 20
_READ_BUFFER = 256 << 10  # without one, Arrow loads a whole column chunk at once
_MOST_UNBUFFERED = 16 << 20  # with one, it fills as much memory as a damaged page claims
_HARMLESS_BATCH = 64 << 20
_FEW_COLUMNS = 32
_NARROW_BATCH = BATCH_ROWS // 2, 2 * BATCH_BYTES
_WIDEST_INDEX = 3
_INDEX_BYTES = 6  # for each row, with its share of the dictionary
_SMALL_DICTIONARY = 16 << 10  # as stored
_ITEM_BYTES = 8
_PAGE_OVERHEAD = 256
_OUTSIDE_THE_FILE = "Invalid column metadata"
_TAIL = 16 << 10
_ARROW_SCHEMA = b"ARROW:schema"
_CODECS = {"UNCOMPRESSED": None, "UNKNOWN": "lz4", "LZ4_RAW": "lz4"}  # Hadoop's LZ4 is "UNKNOWN"


class ParquetReader(ColumnarReader):
    """The reader of a Parquet file. A *chunk* is one column's share of a row group."""

    title = "Parquet"

    def __init__(self, spec: ReadSpec, input_file: InputFile) -> None:
        super().__init__(spec, input_file)
        self._probed: set[tuple[int, str]] = set()
        with self._opened():
            file, self._wide_integers = _parse_footer(self._footer())
            self._metadata = file.metadata
            self._hollow = pq.ParquetFile(
                pa.BufferReader(b""), metadata=file.metadata, pre_buffer=False
            )
            groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
            self._row_starts = [0, *itertools.accumulate(group.num_rows for group in groups)]
            if self._row_starts[-1] != file.metadata.num_rows:
                raise pa.ArrowInvalid("its row groups do not add up to its number of rows")
            self._describe(file.schema_arrow)
            self._describe_leaves([file.schema.column(at) for at in range(len(file.schema))])

    def _whole_batch(self) -> tuple[int, int]:
        # Metadata understates the size of a column of few values. Many of those would add up.
        is_narrow = len(self._indices) <= _FEW_COLUMNS
        return _NARROW_BATCH if is_narrow else super()._whole_batch()

    def _describe_leaves(self, leaves: Sequence[pq.ColumnSchema]) -> None:
        """Notes what only Parquet's own schema shows of the scalar fields."""
        self._indices = {leaf.path: at for at, leaf in enumerate(leaves)}
        self._int96 = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
        has_newer = any(leaf.logical_type.type == "TIMESTAMP" for leaf in leaves)
        if self.listed.table:  # whose timestamps are in microseconds, whatever a file holds
            self._int96 = set()
        self._has_only_int96 = bool(self._int96) and not has_newer
        self._intervals = {leaf.path for leaf in leaves if leaf.converted_type == "INTERVAL"}
        # Writers have various names for the levels of a list, so its leaf is found by number.
        self._item_paths = {
            name: leaves[column.leaf].path
            for name, column in self._columns.items()
            if column.is_items and not is_nested(column.field.type)
        }
        for named in (self._int96, self._intervals):
            named.update([name for name, path in self._item_paths.items() if path in named])

    def _paths(self, names: Sequence[str]) -> list[str]:
        return [self._item_paths.get(name, name) for name in names]

    def _footer(self) -> bytes:
        """The end of the file. Arrow would fetch 64 KiB, which can be more than all its keys."""
        size = self.listed.size
        tail = self.input_file.look(max(size - _TAIL, 0), _TAIL)
        if tail.endswith(b"PARE"):
            raise pa.ArrowInvalid("its footer is encrypted")
        length = int.from_bytes(tail[-8:-4], "little") + 8
        is_longer = tail.endswith(b"PAR1") and len(tail) < length <= size
        return self.input_file.look(size - length, length) if is_longer else tail

    def value_type(self, name: str) -> ValueType | None:
        return ValueType("INTERVAL") if name in self._intervals else super().value_type(name)

    def is_int96(self, name: str) -> bool:
        return name in self._int96 and name in self.columns

    def check_types(self, names: Sequence[str]) -> None:
        is_whole = self.spec.wants_whole_records
        for name in self._wide_integers:
            if is_whole or any(_is_within(name, outermost_list(key)) for key in names):
                cause = "pyarrow reads no integer of more than 64 bits; cast it to a decimal"
                raise self._refusal(name, cause)
        intervals = [name for name in names if name in self._intervals]
        if intervals and not self.spec.spells_nested:
            raise self._refusal(intervals[0], not_a_key("INTERVAL"))
        super().check_types(names)
        if self._metadata.num_row_groups:
            self._chunks(0, names)  # which refuses an encrypted one

    def _shape(self) -> Shape:
        is_copied = self.spec.wants_whole_records and self._metadata.num_row_groups
        chunks = self._chunks(0, list(self._indices)[:1]) if is_copied else {}
        codec = next((chunk.compression for chunk in chunks.values()), "UNCOMPRESSED")
        codec = _CODECS.get(codec, codec.lower())
        return Shape("parquet", codec, schema=self.schema, int96=self._has_only_int96)

    def measure(self, names: Sequence[str]) -> Extent:
        rows = self._metadata.num_rows
        if rows == 0:
            return Extent([Amount(self.listed.size, 0, 0)], exact=True)
        amounts = []
        for index, (start, stop) in enumerate(itertools.pairwise(self._row_starts)):
            stored = self.listed.size * stop // rows - self.listed.size * start // rows
            decoded = self._decoded(self._counted_chunks(index, names))
            amounts.append(Amount(stored, decoded, stop - start))
        return Extent(amounts, Unit.ROW_GROUPS, exact=True)

    def decode(self, names: Sequence[str], part: range | None, whole: bool) -> Iterator[Decoded]:
        groups = range(self._metadata.num_row_groups) if part is None else part
        with self._opened() as stream:
            open_file = functools.lru_cache(4)(functools.partial(self._open_file, stream))
            for index in groups:
                yield from self._row_group(stream, open_file, index, names, whole)

    def _open_file(
        self, stream: ArrowSource, as_dictionaries: tuple[str, ...], int96_unit: str, is_large: bool
    ) -> pq.ParquetFile:
        return pq.ParquetFile(
            stream,
            metadata=self._metadata,
            read_dictionary=as_dictionaries,
            coerce_int96_timestamp_unit=int96_unit,
            buffer_size=_READ_BUFFER if is_large else 0,
            pre_buffer=False,
            page_checksum_verification=True,
        )

    def _row_group(
        self,
        stream: ArrowSource,
        open_file: Callable[..., pq.ParquetFile],
        index: int,
        names: Sequence[str],
        whole: bool,
    ) -> Iterator[Decoded]:
        row, stop = self._row_starts[index : index + 2]
        chunks = self._counted_chunks(index, names)
        self.input_file.expect_ends(chunk_range(chunk).stop for chunk in chunks.values())
        decoded = self._decoded(chunks)
        repetitive, hidden = self._dictionaries(chunks, self._batch_rows(0))
        row_bytes = (decoded + hidden) / max(stop - row, 1)
        is_large = sum(chunk.total_compressed_size for chunk in chunks.values()) > _MOST_UNBUFFERED
        with_int96 = self._having_int96(self.record_columns if whole else names)

        def batches(columns: Sequence[str] | None, int96_unit: str) -> Iterator[pa.RecordBatch]:
            file = open_file(repetitive, int96_unit, is_large)
            size = self._batch_rows(row_bytes)
            paths = None if columns is None else self._paths(columns)
            return file.iter_batches(size, [index], paths, use_threads=False)

        in_nanoseconds = batches(with_int96, "ns") if with_int96 else itertools.repeat(None)
        wanted = None if whole else list(names)
        by_arrow = functools.partial(batches, int96_unit="us")
        usual = {name: chunk for name, chunk in chunks.items() if name not in repetitive}
        strings = self._usual_strings(index, usual, wanted) if decoded >= _WORTH_A_KERNEL else {}
        if strings:
            from freqbeam.dataio.formats.columnar.parquet_strings import with_own_strings

            in_microseconds = with_own_strings(stream, self.schema, strings, wanted, by_arrow)
        else:
            in_microseconds = by_arrow(wanted)
        for batch, fine in zip(in_microseconds, in_nanoseconds, strict=False):
            spelled = {
                name: self._spell_int96(name, batch, fine) for name in self._having_int96(names)
            }
            if whole and with_int96:
                batch = self._with_exact_int96(with_int96, batch, fine)
            yield Decoded(batch, ("row", row), row_bytes, spelled)
            row += len(batch)
        if row != stop:
            raise pa.ArrowInvalid(f"row group {index} ends at row {row}, not {stop}")

    def _dictionaries(
        self, chunks: dict[str, Chunk], batch_rows: int
    ) -> tuple[tuple[str, ...], float]:
        """The columns to leave as dictionaries, and about the bytes that the others' hide."""
        is_copied = self.spec.wants_whole_records
        kept = []
        hidden = 0.0
        for name, chunk in chunks.items():
            if chunk.physical_type != "BYTE_ARRAY" or not chunk.has_dictionary_page:
                continue
            if is_copied and name in self._outermost_strings and _has_small_dictionary(chunk):
                kept.append(name)  # but it is still counted, since it may be written out later
            may_keep = not is_copied and name in self._columns and name not in self._item_paths
            if may_keep and _is_repetitive(chunk):
                kept.append(name)
            elif _may_hide_much(chunk, batch_rows) and (not is_copied or _is_mostly_indices(chunk)):
                values, size = dictionary_size(self.input_file, chunk)
                indices = chunk.total_uncompressed_size - size
                values_repeat = 2 * values <= chunk.num_values
                if may_keep and values_repeat and indices <= _WIDEST_INDEX * chunk.num_values:
                    kept.append(name)
                else:
                    written_out = size / max(values, 1) * chunk.num_values
                    hidden += max(written_out - chunk.total_uncompressed_size, 0)
        return tuple(kept), hidden

    def _usual_strings(
        self, index: int, chunks: dict[str, Chunk], wanted: Sequence[str] | None
    ) -> dict[str, Chunk]:
        """The wanted columns that we decode faster than Arrow does."""
        return {
            name: chunk
            for name, chunk in chunks.items()
            if name in self._outermost_strings
            and (wanted is None or name in wanted)
            and chunk.physical_type == "BYTE_ARRAY"
            and chunk.compression in ("SNAPPY", "ZSTD")
            and chunk.num_values == self._metadata.row_group(index).num_rows
            and chunk.total_uncompressed_size >= _WORTH_A_KERNEL
            and chunk.total_compressed_size < self.listed.size
            and not _is_repetitive(chunk)
        }

    @functools.cached_property
    def _outermost_strings(self) -> set[str]:
        """The columns of strings in no list or struct, if Arrow can tell all columns by name."""
        names = self.schema.names
        if len(set(names)) < len(names) or {".", "["} & set("".join(names)):
            return set()
        return {field.name for field in self.schema if field.type in _STRINGS}

    def _having_int96(self, names: Sequence[str]) -> list[str]:
        """Those of these columns that are, or that hold, timestamps of the old type INT96."""
        return [name for name in names if any(_is_within(path, name) for path in self._int96)]

    def _with_exact_int96(
        self, names: Sequence[str], batch: pa.RecordBatch, fine: pa.RecordBatch
    ) -> pa.RecordBatch:
        for name in names:
            at = batch.schema.get_field_index(name)
            values = self._exact_int96(name, batch.column(at), fine.column(name))
            batch = batch.set_column(at, batch.schema.field(at).with_type(values.type), values)
        return batch

    def _spell_int96(self, name: str, batch: pa.RecordBatch, fine: pa.RecordBatch) -> SpelledColumn:
        """A key column from two readings: `batch` in microseconds, and `fine` in nanoseconds."""
        microseconds = self._column(batch, name)
        nanoseconds = self._column(fine, name)
        if name in self._int96:
            return _canonical_int96(nanoseconds, microseconds)
        return self._canonical(name, self._exact_int96(name, microseconds, nanoseconds))

    def _exact_int96(self, name: str, microseconds: pa.Array, nanoseconds: pa.Array) -> pa.Array:
        """The timestamps in microseconds, as Spark means them, unless that would drop digits."""
        wrapped = microseconds.cast(nanoseconds.type, safe=False)
        if canonicalise_any(wrapped)[0].equals(canonicalise_any(nanoseconds)[0]):
            return microseconds
        try:
            microseconds.cast(nanoseconds.type)
        except pa.ArrowInvalid:
            cause = "no Arrow type holds both nanoseconds and years outside 1677 to 2262"
            raise self._refusal(name, cause) from None
        return nanoseconds

    def _counted_chunks(self, index: int, names: Sequence[str]) -> dict[str, Chunk]:
        """The chunks of a row group that count towards the size of a block."""
        return self._chunks(index, list(self._indices) if self.spec.wants_whole_records else names)

    def _decoded(self, chunks: dict[str, Chunk]) -> int:
        """About the bytes that these chunks take once they are decoded."""
        total = 0
        for name, chunk in chunks.items():
            size = chunk.total_uncompressed_size
            if name in self._item_paths:  # a dictionary can hide any number of items in a few bytes
                size = max(size, _ITEM_BYTES * chunk.num_values)
            total += size
        return total

    def _chunks(self, index: int, names: Sequence[str]) -> dict[str, Chunk]:
        """The metadata of these columns. One that has parts stands for those, by their paths."""
        leaves = {}
        for name, path in zip(names, self._paths(names), strict=True):
            if path in self._indices:
                leaves[name] = path
            else:
                leaves |= {leaf: leaf for leaf in self._indices if _is_within(leaf, path)}
        group = self._metadata.row_group(index)
        chunks = {}
        for name, path in leaves.items():
            self._probe(index, name, path)
            chunks[name] = group.column(self._indices[path])
        return chunks

    def _probe(self, index: int, name: str, path: str) -> None:
        """Raises InputError for an encrypted or damaged entry, at which `column` would abort.

        A read only raises. One from a stand-in with no data fails just after it has checked the
        entry of its first column.
        """
        if (index, path) in self._probed:
            return
        try:
            self._hollow.read_row_group(index, [path], use_threads=False)
        except (pa.ArrowException, OSError) as error:
            if "decrypt" in str(error).lower():
                raise self._refusal(name, "it is encrypted; only other columns are read") from error
            if _OUTSIDE_THE_FILE not in str(error):
                raise self._failure(error) from error
        self._probed.add((index, path))


def _parse_footer(footer: bytes) -> tuple[pq.ParquetFile, list[str]]:
    """A file's metadata, and its columns of integers wider than Arrow's, which Polars writes.

    Arrow refuses a whole file whose stored Arrow schema has one, so it is shown a schema without.
    """
    try:
        return pq.ParquetFile(pa.BufferReader(footer)), []
    except pa.ArrowNotImplementedError as error:
        hidden = _ARROW_SCHEMA.lower()
        metadata = pq.read_metadata(pa.BufferReader(footer.replace(_ARROW_SCHEMA, hidden))).metadata
        try:
            narrowed, names = narrow_integers(base64.b64decode(metadata[hidden]))
        except (KeyError, TypeError, ValueError, RecursionError):
            raise error from None
    mended = footer.replace(metadata[hidden], base64.b64encode(narrowed))
    return pq.ParquetFile(pa.BufferReader(mended)), names


def _is_within(path: str, column: str) -> bool:
    return f"{path}.".startswith(f"{column}.")


def _is_repetitive(chunk: Chunk) -> bool:
    """Whether the chunk is little more than indices into a dictionary of few values."""
    if chunk.physical_type != "BYTE_ARRAY" or not chunk.has_dictionary_page:
        return False
    few_long_values = (
        _stored_data(chunk) < chunk.num_values + _PAGE_OVERHEAD
        and chunk.total_uncompressed_size < LARGEST_SLICE
    )
    return few_long_values or chunk.total_uncompressed_size < _INDEX_BYTES * chunk.num_values


def _has_small_dictionary(chunk: Chunk) -> bool:
    """Whether it pays to keep it in small batches, for each of which Arrow makes a copy."""
    dictionary = chunk.total_compressed_size - _stored_data(chunk)
    return dictionary <= _SMALL_DICTIONARY and _is_repetitive(chunk)


def _may_hide_much(chunk: Chunk, batch_rows: int) -> bool:
    """Whether a batch of the dictionary's values could be large, which is worth a look at it."""
    most = chunk.total_uncompressed_size - _stored_data(chunk)
    return most * min(chunk.num_values, batch_rows) > _HARMLESS_BATCH


def _is_mostly_indices(chunk: Chunk) -> bool:
    return _stored_data(chunk) <= _WIDEST_INDEX * chunk.num_values + _PAGE_OVERHEAD


def _stored_data(chunk: Chunk) -> int:
    """The stored bytes of the pages after the dictionary."""
    return chunk.total_compressed_size - (chunk.data_page_offset - chunk.dictionary_page_offset)


def _canonical_int96(nanoseconds: pa.Array, microseconds: pa.Array) -> SpelledColumn:
    """Canonical bytes from both readings, since nanoseconds wrap around outside 1677 to 2262."""
    fits = pc.less(pc.abs(microseconds.cast(pa.int64())), 2**63 // 1000)
    return pc.if_else(fits, canonicalise(nanoseconds)[0], canonicalise(microseconds)[0]), Kind.TEXT
