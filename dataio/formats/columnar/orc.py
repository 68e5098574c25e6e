"""ORC, a stripe at a time, through Arrow's reader."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from freqbeam.dataio.formats.columnar.reader import ArrowSource, GroupedReader
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.read_spec import ReadSpec

if TYPE_CHECKING:
    from pyarrow.orc import ORCFile


class OrcReader(GroupedReader):
    """The reader of an ORC file."""

    title = "ORC"
    group_name = "stripe"

    def __init__(self, spec: ReadSpec, input_file: InputFile) -> None:
        super().__init__(spec, input_file)
        with self._opened(keep=True) as file:
            reader = _open(file)
            self._describe(reader.schema)
            self._groups = reader.nstripes
            self._rows = reader.nrows
            codec = reader.compression.lower()
        self._compression = None if codec == "uncompressed" else codec

    def _batches(
        self, file: ArrowSource, fields: Sequence[int], part: range | None
    ) -> Iterator[pa.RecordBatch]:
        reader = _open(file)
        names = [self.schema.names[field] for field in fields]
        rows = 0
        for index in part or range(reader.nstripes):
            batch = reader.read_stripe(index, names if len(names) < len(self.schema) else None)
            rows += len(batch)
            yield batch.replace_schema_metadata(self.schema.metadata)
        if part in (None, range(reader.nstripes)) and rows != reader.nrows:
            raise pa.ArrowInvalid("its stripes do not add up to its number of rows")


def _open(file: ArrowSource) -> "ORCFile":
    from pyarrow import orc  # some builds of pyarrow lack it

    return orc.ORCFile(file)
