"""`dedup` and `filter`: count, sort the records by what that shows, and publish them."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import apache_beam as beam
import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.errors import OutputError
from freqbeam.algorithms.exact.blocks import Ids, count_ids, position_of, split_of
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.table.sorted_counts import SortedCounts
from freqbeam.dataio.formats.added_columns import Counts
from freqbeam.dataio.formats.record_writers import for_joining, name_ending, prepared, record_writer
from freqbeam.dataio.model.files import TEXT_FORMATS
from freqbeam.dataio.model.whole_records import Shape, WholeRecords
from freqbeam.dataio.results import stored_ids
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.history import History, stored_types
from freqbeam.dataio.storage import directories
from freqbeam.pipelines.graphs.outputs import RecordOutput
from freqbeam.pipelines.graphs.publishing import (
    SettingMalformedAside,
    of_this_run,
    run_and_publish,
    staging,
)
from freqbeam.pipelines.graphs.summary import selection_summary
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.output_figures import IdsKept, StagedFiles
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock
from freqbeam.transforms.engine.outputs.fates import JudgedRecords
from freqbeam.transforms.engine.outputs.selected_records import (
    RunSelection,
    SelectionJob,
    SelectRecords,
)

_KEPT, _DROPPED = "records", "dropped"


def select_records(
    source: FileSource,
    reference: FileSource | History | None,
    selection: Selection,
    output: RecordOutput,
    method: Method,
    runner: Runner,
    *,
    extra: Mapping[str, Any] | None = None,
) -> dict[str, Any] | None:
    """Returns the summary, with `extra` added, or None if the job is still running elsewhere."""
    prefixes = f"{_KEPT}-", f"{_DROPPED}-", f"{stored_ids.ROLE}-"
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
            keeps_ids=output.keep_ids,
            drafts=True,
        )
        result = _Result(selecting, source, reference, output, publication, key_types, extra or {})
        consumer = SettingMalformedAside(publication, SelectRecords(selecting.judge, result))
        _ = pipeline | RunSelection(selecting, consumer, result.publish)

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
    """The files of the records. Workers stage them, and one worker publishes them."""

    selecting: SelectionJob
    source: FileSource
    reference: FileSource | History | None
    output: RecordOutput
    publication: Publication
    key_types: Sequence[str | None]
    extra: Mapping[str, Any]
    outputs: ClassVar[Mapping[str, Any]] = {}

    def take(self, block: AnnotatedBlock, batches: Iterable[JudgedRecords]) -> Iterable[Any]:
        """As a RecordSink."""
        publication, output = of_this_run(self.publication, block.totals), self.output
        ids: list[Ids] = []
        with (
            _BlockFiles(publication, _KEPT, block) as kept_files,
            _BlockFiles(publication, _DROPPED, block) as dropped_files,
        ):
            for records, counts, kept, kept_ids in batches:
                ids += kept_ids
                if not output.write_dropped and kept.any():
                    records, counts, kept = records.filter(kept), counts[kept], kept[kept]
                if output.write_dropped or kept.any() or kept_files.needs_a_file:
                    ready = self._prepared(records, counts)
                    kept_files.add(ready, kept)
                    if output.write_dropped:
                        dropped_files.add(ready, ~kept)
        if any(len(some.high) for some in ids):
            self._stage_ids(count_ids(ids), block, publication)
        return ()

    def _stage_ids(
        self, ids: SortedCounts, block: AnnotatedBlock, publication: Publication
    ) -> None:
        assert ids.low is not None
        data = stored_ids.StoredIds(self.selecting.job.layout.seed, ids.high, ids.low).to_bytes()
        name = _name(publication, stored_ids.ROLE, block.number, 0) + stored_ids.SUFFIX
        with staging(publication, stored_ids.ROLE, name, block.tally) as file:
            file.write(data)
        block.tally.add(IdsKept(len(ids), len(data)))

    def publish(self, totals: Tally) -> None:
        self.selecting.check(totals)
        publication = of_this_run(self.publication, totals)
        roles = {file.role for file in totals.get(StagedFiles).files}
        for role in {_KEPT, *[_DROPPED] * self.output.write_dropped} - roles:  # no input at all
            with staging(publication, role, _name(publication, role, 0, 0) + ".txt", totals):
                pass
        publication.commit(totals.get(StagedFiles).files, self._summary(totals) | dict(self.extra))

    def _prepared(self, records: WholeRecords, counts: Counts) -> WholeRecords:
        format, column = self.output.record_format, self.selecting.judge.selection.added_column
        if not self.output.is_passing:
            return prepared(records, format, column, counts)
        is_text = records.shape.format in TEXT_FORMATS
        return for_joining(
            prepared(records, format or (None if is_text else "csv"), column, counts)
        )

    def _summary(self, totals: Tally) -> dict[str, Any]:
        summary = selection_summary(self.selecting, totals, self.source, self.reference)
        if self.output.keep_ids:
            summary[stored_ids.ROLE] = vars(totals.get(IdsKept)) | {
                "key_types": list(self.key_types),
                "whole_records": self.source.spec.is_keyed_by_record,
            }
        return summary


class _BlockFiles(contextlib.ExitStack):
    """A block's records in one role. A change of shape starts another file."""

    def __init__(self, publication: Publication, role: str, block: AnnotatedBlock) -> None:
        super().__init__()
        self._publication, self._role, self._block = publication, role, block
        self._numbers = itertools.count()
        self._shape: Shape | None = None

    @property
    def needs_a_file(self) -> bool:
        """The first block writes one even for no records, so that a reader's glob matches."""
        return self._block.number == 0 and self._shape is None

    def add(self, records: WholeRecords, chosen: NDArray[np.bool_]) -> None:
        if not (chosen.any() or self.needs_a_file):
            return
        if records.shape != self._shape:
            self.close()
            self._shape, block = records.shape, self._block
            name = _name(self._publication, self._role, block.number, next(self._numbers))
            name += name_ending(records.shape)
            file = self.enter_context(staging(self._publication, self._role, name, block.tally))
            self._write = self.enter_context(record_writer(file, records.shape))
        self._write(records if chosen.all() else records.filter(chosen))


def _name(publication: Publication, role: str, block: int, number: int) -> str:
    """Names sort in input order, in any locale."""
    return f"{role}-{publication.run}-{split_of(block):07d}-{position_of(block):05d}-{number:05d}"
