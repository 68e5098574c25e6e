"""From one path, folder or glob to the files and lakehouse tables that it reaches, unopened."""

import dataclasses
import functools
import os
import re
from typing import NamedTuple

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.lakehouse import table_formats
from freqbeam.dataio.discovery.lakehouse.table_formats import LakehouseTable
from freqbeam.dataio.discovery.patterns import EVERYTHING, WILDCARD, Pattern, is_hidden
from freqbeam.dataio.storage import directories

_WITH_FORMAT = re.compile(r"(?P<path>.+)#(?P<format>delta|iceberg)", re.DOTALL)


class MissingInputError(InputError):
    """An input names nothing: no such path, no match, or an empty folder."""


class TablePart(NamedTuple):
    """A lakehouse table's files that match a pattern below `start`, or the one file `start`."""

    table: LakehouseTable
    start: str
    pattern: Pattern | None


@dataclasses.dataclass
class Reached:
    """What one input leads to.

    Attributes:
      root: the file that it names, or else the folder in which it starts.
      files: those outside lakehouse tables.
      hidden: files and folders that were passed over for their names alone.
      is_match: whether anything matches, if only an empty folder.
      is_filled: whether what matches has anything in it.
    """

    root: str
    files: list[str] = dataclasses.field(default_factory=list)
    tables: list[TablePart] = dataclasses.field(default_factory=list)
    hidden: list[str] = dataclasses.field(default_factory=list)
    is_match: bool = False
    is_filled: bool = False

    @property
    def is_one_file(self) -> bool:
        return self.files == [self.root]


class _Start(NamedTuple):
    """Where a walk starts, what it asks for there, and how the first name must begin."""

    folder: str
    pattern: Pattern
    prefix: str = ""


class Walker:
    """Follows inputs through one view of the file system.

    Attributes:
      unseen: the folders in which a store did not let it look for a lakehouse table's log.
    """

    def __init__(self) -> None:
        self.tree = directories.Tree()
        self.unseen: set[str] = set()
        self.table_at = functools.cache(self._table_at)

    def reach(self, path: str) -> Reached:
        """What an input leads to. Raises InputError or OSError if there is nothing of that name."""
        chosen = _WITH_FORMAT.fullmatch(path)
        if not chosen or self.tree.is_file(path) or self.tree.is_folder(path):
            return self._reach(path)
        found = self._reach(chosen["path"])
        if not found.tables:
            raise InputError(f"{chosen['path']} is no {chosen['format'].title()} table")
        found.tables = [
            part._replace(table=part.table.read_as(chosen["format"])) for part in found.tables
        ]
        return found

    def _reach(self, path: str) -> Reached:
        is_remote = storage.is_remote(path)
        name = path.rstrip("/") if is_remote else path
        # A store is not asked for a glob's own text: it may answer "forbidden" for what it lacks.
        if WILDCARD.search(name) and (is_remote or not os.path.lexists(name)):
            start = self._parse(name)
        elif name == path and self.tree.is_file(path):
            return self._reach_file(path)
        elif self.tree.is_folder(name):
            start = _Start(name, EVERYTHING)
        else:
            raise MissingInputError(f"{path}: no such file or folder")

        found = Reached(start.folder)
        self._walk(found, start.folder, start.pattern, set(), start.prefix)
        self._defer_to_table_above(found, start.pattern)
        if not found.is_match and not (is_remote and found.hidden):
            but = f", and names such as {found.hidden[0]} must be asked for" if found.hidden else ""
            raise MissingInputError(f"{path}: no file matches this pattern{but}")
        if not found.is_filled and not is_remote:
            raise MissingInputError(f"{path}: the folder is empty")
        return found

    def table_above(self, folder: str) -> LakehouseTable | None:
        """The lakehouse table that a folder is, or lies in."""
        tables = map(self.table_at, directories.folders_from(self.tree.real_folder(folder)))
        return next(filter(None, tables), None)

    def _table_at(self, folder: str) -> LakehouseTable | None:
        try:
            return table_formats.table_at(self.tree, folder)
        except PermissionError:  # leave to read a prefix seldom extends to the prefixes above it
            self.unseen.add(folder)
            return None

    def _reach_file(self, path: str) -> Reached:
        folder, name = directories.split(path)
        if table := table_formats.table_pinned_by(path):
            return Reached(path, tables=[TablePart(table, table.root, EVERYTHING)])
        table = self.table_above(folder) if table_formats.may_be_data(path) else None
        if table:
            real_path = storage.join(self.tree.real_folder(folder), name)
            if table.may_hold(real_path):
                return Reached(path, tables=[TablePart(table, real_path, None)])
        return Reached(path, [path])

    def _parse(self, glob: str) -> _Start:
        is_remote = storage.is_remote(glob)
        if is_remote:
            root = directories.split(WILDCARD.split(glob)[0])[0]
        else:  # a folder that exists is taken by name, brackets and all
            root = next(filter(os.path.isdir, directories.folders_from(glob)))
        rest = glob[len(root) :].lstrip("/")
        is_doubled = glob[len(root) :].startswith("//")
        starting = "" if is_doubled else WILDCARD.split(rest)[0].partition("/")[0]
        return _Start(root, Pattern.parse(rest, as_beam=is_remote), starting)

    def _walk(
        self,
        found: Reached,
        folder: str,
        pattern: Pattern,
        visited: set[tuple[str, Pattern]],
        starting: str = "",
    ) -> None:
        visit = self.tree.real_folder(folder), pattern
        if visit in visited:  # links may form a loop
            return
        visited.add(visit)
        try:
            entries = self.tree.entries(folder, starting)
        except PermissionError:
            if pattern.is_match or folder == found.root:
                raise
            return  # as in a shell
        if pattern.is_match:
            found.is_match = True
            found.is_filled |= bool(entries)
        has_log = any(name in table_formats.LOGS for name, _ in entries)
        table = self.table_at(folder) if has_log else None
        if table and pattern.takes_everything:
            found.tables.append(TablePart(table, folder, EVERYTHING))
            found.is_match = found.is_filled = True
            return
        first = len(found.files)
        inside = storage.join(folder, "")
        for entry in entries:
            path = inside + entry.name
            name = entry.name.lstrip("/")
            left = pattern.after(name)
            if entry.is_folder and left.ways:
                self._walk(found, path, left, visited)
            elif left.is_match:
                found.files.append(path)
                found.is_match = found.is_filled = True
            elif is_hidden(name) and pattern.after(name, even_hidden=True).is_match:
                found.hidden.append(path)
        if table and any(map(table.may_hold, found.files[first:])):
            found.files[first:] = []
            found.tables.append(TablePart(table, folder, pattern))

    def _defer_to_table_above(self, found: Reached, pattern: Pattern) -> None:
        """Leaves the choice of files to a log, if the walk began inside its lakehouse table."""
        data = [path for path in found.files if table_formats.may_be_data(path)]
        table = self.table_above(found.root) if data else None
        if table is None:
            return
        start = self.tree.real_folder(found.root)
        if any(table.may_hold(start + path[len(found.root) :]) for path in data):
            found.files = []
            found.tables.append(TablePart(table, start, pattern))
