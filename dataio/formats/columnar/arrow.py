"""Arrow IPC, which Feather is too. A file is cut between record batches; a stream is read whole."""

import dataclasses
from collections.abc import Iterator, Sequence

import pyarrow as pa

from freqbeam.dataio.formats.columnar import arrow_metadata
from freqbeam.dataio.formats.columnar.reader import ArrowSource, GroupedReader
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.whole_records import Shape

# The metadata of a column that goes along with its record, but is no part of a whole-record key.
NOT_COMPARED = b"freqbeam.not_compared"


class ArrowReader(GroupedReader):
    """The reader of an Arrow IPC file or stream."""

    title = "Arrow"
    group_name = "record batch"

    def __init__(self, spec: ReadSpec, input_file: InputFile) -> None:
        super().__init__(spec, input_file)
        self._is_stream = not input_file.look(0, 8).startswith(arrow_metadata.FILE_MAGIC)
        with self._opened(keep=True) as file:
            reader = self._open(file, [])
            self._describe(reader.schema)
            self._groups = None if self._is_stream else reader.num_record_batches
        try:
            first = arrow_metadata.first_batch(input_file)
        except ValueError as error:
            raise self._failure(error) from error
        self._compression = first.compression
        self._rows = self.listed.size * first.rows // max(first.stored, first.rows // 64, 1)

    @property
    def record_columns(self) -> Sequence[str]:
        return [field.name for field in self.schema if NOT_COMPARED not in (field.metadata or {})]

    def _shape(self) -> Shape:
        return dataclasses.replace(super()._shape(), ipc_stream=self._is_stream)

    def _open(
        self, file: ArrowSource, fields: list[int]
    ) -> pa.ipc.RecordBatchStreamReader | pa.ipc.RecordBatchFileReader:
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        if self._is_stream:
            return pa.ipc.open_stream(file, options=options)
        return pa.ipc.open_file(file, options=options)

    def _batches(
        self, file: ArrowSource, fields: Sequence[int], part: range | None
    ) -> Iterator[pa.RecordBatch]:
        reader = self._open(file, list(fields))
        if self._is_stream:
            batches = iter(reader)
        else:
            batches = map(reader.get_batch, part or range(reader.num_record_batches))
        for batch in batches:
            batch.validate(full=True)  # the reader trusts the file's offsets
            yield batch
