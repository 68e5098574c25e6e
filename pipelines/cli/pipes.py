"""Standard streams that are closed, or whose reader has left, change neither a job nor its status.

A reader leaves when it has seen enough, as `head` does, or when its terminal is hung up.
"""

import errno
import io
import os
import select
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

from freqbeam.algorithms.errors import OutputError


def fill_closed_streams() -> None:
    """Points the standard streams that the process was started without at the null device.

    The next file to be opened would take such a stream's number, and get what libraries print.
    """
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            os.open(os.devnull, os.O_WRONLY)  # it gets the lowest free number, and cannot be read
            os.set_inheritable(descriptor, True)
    sys.stdin = sys.stdin or open(0, closefd=False)  # noqa: SIM115
    sys.stdout = sys.stdout or cast(TextIO, _ClosedOutput(open(1, "w", closefd=False)))  # noqa: SIM115
    sys.stderr = sys.stderr or open(2, "w", closefd=False)  # noqa: SIM115


@contextmanager
def outliving_readers() -> Iterator[None]:
    """Text that nobody reads any more is dropped, and the command goes on.

    Rows are written to `sys.stdout.buffer`. There a closed pipe ends the block, with no error.
    """
    out = cast(TextIO, _Unbreakable(sys.stdout, "standard output"))
    err = cast(TextIO, _Unbreakable(sys.stderr, "standard error"))
    with redirect_stdout(out), redirect_stderr(err):
        try:
            yield
        except BrokenPipeError:
            if not _has_lost_its_reader(out):  # a connection to something else broke
                raise
        finally:
            out.flush()


class _Wrapper:
    """A stream that is like another, but for what a subclass changes."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _ClosedOutput(_Wrapper):
    """A closed standard output. A job can do without its summary, but not without its rows."""

    @property
    def buffer(self) -> io.BufferedIOBase:
        return _NoRows()


class _NoRows(io.BufferedIOBase):
    def write(self, _rows: object) -> int:
        raise OutputError("standard output is closed, so the rows have nowhere to go")


class _Unbreakable(_Wrapper):
    """A stream that drops its text once its reader has left."""

    def __init__(self, stream: TextIO, name: str) -> None:
        super().__init__(stream)
        self._name = name
        self._is_terminal = stream.isatty()  # one that is hung up no longer says so

    def write(self, text: str) -> int:
        with self._dropping():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._dropping():
            self._stream.flush()

    @contextmanager
    def _dropping(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with open(os.devnull, "wb") as nowhere:  # Python flushes once more as it exits
                os.dup2(nowhere.fileno(), self._stream.fileno())
            is_hung_up = self._is_terminal and error.errno == errno.EIO
            if not (is_hung_up or isinstance(error, BrokenPipeError)):
                raise OutputError(f"cannot write to {self._name}: {error.strerror}") from error


def _has_lost_its_reader(stream: TextIO) -> bool:
    try:
        watch = select.poll()
        watch.register(stream.fileno(), select.POLLERR | select.POLLHUP)
    except (AttributeError, OSError):  # Windows, or a stream with no descriptor
        return False
    return bool(watch.poll(0))
