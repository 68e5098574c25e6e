"""`dedup` and `filter`: count, judge the records by what that shows, and publish them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import apache_beam as beam

from freqbeam.algorithms.errors import OutputError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.near.settings import Nearness
from freqbeam.dataio.results import stored_ids
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.history import History, stored_types
from freqbeam.dataio.storage import directories
from freqbeam.pipelines.graphs.match_files import MATCHES, MatchFiles
from freqbeam.pipelines.graphs.outputs import RecordOutput
from freqbeam.pipelines.graphs.publishing import (
    SettingMalformedAside,
    of_this_run,
    run_and_publish,
)
from freqbeam.pipelines.graphs.record_files import DROPPED, KEPT, REMOVED, RecordFiles
from freqbeam.pipelines.graphs.summary import selection_summary, shown_key
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.output_figures import (
    IdsKept,
    KeyFates,
    MatchesWritten,
    RecordFates,
    RecordsWritten,
    StagedFiles,
)
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.matches.collecting import Matching
from freqbeam.transforms.engine.matches.rows import MatchColumns
from freqbeam.transforms.engine.near.outcome import near_notes, near_summary
from freqbeam.transforms.engine.near.search import Search
from freqbeam.transforms.engine.outputs.fates import WITH_THEIR_RECORDS
from freqbeam.transforms.engine.outputs.selected_records import SelectionJob
from freqbeam.transforms.engine.passes.accounting import require
from freqbeam.transforms.engine.selection.running import RunSelection, SelectRecords
from freqbeam.transforms.engine.selection.top_ngrams import Overlap


def select_records(
    source: FileSource,
    reference: FileSource | History | None,
    selection: Selection,
    output: RecordOutput,
    method: Method,
    runner: Runner,
    *,
    nearness: Nearness | None = None,
    extra: Mapping[str, Any] | None = None,
) -> dict[str, Any] | None:
    """Returns the summary, with `extra` added, or None if the job is still running elsewhere."""
    roles = [KEPT, DROPPED, stored_ids.ROLE]
    if output.write_matches:
        roles.append(MATCHES)
    if output.write_dropped and source.files.unit:
        roles.append(REMOVED)
    prefixes = tuple(f"{role}-" for role in roles)
    publication = Publication(output.folder, overwrite=output.overwrite, prefixes=prefixes)
    files_read = [source, *_files_of(reference, publication)]
    key_types = stored_types(source) if output.keep_ids else []

    def build(pipeline: beam.Pipeline) -> None:
        selecting = SelectionJob.on(
            pipeline,
            source,
            reference,
            selection,
            method,
            top=output.top,
            counts_dropped=output.write_dropped and selection.count_column is not None,
            matches=output.write_matches,
            drafts=True,
            nearness=nearness,
        )
        files = RecordFiles(publication, output, selecting.judge, selecting.job.layout.seed)
        matches = MatchFiles(publication, output)
        result = _Result(selecting, source, reference, files, matches, key_types, extra or {})
        consumer = SettingMalformedAside(publication, SelectRecords(selecting, files))
        _ = pipeline | RunSelection(selecting, consumer, result.publish, matches)

    return run_and_publish(build, publication, runner, *files_read)


def _files_of(reference: FileSource | History | None, publication: Publication) -> list[FileSource]:
    """The part of a reference that is read as files. Its stored ids must not be replaced either."""
    if not isinstance(reference, History):
        return [reference] if reference else []
    for result in reference.results:
        if directories.real(result.folder) == directories.real(publication.folder):
            raise OutputError(
                f"{result.folder} is an input, and would be replaced: choose another folder"
            )
    return [reference.rest] if reference.rest else []


@dataclasses.dataclass(frozen=True)
class _Result:
    """The last step of the job: one worker proves what the others staged, and publishes it."""

    selecting: SelectionJob
    source: FileSource
    reference: FileSource | History | None
    files: RecordFiles
    matches: MatchFiles
    key_types: Sequence[str | None]
    extra: Mapping[str, Any]

    def publish(self, totals: Tally) -> None:
        self._prove(totals)
        self.files.stage_empty(totals, self.source)
        matching = Matching.of(self.selecting)
        if matching and not totals.get(MatchesWritten).rows:
            self.matches.stage_empty(MatchColumns.of(matching, totals).schema, totals)
        publication = of_this_run(self.files.publication, totals)
        publication.commit(totals.get(StagedFiles).files, self._summary(totals) | dict(self.extra))

    def _prove(self, totals: Tally) -> None:
        """Adds to the proof that RunSelection has made: the further files are whole too."""
        output = self.files.output
        if output.write_dropped:
            fates = totals.get(RecordFates)
            dropped = fates.records - fates.staying
            written = totals.get(RecordsWritten).dropped
            require(written, dropped, "the number of dropped records written", "those dropped")
            written = totals.get(RecordsWritten).removed_units
            shortened = totals.get(KeyFates).divided_records
            require(written, shortened, "the records of removed units", "those shortened")
        if output.keep_ids:
            stored = totals.get(IdsKept).keys
            keys = totals.get(KeyFates)
            kept = keys.kept - keys.near_units - totals.get(RecordFates).near
            if self.selecting.judge.rules.tokens:
                kept = totals.get(KeyFates, WITH_THEIR_RECORDS).kept
            require(stored, kept, "the keys of the stored ids", "those kept")

    def _summary(self, totals: Tally) -> dict[str, Any]:
        summary = selection_summary(self.selecting, totals, self.source, self.reference)
        search = Search.of(self.selecting)
        if search:
            summary["near"] = near_summary(search, totals)
            for family in summary["near"]["families"]:
                family["file"] = self.files.output.file_names.get(family["file"], family["file"])
            summary["notes"] += near_notes(search, totals)
        if self.selecting.top_ngrams:
            summary |= _top_ngrams(Overlap.of(totals), len(self.source.columns) > 1)
        if self.reference:
            summary["notes"] += self.reference.survey.notes
        if not self.files.output.has_records:
            summary["record_format"] = "none"
        if self.selecting.has_matches:
            summary["id_column"] = self.files.output.id_column
            summary[MATCHES] = totals.get(MatchesWritten).rows
        if self.files.output.keep_ids:
            ids = totals.get(IdsKept)
            summary[stored_ids.ROLE] = {
                "count": ids.count,
                "bytes": ids.bytes,
                "checksum": f"{ids.checksum % 2**64:016x}",
                "key_types": list(self.key_types),
                "whole_records": self.source.spec.is_keyed_by_record,
            }
        return summary


def _top_ngrams(overlap: Overlap, is_composite: bool) -> dict[str, Any]:
    """The summary's top keys, where an n-gram counts once for each dropped record that has it."""
    best = overlap.top.best
    return {
        "top_keys": [{"key": shown_key(key, is_composite), "count": count} for count, key in best],
        "remainder": {
            "distinct": overlap.statistics.distinct - len(best),
            "records": overlap.statistics.records - sum(count for count, _ in best),
        },
    }
