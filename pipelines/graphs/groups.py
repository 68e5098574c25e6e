"""`count --by`: count the distinct keys of each group, and publish a row for each."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import apache_beam as beam

from freqbeam.algorithms.exact.layout import Method
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.graphs.outputs import CountOutput
from freqbeam.pipelines.graphs.publishing import (
    RowFiles,
    SettingMalformedAside,
    of_this_run,
    run_and_publish,
)
from freqbeam.pipelines.graphs.summary import histogram_summary, shown_key
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.worker_statistics import (
    GroupsMade,
    StagedFiles,
    SumStatistics,
    TopKeys,
    WorkerStatistics,
)
from freqbeam.transforms.engine.outputs import groups
from freqbeam.transforms.engine.outputs.drafts import drafting
from freqbeam.transforms.engine.outputs.reread import Reread
from freqbeam.transforms.engine.passes.counting import ExactCount
from freqbeam.transforms.engine.passes.groupings import Grouping
from freqbeam.transforms.engine.passes.job import Job, Needs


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
    groups.check_group_names(output.by)
    publication = Publication(output.folder, overwrite=output.overwrite, prefixes=("groups-",))
    needs = Needs(table=False, reread="groups", order=True, drafts=True)

    def build(pipeline: beam.Pipeline) -> None:
        job = Job.on(pipeline, [source], method, needs, groupings=[Grouping(by_group=True)])
        result = _Result(
            job, source, RowFiles(publication, "groups", "groups", output), extra or {}
        )
        consumer = SettingMalformedAside(publication, groups.SumGroups(job))
        counted = pipeline | ExactCount(job, drafting(job, consumer))
        summed = counted | Reread(job, consumer)
        inputs = tuple(summed.outputs["sums"]), tuple(summed.statistics), counted.known
        known, *found = inputs | groups.WriteGroups(job, result.files, output.top)
        _ = tuple(found) | "Publish" >> SumStatistics(result.publish, earlier=known)

    return run_and_publish(build, publication, runner, source)


@dataclasses.dataclass(frozen=True)
class _Result:
    job: Job
    source: FileSource
    files: RowFiles
    extra: Mapping[str, Any]

    def publish(self, known: WorkerStatistics) -> None:
        groups.check_groups(self.job, known)
        if not known.get(GroupsMade).groups:
            self.files.stage_empty(groups.group_rows(self.job, "0000001", known, known))
        staged = [*known.get(StagedFiles).files, *known.get(StagedFiles, 0).files]
        publication = of_this_run(self.files.publication, known)
        publication.commit(staged, self._summary(known) | dict(self.extra))

    def _summary(self, known: WorkerStatistics) -> dict[str, Any]:
        source, output = self.source, self.files.output
        return {
            "kind": "groups",
            "key_columns": list(source.columns),
            "group_columns": list(output.by),
            "weight_column": source.files.weight,
            "row_format": output.row_format,
            "groups": known.get(GroupsMade).groups,
            "top_groups": [
                {"group": shown_key(group, len(output.by) > 1), "distinct": distinct}
                for distinct, group in known.get(TopKeys, *groups.TOP_GROUPS).best
            ],
            **histogram_summary(self.job, known, 0, source.survey),
        }
