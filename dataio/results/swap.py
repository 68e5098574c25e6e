"""Publishing a local folder in one step: build its twin beside it, then swap the two.

The twin is made of hard links, so building it copies nothing and disturbs nothing. Before the
swap and after it, the twin's own `summary.json` says which of its files are freqbeam's.
"""

import ctypes
import errno
import os
import shutil
import stat
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

from freqbeam.algorithms.errors import OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.results.manifest import SUMMARY, listed_files
from freqbeam.dataio.results.result_folder import STAGING, ResultFolder, new_part, subfolders_of

LOCK_PATIENCE_SECONDS = 120.0

# After these, moving files in one by one would only fail halfway.
_DISK_TROUBLE = (errno.ENOSPC, errno.EDQUOT, errno.EIO)
_AT_FDCWD = -100
_EXCHANGE = 2  # Linux's RENAME_EXCHANGE and macOS's RENAME_SWAP


class LockedFolder:
    """A local folder that no other run can publish to."""

    def __init__(self, folder: ResultFolder, locks: ExitStack) -> None:
        parent, name = os.path.split(folder.root)
        self._folder = folder
        self._twin = ResultFolder(os.path.join(parent, f".{name}.freqbeam-swap"))
        self._locks = locks

    def swap_in(self, run: str, summary: bytes, parts: Mapping[str, str], old: set[str]) -> bool:
        """Publishes a result, or returns False if the folder cannot be swapped.

        Args:
          parts: per name in the result, the name in staging.
          old: the files of the result that is published now.
        """
        folder = self._folder
        twin = self._twin
        staged_summary = new_part(run)
        with storage.create(folder.path(staged_summary)) as file:
            file.write(summary)
        try:
            others = {name: name for name in _foreign_files(folder, old)}
            _make_folder_like(folder.root, twin.root)
            self._locks.enter_context(_flock(twin))  # a lock follows its folder through the swap
            links = {SUMMARY: staged_summary, **parts, **others}
            for name, source in links.items():
                os.link(folder.path(source), twin.make_room_for(name))
            twin.sync(links)
            _swap(folder, twin)
            ResultFolder(os.path.dirname(folder.root)).sync([])
        except OSError as error:
            if error.errno in _DISK_TROUBLE:
                raise
            return False
        finally:
            self.clear_twin()
        return True

    def clear_twin(self) -> None:
        """Removes the twin, handing back whatever in it is not part of a result."""
        folder = self._folder
        twin = self._twin
        with suppress(OSError, OutputError):  # a twin that stays only prevents the next swap
            # In a shared folder such as /tmp, anyone can put a link or a folder under that name.
            trusted = os.geteuid(), os.stat(folder.root).st_uid
            if not os.path.islink(twin.root) and os.stat(twin.root).st_uid in trusted:
                twin.delete(listed_files(twin.published().summary))
                twin.delete([SUMMARY])
                _hand_back(twin.root, folder.root)


@contextmanager
def lock(folder: ResultFolder) -> Iterator[LockedFolder | None]:
    """Locks a folder and clears up after a killed swap. Yields None where there are no locks."""
    with ExitStack() as locks:
        if not locks.enter_context(_flock(folder)):
            yield None
            return
        locked = LockedFolder(folder, locks)
        locked.clear_twin()
        yield locked


@contextmanager
def _flock(folder: ResultFolder) -> Iterator[bool]:
    """Yields whether the folder is locked. The lock dies with the process."""
    if folder.remote or sys.platform == "win32":
        yield False
        return
    import fcntl

    deadline = time.monotonic() + LOCK_PATIENCE_SECONDS
    while time.monotonic() < deadline:
        descriptor = os.open(folder.root, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.02)
                continue
            except OSError:  # the file system has no locks
                is_locked = False
            else:
                is_locked = True
            # The last holder may have swapped the folder after it was opened here.
            if os.path.samestat(os.fstat(descriptor), os.stat(folder.root)):
                yield is_locked
                return
        finally:
            with suppress(OSError):  # closing is not enough if a child was forked meanwhile
                fcntl.flock(descriptor, fcntl.LOCK_UN)
            os.close(descriptor)
    raise OutputError(f"another process keeps {folder.root} locked")


def _make_folder_like(original: str, twin: str) -> None:
    """Makes an empty folder with the same owner, group, permissions and access lists."""
    os.mkdir(twin, 0o700)
    wanted = os.stat(original)
    made = os.stat(twin)
    if (wanted.st_uid, wanted.st_gid) != (made.st_uid, made.st_gid):
        os.chown(twin, wanted.st_uid, wanted.st_gid)
    shutil.copystat(original, twin)


def _foreign_files(folder: ResultFolder, ours: set[str]) -> Iterator[str]:
    """Other people's files, which links carry over. Nothing can carry over their folders."""
    subfolders = subfolders_of(ours)
    for name in folder.names_beside(ours) - {SUMMARY, STAGING}:
        mode = os.lstat(folder.path(name)).st_mode
        if name in subfolders and stat.S_ISDIR(mode):
            continue
        if name in subfolders or not stat.S_ISREG(mode):
            raise OSError(errno.ENOTSUP, "not a plain file", name)
        if name not in ours:
            yield name


def _swap(folder: ResultFolder, twin: ResultFolder) -> None:
    try:
        exchange(twin.root, folder.root)
    except OSError as error:
        if error.errno in _DISK_TROUBLE or os.listdir(folder.root) != [STAGING]:
            raise
        # Any POSIX system can rename onto an empty folder.
        os.rename(folder.path(STAGING), twin.path(STAGING))
        os.rename(twin.root, folder.root)


def exchange(first: str, second: str) -> None:
    """Swaps two paths in one step."""
    libc = ctypes.CDLL(None, use_errno=True)
    one = os.fsencode(first)
    other = os.fsencode(second)
    if hasattr(libc, "renameat2"):
        failed = libc.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _EXCHANGE)
    elif hasattr(libc, "renamex_np"):
        failed = libc.renamex_np(one, other, _EXCHANGE)
    else:
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    if failed:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _hand_back(source: str, target: str) -> None:
    """Moves a file or a tree without replacing anything. What would be replaced stays behind."""
    if not os.path.lexists(target):
        os.rename(source, target)
    elif os.path.samestat(os.lstat(source), os.lstat(target)):
        os.unlink(source)
    elif stat.S_ISDIR(os.lstat(source).st_mode):
        for entry in os.listdir(source):
            _hand_back(os.path.join(source, entry), os.path.join(target, entry))
        os.rmdir(source)
