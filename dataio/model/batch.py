"""What readers hand to the counting passes, and what writers get back."""

import dataclasses
import enum
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from freqbeam.dataio.model.whole_records import WholeRecords

BATCH_ROWS = 1 << 16
BATCH_BYTES = 2 << 20

# Why a record was left out before its key was looked at.
BLANK_LINE = "blank_line"
MALFORMED = "malformed"
REJECTED = "where"
ZERO_WEIGHT = "zero_weight"

# Why a record that was read well gave no key.
NO_MATCH = "no_match"
NO_KEY = "no_key"  # an empty list, or too few tokens


class Kind(enum.StrEnum):
    """What a key column held before it was spelled, so that rows can be written in that type."""

    NULL = "null"  # no value seen yet
    TEXT = "text"
    BYTES = "bytes"
    INTEGER = "integer"  # fits a signed 64-bit integer; larger ones are TEXT
    FLOAT = "float"
    BOOLEAN = "boolean"
    DATE = "date"


class Gap(enum.StrEnum):
    """How a record can lack a key column. The values are short since they cross a shuffle."""

    NO_FIELD = "f"  # of a JSON record
    NO_COLUMN = "c"  # of its whole file
    OTHER_CASE = "o"  # a NO_FIELD with the same name in another letter case
    TOO_SHORT = "s"  # counts the items of lists that give no n-gram, and not records
    UNMATCHED = "m"  # NO_MATCH, in one of several columns that are counted each on its own
    KEYLESS = "k"  # NO_KEY, likewise


def common_kind(kinds: Iterable[Kind]) -> Kind:
    """The kind that holds every value of these kinds without changing its spelling."""
    seen = set(kinds) - {Kind.NULL}
    if not seen:
        return Kind.NULL
    if len(seen) == 1:
        return seen.pop()
    return Kind.BYTES if Kind.BYTES in seen else Kind.TEXT


@dataclasses.dataclass(frozen=True)
class Malformed:
    """A record that could not be read, kept so that it can be written aside."""

    path: str
    position: str
    reason: str
    raw: bytes


class Cut(NamedTuple):
    """Where a batch's keys came from, if a record can give none or several.

    The keys of some records may fill a run of batches. Only the last of those has the records.

    Attributes:
      origins: per key, the position of its record.
      values: per record, the value that was cut; None in all but the last batch of a run.
    """

    origins: NDArray[np.int64]
    values: pa.Array | None = None


class Provenance(NamedTuple):
    """Where a batch's records are in their file, so that a match can name them.

    A read of one part of a file cannot know how many records come before that part.

    Attributes:
      file: its path.
      part: where the part that is being read starts, in the file's own unit; 0 for the first.
      rows: per record, how many records come before it in that part, also those left out.
      end: how many records of the part have been read, with these.
      carried: per carried column, its canonical bytes beside each record.
    """

    file: str
    part: int
    rows: NDArray[np.int64]
    end: int
    carried: tuple[pa.Array, ...] = ()


@dataclasses.dataclass(frozen=True)
class Batch:
    """The keys of consecutive records, a few megabytes at most.

    A batch may have no keys, and only tell of records that were dropped.

    Attributes:
      columns: per key column, the canonical bytes of each key: a `pa.binary()` array, or a
        dictionary array of them. Nulls are Arrow nulls.
      kinds: per key column and then per carried column, what it held.
      weights: per key, a weight in 1 .. 2^63 - 1; None when every key counts once. Where
        records are given back, it can be 0.
      dropped: records that were read and are not in `columns`, by reason.
      malformed: the records behind `dropped["malformed"]`.
      records: the whole record behind each key, if they were asked for. It owns its memory.
      record_bytes: about their decoded size, whether asked for or not, in a job that wants them.
      gaps: how many records lack a key column, by how and by its index.
      counted: how many records gave the keys, unless each gave one. A record whose keys fill
        several batches is counted in one of them.
      carried: per carried column, its canonical bytes beside each key.
      decimal_marks: per carried column, what is known of its mark, where records are given back.
      cut: how the keys relate to the records, where they are given back and rules cut them.
      provenance: of the records, where a job may name them. Of a run, only the last batch has it.
      ids: the keys' high and low words, from a source that holds ids and no keys.
      only_column: the index of the one key column whose keys it holds, if the columns are counted
        each on its own and give different numbers of keys. A later batch tells of the records.
      item_weights: per record, a list of weights, if those are a list's items. They become
        `weights` once the batch has a row for each key.
    """

    columns: tuple[pa.Array, ...]
    kinds: tuple[Kind, ...]
    weights: NDArray[np.uint64] | None = None
    dropped: Mapping[str, int] = dataclasses.field(default_factory=dict)
    malformed: tuple[Malformed, ...] = ()
    records: WholeRecords | None = None
    record_bytes: int = 0
    gaps: Mapping[tuple[Gap, int], int] = dataclasses.field(default_factory=dict)
    counted: int | None = None
    carried: tuple[pa.Array, ...] = ()
    decimal_marks: tuple[int, ...] = ()
    cut: Cut | None = None
    provenance: Provenance | None = None
    ids: tuple[NDArray[np.uint64], NDArray[np.uint64]] | None = None
    only_column: int | None = None
    item_weights: pa.Array | None = None

    @property
    def records_counted(self) -> int:
        return len(self) if self.counted is None else self.counted

    @property
    def continues(self) -> bool:
        """Whether the next batch has more keys of the same records, and so of the same block."""
        return self.cut is not None and self.cut.values is None

    def __len__(self) -> int:
        return len(self.columns[0])


NO_RECORDS = Batch((pa.array([], pa.binary()),), (Kind.NULL,))
