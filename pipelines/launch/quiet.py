"""Keeps a runner's logs and tracebacks off the terminal, so that a failure is one line.

Beam's workers print to standard error whatever the level of logging, both from threads of the
launcher and from processes that it starts.
"""

import contextlib
import io
import logging
import os
import sys
import threading
from collections.abc import Iterator
from typing import TextIO

_STDERR = 2


@contextlib.contextmanager
def runner_muted() -> Iterator[None]:
    """Until the block ends, standard error shows only what this thread prints."""
    root = logging.getLogger()
    for handler in root.handlers:  # for good: runners set their own levels, and log as they exit
        if type(handler) is logging.StreamHandler:
            handler.setLevel(root.level)
    sys.stderr.flush()
    terminal = os.dup(_STDERR)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), _STDERR)
    try:
        with contextlib.redirect_stderr(_OneThread(sys.stderr, terminal)):
            yield
    finally:
        os.dup2(terminal, _STDERR)
        os.close(terminal)


class _OneThread(io.TextIOBase):
    """Passes on what one thread writes: to `terminal`, if the stream is the one that was muted."""

    def __init__(self, stream: TextIO, terminal: int) -> None:
        self._stream = stream
        self._thread = threading.current_thread()
        self._terminal: int | None = None
        with contextlib.suppress(OSError):  # a stream in memory
            if stream.fileno() == _STDERR:
                self._terminal = terminal

    def write(self, text: str) -> int:
        if threading.current_thread() is not self._thread or sys.stderr is not self:
            return len(text)
        if self._terminal is None:
            return self._stream.write(text)
        with contextlib.suppress(OSError):  # a job goes on when its reader has left
            os.write(self._terminal, text.encode(self._stream.encoding, "backslashreplace"))
        return len(text)

    def fileno(self) -> int:
        """For processes that are started meanwhile, and are to be muted too."""
        return _STDERR
