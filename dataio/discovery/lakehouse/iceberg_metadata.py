"""Which metadata file of an Iceberg table is the current one, with no catalog to ask."""

import collections
import gzip
from typing import TYPE_CHECKING

from freqbeam.dataio import storage
from freqbeam.dataio.discovery.lakehouse.table_formats import ICEBERG_METADATA, LakehouseTable
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.threads import in_threads

if TYPE_CHECKING:
    from pyiceberg.table.metadata import TableMetadata

_NAME_IT = "give the metadata file that its catalog names as the input"

_Series = dict[int, list[str]]  # the paths of metadata files that are numbered alike, by version


def newest_metadata(table: LakehouseTable, tree: directories.Tree) -> str:
    """The metadata file of the highest version. Any sign of a second history is refused."""
    all_series = _series(table, tree)
    telling = sorted({path for series in all_series for path in _telling_files(series)})
    metadata = dict(zip(telling, in_threads(read_metadata, telling), strict=True))

    last_ones = []
    for series in all_series:
        last, *rivals = series[max(series)]
        if rivals:
            raise table.refusal(f"has several metadata files of version {max(series)}", _NAME_IT)
        last_ones.append(last)
    if len({one.table_uuid for one in metadata.values()}) > 1:
        raise table.refusal("shares its folder with another, perhaps a dropped one", _NAME_IT)

    newest = max(last_ones, key=lambda path: metadata[path].last_updated_ms)
    for path, other in metadata.items():
        # A lower version is written later if an old file was registered with a catalog.
        is_rival = path in last_ones or other.last_updated_ms > metadata[newest].last_updated_ms
        if is_rival and _state(other) != _state(metadata[newest]):
            earlier, later = sorted([path, newest], key=lambda one: metadata[one].last_updated_ms)
            raise table.refusal(
                f"has two histories that disagree, as after a move to another catalog: {earlier}, "
                f"and the more recent {later}",
                _NAME_IT,
            )
    return newest


def read_metadata(path: str) -> "TableMetadata":
    from pyiceberg.table.metadata import TableMetadataUtil

    stored = storage.read_bytes(path)
    text = gzip.decompress(stored) if ".gz" in directories.split(path)[1] else stored
    return TableMetadataUtil.parse_raw(text.decode())


def _series(table: LakehouseTable, tree: directories.Tree) -> list[_Series]:
    """A Hadoop catalog numbers its files `v1`, `v2`, and every other counts from `00000` anew."""
    hadoops: _Series = collections.defaultdict(list)
    others: _Series = collections.defaultdict(list)
    for entry in tree.entries(table.log_folder):
        if found := ICEBERG_METADATA.fullmatch(entry.name):
            series = hadoops if found[1] else others
            series[int(found[1] or found[2])].append(storage.join(table.log_folder, entry.name))
    return [series for series in (hadoops, others) if series]


def _telling_files(series: _Series) -> list[str]:
    """The files that would show a second history, which starts anew or repeats a version."""
    repeated = [path for paths in series.values() if len(paths) > 1 for path in paths]
    return [*series[min(series)], *series[max(series)], *repeated]


def _state(metadata: "TableMetadata") -> tuple[int | None, int]:
    return metadata.current_snapshot_id, metadata.current_schema_id
