"""Makes the signals with which a scheduler ends a job act as Ctrl-C does.

Left to Python, they end the process at once, and its temporary files and uploads stay behind.
"""

import contextlib
import signal
import sys
from collections.abc import Iterator
from types import FrameType

# Windows has no SIGHUP.
_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(KeyboardInterrupt):
    """What a signal other than Ctrl-C raises. Its argument is the signal's number."""


def exit_status(interrupt: KeyboardInterrupt) -> int:
    """The status that a shell gives a process which that signal has ended."""
    number = interrupt.args[0] if isinstance(interrupt, Terminated) else signal.SIGINT
    return 128 + number


@contextlib.contextmanager
def as_interrupts() -> Iterator[None]:
    """A process's main block, in which SIGTERM and SIGHUP raise `Terminated`.

    A signal that the process was told to ignore, as by `nohup`, stays ignored. After the block both
    are ignored, since all that is left is to exit.
    """
    for number in _TERMINATING:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, terminate)
    try:
        yield
    finally:
        for number in _TERMINATING:
            signal.signal(number, signal.SIG_IGN)


def terminate(number: int, _frame: FrameType | None) -> None:
    """The handler. It lets a clean-up finish, since `timeout` and systemd each send two signals."""
    if not _is_cleaning_up():
        raise Terminated(number)


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Signals wait until the block ends. A fork that is made in it must call `let_through`."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, *_TERMINATING])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def let_through() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT, *_TERMINATING])


def _is_cleaning_up() -> bool:
    """Whether this thread is in an `except` or a `finally` block that an interrupt has led to."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None
