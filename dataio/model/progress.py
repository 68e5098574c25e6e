"""What a running job has to say: its progress, and notes for the user.

Any code may call `advance`, `tell` or `announce`. They make log records, since those reach the
launcher from worker processes too. There, `listening` hands them to a `Listener`.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from freqbeam.algorithms.messages import Message, Spelling

LOGGER = logging.getLogger("freqbeam.progress")
NOTES = logging.getLogger("freqbeam.notes")
KERNELS = logging.getLogger("freqbeam.kernels")  # by name, since its module loads Numba


class Progress(NamedTuple):
    """How far a job is in one stage, such as a pass.

    Attributes:
      stage: its name.
      done: how many of its splits are finished.
      splits: how many it has; 0 while the job is getting ready.
      seconds: since the stage began.
      input_bytes: the stored size of the job's input; 0 if that is unknown.
    """

    stage: str
    done: int = 0
    splits: int = 0
    seconds: float = 0.0
    input_bytes: int = 0

    @property
    def bytes_a_second(self) -> float | None:
        """The rate at which the stage gets through the input, taking its splits to be equal."""
        if not (self.done and self.seconds and self.input_bytes):
            return None
        return self.input_bytes * self.done / self.splits / self.seconds

    @property
    def seconds_left(self) -> float | None:
        """Of this stage, at its rate so far."""
        return self.seconds * (self.splits - self.done) / self.done if self.done else None


class Listener:
    """Hears from a job. This one ignores everything, and subclasses override what they show."""

    def progress(self, progress: Progress | None) -> None:
        """The job has got further. None says that there is nothing more to wait for."""

    def note(self, note: Message) -> None:
        """Something is no error, but may not be what the user meant. Each note comes once."""

    def news(self, text: str) -> None:
        """Something has happened that explains a wait, such as a job's submission."""


def expect(input_bytes: int) -> None:
    """Says, in the launcher, that stages over an input of this size are about to begin."""
    _RELAY.expect(input_bytes)


def advance(stage: str, splits: int) -> None:
    """Says that one more of the `splits` splits is done in this stage."""
    LOGGER.debug("%s: finished one of %d splits", stage, splits)


def tell(notes: Iterable[str | Message]) -> None:
    """Warns of things that are no error, but may not be what the user meant."""
    for note in notes:
        NOTES.warning("%s", Message.of(note))


def announce(text: str) -> None:
    """Gives news of the job, such as its id on a cluster."""
    NOTES.info("%s", text)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """A block in which the listener hears from jobs, and the program's own logging does not."""
    tracker = _Tracker(listener)
    _RELAY.add(tracker)
    try:
        yield
    finally:
        _RELAY.remove(tracker)
        listener.progress(None)


@contextlib.contextmanager
def spelling_notes(spell: Spelling) -> Iterator[None]:
    """A block in which the listener gets notes with their options spelled in this way."""
    tracker = _RELAY.newest() or _Tracker(Listener())
    outer = tracker.spell
    tracker.spell = spell
    try:
        yield
    finally:
        tracker.spell = outer


class _Tracker:
    """Turns log records into calls of one listener."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self.spell: Spelling = lambda option: option
        self._said: set[str] = set()
        self._input_bytes = 0
        self._last_event = time.monotonic()
        self._began: dict[str, float] = {}
        self._done: dict[str, int] = {}

    def expect(self, input_bytes: int) -> None:
        self._input_bytes = input_bytes
        self._last_event = time.monotonic()
        self._listener.progress(Progress("reading", input_bytes=input_bytes))

    def take(self, record: logging.LogRecord) -> None:
        arguments: Any = record.args
        if record.name == LOGGER.name:
            self._advance(*arguments)
            return
        text = record.getMessage()
        if text in self._said:
            return
        self._said.add(text)
        if record.name == KERNELS.name or record.levelno < logging.WARNING:
            self._listener.news(text)
        elif arguments and isinstance(arguments[0], Message):
            self._listener.note(arguments[0].spelled(self.spell))
        else:
            self._listener.note(Message.of(text).spelled(self.spell))

    def _advance(self, stage: str, splits: int) -> None:
        # A stage that was complete starts over: a nightly run has the same stages for each day.
        done = self._done.get(stage, 0) % splits + 1
        self._done[stage] = done
        if done == 1:  # workers report only what they finish, so it began when the last one ended
            self._began[stage] = self._last_event
        self._last_event = time.monotonic()
        seconds = self._last_event - self._began[stage]
        self._listener.progress(Progress(stage, done, splits, seconds, self._input_bytes))


class _Relay(logging.Handler):
    """Passes records to the newest tracker. Loggers are global, and calls in threads overlap."""

    def __init__(self) -> None:
        super().__init__()
        self._trackers: list[_Tracker] = []
        self._changing = threading.Lock()
        self._before: dict[logging.Logger, tuple[int, bool]] = {}

    def add(self, tracker: _Tracker) -> None:
        with self._changing:
            if not self._trackers:
                self._take_over()
            self._trackers.append(tracker)

    def remove(self, tracker: _Tracker) -> None:
        with self._changing:
            self._trackers.remove(tracker)
            if not self._trackers:
                self._give_back()

    def expect(self, input_bytes: int) -> None:
        if tracker := self.newest():
            tracker.expect(input_bytes)

    def emit(self, record: logging.LogRecord) -> None:
        if tracker := self.newest():
            tracker.take(record)

    def newest(self) -> _Tracker | None:
        return next(reversed(self._trackers), None)

    def _take_over(self) -> None:
        for logger in (LOGGER, NOTES, KERNELS):
            self._before[logger] = logger.level, logger.propagate
            logger.setLevel(logging.DEBUG)
            logger.propagate = False
            logger.addHandler(self)

    def _give_back(self) -> None:
        for logger, (level, propagates) in self._before.items():
            logger.removeHandler(self)
            logger.setLevel(level)
            logger.propagate = propagates


_RELAY = _Relay()
