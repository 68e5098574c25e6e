"""The live files and the schema of an Iceberg table, from `pyiceberg` and with no catalog."""

import dataclasses
import io
import re
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, BinaryIO, cast

import pyarrow as pa

from freqbeam.dataio import storage
from freqbeam.dataio.discovery.lakehouse.iceberg_metadata import newest_metadata, read_metadata
from freqbeam.dataio.discovery.lakehouse.table_formats import (
    EXPORT,
    LakehouseTable,
    LiveFile,
    Snapshot,
    local_or_url,
)
from freqbeam.dataio.formats.columnar.projection import FIELD_ID
from freqbeam.dataio.formats.columnar.table_schema import Origin, pack_columns, pack_value
from freqbeam.dataio.model.listed_file import TableSchema
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.threads import in_threads

if TYPE_CHECKING:
    from pyiceberg.io import FileIO
    from pyiceberg.manifest import DataFile, ManifestEntry
    from pyiceberg.table.metadata import TableMetadata
    from pyiceberg.table.name_mapping import MappedField
    from pyiceberg.table.snapshots import Snapshot as Commit

_TASK_NUMBERS = re.compile(r"/(\d{5})-(\d+)-[^/]*$")  # of which the second is not padded
_REWRITE_ALL = (
    "in Spark, run CALL system.rewrite_data_files(table => 'NAME', "
    "options => map('rewrite-all', 'true'))"
)


def read_snapshot(
    table: LakehouseTable, tree: directories.Tree, note: Callable[[str], object]
) -> Snapshot:
    with table.reading_log():
        from pyiceberg.manifest import DataFileContent

        path = table.pinned or newest_metadata(table, tree)
        metadata = read_metadata(path)
        if not table.pinned:
            note(f"{table} is read as of {directories.split(path)[1]}, its newest metadata file")
        place = _place(table, metadata, path)
        entries = _live_entries(metadata, place)
        data = [one for one in entries if one.data_file.content == DataFileContent.DATA]
        deletes = [one for one in entries if one.data_file.content != DataFileContent.DATA]
        if not data:
            return Snapshot({})
        if may_apply(deletes, data):
            raise table.refusal(
                "has delete files, so its data files hold deleted rows",
                f"{_REWRITE_ALL}, or {EXPORT}",
            )

        partitions = _Partitions(metadata)
        commits = {commit.snapshot_id: commit for commit in metadata.snapshots}
        files = {}
        for entry in data:
            partition = partitions.values(entry.data_file)
            commit = commits.get(entry.snapshot_id or 0)
            files[place.locate(entry.data_file.file_path)] = _live_file(partition, entry, commit)
        schema = TableSchema(place.found_at, _columns(metadata, list(partitions.types)))
        return Snapshot(files, schema, tuple(field.name for field in metadata.schema().fields))


def may_apply(deletes: list["ManifestEntry"], data: list["ManifestEntry"]) -> bool:
    """Whether any delete file may apply to a data file. A rewrite leaves some that cannot."""
    from pyiceberg.manifest import DataFileContent

    oldest_rows = min(entry.sequence_number or 0 for entry in data)
    oldest_file = min(entry.file_sequence_number or 0 for entry in data)

    def is_in_force(delete: "ManifestEntry") -> bool:
        if delete.sequence_number is None:
            return True
        if delete.data_file.content == DataFileContent.EQUALITY_DELETES:
            return oldest_rows < delete.sequence_number
        # A position names a file, which must have been there when the delete file was added.
        added = delete.file_sequence_number
        return oldest_rows <= delete.sequence_number and (added is None or oldest_file <= added)

    return any(map(is_in_force, deletes))


def _live_entries(metadata: "TableMetadata", place: "_Place") -> list["ManifestEntry"]:
    snapshot = metadata.current_snapshot()
    if snapshot is None:
        return []
    file_io = cast("FileIO", place)  # it is as much of one as reading needs
    manifests = in_threads(
        lambda one: one.fetch_manifest_entry(file_io), snapshot.manifests(file_io)
    )
    return [entry for manifest in manifests for entry in manifest]


def _live_file(
    partition: tuple[bytes | None, ...], entry: "ManifestEntry", commit: "Commit | None"
) -> LiveFile:
    """A file's entry, with its commit unless that has expired.

    Commits have sequence numbers from version 2 of the format on. Before it, their times serve.
    """
    sequence = entry.sequence_number or 0
    is_compacted = (entry.file_sequence_number or 0) > sequence
    task = _TASK_NUMBERS.search(entry.data_file.file_path)
    within_commit = map(int, task.groups()) if task else ()
    return LiveFile(
        partition,
        place=(sequence, commit.timestamp_ms if commit else 0, *within_commit),
        is_place_guessed=commit is None and sequence == 0,
        is_rewritten=is_compacted or (commit is not None and _rewrites_rows(commit)),
    )


def _rewrites_rows(commit: "Commit") -> bool:
    summary = commit.summary
    if summary is None or summary["replace-partitions"] == "true":  # all its rows are new
        return False
    return int(summary["deleted-data-files"] or 0) > 0


@dataclasses.dataclass(frozen=True)
class _Place:
    """Where an Iceberg table was written and where it lies. Its log's paths are absolute."""

    written_at: str
    found_at: str

    def locate(self, location: str) -> str:
        path = local_or_url(location)
        is_inside = directories.is_within(path, self.written_at)
        return self.found_at + path[len(self.written_at) :] if is_inside else path

    def new_input(self, location: str) -> "_LogFile":
        return _LogFile(self.locate(location))


@dataclasses.dataclass(frozen=True)
class _LogFile:
    location: str

    def open(self, seekable: bool = True) -> BinaryIO:
        return io.BytesIO(storage.read_bytes(self.location))


def _place(table: LakehouseTable, metadata: "TableMetadata", path: str) -> _Place:
    """It may be a copy, but only a metadata file in its usual folder shows where it lies."""
    written_at = local_or_url(metadata.location).rstrip("/")
    folder = directories.split(path)[0]
    elsewhere = local_or_url(metadata.properties.get("write.metadata.path", "")).rstrip("/")
    is_usual = folder == table.log_folder and elsewhere in ("", f"{written_at}/{table.log}")
    return _Place(written_at, table.root if is_usual else written_at)


class _Partitions:
    """The fields whose values the log gives, which are those of identity partitions.

    Attributes:
      types: their Arrow types, by field id.
    """

    def __init__(self, metadata: "TableMetadata") -> None:
        from pyiceberg.io.pyarrow import schema_to_pyarrow
        from pyiceberg.transforms import IdentityTransform

        schema = metadata.schema()
        self._places: dict[int, dict[int, int]] = {}  # in a spec's partition, by field id
        for spec in metadata.partition_specs:
            self._places[spec.spec_id] = {
                field.source_id: at
                for at, field in enumerate(spec.fields)
                if isinstance(field.transform, IdentityTransform)
                and schema.find_column_name(field.source_id)
            }
        ids = (id_ for places in self._places.values() for id_ in places)
        self.types = {id_: schema_to_pyarrow(schema.find_type(id_)) for id_ in ids}

    def values(self, file: "DataFile") -> tuple[bytes | None, ...]:
        places = self._places[file.spec_id]
        return tuple(
            pack_value(file.partition[places[id_]], type_) if id_ in places else None
            for id_, type_ in self.types.items()
        )


def _columns(metadata: "TableMetadata", partition_ids: list[int]) -> bytes:
    schema = metadata.schema()
    mapping = metadata.name_mapping()
    names = dict(_mapped_names(mapping.root if mapping else ()))

    def origin(field: pa.Field, _is_outer: bool) -> Origin:
        if FIELD_ID not in (field.metadata or {}):  # the entries of a map
            return Origin()
        id_ = int(field.metadata[FIELD_ID])
        return Origin(
            id_,
            names.get(id_, ()),
            partition=partition_ids.index(id_) if id_ in partition_ids else None,
            default=pack_value(schema.find_field(id_).initial_default, field.type),
        )

    return pack_columns(schema.as_arrow(), origin)


def _mapped_names(fields: Iterable["MappedField"]) -> Iterator[tuple[int | None, tuple[str, ...]]]:
    """The names that each field id has in imported files, which hold no ids."""
    for field in fields:
        yield field.field_id, tuple(field.names)
        yield from _mapped_names(field.fields)
