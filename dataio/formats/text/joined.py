"""Reads many small files of lines as one file, since each costs more than its lines do."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

from freqbeam.dataio.formats.common.reader import Reader
from freqbeam.dataio.formats.text.lines import LinesReader
from freqbeam.dataio.model.input_file import InputFile, runs_of
from freqbeam.dataio.model.whole_records import EncodedRecords


def loaded_runs(files: Iterable[InputFile]) -> Iterator[list[InputFile]]:
    """The files in order, with consecutive ones that are in memory together, a batch at a time."""
    return runs_of(files, _likeness)


class JoinedLines:
    """The lines of a run of files, after what the first has before its lines."""

    def __init__(self, first: LinesReader, bodies: Sequence[bytes]) -> None:
        self._origin = first.origin
        content = b"".join([first.content.read(0, first.origin), *bodies])
        self.stored = InputFile(first.listed._replace(size=len(content)))
        self.stored.whole = content

    @classmethod
    def of(cls, readers: Iterable[Reader]) -> Self | None:
        """The files as one, unless any needs more than to be cut at each LF."""
        first = None
        bodies = []
        for opened in readers:
            reader = opened.as_stored
            if type(reader) is not LinesReader or not _is_plain(reader):
                return None
            body = (reader.input_file.whole or b"")[reader.origin :]
            if body.endswith(b"\r"):  # an LF after it would make it part of the line end
                return None
            if body:
                first = first or reader
                bodies.append(body if body.endswith(b"\n") else body + b"\n")
        return cls(first, bodies) if first else None

    def is_read_alike(self, reader: Reader) -> bool:
        """Whether the joined content is taken for what each file was."""
        reader = reader.as_stored
        return type(reader) is LinesReader and _is_plain(reader) and reader.origin == self._origin

    def ends_with_each_file(self, records: Sequence[EncodedRecords]) -> bool:
        """Always, since nothing in a line can hide its end."""
        return True


def _is_plain(reader: LinesReader) -> bool:
    return reader.content.seekable and not reader.content.lone_cr


def _likeness(file: InputFile) -> object:
    """A value that is equal for files that may be joined."""
    if file.whole is None:
        return object()
    path = file.listed.path
    folder = os.path.dirname(path) if "=" in path else ""  # which may give columns
    return folder, file.listed.is_result
