"""What a call changes in the caller's process, and puts back when it ends."""

import contextlib
import logging
import sys
import threading
from collections.abc import Iterator


class _Process:
    """A count of the calls that are running, since those of several threads can overlap."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[None]:
        try:
            with self._lock:
                self._calls += 1
                if self._calls == 1:
                    self._undo.enter_context(_logging_restored())
                    if "IPython" in sys.modules:
                        self._undo.enter_context(_without_interactive_beam())
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if not self._calls:
                    self._undo.close()


@contextlib.contextmanager
def _logging_restored() -> Iterator[None]:
    root = logging.getLogger()
    handlers = list(root.handlers)
    levels = {logger: logger.level for logger in _loggers()}
    if not handlers:  # or Beam would configure logging, and print each error before it is raised
        root.addHandler(logging.NullHandler())
    try:
        yield
    finally:
        for logger in _loggers():
            logger.setLevel(levels.get(logger, logging.NOTSET))
        root.handlers[:] = handlers


def _loggers() -> list[logging.Logger]:
    """The loggers whose levels a job may change."""
    names = list(logging.root.manager.loggerDict)
    ours = (name for name in names if name.startswith(("apache_beam", "freqbeam")))
    return [logging.getLogger(), *map(logging.getLogger, ours)]


@contextlib.contextmanager
def _without_interactive_beam() -> Iterator[None]:
    """Keeps Beam from putting a cell's number in labels, for which it has no switch.

    It would load its interactive runner to do so, and that cannot be imported with pandas 3.
    """
    from apache_beam import pipeline

    relabel = pipeline.alter_label_if_ipython
    pipeline.alter_label_if_ipython = lambda *_: None
    try:
        yield
    finally:
        pipeline.alter_label_if_ipython = relabel


borrowed_process = _Process().borrowed
