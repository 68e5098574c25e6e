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
from freqbeam.transforms.engine.audit.output_figures import GroupsMade, StagedFiles
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopKeys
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
        files = RowFiles(publication, "groups", "groups", output)
        result = _Result(job, source, files, extra or {})
        consumer = SettingMalformedAside(publication, groups.SumGroups(job))
        counted = pipeline | ExactCount(job, drafting(job, consumer))
        summed = counted | Reread(job, consumer)
        inputs = tuple(summed.outputs["sums"]), tuple(summed.tallies), counted.totals
        totals, *tallies = inputs | groups.WriteGroups(job, result.files, output.top)
        _ = tuple(tallies) | "Publish" >> SumTallies(result.publish, earlier=totals)

    return run_and_publish(build, publication, runner, source)


@dataclasses.dataclass(frozen=True)
class _Result:
    """The last step of the job: one worker proves what the others staged, and publishes it."""

    job: Job
    source: FileSource
    files: RowFiles
    extra: Mapping[str, Any]

    def publish(self, totals: Tally) -> None:
        groups.check_groups(self.job, totals)
        if not totals.get(GroupsMade).groups:
            self.files.stage_empty(groups.group_rows(self.job, "0000001", totals, totals))
        staged = [*totals.get(StagedFiles).files, *totals.get(StagedFiles, 0).files]
        publication = of_this_run(self.files.publication, totals)
        publication.commit(staged, self._summary(totals) | dict(self.extra))

    def _summary(self, totals: Tally) -> dict[str, Any]:
        source = self.source
        output = self.files.output
        return {
            "kind": "groups",
            "key_columns": list(source.columns),
            "group_columns": list(output.by),
            "weight_column": source.files.weight,
            "row_format": output.row_format,
            "groups": totals.get(GroupsMade).groups,
            "top_groups": [
                {"group": shown_key(group, len(output.by) > 1), "distinct": distinct}
                for distinct, group in totals.get(TopKeys, *groups.TOP_GROUPS).best
            ],
            **histogram_summary(self.job, totals, 0, source.survey),
        }
