"""Settings for the whole process. They are made only in processes that freqbeam starts."""

import contextlib
import ctypes
import gc
import os
import sys

from freqbeam.pipelines.launch.machine.resources import worker_count

# glibc's numbers for the settings of `mallopt`.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2  # it keeps a thread's emptied heaps
_M_MMAP_THRESHOLD = -3
_MALLOC_SETTINGS = {_M_TRIM_THRESHOLD: 2**28, _M_TOP_PAD: 2**26, _M_MMAP_THRESHOLD: 2**25}

_is_tuned = False


def tune() -> None:
    """Sets the collector, the thread pools and the allocator for a job. Call it before imports."""
    global _is_tuned
    _is_tuned = True
    # Importing Beam makes a quarter of a million objects and no garbage worth collecting.
    gc.set_threshold(600_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # unused, and slow to start on many cores
    # Arrow sizes its thread pool by this, and otherwise by the cores of the whole machine.
    os.environ.setdefault("OMP_NUM_THREADS", str(worker_count()))
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # a C library other than glibc
            _reuse_freed_memory()


def may_fork() -> bool:
    """A user's own program may have threads, and macOS's libraries can crash in a fork."""
    return _is_tuned and sys.platform == "linux"


def _reuse_freed_memory() -> None:
    """glibc would give each block's arrays back to the system, and fault them in for the next."""
    mallopt = ctypes.CDLL(None).mallopt
    if all(mallopt(setting, size) for setting, size in _MALLOC_SETTINGS.items()):
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # one pool with NumPy
