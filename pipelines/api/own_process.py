"""Runs a call's job in a new Python process, whose workers can be processes too.

Threads share Python's lock, which keeps a job from using more than a few cores. The caller cannot
be forked, since it may have threads. A new interpreter has none, so it forks its workers as the
command line does. It gets the job through a pipe, and sends back progress, notes and the outcome.

This module is the first that the new process imports, so it must not import Arrow or NumPy.
"""

import contextlib
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import IO, Any, NamedTuple

from freqbeam.algorithms.errors import FreqbeamError, InputError
from freqbeam.algorithms.messages import Message
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.progress import Listener, Progress
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.inputs import pipe_at
from freqbeam.pipelines.jobs.options import JobOptions, Placement
from freqbeam.pipelines.jobs.outcomes import Outcome
from freqbeam.pipelines.launch.machine import process, resources, signals

# A new process takes some seconds to load Beam and the kernels, which a smaller job cannot make up.
_LEAST_INPUT_BYTES = 500_000_000
_MODE_FLAG = "--direct_running_mode="
_SECONDS_TO_CLEAN_UP = 60


class Request(NamedTuple):
    """A job, and all that it needs to run."""

    job: Callable[[Any, JobContext], Outcome]
    options: JobOptions
    placement: Placement


def suits(placement: Placement, inputs: Sequence[str], outputs: Sequence[str]) -> bool:
    """Whether a job should run in a process of its own. Beam's `direct_running_mode` can say so."""
    flags = [flag for flag in placement.flags if flag.startswith(_MODE_FLAG)]
    mode = flags[-1].removeprefix(_MODE_FLAG) if flags else None
    runners = [flag for flag in placement.flags if flag.startswith("--runner=")]
    if runners and runners[-1].lower() != "--runner=cores":
        return False
    is_possible = _can_start_one() and not any(map(pipe_at, inputs))
    if mode == "multi_processing" and not is_possible:
        progress.tell(
            ["the workers are threads: processes need Linux, and inputs that are no pipes"]
        )
    if mode is not None or not is_possible:
        return is_possible and mode == "multi_processing"
    # The caller may have set up a store in its own memory, which a new process would not know.
    if any(map(storage.is_remote, (*inputs, *outputs))):
        return False
    return resources.worker_count() > 1 and _stored_bytes(inputs) >= _LEAST_INPUT_BYTES


def run(request: Request, listener: Listener) -> Outcome:
    """Runs the job in a new process. An interrupt stops it, and waits for it to clean up."""
    ours, theirs = multiprocessing.Pipe()
    with ours, tempfile.TemporaryFile() as log, _started(theirs, log) as child:
        try:
            ours.send(request)
            last_word = _listen(ours, listener)
        except (EOFError, ConnectionError):
            raise _death(child.wait(), log) from None
    if isinstance(last_word, BaseException):
        raise last_word
    return last_word


def _can_start_one() -> bool:
    """A program that embeds Python may have itself as `sys.executable`."""
    return sys.platform == "linux" and os.path.basename(sys.executable or "").startswith("python")


def _stored_bytes(paths: Sequence[str]) -> int:
    from freqbeam.dataio.discovery.listing import list_files

    try:
        return sum(file.size for file in list_files(paths))
    except InputError:  # which the job will report
        return 0


@contextlib.contextmanager
def _started(connection: Connection, log: IO[bytes]) -> Iterator[subprocess.Popen[bytes]]:
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "TMPDIR": tempfile.gettempdir(),
    }
    with connection:
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(connection.fileno())],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[connection.fileno()],
            env=environment,
        )
    try:
        yield child
    finally:
        child.terminate()  # once its job is over it ignores this, and ends by itself
        try:
            child.wait(_SECONDS_TO_CLEAN_UP)
        finally:
            child.kill()


def _listen(connection: Connection, listener: Listener) -> Outcome | BaseException:
    """Passes on what the job says, until it gives its outcome or its error."""
    while True:
        match connection.recv():
            case Progress() | None as reached:
                listener.progress(reached)
            case Message() as note:
                listener.note(note)
            case str() as news:
                listener.news(news)
            case last_word:
                return last_word


def _death(status: int, log: IO[bytes]) -> FreqbeamError:
    if status == -signal.SIGKILL:
        return FreqbeamError("the job's process was killed, most likely for lack of memory")
    log.seek(0)
    lines = log.read().decode(errors="replace").strip().splitlines() or [f"exit status {status}"]
    return FreqbeamError("the job's process has died: {cause}", cause=lines[-1])


class _Caller(Listener):
    """The calling process, as the job's own sees it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._sending = threading.Lock()

    def send(self, message: object) -> None:
        with self._sending, contextlib.suppress(ConnectionError):  # `watch` then stops the job
            self._connection.send(message)

    def progress(self, progress: Progress | None) -> None:
        self.send(progress)

    def note(self, note: Message) -> None:
        self.send(note)

    def news(self, text: str) -> None:
        self.send(text)

    def watch(self) -> None:
        """Stops the job if the caller dies. It sends nothing more, so any event is its end."""
        self._connection.poll(None)
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def _serve(connection: Connection) -> None:
    """The life of the new process."""
    process.tune()
    logging.basicConfig(level=logging.CRITICAL)
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller gets it too, and answers with SIGTERM
    caller = _Caller(connection)
    last_word: Outcome | Exception
    with signals.as_interrupts():
        try:
            job, options, placement = connection.recv()
            with JobContext(placement, caller) as context:
                _ = context.runner  # forks the workers, so it comes before any thread
                threading.Thread(target=caller.watch, daemon=True).start()
                last_word = job(options, context)
        except Exception as error:
            from freqbeam.pipelines.launch.common import failures

            last_word = failures.picklable(error)
    caller.send(last_word)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
