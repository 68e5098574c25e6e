"""A count of the bytes that a read of the input costs."""

import threading


class ReadMeter:
    """The stored bytes that one read has taken in. Any thread may add to it.

    Attributes:
      fetched: from the source, be it a store or a local file, with all that was read ahead.
      cached: from the worker's own cache, in place of the source.
    """

    def __init__(self) -> None:
        self.fetched = 0
        self.cached = 0
        self._lock = threading.Lock()

    def add(self, *, fetched: int = 0, cached: int = 0) -> None:
        with self._lock:
            self.fetched += fetched
            self.cached += cached
