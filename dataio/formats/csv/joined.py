"""Reads many tiny CSV files with one header as one file, since each costs more than its rows do."""

import os
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from freqbeam.dataio.formats.common.reader import Reader
from freqbeam.dataio.formats.csv.dialect import evident_dialect
from freqbeam.dataio.formats.csv.reader import DelimitedReader
from freqbeam.dataio.model.input_file import InputFile, runs_of
from freqbeam.dataio.model.whole_records import EncodedRecords

_TINY_FILE = 32 << 10


def alike_runs(files: Iterable[InputFile]) -> Iterator[list[InputFile]]:
    """The files in order, with consecutive tiny ones that begin with the same line together."""
    return runs_of(files, _likeness)


class Joined:
    """The first line of a run of files, and then the rest of each."""

    def __init__(self, run: Sequence[InputFile]) -> None:
        contents = [file.whole or b"" for file in run]
        self._header = _first_line(contents[0])
        bodies = [
            content[len(self._header) :] + (b"" if content.endswith(b"\n") else b"\n")
            for content in contents
        ]
        self._file_ends = np.cumsum([len(body) for body in bodies if body])
        content = b"".join([self._header, *bodies])
        self.stored = InputFile(run[0].listed._replace(size=len(content)))
        self.stored.whole = content

    def is_read_alike(self, reader: Reader) -> bool:
        """Whether the header alone settles how each file would be read by itself."""
        reader = reader.as_stored
        if not isinstance(reader, DelimitedReader) or not reader.content.seekable:
            return False
        head = [reader.shape.header, self.stored.whole or b""]
        is_first_line = reader.origin == len(self._header)
        evident = evident_dialect(head, reader.spec, reader.shape.delimiter)
        return is_first_line and evident == reader.dialect

    def ends_with_each_file(self, records: Sequence[EncodedRecords]) -> bool:
        """False if a quote that one file left open was closed in another."""
        lengths = [np.zeros(0, np.int64), *(some.ends - some.starts for some in records)]
        return bool(np.isin(self._file_ends, np.cumsum(np.concatenate(lengths))).all())


def _likeness(file: InputFile) -> object:
    """A value that is equal for files that may be joined."""
    content = file.whole
    is_tiny = content is not None and len(content) <= _TINY_FILE
    header = _first_line(content or b"") if is_tiny else b""
    if not header:
        return object()
    path = file.listed.path
    folder = os.path.dirname(path) if "=" in path else ""  # which may give columns
    return header, folder, path[-4:], file.listed.is_result


def _first_line(content: bytes) -> bytes:
    return content[: content.find(b"\n") + 1]
