"""`count --by`: publish a row for each group, or for each of its most frequent keys."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import apache_beam as beam

from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.graphs.each_column import commit_by_column, subfolders
from freqbeam.pipelines.graphs.outputs import CountOutput
from freqbeam.pipelines.graphs.publishing import (
    RowFiles,
    SettingMalformedAside,
    run_and_publish,
)
from freqbeam.pipelines.graphs.summary import histogram_summary, shown_key
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.output_figures import GroupsMade, RowsMade
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopKeys
from freqbeam.transforms.engine.groups.rows import OF_REPEATS, OF_ROWS
from freqbeam.transforms.engine.groups.steps import CountByGroup, GroupsJob
from freqbeam.transforms.engine.outputs.distinct_keys import block_name


def count_groups(
    source: FileSource,
    output: CountOutput,
    method: Method,
    runner: Runner,
    *,
    extra: Mapping[str, Any] | None = None,
) -> dict[str, Any] | None:
    """Returns the summary, with `extra` added, or None if the job is still running elsewhere.

    The source carries the columns of `output.by`.
    """
    publication = Publication(output.folder, overwrite=output.overwrite, prefixes=("groups-",))
    files = RowFiles(publication, "groups", "groups", output, subfolders(source, output))
    aside = functools.partial(SettingMalformedAside, publication)

    def build(pipeline: beam.Pipeline) -> None:
        repeats = output.top if output.names_repeats else 0
        groups = GroupsJob.on(
            pipeline, source, output, method, top=output.top, repeats=repeats, each=output.each
        )
        result = _Result(groups, source, output, files, extra or {})
        _ = pipeline | CountByGroup(groups, files, result.publish, aside)

    return run_and_publish(build, publication, runner, source)


@dataclasses.dataclass(frozen=True)
class _Result:
    """The last step of the job: one worker proves what the others staged, and publishes it."""

    groups: GroupsJob
    source: FileSource
    output: CountOutput
    files: RowFiles
    extra: Mapping[str, Any]

    def publish(self, totals: Tally) -> None:
        self.groups.check(totals)
        summaries = []
        for grouping in self.groups.job.groupings:
            if not totals.get(RowsMade, grouping).rows:
                self._stage_empty(grouping, totals)
            summaries.append(self._summary(grouping, totals))
        commit_by_column(self.source, self.files, summaries, totals, self.extra)

    def _stage_empty(self, grouping: int, totals: Tally) -> None:
        kind = self.groups.rows
        rows = kind.row_set(grouping, block_name(0), totals, totals)
        self.files.stage_empty(rows._replace(columns=kind.as_written(rows.columns)))

    def _summary(self, grouping: int, totals: Tally) -> dict[str, Any]:
        source = self.source
        output = self.output
        summary = {
            "kind": "groups",
            "key_columns": [source.columns[grouping]] if output.each else list(source.columns),
            "group_columns": list(output.by),
            "weight_column": source.files.weight,
            "row_format": output.row_format,
            "per_group": output.per_group,
            "min_count": output.floor or None,
            "max_count": output.max_count,
            "limit": output.limit,
            "sort": output.sort,
            "repeated": totals.get(Statistics, grouping).repeated,
            "rows": totals.get(RowsMade, grouping).rows,
            "groups": totals.get(GroupsMade, grouping).groups,
            "top_groups": [
                {"group": shown_key(group, len(output.by) > 1), "distinct": distinct}
                for distinct, group in totals.get(TopKeys, grouping, OF_ROWS).best
            ],
            **histogram_summary(self.groups.job, totals, grouping, source.survey),
        }
        if output.names_repeats:
            summary["top_repeats"] = [
                {"key": shown_key(pair, is_composite=True), "count": count}
                for count, pair in totals.get(TopKeys, grouping, OF_REPEATS).best
            ]
        return summary
