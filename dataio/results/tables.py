"""The table's files in a result folder: one per partition that has keys."""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping

from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.keys.rules import rules_of
from freqbeam.algorithms.table.count_table import CountTable, TableShard
from freqbeam.dataio import storage
from freqbeam.dataio.results.manifest import read_summary
from freqbeam.dataio.results.publish import Publication, Staged

ROLE = "table"
_PARTITION_IN_NAME = re.compile(r"-(\d+)\.fqt$")


def stage_shard(publication: Publication, shard: TableShard, subfolder: str = "") -> Staged:
    name = f"{subfolder}table-{publication.run}-{shard.index:05d}.fqt"
    return publication.stage(ROLE, name, lambda file: file.writelines([shard.to_bytes()]))


def open_table(folder: str | os.PathLike[str]) -> CountTable:
    """The table of a result folder. Each of its files is read when a look-up first needs it.

    Args:
      folder: a local path or a URL, which `freqbeam count` or WriteTable wrote.

    Example:
      >>> open_table("counts").counts(["/a", "/b"]).tolist()
      [2, 1]
    """
    return CountTable._over(StoredShards(os.fspath(folder)))


class StoredShards(Mapping[int, TableShard]):
    """The shards that a result's summary lists, by partition. Each is checked against it."""

    def __init__(self, folder: str) -> None:
        summary = read_summary(folder)
        if kind := summary.get("kind"):
            raise FormatError(f"{folder} holds {kind} and no table; `freqbeam count` makes one")
        if "columns" in summary:
            subfolders = ", ".join(column["folder"] for column in summary["columns"].values())
            raise FormatError(f"{folder} holds a table per column: use a subfolder ({subfolders})")
        self._paths: dict[int, str] = {}
        for name in summary["files"].get(ROLE, ()):
            if found := _PARTITION_IN_NAME.search(name):
                self._paths[int(found[1])] = storage.join(folder, name)
        self._seed = summary.get("seed")
        self._rules = rules_of(summary)
        self._loaded: dict[int, TableShard] = {}
        if len(self._paths) != summary.get("table_shards"):
            raise FormatError(f"the summary in {folder} is damaged: it does not list a whole table")

    def read(self, index: int) -> TableShard:
        path = self._paths[index]
        try:
            shard = TableShard.from_bytes(storage.read_bytes(path), path)
        except OSError as error:
            raise FormatError(f"cannot read {path}: {error.strerror or error}") from error
        if (shard.index, shard.seed) != (index, self._seed):
            raise FormatError(f"{path} does not belong to this table")
        return dataclasses.replace(shard, rules=self._rules)

    def __getitem__(self, index: int) -> TableShard:
        if index not in self._loaded:
            self._loaded[index] = self.read(index)
        return self._loaded[index]

    def __iter__(self) -> Iterator[int]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)
