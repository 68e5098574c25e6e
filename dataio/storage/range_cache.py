"""Bytes that a job has fetched from stores, kept on the worker's disk for its next read."""

import bisect
import collections
import io
import os
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Generic, NamedTuple, TypeVar

from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.dataio.storage.store import Status

_CHECKED_BYTES = 128 << 10  # a read of one byte loads and checks up to this many
_IDLE_SECONDS = 1800.0  # with no task for this long, a job is taken for killed

_T = TypeVar("_T")


class Held(NamedTuple, Generic[_T]):
    """A range of a file's bytes, and a value that stands for them."""

    start: int
    stop: int
    value: _T


class HeldRanges(Generic[_T]):
    """Ranges of one file that do not overlap, each with a value."""

    def __init__(self) -> None:
        self._held: list[Held[_T]] = []

    def __iter__(self) -> Iterator[Held[_T]]:
        return iter(self._held)

    def at(self, start: int, stop: int) -> tuple[Held[_T] | None, int]:
        """The range that holds `start`, if any, and where it or the gap ends, up to `stop`."""
        after = bisect.bisect_right(self._held, start, key=lambda held: held.start)
        if after > 0 and start < self._held[after - 1].stop:
            held = self._held[after - 1]
            return held, min(held.stop, stop)
        if after < len(self._held):
            return None, min(self._held[after].start, stop)
        return None, stop

    def add(self, start: int, stop: int, value: _T) -> None:
        bisect.insort(self._held, Held(start, stop, value), key=lambda held: held.start)


class CacheSettings(NamedTuple):
    """A job's cache in one process: where it lies, and how many bytes it may take."""

    job: str
    folder: str
    budget: int


class _Stored(NamedTuple):
    """Where a range lies in the cache's file."""

    offset: int
    checksum: int


class RangeCache:
    """Ranges of objects, in one file that has no name and so ends with its process.

    A full cache keeps what it has: each pass reads all the input in turn, so to put the oldest
    range out would be to lose each one just before its use. Trouble with the disk is a miss.
    """

    def __init__(self, folder: str, budget: int) -> None:
        self._lock = threading.Lock()
        self._objects: dict[Status, HeldRanges[_Stored]] = collections.defaultdict(HeldRanges)
        self._size = 0
        self._budget = 0
        self._file: io.RawIOBase | io.BytesIO = io.BytesIO()
        with suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            self._budget = budget

    @property
    def is_empty(self) -> bool:
        return not self._objects or not self._size

    def read(
        self,
        status: Status,
        start: int,
        stop: int,
        download: Callable[[int, int], bytes],
        meter: ReadMeter,
    ) -> bytes:
        """A range of one version of an object. Only the parts that are missing are downloaded."""
        parts = []
        while start < stop:
            part, end = self._load(status, start, stop)
            if part is None:
                part = download(start, end)
                for at in range(0, len(part), _CHECKED_BYTES):
                    self._add(status, start + at, part[at : at + _CHECKED_BYTES])
            else:
                meter.add(cached=len(part))
            parts.append(part)
            start = end
        return b"".join(parts)

    def close(self) -> None:
        """Frees the disk. Reads that are under way go on from the source."""
        with self._lock, suppress(OSError):
            self._objects.clear()
            self._budget = 0
            self._file.close()

    def _load(self, status: Status, start: int, stop: int) -> tuple[bytes | None, int]:
        with self._lock:
            held, end = self._objects[status].at(start, stop)
            if held is None:
                return None, end
            data = b""
            with suppress(OSError):
                self._file.seek(held.value.offset)
                data = self._file.read(held.stop - held.start)
        if len(data) == held.stop - held.start and zlib.crc32(data) == held.value.checksum:
            return data[start - held.start : end - held.start], end
        self.close()  # a disk that has lost bytes is not trusted again
        return None, stop

    def _add(self, status: Status, start: int, data: bytes) -> None:
        stop = start + len(data)
        checksum = zlib.crc32(data)
        with self._lock, suppress(OSError):
            ranges = self._objects[status]
            is_new = ranges.at(start, stop) == (None, stop)
            if is_new and self._size + len(data) <= self._budget:
                self._file.seek(self._size)
                if self._file.write(data) == len(data):
                    ranges.add(start, stop, _Stored(self._size, checksum))
                    self._size += len(data)


_caches: dict[str, RangeCache] = {}
_tasks: collections.Counter[str] = collections.Counter()
_expiries: dict[str, threading.Timer] = {}
_changing = threading.Lock()


@contextmanager
def using_cache(settings: CacheSettings) -> Iterator[RangeCache]:
    """The job's cache in this process, for the length of one task."""
    job = settings.job
    with _changing:
        if expiry := _expiries.pop(job, None):
            expiry.cancel()
        if job not in _caches:
            _caches[job] = RangeCache(settings.folder, settings.budget)
        cache = _caches[job]
        _tasks[job] += 1
    try:
        yield cache
    finally:
        with _changing:
            _tasks[job] -= 1
            if not _tasks[job]:
                del _tasks[job]
                expiry = threading.Timer(_IDLE_SECONDS, drop_cache, [job])
                _expiries[job] = expiry
                expiry.daemon = True
                expiry.start()


def drop_cache(job: str) -> None:
    """Frees the job's cache in this process, if it has one."""
    with _changing:
        if expiry := _expiries.pop(job, None):
            expiry.cancel()
        if cache := _caches.pop(job, None):
            cache.close()
