"""Local folders and object stores as one tree of files and folders, for the time of one listing."""

import collections
import errno
import itertools
import os
import stat
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio import storage
from freqbeam.dataio.storage.object_stores import store_of
from freqbeam.dataio.storage.store import Status as Status
from freqbeam.dataio.storage.threads import in_threads

_ONE_PAGE = 1000  # objects that a store lists for one request


class Entry(NamedTuple):
    """A name in a folder. A store can have both a file and a folder of one name."""

    name: str
    is_folder: bool


def status_now(path: str) -> Status | None:
    """The status of a file, or None if there is no such file."""
    if storage.is_remote(path):
        return store_of(path).status(path)
    try:
        found = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    if not stat.S_ISREG(found.st_mode):
        raise InputError(
            f"{path}: not a regular file, so it cannot be read twice; "
            "save it first, or name it as an input on the command line if it is a pipe"
        )
    return Status(path, found.st_size, found.st_mtime_ns)


def split(path: str) -> tuple[str, str]:
    """The folder above a path and the name in it. A root is its own folder, with no name.

    On a store, the name keeps any further slashes before it: `a//b` is `/b` in the folder `a`.
    """
    if not storage.is_remote(path):
        return os.path.split(path)
    folder = path.rpartition("/")[0].rstrip("/")
    is_root = not folder.partition("://")[2]
    if is_root:
        return path, ""
    return folder, path[len(folder) + 1 :]


def folders_from(folder: str) -> Iterator[str]:
    """This folder and each one above it."""
    name = "."
    while name:
        yield folder
        folder, name = split(folder)


def real(path: str) -> str:
    """The one spelling of a path, past any symbolic link."""
    return path.rstrip("/") if storage.is_remote(path) else os.path.realpath(path)


def is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(storage.join(folder, ""))


class Tree:
    """Files and folders. A store lists all below a prefix at once, and is not asked again."""

    def __init__(self) -> None:
        self._prefixes: dict[str, set[str]] = collections.defaultdict(set)  # listed, by folder
        self._objects: dict[str, Status | None] = {}
        self._entries: dict[str, set[Entry]] = {}
        self._not_links: set[str] = set()  # local paths, as far as their folders have been read
        self._real_folders: dict[str, str] = {}

    def entries(self, folder: str, starting: str = "") -> list[Entry]:
        """A folder's entries, by name. A store has any folder, if only an empty one."""
        if storage.is_remote(folder):
            self._list(folder, starting)
            entries = list(self._entries.get(folder, ()))
        else:
            with os.scandir(folder) as scan:
                found = list(scan)
            entries = [Entry(entry.name, entry.is_dir()) for entry in found]
            self._not_links.update(entry.path for entry in found if not entry.is_symlink())
        return sorted(entry for entry in entries if entry.name.startswith(starting))

    def first_names(self, folder: str) -> list[str] | None:
        """Some of a folder's names, for one request to a store. None if there is no such folder.

        They are all its names if it is local or small.
        """
        prefix = f"{folder}/"
        if storage.is_remote(folder) and not self._is_listed(prefix):
            listed = list(itertools.islice(store_of(folder).list(prefix), _ONE_PAGE))
            if len(listed) == _ONE_PAGE:
                return [found.path.removeprefix(prefix).partition("/")[0] for found in listed]
            self._remember(folder, "", listed)
        if not self.is_folder(folder):
            return None
        return [entry.name for entry in self.entries(folder)]

    def is_link(self, path: str) -> bool:
        return path not in self._not_links and not storage.is_remote(path) and os.path.islink(path)

    def real_folder(self, folder: str) -> str:
        """What `real` gives, with no call to the system for a folder that was found in another."""
        if folder not in self._real_folders:
            if folder in self._not_links:
                above, name = os.path.split(folder)
                self._real_folders[folder] = os.path.join(self.real_folder(above), name)
            else:
                self._real_folders[folder] = real(folder)
        return self._real_folders[folder]

    def is_folder(self, path: str) -> bool:
        if not storage.is_remote(path):
            return os.path.isdir(path)
        self._list(path, "")
        return path in self._entries

    def is_file(self, path: str) -> bool:
        """Whether it is a file, or a local pipe or broken link for `status` to complain of."""
        if not storage.is_remote(path):
            return os.path.lexists(path) and not os.path.isdir(path)
        if path not in self._objects and not self._is_listed(path):
            self._objects[path] = status_now(path)
        return self._objects.get(path) is not None

    def look_ahead(self, paths: Iterable[str]) -> None:
        """Asks about many objects at once, rather than each when its turn comes."""
        unknown = [path for path in paths if storage.is_remote(path) and path not in self._objects]
        self._objects.update(zip(unknown, in_threads(status_now, unknown), strict=True))

    def status(self, path: str) -> Status:
        """The status of a file that must be there, though it may be newer than the listing."""
        found = self._objects.get(path) or status_now(path)
        if found is None:
            raise FileNotFoundError(errno.ENOENT, "no such file or folder", path)
        return found

    def _is_listed(self, path: str) -> bool:
        return any(
            path.startswith(f"{folder}/{starting}")
            for folder in folders_from(split(path)[0])
            for starting in self._prefixes.get(folder, ())
        )

    def _list(self, folder: str, starting: str) -> None:
        prefix = f"{folder}/{starting}"
        if not self._is_listed(prefix):
            self._remember(folder, starting, store_of(folder).list(prefix))

    def _remember(self, folder: str, starting: str, listed: Iterable[Status]) -> None:
        for found in listed:
            self._objects[found.path] = found
            self._enter(found.path)
        self._prefixes[folder].add(starting)

    def _enter(self, path: str) -> None:
        """Enters an object in its folder, and each new folder in the one above it."""
        folder, name = split(path)
        is_marker = not name.strip("/")  # the object `a/` only stands for a folder
        entries = set() if is_marker else {Entry(name, is_folder=False)}
        while folder not in self._entries and split(folder)[0] != folder:
            self._entries[folder] = entries
            folder, name = split(folder)
            entries = {Entry(name, is_folder=True)}
        self._entries.setdefault(folder, set()).update(entries)
