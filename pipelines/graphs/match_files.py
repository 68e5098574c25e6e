"""Writes the matches of `dedup` and `filter`: a file for each block that dropped a record."""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import ClassVar

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.dataio.formats.from_arrow import convert
from freqbeam.dataio.formats.record_writers import name_ending, record_writer
from freqbeam.dataio.results.publish import Publication
from freqbeam.pipelines.graphs.outputs import RecordOutput
from freqbeam.pipelines.graphs.publishing import of_this_run, staging
from freqbeam.pipelines.graphs.record_files import file_name
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import OutputTypes

MATCHES = "matches"  # the role of the files


@dataclasses.dataclass(frozen=True)
class MatchFiles:
    """The MatchSink that stages files."""

    publication: Publication
    output: RecordOutput
    outputs: ClassVar[OutputTypes] = {}

    @property
    def format(self) -> str:
        """The one that was chosen for the records, if any. Otherwise Parquet, or CSV to print."""
        if self.output.record_format and self.output.has_records:
            return self.output.record_format
        return "csv" if self.output.is_passing else "parquet"

    def take(
        self, block: int, batches: Iterable[pa.RecordBatch], totals: Tally, tally: Tally
    ) -> Iterable[beam.TaggedOutput]:
        publication = of_this_run(self.publication, totals)
        with contextlib.ExitStack() as stack:
            write = None
            for batch in batches:
                records = convert(self._with_file_names(batch), self.format)
                if write is None:
                    name = file_name(publication, MATCHES, block) + name_ending(records.shape)
                    file = stack.enter_context(staging(publication, MATCHES, name, tally))
                    write = stack.enter_context(record_writer(file, records.shape))
                if len(batch):
                    write(records)
        return ()

    def _with_file_names(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The matches without the paths of temporary files, which will be gone."""
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        for path, name in self.output.file_names.items():
            for column in ("file", "match_file"):
                paths = columns[column]
                columns[column] = pc.if_else(pc.equal(paths, path), name, paths)
        return pa.record_batch(list(columns.values()), schema=batch.schema)

    def stage_empty(self, schema: pa.Schema, totals: Tally) -> None:
        """A file with the right columns and no rows, so that a reader's glob always matches."""
        self.take(0, [pa.RecordBatch.from_pylist([], schema)], totals, totals)
