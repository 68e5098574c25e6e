"""A count of the bytes that a read of the input costs, and a note of where it began and ended."""

import threading
from typing import NamedTuple


class Seam(NamedTuple):
    """A place inside a CSV file where the records of one part end, and those of another begin."""

    path: str
    offset: int


class ReadMeter:
    """The stored bytes that one read has taken in. Any thread may add to it.

    Attributes:
      fetched: from the source, be it a store or a local file, with all that was read ahead.
      cached: from the worker's own cache, in place of the source.
      decoded: about the size of the records that came of those, once decompressed.
      small_files: how many files it loaded whole.
      began_at: the seams at which it took records to begin.
      ended_at: those at which they ended.
    """

    def __init__(self) -> None:
        self.fetched = 0
        self.cached = 0
        self.decoded = 0
        self.small_files = 0
        self.began_at: list[Seam] = []
        self.ended_at: list[Seam] = []
        self._lock = threading.Lock()

    def add(
        self, *, fetched: int = 0, cached: int = 0, decoded: int = 0, small_files: int = 0
    ) -> None:
        with self._lock:
            self.fetched += fetched
            self.cached += cached
            self.decoded += decoded
            self.small_files += small_files
