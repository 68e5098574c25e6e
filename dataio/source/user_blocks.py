"""A block source from a list of blocks, and a function that reads one."""

import contextlib
import dataclasses
import datetime
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.algorithms.keys.foreign import is_array_of_keys, key_batches
from freqbeam.dataio.keys.spelling import canonicalise, invalid_text_rows
from freqbeam.dataio.keys.weights import parse_weights
from freqbeam.dataio.model.batch import Batch, Kind, Provenance, common_kind
from freqbeam.dataio.model.block_source import Cutting, SizeEstimate
from freqbeam.dataio.model.files import LINE_COLUMN
from freqbeam.dataio.model.whole_records import ArrowRecords, Shape
from freqbeam.dataio.storage.meter import ReadMeter

_BATCH_ROWS = 2**16
_GUESSED_BLOCK_RECORDS = 2**20
_KINDS: dict[type, Kind] = {
    type(None): Kind.NULL,
    bytes: Kind.BYTES,
    bool: Kind.BOOLEAN,
    int: Kind.INTEGER,
    float: Kind.FLOAT,
    datetime.date: Kind.DATE,
}

_Values = Sequence[Any] | np.ndarray


@dataclasses.dataclass(frozen=True)
class UserBlocks:
    """A user's blocks, as a `BlockSource`.

    Each is one split and is never cut, so its keys may come in any order.

    Attributes:
      blocks: whatever tells `reader` what to read.
      reader: gives a block's keys, arrays of keys, Arrow batches or Arrow tables.
      key: the key columns of batches, or names for the parts of tuples. With none, all are used.
      carried: further columns of batches, which go beside the key.
      weight: the column of batches that says how often each record counts. It may be 0.
    """

    blocks: Sequence[Any]
    reader: Callable[[Any], Any]
    key: tuple[str, ...]
    carried: tuple[str, ...] = ()
    weight: str | None = None
    block_limit = None

    @classmethod
    def of(
        cls,
        blocks: Iterable[Any],
        read: Callable[[Any], Any],
        key: str | Sequence[str],
        weight: str | None = None,
    ) -> "UserBlocks":
        if isinstance(blocks, str | bytes) or not isinstance(blocks, Iterable):
            raise OptionError(f"`blocks` must be a list of what `read` takes, not {blocks!r}")
        if not callable(read):
            raise OptionError(f"`read` must be a function of one block, not {read!r}")
        if not isinstance(weight, str | None):
            raise OptionError("`weight` must be a column's name, not {value!r}", value=weight)
        names = (key,) if isinstance(key, str) else tuple(key)
        return cls(list(blocks), read, names, weight=weight)

    @property
    def _beside_key(self) -> tuple[str, ...]:
        """The names of the further columns that batches must have."""
        return self.carried if self.weight is None else (*self.carried, self.weight)

    @property
    def columns(self) -> Sequence[str]:
        return self.key or (LINE_COLUMN,)

    @property
    def has_short_splits(self) -> bool:
        return False

    def estimate(self) -> SizeEstimate:
        return SizeEstimate(
            len(self.blocks) * _GUESSED_BLOCK_RECORDS, len(self.blocks), is_guess=True
        )

    def plan(self) -> Sequence[bytes]:
        return [b"%d" % number for number in range(len(self.blocks))]

    def recut(self, split: bytes, cutting: Cutting) -> None:
        """A block is no part of a file."""

    def read(
        self, split: bytes, *, whole: bool = False, meter: ReadMeter | None = None
    ) -> Iterator[Batch]:
        """A block's batches. In a match, a block's number stands in the place of a file."""
        end = 0
        for batch in self._batches(int(split), whole):
            rows = np.arange(end, end + len(batch))
            end += len(batch)
            provenance = Provenance(split.decode(), 0, rows, end, batch.carried)
            yield dataclasses.replace(batch, provenance=provenance)

    def _batches(self, number: int, whole: bool) -> Iterator[Batch]:
        found = self.reader(self.blocks[number])
        if _is_many(found):
            found = [found]
        if isinstance(found, str | bytes) or not isinstance(found, Iterable):
            raise InputError(f"`read` must give keys or batches, not a {type(found).__name__}")
        for are_many, run in itertools.groupby(found, _is_many):
            if are_many:
                for many in run:
                    yield from self._of_many(many, whole)
            else:
                while keys := list(itertools.islice(run, _BATCH_ROWS)):
                    yield self._of_values(keys, whole)

    def check_unchanged(self, split: bytes) -> None:
        """Only a read can tell."""

    def stored_bytes(self, split: bytes) -> int:
        return 0

    def describe(self, split: bytes) -> str:
        return f"block {int(split)} ({self.blocks[int(split)]!r:.100})"

    def _of_many(self, many: object, whole: bool) -> Iterator[Batch]:
        if isinstance(many, pa.Array | pa.ChunkedArray):
            yield from self._of_arrow(pa.table([many], self.columns[:1]), whole)
        elif isinstance(many, pa.Table | pa.RecordBatch):
            yield from self._of_arrow(pa.table(many), whole)
        else:
            for keys in key_batches(many, _BATCH_ROWS):
                yield self._of_values(keys, whole)

    def _of_arrow(self, rows: pa.Table, whole: bool) -> Iterator[Batch]:
        names = rows.schema.names
        for name in (*self.key, *self._beside_key):
            if name not in names:
                raise InputError(f"no column {name!r} in a batch of {', '.join(names)}")
        for batch in rows.to_batches(_BATCH_ROWS):
            keys = batch.select(list(self.key)) if self.key else batch
            columns, kinds = zip(*map(canonicalise, keys.columns), strict=True)
            carried = [canonicalise(batch.column(name)) for name in self.carried]
            yield Batch(
                columns,
                (*kinds, *(kind for _, kind in carried)),
                weights=self._weights(batch),
                records=_records(batch) if whole else None,
                carried=tuple(column for column, _ in carried),
            )

    def _weights(self, batch: pa.RecordBatch) -> Words | None:
        if self.weight is None:
            return None
        spelled, _ = canonicalise(batch.column(self.weight))
        weights, faults = parse_weights(spelled, typed=True)
        if faults:
            cause = faults[min(faults)]
            raise InputError("in the column {name!r}, {cause}", name=self.weight, cause=cause)
        return weights

    def _of_values(self, keys: _Values, whole: bool) -> Batch:
        if self._beside_key:
            name = self._beside_key[0]
            raise InputError(f"no column {name!r}: `read` gives keys, and not batches")
        parts = _parts_of(keys)
        if self.key and len(parts) != len(self.key):
            raise InputError(f"`key` has {len(self.key)} names, and a key has {len(parts)} parts")
        columns, kinds = zip(*map(_canonical_column, parts), strict=True)
        if not whole:
            return Batch(columns, kinds)
        numbered = [f"{LINE_COLUMN}_{number}" for number in range(1, len(parts) + 1)]
        names = self.columns if len(parts) == len(self.columns) else numbered
        values = list(map(_as_given, parts, columns))
        return Batch(columns, kinds, records=_records(pa.record_batch(values, list(names))))


def _is_many(value: object) -> bool:
    """Whether a value holds many keys, and is not one itself."""
    return isinstance(value, pa.Table | pa.RecordBatch) or is_array_of_keys(value)


def _parts_of(keys: _Values) -> list[_Values]:
    """A column for each part of the keys. A key that is no tuple has one part."""
    if isinstance(keys, np.ndarray) or not any(isinstance(key, tuple) for key in keys):
        return [keys]
    tuples = [key if isinstance(key, tuple) else (key,) for key in keys]
    if len(set(map(len, tuples))) > 1:
        raise InputError("the keys of a block have different numbers of parts")
    return list(zip(*tuples, strict=True))


def _canonical_column(values: _Values) -> tuple[pa.Array, Kind]:
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return canonicalise(pa.array(values))
    spelled = pa.array(map(canonical, values), pa.binary())
    kind = common_kind(_KINDS.get(type_, Kind.TEXT) for type_ in set(map(type, values)))
    if kind == Kind.INTEGER and any(not -(2**63) <= (value or 0) < 2**63 for value in values):
        kind = Kind.TEXT
    return spelled, Kind.BYTES if invalid_text_rows(spelled) else kind


def _as_given(values: _Values, spelled: pa.Array) -> pa.Array:
    """In the values' own type if they have one, and otherwise in their canonical form."""
    if len(set(map(type, values)) - {type(None)}) == 1:
        with contextlib.suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    return spelled if invalid_text_rows(spelled) else spelled.view(pa.string())


def _records(batch: pa.RecordBatch) -> ArrowRecords:
    return ArrowRecords(Shape("arrow", schema=batch.schema), batch)
