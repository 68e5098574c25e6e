"""A unit of work in terms of files, and the check that they have not changed."""

import dataclasses
from typing import NamedTuple, Self

from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.errors import InputChangedError
from freqbeam.dataio.formats.common.reader import Unit
from freqbeam.dataio.keys.value_types import Widening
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
    """

    parts: tuple[FilePart, ...]
    widenings: tuple[Widening, ...] = ()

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
        numbers = [tables.index(part.listed.table) for part in self.parts]
        bare = dataclasses.replace(self, parts=tuple(_of_table(part, None) for part in self.parts))
        return structs.pack((bare, tables, numbers), _PACKED)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        bare, tables, numbers = structs.unpack(_PACKED, data)
        parts = map(_of_table, bare.parts, (tables[number] for number in numbers))
        return cls(tuple(parts), bare.widenings)


_PACKED = tuple[FileSplit, list[TableSchema | None], list[int]]


def _of_table(part: FilePart, table: TableSchema | None) -> FilePart:
    return part._replace(listed=part.listed._replace(table=table))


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
