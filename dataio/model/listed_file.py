"""A file of the input, and the columns that it gets from where it lies."""

import os
import urllib.parse
from typing import NamedTuple, Self

from freqbeam.dataio.storage.directories import Status

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class TableSchema(NamedTuple):
    """What the files of a Delta or Iceberg table share: its folder, and its packed columns."""

    root: str
    columns: bytes


class ListedFile(NamedTuple):
    """A file as it was when the job first saw it.

    Attributes:
      is_result: whether it holds the rows of an earlier result.
      version: its ETag or generation, if its store has one.
      table: the schema by which it is read, if it is a live file of a lakehouse table.
      partition: the values that the lakehouse table's log gives to all its records.
    """

    path: str
    size: int
    modified_ns: int
    is_result: bool = False
    version: str = ""
    table: TableSchema | None = None
    partition: tuple[bytes | None, ...] = ()

    @classmethod
    def of(cls, status: Status) -> Self:
        return cls(status.path, status.size, status.modified_ns, version=status.version)


def folder_columns(path: str) -> dict[str, bytes | None]:
    """The columns that Hive-style folders, `name=value`, give to a file."""
    columns = {}
    for folder in os.path.dirname(path).split("/"):
        name, equals, value = folder.partition("=")
        if name and equals:
            columns[urllib.parse.unquote(name)] = _folder_value(value)
    return columns


def _folder_value(written: str) -> bytes | None:
    if written == _HIVE_NULL:
        return None
    return urllib.parse.unquote_to_bytes(os.fsencode(written))
