"""Temporary folders, for a call's frames and for a result that has no `output`."""

import os
import shutil
import tempfile
import weakref


class Scratch:
    """A temporary folder, which goes when this object does, or earlier with `remove()`."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="freqbeam-")
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)
