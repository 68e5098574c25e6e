"""A unit of work in terms of files, and the check that they have not changed."""

import dataclasses
import json
from typing import NamedTuple, Self

from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.errors import InputChangedError
from freqbeam.dataio.formats.common.reader import Unit
from freqbeam.dataio.keys.value_types import Widening
from freqbeam.dataio.model.block_source import Cutting
from freqbeam.dataio.model.listed_file import ListedFile, TableSchema
from freqbeam.dataio.storage import is_remote
from freqbeam.dataio.storage.directories import status_now
from freqbeam.dataio.storage.failures import naming_failures
from freqbeam.dataio.storage.threads import in_threads


class FilePart(NamedTuple):
    """A file, or the part of one from `start` up to `stop`."""

    listed: ListedFile
    size: int
    unit: Unit | None = None
    start: int = 0
    stop: int = 0

    @property
    def span(self) -> range | None:
        return range(self.start, self.stop) if self.unit else None


@dataclasses.dataclass(frozen=True)
class FileSplit:
    """One unit of work: a part of a file, a whole file, or several small ones.

    Attributes:
      widenings: the common type of each key column on which the input's files disagree.
      cutting: how its parts find their first records, if not in the usual way.
    """

    parts: tuple[FilePart, ...]
    widenings: tuple[Widening, ...] = ()
    cutting: Cutting | None = None

    @property
    def size(self) -> int:
        """The stored bytes. Those of all splits add up to the size of the input."""
        return sum(part.size for part in self.parts)

    def describe(self) -> str:
        first, *others = self.parts
        text = first.listed.path
        if first.unit:
            text += f", {first.unit} {first.start} to {first.stop - 1}"
        if others:
            noun = "file" if len(others) == 1 else "files"
            text += f" and {len(others)} more {noun}"
        return text

    def to_bytes(self) -> bytes:
        """The packed split, which holds the schema of a lakehouse table once for all its files."""
        tables = list(dict.fromkeys(part.listed.table for part in self.parts))
        partitions: dict[_Partition, int] = {}
        rows = []
        for listed, *cut in self.parts:
            *facts, table, values = listed
            number = partitions.setdefault((tables.index(table), values), len(partitions))
            rows.append([facts, number, cut])
        parts = json.dumps(rows, separators=(",", ":"))
        packed = _Packed(self.size, parts, tables, list(partitions), self.widenings, self.cutting)
        return structs.pack(packed)

    @staticmethod
    def size_of(data: bytes) -> int:
        """The `size` of a packed split, whose parts stay packed."""
        packed: _Packed = structs.unpack(_Packed, data)
        return packed.size

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        packed: _Packed = structs.unpack(_Packed, data)
        partitions = [(packed.tables[table], values) for table, values in packed.partitions]
        parts = []
        for facts, number, (size, unit, start, stop) in json.loads(packed.parts):
            listed = ListedFile._make([*facts, *partitions[number]])
            parts.append(FilePart(listed, size, unit and Unit(unit), start, stop))
        return cls(tuple(parts), packed.widenings, packed.cutting)


_Partition = tuple[int, tuple[bytes | None, ...]]  # a place among the tables, and the values


class _Packed(NamedTuple):
    """A split on its way. Its parts are JSON, which is quick to parse even if there are many."""

    size: int
    parts: str
    tables: list[TableSchema | None]
    partitions: list[_Partition]
    widenings: tuple[Widening, ...]
    cutting: Cutting | None


def check_unchanged(split: FileSplit) -> None:
    """Raises InputChangedError unless each file is as it was when the split was planned."""
    files = [part.listed for part in split.parts]
    if any(is_remote(listed.path) for listed in files):
        list(in_threads(check_file, files))
    else:
        for listed in files:
            check_file(listed)


def check_file(listed: ListedFile) -> None:
    """Raises InputChangedError unless the file is as it was listed."""
    change = _change_in(listed)
    if change:
        raise InputChangedError(f"{listed.path} changed while the job ran: {change}")


def _change_in(listed: ListedFile) -> str | None:
    with naming_failures(listed.path):
        now = status_now(listed.path)
    if now is None:
        return "it is gone"
    if now.size != listed.size:
        return f"it had {listed.size:,} bytes and now has {now.size:,}"
    if now.version and listed.version:
        return "it was replaced" if now.version != listed.version else None
    if now.modified_ns != listed.modified_ns:
        return "its modification time is different"
    return None
