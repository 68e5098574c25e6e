"""`compare --exact --output`: publish a row for each key, with its count before and after."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import apache_beam as beam

from freqbeam.algorithms.exact.layout import Method
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.graphs.exact_compare import ExactComparison, comparison_notes
from freqbeam.pipelines.graphs.outputs import DifferencesOutput
from freqbeam.pipelines.graphs.publishing import (
    RowFiles,
    SettingMalformedAside,
    of_this_run,
    run_and_publish,
)
from freqbeam.pipelines.graphs.summary import input_summary
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.comparison_figures import KeysCompared
from freqbeam.transforms.engine.audit.output_figures import RowsMade, StagedFiles
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.comparison.differences import DifferencesJob, WriteDifferences
from freqbeam.transforms.engine.comparison.sides import A, B, comparison_job
from freqbeam.transforms.engine.outputs.distinct_keys import block_name

_KIND = "differences"  # of the result, and also its files' role and the start of their names


def publish_differences(
    sources: Sequence[FileSource],
    output: DifferencesOutput,
    method: Method,
    runner: Runner,
    *,
    top: int = 0,
) -> dict[str, Any] | None:
    """Returns the summary, or None if the job is still running elsewhere."""
    publication = Publication(output.folder, overwrite=output.overwrite, prefixes=(f"{_KIND}-",))
    files = RowFiles(publication, _KIND, _KIND, output)
    aside = functools.partial(SettingMalformedAside, publication)

    def build(pipeline: beam.Pipeline) -> None:
        job = comparison_job(pipeline, sources, method, names_keys=True)
        comparing = DifferencesJob(job, output, top)
        result = _Result(comparing, sources, files)
        _ = pipeline | WriteDifferences(comparing, files, result.publish, aside)

    return run_and_publish(build, publication, runner, *sources)


@dataclasses.dataclass(frozen=True)
class _Result:
    """The last step of the job: one worker proves what the others staged, and publishes it."""

    comparing: DifferencesJob
    sources: Sequence[FileSource]
    files: RowFiles

    def publish(self, totals: Tally) -> None:
        self.comparing.check(totals)
        if not totals.get(RowsMade, 0).rows:
            self.files.stage_empty(self.comparing.row_set(block_name(0), totals, totals))
        staged = [*totals.get(StagedFiles).files, *totals.get(StagedFiles, 0).files]
        of_this_run(self.files.publication, totals).commit(staged, self._summary(totals))

    def _summary(self, totals: Tally) -> dict[str, Any]:
        job = self.comparing.job
        comparison = ExactComparison.of(job, totals)
        summary = comparison.as_dict()
        notes = comparison_notes(job, totals, comparison)
        for name, side in (("a", A), ("b", B)):
            source = self.sources[side]
            summary[name]["key_columns"] = list(source.columns)
            summary[name]["input"] = input_summary(source.survey, totals.get(ReadStatistics, side))
            notes += source.survey.notes
        return {
            "kind": _KIND,
            "key_columns": list(self.sources[A].columns),
            **self.sources[A].survey.rules.stored(),
            "only": list(self.comparing.wanted.only),
            "row_format": self.files.output.row_format,
            "rows": totals.get(RowsMade, 0).rows,
            "changed": totals.get(KeysCompared).changed,
            **summary,
            "notes": notes,
        }
