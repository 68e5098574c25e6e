"""Nameless temporary files that the workers of a local job share.

They hold two things. Blocks' ids and outlines are *cached*, so that a later pass need not parse and
hash them again; a miss only costs a read. Large elements are *parked* on their way from stage to
stage, so that shuffles stay out of memory. A *locator* is the few bytes that say where an item is.
"""

import contextlib
import dataclasses
import hashlib
import itertools
import os
import shutil
import struct
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from apache_beam.utils.shared import Shared
from isal.isal_zlib import crc32

from freqbeam.algorithms.errors import OutputError
from freqbeam.algorithms.exact.blocks import block_number
from freqbeam.algorithms.table.sorted_counts import SortedCounts
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.dataio.storage.threads import in_threads
from freqbeam.pipelines.launch.on_cores.outlines import Outline, Outliner, batch_of
from freqbeam.transforms.engine.audit.read_figures import BlocksRead
from freqbeam.transforms.engine.passes.scan import (
    BatchStream,
    Block,
    FirstRead,
    HashedBatch,
    Scan,
    Watch,
)
from freqbeam.transforms.engine.passes.splits import Split

_WORTH_PARKING = 2**12
# A larger write keeps the file from other workers, and makes Linux take huge pages, which on a
# virtual machine can be five times as slow to get.
_AT_ONCE = 2**20
# A locator's first byte says whether the item itself follows, or its place.
_INLINE = b"\0"
_PARKED = b"\1"
_PLACE = struct.Struct("<IQQI")  # file, start, size, checksum
_MOST_FILES = 16  # a file takes one write at a time
_SHARE_FOR_OUTLINES = 0.25  # the rest of the room is kept for ids and shuffles, which need it more


Locator = bytes


class _Place(NamedTuple):
    file: int
    start: int


class _CachedIds(NamedTuple):
    """Where the ids and counts of one grouping of a block are. `size` is the number of ids."""

    place: _Place
    size: int
    count_type: np.dtype
    checksum: int


class _CachedBlock(NamedTuple):
    """Where a block's ids are, by grouping, and any outline of it."""

    ids: dict[int, _CachedIds]
    outline: Outline | None


CacheIndex = dict[tuple[bytes, int], _CachedBlock]  # by scan and block


class SpillFiles:
    """The files. There is room only while they are open, in that process and in its forks.

    Steps are pickled even on their way to a thread, so they find this through a `Shared` handle.

    Attributes:
      descriptors: of the files.
      index: where the cached blocks are, as far as this process knows.
    """

    def __init__(self) -> None:
        self.descriptors: list[int] = []
        self.index: CacheIndex = {}
        self._most_file_bytes = 0
        self._lock = threading.Lock()
        self._writers = itertools.count()
        self._writer = threading.local()

    @contextlib.contextmanager
    def opened(self, writers: int) -> Iterator[None]:
        """Opens the files, which may take half the free space. A kill frees it too."""
        count = min(writers, _MOST_FILES) if hasattr(os, "preadv") else 0
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                for _ in range(count):
                    file = stack.enter_context(tempfile.TemporaryFile(prefix="freqbeam-"))
                    free = shutil.disk_usage(tempfile.gettempdir()).free
                    self._most_file_bytes = free // 2 // count
                    self.descriptors.append(file.fileno())
            try:
                yield
            finally:
                self.descriptors = []
                self.index = {}

    def note_fork(self) -> None:
        """Leaves a file to the worker that was just forked. Two that shared one would wait."""
        next(self._writers)

    def clear(self) -> None:
        """Empties the files, side by side, since the system takes a while over each gigabyte."""

        def empty(file: int) -> None:
            os.ftruncate(file, 0)
            os.lseek(file, 0, os.SEEK_SET)

        self.index = {}
        list(in_threads(empty, self.descriptors))

    def park(self, items: Sequence[bytes]) -> list[Locator]:
        """A locator for each item. Where they are small or there is no room, it holds the item."""
        place = None
        size = sum(map(len, items))
        if size >= _WORTH_PARKING:
            writes = [b"".join(items)] if size <= _AT_ONCE else items
            place = self._write([memoryview(write) for write in writes])
        if place is None:
            return [_INLINE + item for item in items]
        locators = []
        start = place.start
        for item in items:
            locators.append(_locator(_Place(place.file, start), item))
            start += len(item)
        return locators

    def fetch(self, locator: Locator) -> bytes:
        if locator.startswith(_INLINE):
            return locator[1:]
        file, start, size, checksum = _PLACE.unpack(locator[1:])
        item = os.pread(file, size, start)
        if crc32(item) != checksum:
            raise OutputError("the job's temporary file is damaged; `cache=False` runs without one")
        return item

    def store_outline_part(self, part: memoryview) -> Locator | None:
        """Its locator, or None if room is getting short."""
        used = sum(os.lseek(file, 0, os.SEEK_CUR) for file in self.descriptors)
        if used >= _SHARE_FOR_OUTLINES * self._most_file_bytes * len(self.descriptors):
            return None
        place = self._write([part])
        return None if place is None else _locator(place, part)

    def remember(self, scan: bytes, block: Block, outline: Outline | None) -> None:
        """Caches a block's ids and any outline, if there is room."""
        places = {}
        for grouping, ids in block.ids.items():
            assert ids.low is not None
            count = ids.count.astype(np.min_scalar_type(ids.count.max(initial=0)))
            place = self._write([ids.high.data, ids.low.data, count.data])
            if place is None:
                return
            places[grouping] = _CachedIds(place, len(ids), count.dtype, _checksum(ids))
        self.index[scan, block.number] = _CachedBlock(places, outline)

    def recall(self, scan: bytes, number: int) -> Block | None:
        """The block, or None if it was not cached or cannot be read back whole."""
        places = self.index.get((scan, number))
        if places is None:
            return None
        block = Block(number, {}, BlocksRead(from_memory=1))
        for grouping, cached in places.ids.items():
            ids = _read_ids(cached)
            if ids is None:
                return None
            block.ids[grouping] = ids
        return block

    def _write(self, buffers: Sequence[memoryview]) -> _Place | None:
        """Where the buffers now lie end to end, or None if there is no room."""
        views = [buffer.cast("B") for buffer in buffers]
        try:
            place = self._reserve(sum(map(len, views)))
            return place if place and _write_at(place, views) else None
        except OSError:
            return None

    def _reserve(self, size: int) -> _Place | None:
        """Room in this worker's usual file, or else in the next that has any."""
        files = self.descriptors
        if not hasattr(self._writer, "number"):
            self._writer.number = next(self._writers)
        for turn in range(len(files)):
            file = files[(self._writer.number + turn) % len(files)]
            with self._lock:  # forks share the file's offset, and Linux moves it atomically
                end = os.lseek(file, size, os.SEEK_CUR)
            if end <= self._most_file_bytes:
                return _Place(file, end - size)
        return None


def _locator(place: _Place, item: bytes | memoryview) -> Locator:
    return _PARKED + _PLACE.pack(*place, len(item), crc32(item))


def _write_at(place: _Place, views: Sequence[memoryview]) -> bool:
    """Returns whether all was written."""
    offset = place.start
    for view in views:
        for start in range(0, len(view), _AT_ONCE):
            part = view[start : start + _AT_ONCE]
            if os.pwrite(place.file, part, offset) < len(part):
                return False
            offset += len(part)
    return True


def _read_ids(cached: _CachedIds) -> SortedCounts | None:
    high = np.empty(cached.size, np.uint64)
    low = np.empty(cached.size, np.uint64)
    count = np.empty(cached.size, cached.count_type)
    try:
        os.preadv(cached.place.file, [high.data, low.data, count.data], cached.place.start)
    except OSError:
        return None
    ids = SortedCounts(high, low, count.astype(np.uint64))
    return ids if _checksum(ids) == cached.checksum else None


@dataclasses.dataclass(frozen=True)
class CachedScan:
    """A BlockReader that takes ids from the file where it can. It then needs to hold no records."""

    scan: Scan
    handle: Shared
    key: bytes = dataclasses.field(default_factory=lambda: os.urandom(8))

    def first_read(self, split: Split, meter: ReadMeter, watch: Watch) -> Iterator[FirstRead]:
        spill = self.handle.acquire(SpillFiles)
        outliner = None
        if self.scan.rereads_all_keys:
            outliner = Outliner(spill.store_outline_part, meter, only_groups=self.scan.only_groups)

        def watch_and_outline(hashed: HashedBatch) -> None:
            watch(hashed)
            if outliner:
                outliner.add(hashed)

        for read in self.scan.first_read(split, meter, watch_and_outline):
            outline = outliner.drain() if outliner else None
            if read.block.ranks is None:  # the file has no place for ranks
                spill.remember(self._key_of(split), read.block, outline)
            yield read

    def ids(self, split: Split, positions: Sequence[int], meter: ReadMeter) -> Iterator[Block]:
        self.scan.sources[split.source].check_unchanged(split.description)
        for done, position in enumerate(positions):
            block = self._recall(split, position)
            if block is None:
                yield from self.scan.ids(split, positions[done:], meter)
                return
            yield block

    def records(
        self, split: Split, positions: Sequence[int], meter: ReadMeter
    ) -> Iterator[tuple[Block, Iterable[HashedBatch]]]:
        spill = self.handle.acquire(SpillFiles)
        if self.scan.rereads_all_keys:
            self.scan.sources[split.source].check_unchanged(split.description)
        stream = BatchStream(self.scan, split, meter, whole=self.scan.per_record)
        for done, position in enumerate(positions):
            block = self._recall(split, position)
            if block is None:
                yield from self.scan.records(split, positions[done:], meter)
                return
            outline = spill.index[self._key_of(split), block.number].outline
            if outline is None:
                yield block._replace(cost=BlocksRead(from_source=1)), stream.block(position)
            else:
                yield block, _batches_of(outline, spill, otherwise=stream.block(position))

    def _recall(self, split: Split, position: int) -> Block | None:
        number = block_number(split.number, position)
        return self.handle.acquire(SpillFiles).recall(self._key_of(split), number)

    def _key_of(self, split: Split) -> bytes:
        """A split that is read again after a wrong guess must not find what that guess gave."""
        return hashlib.blake2b(split.description, digest_size=8, key=self.key).digest()


def _batches_of(
    outline: Outline, spill: SpillFiles, otherwise: Iterable[HashedBatch]
) -> Iterator[HashedBatch]:
    """At a damaged part the block's own batches follow, in which earlier keys are just repeats."""
    for locator in outline:
        try:
            part = spill.fetch(locator)
        except (OSError, OutputError):
            yield from otherwise
            return
        yield batch_of(part)


def _checksum(ids: SortedCounts) -> int:
    assert ids.low is not None
    return int(np.dot(ids.high, ids.count)) ^ int(ids.high.sum()) ^ int(ids.low.sum())
