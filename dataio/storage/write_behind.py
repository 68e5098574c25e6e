"""A new local file whose bytes start for the disk while later ones are still being made."""

import contextlib
import io
import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_STRETCH = 4 << 20


class WriteBehindFile(io.FileIO):
    """A file that Linux is told to write out, and then forget, every few megabytes.

    Left alone, Linux would keep it all in memory until `sync`, and the thread would wait there.
    A large result would also push out the input, which the job has yet to read again.
    """

    def __init__(self, path: str) -> None:
        super().__init__(path, "w")
        self._written = 0
        self._released = 0

    def write(self, data: "ReadableBuffer") -> int:
        size = super().write(data)
        self._written += size
        if self._written - self._released >= _STRETCH:
            self._release()
        return size

    def sync(self) -> None:
        """Waits until the file is on stable storage."""
        os.fsync(self.fileno())
        if self._released:
            self._release()

    def _release(self) -> None:
        self._released = self._written
        if hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError):  # it is only advice, which a pipe refuses
                os.posix_fadvise(self.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
