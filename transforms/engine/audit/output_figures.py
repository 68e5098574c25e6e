"""The figures that describe what a job wrote. The proof compares them with what it counted."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

from freqbeam.dataio.results.publish import Staged
from freqbeam.transforms.engine.audit.figures import Sums


@dataclasses.dataclass(frozen=True)
class StoredTable(Sums):
    """The size of a table. `covered_ids` of the 2^64 high words get a count from it."""

    keys: int = 0
    exceptions: int = 0
    covered_ids: int = 0


@dataclasses.dataclass(frozen=True)
class RowsMade(Sums):
    """The number of `(key, count)` rows, and the sum of their counts."""

    rows: int = 0
    weight: int = 0


@dataclasses.dataclass(frozen=True)
class RangeRows(Sums):
    """The rows that are on their way to one range of a sort, or to the groups."""

    rows: int = 0


@dataclasses.dataclass(frozen=True)
class RecordFates(Sums):
    """How many records were kept, and how many were left out for each reason."""

    kept: int = 0
    duplicate: int = 0
    in_reference: int = 0
    too_rare: int = 0
    too_frequent: int = 0
    no_match: int = 0
    no_unit_left: int = 0
    spared: int = 0
    near: int = 0

    @property
    def records(self) -> int:
        return sum(vars(self).values())

    @property
    def staying(self) -> int:
        return self.kept + self.spared


@dataclasses.dataclass(frozen=True)
class KeyFates(Sums):
    """Of all the keys that records gave, those that were kept and those that were not.

    Attributes:
      divided_records: the records that keep some of their units, and lose others.
      spared_units: the units that stay only because their keys are missing.
      near_units: the units whose keys were kept, and that then went for being near another.
    """

    kept: int = 0
    removed: int = 0
    divided_records: int = 0
    spared_units: int = 0
    near_units: int = 0


@dataclasses.dataclass(frozen=True)
class KeysAdmitted(Sums):
    """The keys whose count is within bounds and that no reference has, and their records."""

    distinct: int = 0
    records: int = 0


@dataclasses.dataclass(frozen=True)
class RecordsWritten(Sums):
    """The records that a sink was left with, to write as kept, dropped, and removed units."""

    kept: int = 0
    dropped: int = 0
    removed_units: int = 0


@dataclasses.dataclass(frozen=True)
class MatchesWritten(Sums):
    """The rows of matches: those of dropped records, and those of removed units."""

    records: int = 0
    units: int = 0

    @property
    def rows(self) -> int:
        return self.records + self.units


@dataclasses.dataclass(frozen=True)
class PartRows:
    """The number of records in each part of a file that may have been cut, by file and start."""

    rows: Mapping[tuple[str, int], int] = dataclasses.field(default_factory=dict)

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        """The blocks of one part each tell how far they got."""
        rows: dict[tuple[str, int], int] = {}
        for figure in parts:
            for part, end in figure.rows.items():
                rows[part] = max(end, rows.get(part, 0))
        return cls(rows)


@dataclasses.dataclass(frozen=True)
class UnitFates(Sums):
    """The units that were kept and removed, and the bytes that their fields lost."""

    kept: int = 0
    removed: int = 0
    bytes_removed: int = 0


@dataclasses.dataclass(frozen=True)
class IdsKept(Sums):
    """The ids that were stored for a later `against`.

    Attributes:
      keys: how many kept keys they stand for. A filter may keep one key many times.
      checksum: the sum of their low words.
    """

    count: int = 0
    bytes: int = 0
    keys: int = 0
    checksum: int = 0


@dataclasses.dataclass(frozen=True)
class GroupsMade(Sums):
    """The groups that got a row, with their records and their pairs of a group and a key."""

    groups: int = 0
    records: int = 0
    pairs: int = 0


@dataclasses.dataclass(frozen=True)
class StagedFiles:
    """The files that workers have written, and that the commit will publish."""

    files: Sequence[Staged] = ()

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        return cls([file for part in parts for file in part.files])
