"""The main job: count, write out the keys, and publish the result, all inside one pipeline."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton

from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.table.count_table import TableShard
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.graphs.each_column import commit_by_column, subfolders
from freqbeam.pipelines.graphs.outputs import CountOutput
from freqbeam.pipelines.graphs.publishing import (
    RowFiles,
    SettingMalformedAside,
    of_this_run,
    run_and_publish,
)
from freqbeam.pipelines.graphs.summary import histogram_summary
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.output_figures import RowsMade, StoredTable
from freqbeam.transforms.engine.audit.read_figures import KeysRead
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import flat_map, typed
from freqbeam.transforms.engine.outputs.distinct_keys import DistinctKeys, block_name, check_rows
from freqbeam.transforms.engine.outputs.drafts import drafting
from freqbeam.transforms.engine.outputs.reread import Reread
from freqbeam.transforms.engine.outputs.row_sinks import RowSet
from freqbeam.transforms.engine.outputs.top_keys import TopKeysOnly
from freqbeam.transforms.engine.passes.accounting import check_step, require
from freqbeam.transforms.engine.passes.counting import ExactCount
from freqbeam.transforms.engine.passes.groupings import Grouping
from freqbeam.transforms.engine.passes.job import Job, Needs
from freqbeam.transforms.tables import stage_table_shard, table_summary

if TYPE_CHECKING:
    from freqbeam.pipelines.graphs.sketch import SketchBesideCount


def count(
    source: FileSource,
    output: CountOutput,
    method: Method,
    runner: Runner,
    *,
    sketch: "SketchBesideCount | None" = None,
    extra: Mapping[str, Any] | None = None,
) -> dict[str, Any] | None:
    """Returns the summary, with `extra` added, or None if the job is still running elsewhere."""
    publication = Publication(output.folder, overwrite=output.overwrite)
    needs = _needs(source, output, sketch)
    groupings = []
    if output.each:
        groupings = [Grouping((column,)) for column in range(len(source.columns))]

    def build(pipeline: beam.Pipeline) -> None:
        job = Job.on(pipeline, [source], method, needs, groupings=groupings)
        result = _Result(job, source, output, publication, extra or {})
        aside = functools.partial(SettingMalformedAside, publication)
        if output.has_rows:
            reread = DistinctKeys(job, result.files, output, aside)
        else:
            reread = Reread(job, aside(TopKeysOnly(job, output.min_count)))
        counted = pipeline | ExactCount(job, drafting(job, reread.consumer))
        stage = flat_map(result.stage_shard, AsSingleton(counted.plan))
        tallies = [typed(counted.table | "Stage table" >> stage, Tally)]
        if needs.reread:
            tallies += (counted | reread).tallies
        if sketch:
            tallies.append(sketch.stage(counted, publication))
        _ = tuple(tallies) | "Publish" >> SumTallies(result.publish, earlier=counted.totals)

    return run_and_publish(build, publication, runner, source)


def _needs(source: FileSource, output: CountOutput, sketch: "SketchBesideCount | None") -> Needs:
    reread = None
    if output.has_rows:
        reread = "rows"
    elif output.top or source.files.skip_malformed:
        reread = "top keys"
    return Needs(
        table=not output.is_passing,
        top=output.top,
        ceiling=output.ceiling,
        reread=reread,
        drafts=reread is not None and not output.orders,
        only_top=not output.has_rows,
        observe=sketch.observer if sketch else None,
    )


@dataclasses.dataclass(frozen=True)
class _Result:
    """The files of a count. Workers stage them, and one worker publishes them."""

    job: Job
    source: FileSource
    output: CountOutput
    publication: Publication
    extra: Mapping[str, Any]

    def stage_shard(self, keyed: tuple[int, TableShard], plan: Tally) -> Iterator[Tally]:
        grouping, shard = keyed
        publication = of_this_run(self.publication, plan)
        yield stage_table_shard(shard, publication, grouping, self.files.subfolders[grouping])

    @property
    def files(self) -> RowFiles:
        folders = subfolders(self.source, self.output)
        return RowFiles(self.publication, "rows", "counts", self.output, folders)

    def publish(self, totals: Tally) -> None:
        self._prove(totals)
        summaries = []
        for grouping in self.job.groupings:
            if self.output.has_rows and not totals.get(RowsMade, grouping).rows:
                self.files.stage_empty(RowSet.of(self.job, grouping, block_name(0), totals, totals))
            summaries.append(self._summary(grouping, totals))
        commit_by_column(self.source, self.files, summaries, totals, self.extra)

    def _prove(self, totals: Tally) -> None:
        job = self.job
        if self.output.has_rows:
            check_rows(job, self.output, totals)
        elif job.needs.reread:
            check_step(job, totals, job.output_step)
        if not job.needs.table:
            return
        for grouping in job.groupings:
            stored = totals.get(StoredTable, grouping).keys
            counted = totals.get(Statistics, grouping).distinct
            require(stored, counted, "the stored table's size", "the keys counted")

    def _summary(self, grouping: int, totals: Tally) -> dict[str, Any]:
        output = self.output
        source = self.source
        repeated = totals.get(Statistics, grouping).repeated
        return {
            "key_columns": [source.columns[grouping]] if output.each else list(source.columns),
            "weight_column": source.files.weight,
            "row_format": output.row_format,
            "min_count": output.min_count,
            "max_count": output.max_count,
            "limit": output.limit,
            "sort": output.sort,
            "spreadsheet_safe": output.spreadsheet_safe,
            "nulls": totals.get(KeysRead, grouping).nulls,
            "repeated": repeated,
            "unique": repeated == 0,
            "rows": totals.get(RowsMade, grouping).rows,
            **(table_summary(totals, grouping) if self.job.needs.table else {}),
            **histogram_summary(self.job, totals, grouping, source.survey),
        }
