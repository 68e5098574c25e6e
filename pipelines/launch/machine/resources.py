"""How much of this machine a job may use, within the limits of the container that it runs in."""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# What Python, Beam and the kernels take, and what a thread takes to work on a default block.
PROCESS_BYTES = 300_000_000
THREAD_BYTES = 300_000_000
# The open files that a launcher needs for its input, its output and its connections, and those
# that each worker adds: its pipes, its temporary file, and what it reads and writes.
_LAUNCHER_FILES = 64
_FILES_PER_WORKER = 4
_PROC = Path("/proc/self")


def worker_count() -> int:
    """How many blocks this process can work on at once."""
    return _fitting(THREAD_BYTES)


def process_count() -> int:
    """How many worker processes of one thread each can run beside this one."""
    return _fitting(PROCESS_BYTES + THREAD_BYTES)


def within_file_limit(workers: int, files_each: int = _FILES_PER_WORKER) -> int:
    """As many of these workers as the limit on open files has room for, and at least one."""
    if sys.platform == "win32":
        return workers
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit == resource.RLIM_INFINITY:
        return workers
    return max(1, min(workers, (limit - _LAUNCHER_FILES) // files_each))


def file_limit_note(workers: int) -> str:
    return f"the limit on open files (ulimit -n) lowers the number of workers to {workers}"


def cpu_limit() -> int:
    """The cores that this process may use. Part of a core counts as one."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        share = _numbers(group / "cpu.max") or version_1
        if len(share) == 2:
            quota, period = share
            limits.append(math.ceil(quota / period))
    return min(limits)


def memory_limit() -> int:
    """The bytes that this process and its children may use."""
    limits = [sys.maxsize]
    with contextlib.suppress(AttributeError, ValueError):  # Windows
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
    return min(limits)


def _fitting(bytes_each: int) -> int:
    return max(1, min(cpu_limit(), (memory_limit() - PROCESS_BYTES) // bytes_each))


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups and of those above them, whose limits hold too."""
    for line in _read(_PROC / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):  # version 2 names none
            continue
        for root, folder in _mounts(controller if controllers else None):
            # A container may see only its own part of the tree, under the name that the host uses.
            is_inside = PurePosixPath(group).is_relative_to(root) and "/.." not in group
            path = PurePosixPath(group).relative_to(root) if is_inside else PurePosixPath()
            yield from (folder / part for part in (path, *path.parents))


def _mounts(controller: str | None) -> Iterator[tuple[str, Path]]:
    """Which part of a controller's tree is mounted where. With no controller, of version 2's."""
    for line in _read(_PROC / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        kind = system.split(" ")[0]
        controllers = system.split(" ")[-1].split(",")
        is_version_1 = kind == "cgroup" and controller in controllers
        is_version_2 = kind == "cgroup2" and not controller
        if is_version_1 or is_version_2:
            root, folder = mount.split(" ")[3:5]
            yield _unescaped(root), Path(_unescaped(folder))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _numbers(file: Path) -> list[int]:
    """The limits in a file. There are none where it says `max` or -1."""
    return [int(word) for word in _read(file).split() if word.isdigit() and int(word)]


def _read(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""
