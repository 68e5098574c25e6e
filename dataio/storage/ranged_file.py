"""One version of a file or an object as a seekable stream that fetches little more than is read."""

import bisect
import dataclasses
import errno
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

from freqbeam.algorithms.errors import InputChangedError
from freqbeam.dataio.storage.failures import naming_failures
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.dataio.storage.object_stores import is_remote, job_cache, store_of
from freqbeam.dataio.storage.range_cache import HeldRanges
from freqbeam.dataio.storage.store import Fetch, Status

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

MOST_KEPT = 48 << 20
_SMALLEST_REQUEST = 16 << 10
_LARGEST_READ_AHEAD = 8 << 20
_READ_AHEAD_SHARE = 8  # of a sequence of reads so far, so that at most an eighth is fetched in vain
_MOST_SEQUENCES = 32


@dataclasses.dataclass
class StoredBytes:
    """What all the streams on one file share.

    Attributes:
      kept: the ranges that are in memory, with `room` for so many more bytes.
      ends: offsets, in order, at which reading is likely to stop. No read-ahead passes one.
      is_confirmed: whether the store has said, with some bytes, that it still has this version.
    """

    status: Status
    meter: ReadMeter = dataclasses.field(default_factory=ReadMeter)
    kept: HeldRanges[bytes] = dataclasses.field(default_factory=HeldRanges)
    room: int = MOST_KEPT
    ends: list[int] = dataclasses.field(default_factory=list)
    is_confirmed: bool = False


@dataclasses.dataclass
class _Sequence:
    """Reads that follow one another from `origin`, and the bytes last fetched for them."""

    origin: int
    start: int
    data: bytes = b""

    @property
    def stop(self) -> int:
        return self.start + len(self.data)


class RangedFile(io.BufferedIOBase):
    """A stream whose reads come up short only at the end. With `keep`, they stay in memory.

    A failure of the file system is raised as InputError, so that no decoder takes it for damage.
    """

    def __init__(self, stored: StoredBytes, *, keep: bool = False) -> None:
        self._stored = stored
        self._keep = keep
        self._path = stored.status.path
        self._size = stored.status.size
        self._position = 0
        self._sequences: list[_Sequence] = []  # a columnar reader takes its columns in turns
        self._opened = ExitStack()
        self._local: io.FileIO | None = None
        self._fetch: Fetch | None = None
        # Both are taken now, since Arrow reads in threads that know nothing of the job.
        self._store = store_of(self._path) if is_remote(self._path) else None
        self._cache = job_cache()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        left = max(self._size - self._position, 0)
        if size is None or size < 0:
            size = left
        # A damaged length must not allocate more than the file could hold.
        return b"".join(self._chunks(min(size, max(left, 1 << 20))))

    def readinto(self, target: "WriteableBuffer") -> int:
        whole = memoryview(target).cast("B")
        filled = 0
        for chunk in self._chunks(len(whole), whole):
            is_in_place = isinstance(chunk, memoryview) and chunk.obj is whole.obj
            if not is_in_place:
                whole[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        return filled

    def close(self) -> None:
        self._sequences.clear()
        self._opened.close()
        super().close()

    def _chunks(self, size: int, target: memoryview | None = None) -> Iterator[bytes | memoryview]:
        """The next bytes, in chunks. Those of a local file are read straight into `target`."""
        origin = self._position
        end = origin + size
        while (start := self._position) < end:
            kept, stop = self._stored.kept.at(start, end)
            chunk: bytes | memoryview
            if kept:
                chunk = memoryview(kept.value)[start - kept.start : stop - kept.start]
            else:
                chunk = self._load(start, stop, target[start - origin :] if target else None)
            if not chunk:
                return
            yield chunk
            self._position += len(chunk)

    def _load(self, start: int, stop: int, target: memoryview | None) -> bytes | memoryview:
        """The first bytes of a range that is not in memory, or none at the file's end."""
        with naming_failures(self._path):
            if start < 0:
                raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
            if self._store:
                chunk: bytes | memoryview = self._from_store(start, min(stop, self._size))
            else:
                chunk = self._from_disk(start, stop, target)
        if self._keep and 0 < len(chunk) <= self._stored.room:
            self._stored.kept.add(start, start + len(chunk), bytes(chunk))
            self._stored.room -= len(chunk)
        return chunk

    def _from_disk(self, start: int, stop: int, target: memoryview | None) -> bytes | memoryview:
        if self._local is None:
            self._local = self._opened.enter_context(io.FileIO(self._path))
        self._local.seek(start)
        chunk: bytes | memoryview
        if target:
            chunk = target[: self._local.readinto(target[: stop - start])]
        else:
            chunk = self._local.read(stop - start)
        self._stored.meter.add(fetched=len(chunk))
        return chunk

    def _from_store(self, start: int, stop: int) -> memoryview:
        if start >= stop:
            return memoryview(b"")
        sequence = self._sequence_at(start)
        if start == sequence.stop:
            end = max(stop, self._end_of_read_ahead(sequence))
            stored = self._stored
            if self._cache:
                data = self._cache.read(stored.status, start, end, self._download, stored.meter)
            else:
                data = self._download(start, end)
            sequence.start = start
            sequence.data = data
        return memoryview(sequence.data)[start - sequence.start : stop - sequence.start]

    def _sequence_at(self, start: int) -> _Sequence:
        """The sequence that a read from here continues, or a new one. It becomes the latest."""
        near = [one for one in self._sequences if one.start <= start <= one.stop]
        sequence = max(near, key=lambda one: one.stop, default=_Sequence(start, start))
        others = [one for one in self._sequences if one is not sequence]
        self._sequences = [*others, sequence][-_MOST_SEQUENCES:]
        return sequence

    def _end_of_read_ahead(self, sequence: _Sequence) -> int:
        ends = self._stored.ends
        after = bisect.bisect_right(ends, sequence.stop)
        last_end = ends[after - 1] if after > 0 else 0
        next_end = ends[after] if after < len(ends) else self._size
        so_far = sequence.stop - max(sequence.origin, last_end)
        ahead = min(max(so_far // _READ_AHEAD_SHARE, _SMALLEST_REQUEST), _LARGEST_READ_AHEAD)
        return min(sequence.stop + ahead, next_end, self._size)

    def _download(self, start: int, stop: int) -> bytes:
        assert self._store is not None
        if self._fetch is None:
            self._fetch = self._opened.enter_context(self._store.reading(self._path))
        stored = self._stored
        data, version = self._fetch(start, stop)
        stored.meter.add(fetched=len(data))
        are_known = bool(version and stored.status.version)
        if len(data) != stop - start or (are_known and version != stored.status.version):
            raise InputChangedError(f"{self._path} changed while the job ran: it was replaced")
        stored.is_confirmed = are_known
        return data
