"""The result of a count, which with `each` has a subfolder and a summary for every column."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.results.manifest import SUMMARY, Summary, encode_summary
from freqbeam.dataio.results.publish import Publication, Staged
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.graphs.outputs import CountOutput
from freqbeam.pipelines.graphs.publishing import RowFiles, of_this_run
from freqbeam.pipelines.graphs.summary import input_summary, job_summary
from freqbeam.transforms.engine.audit.output_figures import StagedFiles
from freqbeam.transforms.engine.audit.tally import Tally

_NO_SUBFOLDER = ""


def subfolders(source: FileSource, output: CountOutput) -> list[str]:
    """Where each grouping's files go. A column's name is used as far as it is safe in a path."""
    if not output.each:
        return [_NO_SUBFOLDER]
    names = [re.sub(r"[^\w-]", "_", name)[:60] or "_" for name in source.columns]
    folded = [name.casefold() for name in names]
    folders = []
    for number, name in enumerate(names, 1):
        clashes = folded.count(name.casefold()) > 1
        folders.append(f"{name}.{number}/" if clashes else f"{name}/")
    return folders


def commit_by_column(
    source: FileSource,
    files: RowFiles,
    summaries: Sequence[Summary],
    totals: Tally,
    extra: Mapping[str, Any],
) -> None:
    """Publishes all that the job has staged. There is a summary for each grouping."""
    publication = of_this_run(files.publication, totals)
    staged = list(totals.get(StagedFiles).files)
    by_subfolder = {}
    for grouping, subfolder in enumerate(files.subfolders):
        own = totals.get(StagedFiles, grouping).files
        staged += own
        if subfolder != _NO_SUBFOLDER:
            of_column = summaries[grouping] | _as_only_key(source, grouping, totals)
            staged.append(_stage_summary(publication, subfolder, of_column, own))
            by_subfolder[subfolder.rstrip("/")] = of_column
    summary = job_summary(summaries[0], by_subfolder) if by_subfolder else summaries[0]
    publication.commit(staged, summary | dict(extra))


def _as_only_key(source: FileSource, column: int, totals: Tally) -> Summary:
    """The fields on the input and the key, as a count of this column alone would have them."""
    read = totals.get(ReadStatistics, 0).of_column(column)
    of_key = source.files.expressions.definitions_behind([source.columns[column]])
    derivation = dataclasses.replace(source.survey.rules.derivation, of_key=of_key)
    return {"input": input_summary(source.survey, read), **derivation.stored()}


def _stage_summary(
    publication: Publication, subfolder: str, summary: Summary, files: Iterable[Staged]
) -> Staged:
    """Stages the summary of one column's subfolder, which makes that a result of its own."""
    listing: dict[str, list[str]] = {}
    for file in sorted(files):
        listing.setdefault(file.role, []).append(file.name.removeprefix(subfolder))
    encoded = encode_summary(summary, listing)
    return publication.stage("summaries", subfolder + SUMMARY, lambda f: f.writelines([encoded]))
