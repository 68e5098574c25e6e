"""Makes an input fit to be read twice. Pipes are copied, and a job's output is left out."""

import contextlib
import dataclasses
import os
import shutil
import stat
import sys
import tempfile

from freqbeam.algorithms.errors import OptionError
from freqbeam.dataio import storage
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.storage.failures import naming_failures

STDIN = "/dev/stdin"
_STDIN_NAMES = (STDIN, "/dev/fd/0", "/proc/self/fd/0")
_DESCRIPTORS = ("/dev/fd/", "/proc/self/fd/")  # a worker's own differ, even if they lead to files
_COPY_BYTES = 1 << 20


class PipeCopies:
    """Files that hold what came through pipes. They are removed when `stack` is closed.

    Attributes:
      names: what the user calls each of those files, by its path.
    """

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack = stack
        self._emptied: set[str] = set()
        self.names: dict[str, str] = {}

    def replaced_in(self, files: Files, *, is_local: bool) -> Files:
        """The files, with a copy in place of each pipe among them."""
        pipes = [pipe_at(path) for path in files.paths]
        copies = {}
        for pipe in pipes:
            if pipe is None or pipe in copies:
                continue
            if not is_local:
                raise OptionError(f"{_called(pipe)} cannot reach the workers of another runner")
            copies[pipe] = self._copy(pipe)
        if not copies:
            return files
        paths = [
            copies[pipe] if pipe else path for path, pipe in zip(files.paths, pipes, strict=True)
        ]
        return dataclasses.replace(files, paths=paths)

    def _copy(self, pipe: str) -> str:
        if pipe in self._emptied:  # a second input would find it empty, and nobody would notice
            raise OptionError(f"{_called(pipe)} can be read only once, and is given for two inputs")
        self._emptied.add(pipe)
        folder = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="freqbeam-"))
        name = "stdin" if pipe == STDIN else f"pipe-{os.path.basename(pipe)}"
        path = os.path.join(folder, name)  # an extension still counts
        with naming_failures(_called(pipe)), open(path, "wb") as copy:
            if pipe == STDIN:
                shutil.copyfileobj(sys.stdin.buffer, copy, _COPY_BYTES)
            else:
                with open(pipe, "rb") as source:
                    shutil.copyfileobj(source, copy, _COPY_BYTES)
        self.names[path] = "<stdin>" if pipe == STDIN else pipe
        return path


def pipe_at(path: str) -> str | None:
    """One name for what can be read only once, or only by this process. None for other paths."""
    if path in _STDIN_NAMES:
        return STDIN
    try:
        is_pipe = stat.S_ISFIFO(os.stat(path).st_mode)
    except (OSError, ValueError):
        return None
    return path if is_pipe or path.startswith(_DESCRIPTORS) else None


def without_output(files: Files, output: str | None) -> Files:
    """The files, less those in the job's own output folder."""
    if not output or not (storage.is_remote(output) or os.path.isdir(output)):
        return files  # without loading the readers
    from freqbeam.dataio.source import roll_up

    return roll_up.without_output(files, output)


def _called(pipe: str) -> str:
    return "standard input" if pipe == STDIN else f"the pipe {pipe}"
