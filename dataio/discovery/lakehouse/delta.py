"""The live files and the schema of a Delta table, from the `deltalake` library."""

import functools
import json
import os
import re
import tempfile
import urllib.parse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.dataio import storage
from freqbeam.dataio.discovery.lakehouse.delta_commits import Commit, commits_of
from freqbeam.dataio.discovery.lakehouse.table_formats import (
    EXPORT,
    LakehouseTable,
    LiveFile,
    Snapshot,
    local_or_url,
)
from freqbeam.dataio.formats.columnar.table_schema import Origin, pack_columns, pack_value
from freqbeam.dataio.model.listed_file import TableSchema
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.object_stores import store_of
from freqbeam.dataio.storage.threads import in_threads

if TYPE_CHECKING:
    from deltalake import DeltaTable

# With these, the live files still mean what they say. Deletion vectors are checked for use.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
# These change how a variant column is stored, and so matter only if there is one.
_SHREDDING_FEATURES = {"variantShredding", "variantShredding-preview"}
_VARIANT = re.compile(r'"(type|elementType|keyType|valueType)":\s*"variant"')
_MIRRORS = ("Iceberg", "Hudi")  # whose logs UniForm can derive from Delta's


def read_snapshot(table: LakehouseTable, tree: directories.Tree, *, by_commit: bool) -> Snapshot:
    """The Delta table as of its last commit. Only `by_commit` finds the places of its files."""
    with table.reading_log(), _on_local_disk(table) as folder:
        from deltalake import DeltaTable

        log = DeltaTable(folder)
        features = _known_features(table, log)
        metadata = log.metadata()
        mirrored = metadata.configuration.get("delta.universalFormat.enabledFormats", "")
        mirrored_as = tuple(name for name in _MIRRORS if name.lower() in mirrored.lower())
        added = pa.table(log.get_add_actions(flatten=False))
        if not added.num_rows:
            return Snapshot({}, mirrored_as=mirrored_as)
        if "deletionVectors" in features:
            _check_no_vectors(table, added)

        schema = pa.schema(log.schema().to_arrow())
        partitions = [schema.field(name) for name in metadata.partition_columns]
        columns = pack_columns(schema, functools.partial(_origin, _mapping_mode(log), partitions))
        values = [_partition_values(added, field) for field in partitions]
        uris = added["path"].to_pylist()
        commits = commits_of(table, tree, log.version(), uris) if by_commit else {}

    files = {}
    for uri, written_at, *partition in zip(
        uris, added["modification_time"].to_pylist(), *values, strict=True
    ):
        files[_locate(table, uri)] = _live_file(tuple(partition), commits.get(uri), written_at)
    return Snapshot(files, TableSchema(table.root, columns), tuple(schema.names), mirrored_as)


def _known_features(table: LakehouseTable, log: "DeltaTable") -> set[str]:
    """The features that a reader must know. Raises InputError if we do not."""
    features = set(log.protocol().reader_features or ())
    unknown = features - _KNOWN_FEATURES
    if not _VARIANT.search(log.schema().to_json()):
        unknown -= _SHREDDING_FEATURES
    if unknown:
        raise table.refusal(f"needs a reader that knows {', '.join(sorted(unknown))}")
    return features


def _mapping_mode(log: "DeltaTable") -> str:
    """How columns are found in files. The setting counts only if the protocol supports it."""
    protocol = log.protocol()
    if protocol.min_reader_version == 2 or "columnMapping" in (protocol.reader_features or ()):
        return log.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    return "none"


def _live_file(
    partition: tuple[bytes | None, ...], commit: Commit | None, written_at: int
) -> LiveFile:
    if commit is None:  # it is older than all that the log has
        return LiveFile(partition, (-1, written_at), is_place_guessed=True)
    return LiveFile(partition, (commit.version,), is_rewritten=commit.is_rewrite)


def _check_no_vectors(table: LakehouseTable, added: pa.Table) -> None:
    if "deletion_vector" not in added.column_names:
        raise table.refusal("may have deletion vectors", "upgrade deltalake, which will then tell")
    if added["deletion_vector"].null_count < added.num_rows:
        raise table.refusal(
            "has deletion vectors, so its files hold deleted rows",
            f"run REORG TABLE ... APPLY (PURGE) on it, or {EXPORT}",
        )


def _origin(mapping: str, partitions: list[pa.Field], field: pa.Field, is_outer: bool) -> Origin:
    if is_outer and field in partitions:
        return Origin(partition=partitions.index(field))
    metadata = field.metadata or {}
    physical = metadata.get(b"delta.columnMapping.physicalName")
    if mapping == "none" or physical is None:
        return Origin(names=(field.name,), ignores_case=True)
    id_ = int(metadata[b"delta.columnMapping.id"]) if mapping == "id" else None
    return Origin(id_, (physical.decode(),), ignores_case=True)


def _partition_values(added: pa.Table, field: pa.Field) -> list[bytes | None]:
    values = pc.struct_field(added["partition"], [field.name]).to_pylist()
    return [pack_value(value, field.type) for value in values]


def _locate(table: LakehouseTable, uri: str) -> str:
    path = urllib.parse.unquote(local_or_url(uri))
    return path if storage.is_remote(path) or os.path.isabs(path) else f"{table.root}/{path}"


@contextmanager
def _on_local_disk(table: LakehouseTable) -> Iterator[str]:
    """The Delta table's folder, or one with a copy of its log since the last checkpoint.

    The library has clients of its own, which know neither Beam's options nor all of its stores.
    """
    if not storage.is_remote(table.root):
        yield table.root
        return
    log = f"{table.log_folder}/"
    try:
        checkpoint = json.loads(storage.read_bytes(f"{log}_last_checkpoint"))["version"]
    except (OSError, ValueError, KeyError):  # it is only a hint
        checkpoint = 0

    def is_needed(name: str) -> bool:
        version = re.fullmatch(r"(\d{20})\.[\w.-]*(json|parquet)", name)
        if version:
            return int(version[1]) >= checkpoint
        return bool(re.fullmatch(r"_sidecars/[\w.-]+\.parquet", name))

    with tempfile.TemporaryDirectory(prefix="freqbeam-") as folder:
        copy = os.path.join(folder, table.log)
        os.makedirs(os.path.join(copy, "_sidecars"))

        def download(name: str) -> None:
            with open(os.path.join(copy, name), "wb") as file:
                file.write(storage.read_bytes(log + name))

        names = (found.path.removeprefix(log) for found in store_of(log).list(log))
        list(in_threads(download, filter(is_needed, names)))
        yield folder
