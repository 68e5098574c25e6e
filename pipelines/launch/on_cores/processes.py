"""Workers that are forks of the launcher, and so do not share Python's lock.

The launcher sends a worker a task. The worker then asks for pieces until it gets none, and answers
with its report or its error. Its progress and notes come back the same way, as log records.

Each message wakes the launcher, and an answer puts the worker to sleep, which costs as much as a
small piece does. So many pieces go in *lots*, and reports of progress in quick succession together.
"""

import collections
import contextlib
import gc
import logging
import math
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import NoReturn

from freqbeam.algorithms.errors import FreqbeamError
from freqbeam.algorithms.kernels import compilation
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.pipelines.launch.common import failures
from freqbeam.pipelines.launch.machine import signals
from freqbeam.pipelines.launch.on_cores.bundles import (
    SECONDS_TO_STOP,
    Piece,
    Report,
    Task,
    run_bundle,
)
from freqbeam.pipelines.launch.on_cores.spill import SpillFiles

_NEXT_LOT = "next lot"
_LOTS_PER_WORKER = 32
_SECONDS_BETWEEN_PROGRESS = 0.1
_TERMINATED = 128 + signal.SIGTERM  # the exit status of a worker that was told to stop


class Processes:
    """Workers that last until `stop`, or until a stage fails.

    Make them before any input is opened. A fork has none of the threads that a library has started
    by then, and some libraries, such as Delta Lake's, cannot do without theirs.
    """

    def __init__(self, count: int, spill: SpillFiles) -> None:
        self._processes: dict[Connection, BaseProcess] = {}
        compilation.start_numba()  # once, in memory that all forks share
        gc.freeze()  # a collection would write to that memory, and so copy it
        with contextlib.suppress(OSError):  # a limit on processes leaves fewer workers
            for _ in range(count):
                self._fork(spill)

    def __len__(self) -> int:
        return len(self._processes)

    def run(self, task: Task, pieces: Sequence[Piece]) -> list[Report]:
        try:
            return list(self._reports(task, pieces))
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        """Tells the workers to drop what they are writing, and kills those that take too long."""
        for process in self._processes.values():
            process.terminate()
        deadline = time.monotonic() + SECONDS_TO_STOP
        for connection, process in self._processes.items():
            process.join(max(0, deadline - time.monotonic()))
            process.kill()
            process.join()
            connection.close()
        self._processes = {}

    def _fork(self, spill: SpillFiles) -> None:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        with theirs, signals.held_back():  # until the worker has its own handlers
            process = context.Process(target=_live_as_worker, args=(theirs, spill), daemon=True)
            process.start()
            self._processes[ours] = process
        spill.note_fork()

    def _reports(self, task: Task, pieces: Sequence[Piece]) -> Iterator[Report]:
        # Each lot takes pieces from all over the list, so that no one lot has all the largest.
        lots = min(len(pieces), _LOTS_PER_WORKER * len(self))
        waiting = collections.deque(pieces[first::lots] for first in range(lots))
        busy = list(self._processes)[: len(pieces)]
        pickled_task = pickle.dumps(task)
        for connection in busy:
            with self._noticing_death(connection):
                connection.send_bytes(pickled_task)
                connection.send(waiting.popleft())
        while busy:
            ready = multiprocessing.connection.wait(busy)
            for connection in [one for one in busy if one in ready]:
                report = self._answer(connection, waiting)
                if report is not None:
                    busy.remove(connection)
                    yield report

    def _answer(
        self, connection: Connection, waiting: collections.deque[Sequence[Piece]]
    ) -> Report | None:
        """Deals with one message from a worker, and returns it if it is the worker's report."""
        with self._noticing_death(connection):
            records, message = connection.recv()
            if message == _NEXT_LOT:
                connection.send(waiting.popleft() if waiting else [])
        for record in records:
            logging.getLogger(record.name).handle(record)
        if isinstance(message, Exception):
            raise message
        return message if isinstance(message, Report) else None

    @contextlib.contextmanager
    def _noticing_death(self, connection: Connection) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError):
            process = self._processes[connection]
            process.join(SECONDS_TO_STOP)
            raise _cause_of_death(process.exitcode or 0) from None


def _cause_of_death(status: int) -> BaseException:
    if status == _TERMINATED:  # a scheduler may signal a job's processes in any order
        return signals.Terminated(signal.SIGTERM)
    if status == -signal.SIGKILL:
        return FreqbeamError(
            "a worker process was killed, most likely for lack of memory: "
            "lower --direct_num_workers or `block_size`"
        )
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return FreqbeamError(f"a worker process has died: {cause}")


class _Launcher(logging.Handler):
    """The launcher as a worker sees it. Any of the worker's threads may log to it."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection = connection
        self._sending = threading.Lock()
        self._unsent: list[logging.LogRecord] = []
        self._last_sent = -math.inf

    def send(self, message: object) -> None:
        """Sends a message, after the log records that wait."""
        with self._sending:
            self._connection.send((self._unsent, message))
            self._unsent = []
            self._last_sent = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        with self._sending:
            self._unsent.append(record)
        is_soon = time.monotonic() < self._last_sent + _SECONDS_BETWEEN_PROGRESS
        if record.name != progress.LOGGER.name or not is_soon:
            self.send(None)

    def pieces(self) -> Iterator[Piece]:
        while lot := self._connection.recv():
            yield from lot
            self.send(_NEXT_LOT)


def _live_as_worker(connection: Connection, spill: SpillFiles) -> NoReturn:
    """The life of a worker. SIGTERM ends it, once it has dropped the files that it was writing."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launcher gets it too, and stops its workers
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signals.terminate)
    threading.Thread(target=_end_with_launcher, daemon=True).start()
    try:
        signals.let_through()
        _serve(connection, spill)
    except signals.Terminated:
        _exit(_TERMINATED)
    finally:
        _exit(1)


def _serve(connection: Connection, spill: SpillFiles) -> None:
    """Runs a bundle for each task, until one fails."""
    launcher = _Launcher(connection)
    for logger in (progress.LOGGER, progress.NOTES, compilation.LOGGER):
        logger.handlers = [launcher]
        logger.propagate = False
    while True:
        task = connection.recv()
        try:
            launcher.send(run_bundle(task, launcher.pieces(), spill))
        except Exception as error:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the launcher will answer with one
            launcher.send(failures.picklable(error))
            return


def _exit(status: int) -> NoReturn:
    """Ends a worker without the exit handlers that it inherited from the launcher."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    storage.abort_uploads()
    os._exit(status)


def _end_with_launcher() -> None:
    launcher = multiprocessing.parent_process()
    assert launcher
    launcher.join()
    os.kill(os.getpid(), signal.SIGKILL)
