"""A file's stored bytes. What a reader looked at beforehand is not fetched again."""

import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, cast

from freqbeam.dataio.model.batch import BATCH_BYTES
from freqbeam.dataio.model.listed_file import ListedFile
from freqbeam.dataio.storage import is_remote
from freqbeam.dataio.storage.failures import naming_failures
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.dataio.storage.range_cache import HeldRanges
from freqbeam.dataio.storage.ranged_file import MOST_KEPT as MOST_KEPT
from freqbeam.dataio.storage.ranged_file import RangedFile, StoredBytes
from freqbeam.dataio.storage.store import Status


class InputFile:
    """The listed version of a file, opened anew for each read. A failure is an InputError.

    Attributes:
      whole: all the bytes, once they are all in memory.
      meter: is told of every read.
    """

    def __init__(self, listed: ListedFile, meter: ReadMeter | None = None) -> None:
        self.listed = listed
        self.whole: bytes | None = None
        status = Status(listed.path, listed.size, listed.modified_ns, listed.version)
        self.meter = meter or ReadMeter()
        self._bytes = StoredBytes(status, self.meter)

    @property
    def is_confirmed(self) -> bool:
        """Whether a store has shown, in answer to a read, that the file is as it was listed."""
        return self._bytes.is_confirmed

    @property
    def kept(self) -> HeldRanges[bytes]:
        """The bytes that were looked at, and need not be fetched again."""
        return self._bytes.kept

    def look(self, offset: int, size: int) -> bytes:
        """A few of the bytes, which are kept for the read that follows."""
        if self.whole is not None:
            return self.whole[offset : offset + size]
        with self.open(keep=True) as stream:
            stream.seek(offset)
            data = stream.read(size)
        if offset == 0 and len(data) < size:
            self.whole = data
        return data

    def load(self) -> None:
        """Fetches a small file whole, in one request."""
        most = self.listed.size + 1  # to show if it has grown
        if is_remote(self.listed.path):
            with self.open() as stream:
                content = stream.read(most)
        else:
            with naming_failures(self.listed.path), open(self.listed.path, "rb", 0) as file:
                content = file.read(most)
            self.meter.add(fetched=len(content))
        if len(content) == self.listed.size:
            self.whole = content

    def expect_ends(self, offsets: Iterable[int]) -> None:
        """Tells where runs of reads will stop, so that nothing beyond is fetched in vain."""
        self._bytes.ends = sorted(offsets)

    def open(self, *, keep: bool = False) -> BinaryIO:
        """A seekable stream whose reads come up short only at the end."""
        if self.whole is not None:
            return io.BytesIO(self.whole)
        return cast(BinaryIO, RangedFile(self._bytes, keep=keep))


def runs_of(
    files: Iterable[InputFile], likeness: Callable[[InputFile], object]
) -> Iterator[list[InputFile]]:
    """The files in order, with consecutive ones of equal `likeness` together, a batch at a time."""
    for _, alike in itertools.groupby(files, likeness):
        run: list[InputFile] = []
        size = 0
        for file in alike:
            run.append(file)
            size += file.listed.size
            if size >= BATCH_BYTES:
                yield run
                run = []
                size = 0
        if run:
            yield run
