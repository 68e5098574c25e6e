"""Runs a command as a whole process, and measures it with all its children."""

import contextlib
import dataclasses
import glob
import itertools
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any, Self

import psutil

_SAMPLE_SECONDS = 0.1
_SLOW_SAMPLE_EVERY = 20
_MAX_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


@dataclasses.dataclass(frozen=True)
class Measurement:
    """Seconds, bytes of resident memory, and the JSON that the command printed.

    `memory` counts a page once. `resident` counts it for each process that shares it.
    `temporary` is the most disk that the command's nameless files took.
    """

    wall: float
    cpu: float
    memory: float
    resident: float
    temporary: float
    answer: dict[str, Any]

    @classmethod
    def median(cls, runs: Sequence[Self]) -> Self:
        names = "wall", "cpu", "memory", "resident", "temporary"
        medians = {name: statistics.median(getattr(run, name) for run in runs) for name in names}
        return cls(**medians, answer=runs[0].answer)


def measure(command: Sequence[object], environment: Mapping[str, str] = {}) -> Measurement:
    # Installed packages have their bytecode, so the checkout may have its own.
    inherited = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=out, stderr=err, env=inherited | dict(environment)
        )
        tree = _TreeWatcher(process.pid)
        tree.start()
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        tree.stop()
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{err.read().decode()[-2000:]}")
        printed = out.read()
    return Measurement(
        wall=wall,
        cpu=max(usage.ru_utime + usage.ru_stime, sum(tree.cpu.values())),
        memory=max(_own_peak(usage), tree.peak_memory),
        resident=max(_own_peak(usage), tree.peak_resident),
        temporary=tree.peak_temporary,
        answer=json.loads(printed[printed.index(b"{") :]) if b"{" in printed else {},
    )


def _own_peak(usage: resource.struct_rusage) -> int:
    """A child starts with its parent's peak, so only a higher one is known to be its own."""
    if usage.ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss:
        return usage.ru_maxrss * _MAX_RSS_UNIT
    return 0


def _nameless_bytes(pid: int) -> int:
    """The disk that a process's open but deleted files take. Only Linux shows it."""
    total = 0
    for path in glob.glob(f"/proc/{pid}/fd/*"):
        with contextlib.suppress(OSError):
            status = os.stat(path)
            if status.st_nlink == 0:
                total += 512 * status.st_blocks
    return total


class _TreeWatcher(threading.Thread):
    """The kernel reports the peak of one process only, so a tree's is sampled."""

    def __init__(self, pid: int) -> None:
        super().__init__()
        self._root = psutil.Process(pid)
        self._stopped = threading.Event()
        self.peak_memory = self.peak_resident = 0
        self.peak_temporary = 0
        self.cpu: dict[int, float] = {}

    def run(self) -> None:
        for sample in itertools.count():
            if self._stopped.wait(_SAMPLE_SECONDS):
                return
            with contextlib.suppress(psutil.Error):
                tree = [self._root, *self._root.children(recursive=True)]
                resident = sum(process.memory_info().rss for process in tree)
                if len(tree) == 1 or sys.platform != "linux":
                    self.peak_memory = max(self.peak_memory, resident)
                elif resident > self.peak_resident * 1.01 or sample % _SLOW_SAMPLE_EVERY == 0:
                    # Linux divides each page among its processes, but must walk them all to do so.
                    shares = sum(process.memory_full_info().pss for process in tree)
                    self.peak_memory = max(self.peak_memory, shares)
                self.peak_resident = max(self.peak_resident, resident)
                self.peak_temporary = max(self.peak_temporary, _nameless_bytes(self._root.pid))
                self.cpu |= {process.pid: sum(process.cpu_times()[:2]) for process in tree}

    def stop(self) -> None:
        self._stopped.set()
        self.join()
