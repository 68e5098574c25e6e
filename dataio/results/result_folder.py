"""The few operations that publishing needs, on a local folder or an object store alike."""

import collections
import hashlib
import os
import posixpath
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

from freqbeam.algorithms.errors import FormatError, OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.results.manifest import SUMMARY, Summary, decode_summary
from freqbeam.dataio.storage.object_stores import store_of
from freqbeam.dataio.storage.store import ABSENT as ABSENT
from freqbeam.dataio.storage.store import ConditionalStore, Fetched

STAGING = ".freqbeam-staging"


class Published(NamedTuple):
    """The summary of a folder's result and its version: empty and `ABSENT` if there is none."""

    summary: Summary
    version: str

    @property
    def run(self) -> str | None:
        return self.summary.get("run")


def in_staging(run: str, name: str) -> str:
    return f"{STAGING}/{run}/{name}"


def new_part(run: str) -> str:
    """A name in staging for one attempt at one file."""
    return in_staging(run, f"{os.urandom(8).hex()}.part")


class ResultFolder:
    """A folder whose files go by relative names with forward slashes."""

    def __init__(self, root: str) -> None:
        self.remote = storage.is_remote(root)
        self.root = root

    @property
    def has_conditions(self) -> bool:
        """Whether it lies in a store with conditional writes. Any other has to rename files."""
        return self._conditional_store() is not None

    def path(self, name: str) -> str:
        return storage.join(self.root, name)

    def has(self, name: str) -> bool:
        return storage.exists(self.path(name))

    def read(self, name: str) -> Fetched:
        """A small file and its version, which is `ABSENT` if there is no such file."""
        if not self.has(name):
            return Fetched(b"", ABSENT)
        try:
            return self._read(self.path(name))
        except FileNotFoundError:
            return Fetched(b"", ABSENT)
        except OSError:  # not every store has that error for a missing object
            if self.has(name):
                raise
            return Fetched(b"", ABSENT)

    def published(self) -> Published:
        """The result that is published now."""
        path = self.path(SUMMARY)
        remedy = "move it away or choose another folder"
        try:
            data, version = self.read(SUMMARY)
            summary = {} if version == ABSENT else decode_summary(data, path)
        except IsADirectoryError:
            raise OutputError(f"{path} was not written by freqbeam; {remedy}") from None
        except FormatError as error:
            raise OutputError(f"{error}; {remedy}") from error
        return Published(summary, version)

    def staged(self) -> dict[str, set[str]]:
        """The files in staging, by run, whether the run is alive or not."""
        by_run = collections.defaultdict(set)
        for name in self.sizes_under(STAGING):
            by_run[name.split("/")[1]].add(name)
        return dict(by_run)

    def staged_runs(self) -> set[str]:
        """The runs that have anything in staging, if only an empty local folder."""
        if self.remote:
            return set(self.staged())
        return set(map(posixpath.basename, self.names_starting(f"{STAGING}/")))

    def names_starting(self, prefix: str) -> set[str]:
        """What the glob `prefix*` matches."""
        if self.remote:
            return {name for name in self._sizes(prefix) if "/" not in name[len(prefix) :]}
        parent, start = posixpath.split(prefix)
        try:
            entries = os.listdir(self.path(parent))
        except (FileNotFoundError, NotADirectoryError):
            return set()
        return {posixpath.join(parent, entry) for entry in entries if entry.startswith(start)}

    def names_beside(self, names: Iterable[str], starting: str = "") -> set[str]:
        """The entries of this folder and of the subfolders that lead to these files."""
        places = ["", *(f"{subfolder}/" for subfolder in subfolders_of(names))]
        return {name for place in places for name in self.names_starting(place + starting)}

    def sizes_under(self, subfolder: str) -> dict[str, int]:
        """The size of each file at any depth."""
        if self.remote:
            return self._sizes(f"{subfolder}/")
        sizes = {}
        for parent, _, files in os.walk(self.path(subfolder)):
            folder = os.path.relpath(parent, self.root).replace(os.sep, "/")
            for file in files:
                with suppress(FileNotFoundError):
                    sizes[f"{folder}/{file}"] = os.lstat(os.path.join(parent, file)).st_size
        return sizes

    def write_if(
        self,
        name: str,
        data: bytes,
        version: str,
        *,
        run: str,
        provided: Callable[[], bool] = lambda: True,
    ) -> bool:
        """Replaces a small file in one step if it still has this version, and tells if it did.

        Without conditional writes, the file waits among this run's staged files while the version
        is checked, and is then renamed. To delete the run's staged files is to stop that.

        Args:
          provided: a further condition, which is asked at the last moment.
        """
        if store := self._conditional_store():
            return provided() and store.write_if(self.path(name), data, version)
        part = new_part(run)
        try:
            with storage.create(self.path(part)) as file:
                file.write(data)
        except FileNotFoundError:  # a sweep has just removed the run's folder
            return False
        try:
            may_write = provided() and self.read(name).version == version
            if may_write:
                self.move({part: name})
        except OSError:
            if self.has(part):
                raise
            return False
        if not may_write:
            self.delete([part])
        return may_write

    def delete_if(self, name: str, version: str) -> bool:
        """Deletes a small file if it still has this version, and tells if it did."""
        if store := self._conditional_store():
            return store.delete_if(self.path(name), version)
        is_unchanged = self.read(name).version == version
        if is_unchanged:
            self.delete([name])
        return is_unchanged

    def move(self, destinations: Mapping[str, str]) -> None:
        """Renames files, durably. Each replaces its destination in one step."""
        if self.remote:
            if destinations:
                moves = {self.path(old): self.path(new) for old, new in destinations.items()}
                store_of(self.root).move(moves)
            return
        for source, target in destinations.items():
            os.replace(self.path(source), self.make_room_for(target))
        self.sync(destinations.values())

    def delete(self, names: Iterable[str]) -> None:
        """Deletes those of the files that exist, and the subfolders that this leaves empty."""
        names = sorted(names)
        if self.remote:
            if names:
                store_of(self.root).delete(self._paths(names))
            return
        for path in self._paths(names):
            with suppress(FileNotFoundError, NotADirectoryError):
                os.unlink(path)
        self.prune(subfolders_of(names))

    def prune(self, subfolders: Iterable[str]) -> None:
        """Removes those of the subfolders that are empty, the deepest first."""
        if self.remote:
            return
        for path in self._paths(sorted(subfolders, reverse=True)):
            with suppress(OSError):
                os.rmdir(path)

    def make_room_for(self, name: str) -> str:
        """The local path of a file, with the folders above it made."""
        os.makedirs(os.path.dirname(self.path(name)), exist_ok=True)
        return self.path(name)

    def sync(self, names: Iterable[str]) -> None:
        """Makes the local folders' entries for these files survive a power cut."""
        if self.remote:
            return
        for path in self._paths({""} | subfolders_of(names)):
            with suppress(OSError):  # not every system can open or flush a folder
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def _conditional_store(self) -> ConditionalStore | None:
        store = store_of(self.root) if self.remote else None
        return store if isinstance(store, ConditionalStore) else None

    def _read(self, path: str) -> Fetched:
        if store := self._conditional_store():
            with store.reading(path) as fetch:
                return fetch(0, None)
        data = storage.read_bytes(path)
        return Fetched(data, hashlib.sha256(data).hexdigest())

    def _paths(self, names: Iterable[str]) -> list[str]:
        return [self.path(name) for name in names]

    def _sizes(self, prefix: str) -> dict[str, int]:
        found = store_of(self.root).list(self.path(prefix))
        return {file.path.removeprefix(self.path("")): file.size for file in found}


def subfolders_of(names: Iterable[str]) -> set[str]:
    """Every subfolder on the way to one of these files."""
    subfolders = set()
    for name in names:
        while name := posixpath.dirname(name):
            subfolders.add(name)
    return subfolders
