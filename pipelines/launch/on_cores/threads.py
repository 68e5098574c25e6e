"""Workers that are threads of the launcher. Arrow and the kernels let them run side by side."""

import collections
import concurrent.futures
import contextlib
import itertools
import threading
from collections.abc import Iterator, Sequence

from freqbeam.algorithms.errors import FreqbeamError
from freqbeam.pipelines.launch.on_cores.bundles import (
    SECONDS_TO_STOP,
    Piece,
    Report,
    Task,
    run_bundle,
)
from freqbeam.pipelines.launch.on_cores.spill import SpillFiles


class Threads:
    """Workers that last for one stage. Where one is enough, it is the calling thread."""

    def __init__(self, count: int, spill: SpillFiles) -> None:
        self._count = count
        self._spill = spill

    def run(self, task: Task, pieces: Sequence[Piece]) -> list[Report]:
        count = min(self._count, len(pieces))
        if count == 1:
            return [run_bundle(task, pieces, self._spill)]
        waiting = collections.deque(pieces[count:])
        stopped = threading.Event()

        def check() -> None:
            if stopped.is_set():
                raise FreqbeamError("the job was stopped")

        def work(first: Piece) -> Report:
            taken = itertools.chain([first], _taking(waiting))
            return run_bundle(task, taken, self._spill, check)

        threads = concurrent.futures.ThreadPoolExecutor(count)
        bundles = [threads.submit(work, first) for first in pieces[:count]]
        try:
            return [bundle.result() for bundle in concurrent.futures.as_completed(bundles)]
        finally:
            stopped.set()
            threads.shutdown(wait=False)
            concurrent.futures.wait(bundles, SECONDS_TO_STOP)


def _taking(waiting: collections.deque[Piece]) -> Iterator[Piece]:
    """Empties a queue that other threads are emptying too."""
    with contextlib.suppress(IndexError):
        while True:
            yield waiting.popleft()
