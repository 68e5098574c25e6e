"""What one read of an input saw. Each worker tells of its share, and the shares add up."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Self, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.model.batch import (
    MALFORMED,
    NO_KEY,
    NO_MATCH,
    REJECTED,
    ZERO_WEIGHT,
    Batch,
    Gap,
    Kind,
    common_kind,
)

_Key = TypeVar("_Key")


@dataclasses.dataclass(frozen=True)
class ReadStatistics:
    """Tallies of the records read. One crosses a shuffle for each split, so they are few.

    Attributes:
      counted: the records that gave a key.
      dropped: the records that gave none, by reason.
      kinds: per key column, what it held.
      nulls: the records whose one key is null in every column.
      gaps: the records that lack a key column, by how and by its index.
      blanks: the other records with nothing in any key column, in a job that gives records back.
    """

    counted: int = 0
    dropped: Mapping[str, int] = dataclasses.field(default_factory=dict)
    kinds: Sequence[Kind] = ()
    nulls: int = 0
    gaps: Mapping[tuple[Gap, int], int] = dataclasses.field(default_factory=dict)
    blanks: int = 0

    @classmethod
    def of(cls, batch: Batch) -> Self:
        has_one_key_each = batch.counted is None
        nulls = _count_null(batch.columns) if has_one_key_each else 0
        blanks = _count_empty(batch.columns) - nulls if batch.record_bytes else 0
        return cls(batch.records_counted, batch.dropped, batch.kinds, nulls, batch.gaps, blanks)

    @classmethod
    def total(cls, shares: Iterable[Self]) -> Self:
        listed = list(shares)
        kinds = itertools.zip_longest(*(share.kinds for share in listed), fillvalue=Kind.NULL)
        return cls(
            counted=sum(share.counted for share in listed),
            dropped=add_up(share.dropped for share in listed),
            kinds=tuple(map(common_kind, kinds)),
            nulls=sum(share.nulls for share in listed),
            gaps=add_up(share.gaps for share in listed),
            blanks=sum(share.blanks for share in listed),
        )

    def of_column(self, index: int) -> Self:
        """The tallies as one of several key columns sees them, if each is counted on its own."""
        keyless = {
            NO_MATCH: self.gaps.get((Gap.UNMATCHED, index), 0),
            NO_KEY: self.gaps.get((Gap.KEYLESS, index), 0),
        }
        counted = self.counted - sum(keyless.values())
        return dataclasses.replace(self, counted=counted, dropped=add_up([self.dropped, keyless]))

    def review(self, columns: Sequence[str]) -> list[str]:
        """What the user should be told about a whole input with these key columns.

        Raises:
          InputError: only the whole input could show that it was read wrongly.
        """
        notes: list[str] = []
        for index, name in enumerate(columns):
            notes += self._review_column(index, name)
        if 2 * self.nulls > self.counted:
            notes.append(f"the key is null in {self.nulls:,} of {_records(self.counted)}")
        if not self.counted:
            notes += self._why_no_keys()
        return notes

    @property
    def _keyless(self) -> int:
        """How many records were read well and gave no key."""
        return self.dropped.get(NO_MATCH, 0) + self.dropped.get(NO_KEY, 0)

    def _review_column(self, index: int, name: str) -> Iterator[str]:
        no_field = self.gaps.get((Gap.NO_FIELD, index), 0)
        no_column = self.gaps.get((Gap.NO_COLUMN, index), 0)
        other_case = self.gaps.get((Gap.OTHER_CASE, index), 0)
        readable = self.counted + self._keyless
        is_in_none = no_field and no_field + no_column == readable
        if is_in_none and REJECTED not in self.dropped:  # else those left out may have it
            raise InputError(f"no such field {name!r} in any of {_records(readable)}")
        if no_column:
            yield f"some files lack the column {name!r}, so it is null in {_records(no_column)}"
        if other_case:
            records = _records(other_case)
            yield f"{name!r} is null in {records} where the field has another letter case"
        own = self.of_column(index)
        if self.counted and not own.counted:
            yield from (f"in {name!r}, {cause}" for cause in own._why_no_keys())

    def _why_no_keys(self) -> Iterator[str]:
        if self._keyless:
            cause = "gives a key" if NO_KEY in self.dropped else "has a match"
            yield f"no record {cause}, of {self._keyless:,} that were read"
        elif self.dropped.get(REJECTED):
            yield f"`where` is true for no record, of {self.dropped[REJECTED]:,} that were read"
        elif self.dropped.get(MALFORMED) and ZERO_WEIGHT not in self.dropped:
            yield (
                f"every record was malformed ({self.dropped[MALFORMED]:,} in all); "
                "run without `skip_malformed` to see why"
            )


def add_up(counts: Iterable[Mapping[_Key, int]]) -> dict[_Key, int]:
    """The sum for each key, in the order of the keys, and without those that come to zero."""
    total: collections.Counter[_Key] = collections.Counter()
    for one in counts:
        if one:
            total.update(one)
    return {key: count for key, count in sorted(total.items()) if count > 0}


def _count_null(columns: Sequence[pa.Array]) -> int:
    """How many rows are null in every column."""
    if not all(column.null_count for column in columns):
        return 0
    return functools.reduce(pc.and_, (column.is_null() for column in columns)).true_count


def _count_empty(columns: Sequence[pa.Array]) -> int:
    """How many rows are empty or null in every column."""
    is_empty = pa.scalar(True)
    for column in columns:
        is_empty = pc.and_(is_empty, pc.equal(column, b"").fill_null(True))
        if not is_empty.true_count:
            return 0
    return is_empty.true_count


def _records(count: int) -> str:
    return "1 record" if count == 1 else f"{count:,} records"
