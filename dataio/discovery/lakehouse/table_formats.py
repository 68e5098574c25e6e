"""Recognises lakehouse tables: folders with a log, which keep files that are no longer data."""

import importlib.util
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio import storage
from freqbeam.dataio.model.listed_file import TableSchema
from freqbeam.dataio.storage import directories

LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "Spark", "metadata": "Iceberg"}
ICEBERG_METADATA = re.compile(r"(?:v(\d+)|(\d+)-[-0-9a-f]{36})(?:\.gz)?\.metadata\.json(?:\.gz)?")
EXPORT = "export the table to plain Parquet files"
_LIBRARIES = {"Delta": "deltalake", "Iceberg": "pyiceberg"}
_TYPED = (".parquet", ".orc", ".avro")
_UUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_ICEBERG_MANIFEST = re.compile(rf"{_UUID}.*\.avro")
SPARK_DATA = re.compile(rf"/part-\d+-{_UUID}[^/]*$")  # Delta's writers name files so too
ICEBERG_DATA = re.compile(rf"/\d{{5}}-\d+-{_UUID}[-\d]*(?:-deletes)?\.(?:parquet|orc|avro)$")


class LiveFile(NamedTuple):
    """What a log says of a file that is part of its lakehouse table.

    Attributes:
      partition: the values that it gives to all the file's records.
      place: sorts files by their commits.
      is_place_guessed: whether the log has forgotten the file's commit.
      is_rewritten: whether the file may hold rows of earlier commits.
    """

    partition: tuple[bytes | None, ...] = ()
    place: tuple[int, ...] = ()
    is_place_guessed: bool = False
    is_rewritten: bool = False


class Snapshot(NamedTuple):
    """A lakehouse table at one moment.

    Attributes:
      files: the live ones, by path.
      columns: the names of the outermost columns in `schema`.
      mirrored_as: the formats whose logs are made from this one, and may lag behind it.
    """

    files: dict[str, LiveFile]
    schema: TableSchema | None = None
    columns: tuple[str, ...] = ()
    mirrored_as: tuple[str, ...] = ()

    def has_same_rows(self, other: "Snapshot") -> bool:
        return self.files.keys() == other.files.keys() and self.columns == other.columns


class LakehouseTable(NamedTuple):
    """A lakehouse table's folder.

    Attributes:
      log: the name of the subfolder that says which files are live.
      pinned: the Iceberg metadata file that the user named, if any.
      other_logs: those of other formats in the same folder, as a migration leaves them.
    """

    root: str
    log: str
    pinned: str | None = None
    other_logs: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"the {self.format} table {self.root}"

    @property
    def format(self) -> str:
        return LOGS[self.log]

    @property
    def log_folder(self) -> str:
        return storage.join(self.root, self.log)

    def read_as(self, format: str) -> "LakehouseTable":
        """The same folder, by the log of this format alone."""
        for log in (self.log, *self.other_logs):
            if LOGS[log].lower() == format:
                return LakehouseTable(self.root, log, self.pinned)
        raise InputError(f"{self.root} has no {format.title()} log, but that of {self.format}")

    def may_hold(self, path: str) -> bool:
        """Whether a file below the folder looks like its data, live or dead."""
        is_data = SPARK_DATA.search(path) if self.format == "Spark" else path.endswith(_TYPED)
        return bool(is_data) and not directories.is_within(path, self.log_folder)

    def refusal(self, cause: str, remedy: str = EXPORT) -> InputError:
        return InputError(f"{self.root}: this {self.format} table {cause}; {remedy}")

    @contextmanager
    def reading_log(self) -> Iterator[None]:
        """Checks for the format's library, and turns its failures into one line."""
        if self.format in _LIBRARIES and not importlib.util.find_spec(_LIBRARIES[self.format]):
            remedy = f"install freqbeam[{self.format.lower()}], or {EXPORT}"
            raise self.refusal("may keep deleted rows, which only its log can tell", remedy)
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:300]
            raise self.refusal(f"has a log that cannot be read ({cause})") from error


def may_be_data(path: str) -> bool:
    """Whether a file is named like the data of any kind of lakehouse table."""
    return path.endswith(_TYPED) or bool(SPARK_DATA.search(path))


def table_at(tree: directories.Tree, folder: str) -> LakehouseTable | None:
    """The lakehouse table in a folder. Raises PermissionError if a store lets nothing be seen."""
    logs = []
    denied = []
    for log in LOGS:
        table = LakehouseTable(folder, log)
        try:
            if _has_log(tree, table):
                logs.append(log)
        except PermissionError:
            if table.format != "Iceberg":  # any folder may be called `metadata`
                denied.append(table)
    if logs:
        # A stream's output may be converted to another format, and nothing is converted to it.
        first, *others = [log for log in logs if LOGS[log] != "Spark"] or logs
        return LakehouseTable(folder, first, other_logs=tuple(others))
    if len(denied) == len(LOGS) - 1:
        raise PermissionError(folder)
    if denied:
        raise InputError(
            f"{denied[0].log_folder}: permission denied, and only this log can tell which files "
            f"of {denied[0]} are live"
        )
    return None


def _has_log(tree: directories.Tree, table: LakehouseTable) -> bool:
    """Whether the log is there. A large folder of other things is not listed whole."""
    names = tree.first_names(table.log_folder)
    if names is None:
        return False
    if table.format != "Iceberg":
        return bool(names) or table.format == "Spark"  # whose first batch may have failed
    if any(map(ICEBERG_METADATA.fullmatch, names)):
        return True
    if not any(map(_ICEBERG_MANIFEST.search, names)):
        return False
    return any(ICEBERG_METADATA.fullmatch(entry.name) for entry in tree.entries(table.log_folder))


def table_pinned_by(path: str) -> LakehouseTable | None:
    """The Iceberg table of a metadata file, wherever that is kept."""
    folder, name = directories.split(path)
    if not ICEBERG_METADATA.fullmatch(name):
        return None
    above, log = directories.split(folder)
    return LakehouseTable(above if log == "metadata" else folder, "metadata", path)


def local_or_url(location: str) -> str:
    """A location from a log as a path of ours. Hadoop has its own spellings."""
    path = re.sub(r"^file:(//(localhost)?(?=/))?", "", location)
    return re.sub(r"^s3[an]://", "s3://", path)
