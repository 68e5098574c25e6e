"""The transforms that read and write a stored table."""

import dataclasses
import json
import os
from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsIter, AsSingleton, PBegin, PCollection

from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.table.count_table import TableShard
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.results.tables import ROLE, StoredShards, stage_shard
from freqbeam.transforms.engine.audit.output_figures import StagedFiles, StoredTable
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Transform, typed
from freqbeam.transforms.engine.checks import require_bounded_and_global, require_start
from freqbeam.transforms.engine.coders import element
from freqbeam.transforms.engine.passes.splits import fresh_run


@element
@dataclasses.dataclass(frozen=True)
class _StagedShard:
    """What the commit needs to know of a shard. `rules` are its key rules, as JSON."""

    seed: int
    rules: bytes
    tally: bytes


class ReadTable(Transform):
    """Pipeline -> PCollection[TableShard], from a folder that `count` or WriteTable wrote.

    Args:
      folder: a local path or a URL. It must hold its table when the pipeline is built.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     table = pipeline | ReadTable("counts")
      ...     _ = pipeline | beam.Create(["/b"]) | AttachCounts(table) | beam.Map(print)
      ('/b', 1)
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__()
        self._shards = StoredShards(os.fspath(folder))

    def expand(self, begin: PBegin) -> PCollection[TableShard]:
        require_start(begin, self, "pass the table to AttachCounts or FilterByCount")
        shards = self._shards
        indices = typed(begin | beam.Create(list(shards)), int)
        return typed(indices | "Read" >> beam.Map(lambda index: shards.read(index)), TableShard)


class WriteTable(Transform):
    """PCollection[TableShard] -> one element, the folder, once the table is whole in it.

    The table's key rules, such as `lower`, are stored with it.

    Args:
      folder: where `open_table`, ReadTable and `freqbeam lookup` will find it.
      overwrite: whether it may replace an earlier result.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     histogram = pipeline | ExactHistogram.FromFiles(Files("visits.csv", key="url"))
      ...     _ = histogram.table | WriteTable("urls")
      >>> open_table("urls").count("/a")
      2
    """

    def __init__(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        super().__init__()
        self._folder = os.fspath(folder)
        self._overwrite = overwrite

    def expand(self, table: PCollection[TableShard]) -> PCollection[str]:
        require_bounded_and_global(table, "WriteTable")
        publication = Publication(self._folder, overwrite=self._overwrite)
        publication.check()
        start = table.pipeline | beam.Impulse()
        run = AsSingleton(start | "Name the run" >> beam.Map(lambda _: fresh_run().id))
        staged = table | "Stage" >> beam.Map(_stage, publication, run)
        return start | "Commit" >> beam.Map(_commit, AsIter(staged), publication, run)


def table_summary(totals: Tally, grouping: int) -> dict[str, Any]:
    """The fields of `summary.json` that describe a table."""
    files = [file for file in totals.get(StagedFiles, grouping).files if file.role == ROLE]
    stored = totals.get(StoredTable, grouping)
    return {
        "table_bytes": sum(file.size for file in files),
        "table_shards": len(files),
        "exceptions": stored.exceptions,
        "absent_error": stored.covered_ids / 2**64,
    }


def stage_table_shard(
    shard: TableShard, publication: Publication, grouping: int = 0, subfolder: str = ""
) -> Tally:
    """Stages a shard's file, and returns the tally that lists it."""
    stored = StoredTable(len(shard.shard), len(shard.shard.exceptions), shard.shard.covered_ids)
    staged = StagedFiles([stage_shard(publication, shard, subfolder)])
    return Tally().add(stored, grouping).add(staged, grouping)


def _stage(shard: TableShard, publication: Publication, run: str) -> _StagedShard:
    staged = stage_table_shard(shard, publication.for_run(run))
    staged.add(Statistics.of(shard.shard), 0)
    return _StagedShard(shard.seed, json.dumps(shard.rules.stored()).encode(), staged.to_bytes())


def _commit(_: bytes, shards: Iterable[_StagedShard], publication: Publication, run: str) -> str:
    totals = Tally()
    tables = set()
    for shard in shards:
        totals.update(Tally.from_bytes(shard.tally))
        tables.add((shard.seed, shard.rules))
    files = totals.get(StagedFiles, 0).files
    if len(tables) > 1 or len({file.name for file in files}) < len(files):
        raise FormatError("WriteTable was given the shards of several tables")
    summary = totals.get(Statistics, 0).as_dict() | table_summary(totals, 0)
    seed, rules = min(tables, default=(0, b'{"key_rules": {}}'))
    settings = {"seed": seed, **json.loads(rules), "row_format": "none"}
    publication.for_run(run).commit(files, summary | settings)
    return publication.folder
