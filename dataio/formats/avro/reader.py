"""Avro object container files of any schema, cut at their sync markers."""

import bisect
import dataclasses
import functools
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Bytes, Offsets
from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.avro.container import MOST_EMPTY_VALUES, AvroBlock, Container
from freqbeam.dataio.formats.avro.program import Program
from freqbeam.dataio.formats.avro.schema import (
    column_names,
    column_types,
    is_scalar,
    resolve,
    top_fields,
)
from freqbeam.dataio.formats.avro.to_arrow import avro_to_arrow, leaf_type
from freqbeam.dataio.formats.common.reader import (
    Amount,
    Extent,
    Reader,
    Records,
    SpelledColumn,
    Unit,
)
from freqbeam.dataio.keys.lists import ITEMS, as_lists, innermost_list
from freqbeam.dataio.keys.nested import canonicalise_any
from freqbeam.dataio.keys.spelling import invalid_text_rows, not_a_key
from freqbeam.dataio.keys.value_types import ValueType, value_type
from freqbeam.dataio.model.batch import BATCH_BYTES, BATCH_ROWS, Kind, common_kind
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.whole_records import EncodedRecords, Shape
from freqbeam.dataio.storage.failures import one_line

if TYPE_CHECKING:
    from freqbeam.dataio.formats.avro.scanner import Scanned

_BLOCK_LIMIT = 128 << 20
_SAMPLE_BYTES = 64 << 10
_TOO_MANY_ITEMS = (
    f"here or soon after is damaged (its lists claim more than {MOST_EMPTY_VALUES:,} items that "
    "take no bytes)"
)
_UNSPELLED_TYPES = ("duration", "big-decimal")


class AvroReader(Reader):
    """The records of one Avro file. A compiled scanner finds their scalar values."""

    has_schema = True

    def __init__(self, spec: ReadSpec, file: InputFile) -> None:
        super().__init__(spec, file)
        with file.open() as stream:
            limit = max(_BLOCK_LIMIT, self.files.max_record_size)
            self._container = Container(self.listed, stream, limit)
        try:
            self._schema = resolve(json.loads(self._container.schema))
            self.columns = column_names(self._schema)
            if any(ITEMS in name for name in (*self.files.key, self.files.weight or "")):
                own = set(self.columns)
                every = column_names(self._schema, in_lists=True)
                self.item_columns = [name for name in every if name not in own]
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            cause = f"the Avro schema is not valid ({one_line(repr(error))[:200]})"
            raise InputError(f"{self.listed.path}: {cause}") from error
        # The scanner spells only scalars. Other columns go the slow way, through Arrow.
        self._nested: list[str] = []
        if spec.spells_nested:
            self._nested = [
                name
                for name, one in top_fields(self._schema)
                if not is_scalar(one, unions=bool(self.files.key))
            ]
            self.columns = list(dict.fromkeys([*self.columns, *self._nested]))

    @property
    def record_columns(self) -> Sequence[str]:
        return [name for name, _ in top_fields(self._schema)]

    def _shape(self) -> Shape:
        codec = self._container.codec
        return Shape("avro", None if codec == "null" else codec, self._container.schema)

    def value_type(self, name: str) -> ValueType | None:
        types = column_types(self._schema, name)
        if name in self._nested:
            is_union = all(is_scalar(type_, unions=False) for type_ in types)
            return ValueType("union" if is_union else "nested")
        if len(types) != 1 or not is_scalar(types[0], unions=False):
            return None
        logical = types[0].get("logicalType")
        if logical == "uuid" and types[0].get("size") == 16:
            return ValueType("UUID")
        if logical in _UNSPELLED_TYPES:
            return ValueType(str(logical))
        return value_type(leaf_type(types[0]))

    def extent(self, names: Sequence[str]) -> Extent:
        self._programs(names)
        size = self.listed.size
        with self.input_file.open() as stream:
            blocks = self._container.blocks(stream, range(size))
            sample = next(_runs(blocks, _SAMPLE_BYTES), [])
        exact = not sample or sample[-1].offset + sample[-1].stored == size
        scale = 1 if exact else size / sum(block.stored for block in sample)
        decoded = sum(len(block.data) for block in sample) * scale
        # A damaged count must not ask for more splits than there can be records.
        records = min(sum(block.records for block in sample) * scale, max(decoded, BATCH_ROWS))
        return Extent([Amount(size, decoded, records)], Unit.BYTES, exact)

    def read(
        self, names: Sequence[str], part: range | None, whole: bool = False
    ) -> Iterator[Records]:
        programs = self._programs(names)
        with self.input_file.open() as stream:
            blocks = self._container.blocks(stream, part or range(self.listed.size))
            for run in _runs(blocks, BATCH_BYTES):
                joined = _Run(run)
                scans = [self._decode(program, own, joined, whole) for own, program in programs]
                order = [name for own, _ in programs for name in own]
                for found in zip(*scans, strict=True):
                    yield _side_by_side(found, [order.index(name) for name in names])

    def check_types(self, names: Sequence[str]) -> None:
        self._programs(names)

    def _programs(self, names: Sequence[str]) -> list[tuple[list[str], Program]]:
        """The names in groups, each with its program. One program takes the items of one list."""
        by_list: dict[str, list[str]] = {}
        for name in filter(self.gives_items, names):
            by_list.setdefault(innermost_list(name), []).append(name)
        groups = list(by_list.values()) or [[]]
        groups[0] += [name for name in names if not self.gives_items(name)]
        return [(group, self._program(group)) for group in groups]

    def _program(self, names: Sequence[str]) -> Program:
        if not self.spec.spells_nested:
            self._refuse_unspelled_types(names)
        try:
            wanted = [name for name in names if name not in self._nested]
            return Program(self._schema, wanted, list(filter(self.gives_items, names)))
        except TypeError as error:
            raise InputError(f"{self.listed.path}, {error}") from None

    def _refuse_unspelled_types(self, names: Sequence[str]) -> None:
        for name in names:
            for type_ in column_types(self._schema, name):
                if type_.get("logicalType") in _UNSPELLED_TYPES:
                    cause = not_a_key(type_["logicalType"])
                    raise InputError(f"{self.listed.path}, column {name!r}: {cause}")

    def _decode(
        self, program: Program, names: Sequence[str], run: "_Run", whole: bool
    ) -> Iterator[Records]:
        from freqbeam.dataio.formats.avro import scanner

        at = 0
        for first in range(0, run.records, BATCH_ROWS):
            count = min(BATCH_ROWS, run.records - first)
            scanned = scanner.scan(program, run.data, at, count)
            bounds = scanned.bounds
            self._check_bounds(run, first, bounds)
            self._check_outcome(run, first, scanned, whole)
            try:
                columns, faults = self._spell(program, names, run.data, scanned)
            except (ValueError, InputError) as error:
                cause = f"here or soon after is damaged ({one_line(error)})"
                raise self._failure(run, first, cause) from error
            locate = functools.partial(run.locate, first, bounds)
            records = Records(count, columns, locate, faults, size=int(bounds[-1]) - at)
            if whole:
                records.whole = EncodedRecords(self.shape, run.data, bounds[:-1], bounds[1:])
            yield records
            at = int(bounds[-1])
        if run.records == 0:
            self._check_bounds(run, 0, np.zeros(1, np.int64))

    def _spell(
        self, program: Program, names: Sequence[str], data: Bytes, scanned: "Scanned"
    ) -> tuple[list[SpelledColumn], dict[int, str]]:
        """The scanned records' columns, and why some rows cannot be read."""
        from freqbeam.dataio.formats.avro.values import canonicalise_leaf

        bounds = scanned.bounds
        count = len(bounds) - 1
        branches: dict[str, list[SpelledColumn]] = {name: [] for name in names}
        faults: dict[int, str] = {}
        for leaf, (starts, ends) in zip(program.leaves, scanned.spans, strict=True):
            values, kind = canonicalise_leaf(leaf.schema, data, starts, ends)
            branches[leaf.column].append((values, kind))
            if leaf.schema["type"] == "string":
                texts = as_lists(scanned.item_offsets, values) if leaf.is_listed else values
                cause = f"the Avro string in {leaf.column!r} is not valid UTF-8"
                faults |= dict.fromkeys(invalid_text_rows(texts), cause)
        nested = [name for name in names if name in self._nested]
        if nested:
            batch = avro_to_arrow(self._container.schema, data[bounds[0] : bounds[-1]].data, count)
            branches |= {name: [canonicalise_any(batch.column(name))] for name in nested}

        columns = []
        for name in names:
            if self.gives_items(name):
                columns.append(_in_lists(branches[name], scanned.item_offsets))
            else:
                columns.append(_unite(branches[name], count))
        return columns, faults

    def _check_outcome(self, run: "_Run", first: int, scanned: "Scanned", whole: bool) -> None:
        from freqbeam.dataio.formats.avro import scanner

        # Whole records may be decoded, and then every item takes memory.
        if (whole or self.spec.spells_nested) and scanned.passed_over > MOST_EMPTY_VALUES:
            raise self._failure(run, first, _TOO_MANY_ITEMS)
        if scanned.outcome != scanner.READ:
            causes = {
                scanner.TOO_DEEP: f"has a record nested more than {scanner.MAX_DEPTH} levels deep",
                scanner.TOO_MANY_ITEMS: _TOO_MANY_ITEMS,
                scanner.DAMAGED: "is damaged (a record does not fit the schema)",
            }
            raise self._failure(run, first + len(scanned.bounds) - 1, causes[scanned.outcome])

    def _failure(self, run: "_Run", row: int, cause: str) -> InputError:
        offset, _ = run.block_of(row)
        return self._container.failure(offset, cause)

    def _check_bounds(self, run: "_Run", first: int, bounds: Offsets) -> None:
        """Refuses a block that does not end where its last record does, or a record too long."""
        for block, rows, end in zip(run.blocks, run.row_ends, run.byte_ends, strict=True):
            if first <= rows < first + len(bounds) and bounds[rows - first] != end:
                cause = "is damaged (its size and its number of records disagree)"
                raise self._container.failure(block.offset, cause)
        limit = self.files.max_record_size
        if len(run.data) <= limit:
            return
        is_oversize = np.diff(bounds) > limit
        if is_oversize.any():
            cause = f"has a record longer than {limit:,} bytes; raise `max_record_size`"
            raise self._failure(run, first + int(is_oversize.argmax()), cause)


class _Run:
    """Consecutive blocks as one array, since a block is often too small to be worth a call."""

    def __init__(self, blocks: Sequence[AvroBlock]) -> None:
        self.blocks = blocks
        self.data = np.frombuffer(bytearray().join(block.data for block in blocks), np.uint8)
        self.row_ends = list(itertools.accumulate(block.records for block in blocks))
        self.byte_ends = list(itertools.accumulate(len(block.data) for block in blocks))
        self.records = self.row_ends[-1]

    def block_of(self, row: int) -> tuple[int, int]:
        """The offset of the block that holds a row, and the row's number within it."""
        index = bisect.bisect_right(self.row_ends, row)
        block = self.blocks[index]
        return block.offset, row - self.row_ends[index] + block.records + 1

    def locate(self, first: int, bounds: Offsets, row: int) -> tuple[str, bytes]:
        offset, number = self.block_of(first + row)
        raw = self.data[bounds[row] : bounds[row + 1]].tobytes()
        return f"record {number} of the block at byte {offset}", raw


def _runs(blocks: Iterable[AvroBlock], size: int) -> Iterator[list[AvroBlock]]:
    run: list[AvroBlock] = []
    held = 0
    for block in blocks:
        run.append(block)
        held += max(len(block.data), block.stored)
        if held >= size:
            yield run
            run = []
            held = 0
    if run:
        yield run


def _side_by_side(scans: Sequence[Records], order: Sequence[int]) -> Records:
    """The same records from several scans as one, with their columns in this order."""
    columns = [column for scan in scans for column in scan.columns]
    faults = {row: cause for scan in scans for row, cause in scan.faults.items()}
    return dataclasses.replace(scans[0], columns=[columns[at] for at in order], faults=faults)


def _unite(branches: Sequence[SpelledColumn], count: int) -> SpelledColumn:
    """One column from the branches of a union, of which each row has at most one."""
    taken = [(values, kind) for values, kind in branches if values.null_count < count]
    if not taken:
        return pa.nulls(count, pa.binary()), Kind.NULL
    values, kinds = zip(*taken, strict=True)
    return functools.reduce(pc.coalesce, values), common_kind(kinds)


def _in_lists(branches: Sequence[SpelledColumn], offsets: Offsets) -> SpelledColumn:
    items, kind = _unite(branches, int(offsets[-1]))
    return as_lists(offsets, items), kind
