"""Lets the local runner's threads take splits from one queue, so that none idles while some wait.

Beam's engine deals a stage's elements out before it starts, one bundle to each thread. Here the
bundles put what they were dealt in a queue, and then each takes one split at a time, the largest
first, so that no thread is left alone with a large one at the end. That is sound only because the
engine never retries a bundle: a failure ends the job.
"""

import contextlib
import os
import queue
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.shared import Shared
from apache_beam.utils.windowed_value import WindowedValue

from freqbeam.transforms.engine.passes.splits import Split


class Queues(dict[bytes, queue.PriorityQueue[tuple[int, int, Split]]]):
    """The splits that wait for each step. Steps are pickled, and find this through `Shared`."""


class TakeTurns(beam.DoFn):
    """Split -> Split, which comes out in whichever bundle is free first."""

    def __init__(self, handle: Shared) -> None:
        self._handle, self._key = handle, os.urandom(8)

    def start_bundle(self) -> None:
        self._queue = self._handle.acquire(Queues).setdefault(self._key, queue.PriorityQueue())

    def process(self, split: Split, *_sides: Any) -> Iterable[Split]:
        self._queue.put((-split.stored_bytes, split.number, split))
        return ()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        while split := self._next():
            yield GlobalWindows.windowed_value(split)

    def _next(self) -> Split | None:
        with contextlib.suppress(queue.Empty):
            return self._queue.get_nowait()[-1]
        return None
