"""Lets the local runner's threads take splits from one queue, so that none idles while some wait.

Beam's engine deals a stage's elements out before it starts, one bundle to each thread. Here the
bundles put what they were dealt in a queue, and then each takes one split at a time, the largest
first, so that no thread is left alone with a large one at the end. That is sound only because the
engine never retries a bundle: a failure ends the job.

The queue is also how a job is stopped. Beam leaves its threads running after an error or Ctrl-C.
"""

import collections
import heapq
import os
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.shared import Shared
from apache_beam.utils.windowed_value import WindowedValue

from freqbeam.transforms.engine.passes.splits import Split


class Queues:
    """The splits that wait for each step. Steps are pickled, and find this through `Shared`."""

    def __init__(self) -> None:
        self._waiting: dict[bytes, list[tuple[int, int, Split]]] = collections.defaultdict(list)
        self._readers: set[int] = set()  # the bundles that have a split in hand
        self._is_stopped = False
        self._changed = threading.Condition()

    def start(self) -> None:
        """Forgets what a failed run has left."""
        with self._changed:
            self._waiting.clear()
            self._readers.clear()
            self._is_stopped = False

    def put(self, step: bytes, split: Split) -> None:
        with self._changed:
            heapq.heappush(self._waiting[step], (-split.stored_bytes, split.number, split))

    def take(self, step: bytes, reader: int) -> Split | None:
        """The largest split that waits, for a reader that is done with its last one."""
        with self._changed:
            if self._is_stopped or not self._waiting[step]:
                self._release(reader)
                return None
            self._readers.add(reader)
            _, _, split = heapq.heappop(self._waiting[step])
            return split

    def leave(self, reader: int) -> None:
        """A reader that leaves with a split in hand has failed, so the others need not go on."""
        with self._changed:
            if reader in self._readers:
                self._is_stopped = True
                self._release(reader)

    def stop(self, seconds: float) -> None:
        """Hands out no more splits, and waits a while for those that are being read."""
        with self._changed:
            self._is_stopped = True
            self._changed.wait_for(lambda: not self._readers, seconds)

    def _release(self, reader: int) -> None:
        self._readers.discard(reader)
        self._changed.notify_all()


class TakeTurns(beam.DoFn):
    """Split -> Split, which comes out in whichever bundle is free first."""

    def __init__(self, handle: Shared) -> None:
        self._handle = handle
        self._step = os.urandom(8)

    def setup(self) -> None:
        self._queues: Queues = self._handle.acquire(Queues)

    def process(self, split: Split, *_sides: Any) -> Iterable[Split]:
        self._queues.put(self._step, split)
        return ()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        while split := self._queues.take(self._step, reader=id(self)):
            yield GlobalWindows.windowed_value(split)

    def teardown(self) -> None:
        self._queues.leave(reader=id(self))
