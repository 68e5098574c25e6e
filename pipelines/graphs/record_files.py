"""Writes the records that `dedup` and `filter` keep and drop, and the ids that they store."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable
from typing import ClassVar

import apache_beam as beam
import numpy as np

from freqbeam.algorithms.arrays import Mask
from freqbeam.algorithms.exact.blocks import Ids, count_ids, position_of, split_of
from freqbeam.dataio.formats.added_columns import Counts
from freqbeam.dataio.formats.record_writers import for_joining, name_ending, prepared, record_writer
from freqbeam.dataio.model.files import TEXT_FORMATS
from freqbeam.dataio.model.whole_records import ArrowRecords, Shape, WholeRecords
from freqbeam.dataio.results import stored_ids
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.opening import no_records
from freqbeam.pipelines.graphs.outputs import RecordOutput
from freqbeam.pipelines.graphs.publishing import of_this_run, staging
from freqbeam.transforms.engine.audit.output_figures import IdsKept, RecordsWritten, StagedFiles
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import OutputTypes
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock
from freqbeam.transforms.engine.outputs.fates import Judge, JudgedRecords

# The roles of the files in the summary. Their names begin with them too.
KEPT = "records"
DROPPED = "dropped"
REMOVED = "removed"  # the units that were taken out of records that stay


@dataclasses.dataclass(frozen=True)
class RecordFiles:
    """The RecordSink that stages files.

    Attributes:
      judge: that of the records.
      seed: of the ids, which are stored with it.
    """

    publication: Publication
    output: RecordOutput
    judge: Judge
    seed: int
    outputs: ClassVar[OutputTypes] = {}

    @property
    def roles(self) -> list[str]:
        """The kinds of records that are written."""
        if not self.output.has_records:
            return []
        if not self.output.write_dropped:
            return [KEPT]
        return [KEPT, DROPPED, REMOVED] if self.judge.rules.unit else [KEPT, DROPPED]

    def take(
        self, block: AnnotatedBlock, batches: Iterable[JudgedRecords]
    ) -> Iterable[beam.TaggedOutput]:
        """Writes a block's kept and dropped records to staging."""
        publication = of_this_run(self.publication, block.totals)
        ids: list[Ids] = []
        with (
            _BlockFiles(publication, KEPT, block.number, block.tally) as kept,
            _BlockFiles(publication, DROPPED, block.number, block.tally) as dropped,
            _BlockFiles(publication, REMOVED, block.number, block.tally) as removed,
        ):
            for judged in batches:
                if self.output.keep_ids:
                    ids.append(self.judge.ids_staying(judged, block.tally))
                if not self.output.has_records:
                    kept.written += int(np.count_nonzero(judged.kept))
                elif self.output.write_dropped:
                    self._write_both(judged, kept, dropped)
                else:
                    self._write_kept(judged, kept)
                if REMOVED in self.roles:
                    records, are_shortened = self.judge.removed_units(judged)
                    removed.add(self._prepared(records, judged.counts), are_shortened)
        block.tally.add(RecordsWritten(kept.written, dropped.written, removed.written))
        if any(len(of_batch.high) for of_batch in ids):
            self._stage_ids(ids, block, publication)
        return ()

    def stage_empty(self, totals: Tally, source: FileSource) -> None:
        """Gives a file to each role that has none, with the input's header or schema if any."""
        publication = of_this_run(self.publication, totals)
        staged = {file.role for file in totals.get(StagedFiles).files}
        unstaged = [role for role in self.roles if role not in staged]
        records = no_records(source) if unstaged else None
        is_share = self.judge.selection.overlap_column is not None
        added = np.empty(0, np.float64) if is_share else np.empty(0, np.int64)
        for role in unstaged:
            if records is None:
                with staging(publication, role, file_name(publication, role, 0) + ".txt", totals):
                    pass
                continue
            with _BlockFiles(publication, role, 0, totals) as files:
                files.add(self._prepared(records, added), np.empty(0, np.bool_))

    def _write_both(
        self, judged: JudgedRecords, kept: "_BlockFiles", dropped: "_BlockFiles"
    ) -> None:
        records = self._prepared(judged.records, judged.counts)
        kept.add(records, judged.kept)
        dropped.add(records, ~judged.kept)

    def _write_kept(self, judged: JudgedRecords, files: "_BlockFiles") -> None:
        """Converts only the records that stay, unless there are none to give a file its shape."""
        stays = judged.kept
        if stays.any():
            records = self._prepared(judged.records.filter(stays), judged.counts[stays])
            files.add(records, stays[stays])
        elif files.needs_a_file:
            files.add(self._prepared(judged.records, judged.counts), stays)

    def _prepared(self, records: WholeRecords, counts: Counts) -> WholeRecords:
        """The records in the format that is asked for, with any added column."""
        format = self.output.record_format
        column = self.judge.selection.added_column
        if not self.output.is_passing:
            return prepared(records, format, column, counts)
        if format is None and records.shape.format not in TEXT_FORMATS:
            format = "csv"
        return for_joining(prepared(records, format, column, counts))

    def _stage_ids(self, kept: list[Ids], block: AnnotatedBlock, publication: Publication) -> None:
        ids = count_ids(kept)
        assert ids.low is not None
        data = stored_ids.StoredIds(self.seed, ids.high, ids.low).to_bytes()
        name = file_name(publication, stored_ids.ROLE, block.number) + stored_ids.SUFFIX
        with staging(publication, stored_ids.ROLE, name, block.tally) as file:
            file.write(data)
        checksum = int(ids.low.sum(dtype=np.uint64))
        block.tally.add(IdsKept(len(ids), len(data), int(ids.count.sum()), checksum))


class _BlockFiles(contextlib.ExitStack):
    """A block's records in one role. A change of shape starts another file.

    Attributes:
      written: how many records have gone to a writer.
    """

    def __init__(self, publication: Publication, role: str, block: int, tally: Tally) -> None:
        super().__init__()
        self._publication = publication
        self._role = role
        self._block = block
        self._tally = tally
        self._numbers = itertools.count()
        self._shape: Shape | None = None
        self.written = 0

    @property
    def needs_a_file(self) -> bool:
        """The first block writes one even for no records, so that a reader's glob matches."""
        return self._block == 0 and self._shape is None

    def add(self, records: WholeRecords, chosen: Mask) -> None:
        if not (chosen.any() or self.needs_a_file):
            return
        if records.shape != self._shape:
            self._start_file(records.shape)
        if not chosen.all():
            records = records.filter(chosen)
        self._write(records)
        self.written += _number_of(records)

    def _start_file(self, shape: Shape) -> None:
        self.close()
        self._shape = shape
        name = file_name(self._publication, self._role, self._block, next(self._numbers))
        name += name_ending(shape)
        staged = staging(self._publication, self._role, name, self._tally)
        file = self.enter_context(staged)
        self._write = self.enter_context(record_writer(file, shape))


def file_name(publication: Publication, role: str, block: int, number: int = 0) -> str:
    """The name of a block's file, less its ending. Names sort in input order, in any locale."""
    return f"{role}-{publication.run}-{split_of(block):07d}-{position_of(block):05d}-{number:05d}"


def _number_of(records: WholeRecords) -> int:
    return len(records.batch) if isinstance(records, ArrowRecords) else len(records.starts)
