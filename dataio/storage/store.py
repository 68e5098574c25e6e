"""What freqbeam asks of an object store, and what the stores that fsspec reaches have in common."""

import abc
import errno
import functools
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from freqbeam.dataio.storage.failures import one_line
from freqbeam.dataio.storage.threads import in_threads
from freqbeam.dataio.storage.uploads import aborted_unless_finished

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

ABSENT = "absent"  # the version of an object that does not exist

_UPLOAD_PART = 16 << 20
_ERRNO_OF_HTTP = {403: errno.EACCES, 404: errno.ENOENT, 412: errno.EEXIST, 416: errno.ERANGE}


class Status(NamedTuple):
    """A file as it is at one moment. `version` is its ETag or generation, if it has one."""

    path: str
    size: int
    modified_ns: int
    version: str = ""

    @classmethod
    def of_object(cls, path: str, size: int, seconds: float, version: str = "") -> "Status":
        # Whole seconds, since a store may list a time more precisely than it tells it otherwise.
        return cls(path, size, int(seconds) * 10**9, version.strip('"'))


class Fetched(NamedTuple):
    """Some bytes of an object, and the version that they are from if the store tells it."""

    data: bytes
    version: str = ""


# From `start` up to `stop`, or up to the end if that is None.
Fetch = Callable[[int, int | None], Fetched]


class Store(abc.ABC):
    """Objects under URLs. Every failure is an OSError."""

    @abc.abstractmethod
    def status(self, path: str) -> Status | None:
        """None if there is no such object."""

    @abc.abstractmethod
    def list(self, prefix: str) -> Iterator[Status]:
        """The objects whose paths begin with this, which is no pattern."""

    @abc.abstractmethod
    def reading(self, path: str) -> AbstractContextManager[Fetch]:
        """A way to fetch ranges of an object. One comes up short only at the object's end."""

    @abc.abstractmethod
    def create(self, path: str) -> AbstractContextManager[BinaryIO]:
        """A new object, which appears when the block ends."""

    @abc.abstractmethod
    def move(self, targets: Mapping[str, str]) -> None:
        """Renames objects. No source is deleted before its target is whole."""

    @abc.abstractmethod
    def delete(self, paths: Sequence[str]) -> None:
        """Deletes those that exist."""

    def exists(self, path: str) -> bool:
        return self.status(path) is not None


class ConditionalStore(Store):
    """A store whose reads tell an object's version, and whose writes can depend on it."""

    @abc.abstractmethod
    def write_if(self, path: str, data: bytes, version: str) -> bool:
        """Writes a small object if it has this version, and tells if it did.

        False is also the answer if the write was sent twice, and the first one succeeded.
        """

    @abc.abstractmethod
    def delete_if(self, path: str, version: str) -> bool:
        """Deletes an object if it has this version, and tells if it did."""

    @abc.abstractmethod
    def copy(self, source: str, target: str) -> None:
        """Copies an object on the server."""

    def move(self, targets: Mapping[str, str]) -> None:
        list(in_threads(lambda source: self.copy(source, targets[source]), targets))
        self.delete([*targets])


class FsspecStore(ConditionalStore):
    """A store with an fsspec client.

    A subclass sends most requests through the client's own call for raw ones. fsspec's methods
    tidy up names, take them for patterns, and neither tell a version nor take a condition.
    """

    _client: "AbstractFileSystem"

    @abc.abstractmethod
    def _head(self, path: str) -> Status | None: ...

    @abc.abstractmethod
    def _list(self, prefix: str) -> Iterator[Status]: ...

    @abc.abstractmethod
    def _get(self, path: str, start: int, stop: int | None) -> Fetched: ...

    @abc.abstractmethod
    def _put_if(self, path: str, data: bytes, version: str) -> None: ...

    @abc.abstractmethod
    def _delete_if(self, path: str, version: str) -> None: ...

    @abc.abstractmethod
    def _http_status(self, error: BaseException) -> int:
        """The status of the answer behind an error; 0 if none came."""

    def status(self, path: str) -> Status | None:
        try:
            with self._failures(path):
                return self._head(path) if bucket_and_name(path)[1] else None
        except FileNotFoundError:
            return None
        except PermissionError:
            # Under a policy for `team/*`, a store also says this of `team` and of what it lacks.
            if self._is_listed_as_missing(path):
                return None
            raise

    def list(self, prefix: str) -> Iterator[Status]:
        with suppress(FileNotFoundError), self._failures(prefix):
            yield from self._list(prefix)

    @contextmanager
    def reading(self, path: str) -> Iterator[Fetch]:
        yield functools.partial(self._fetch, path)

    @contextmanager
    def create(self, path: str) -> Iterator[BinaryIO]:
        with self._failures(path):
            file = self._client.open(path, "wb", block_size=_UPLOAD_PART)
        # An error of the caller's must stay what it is, so the file's own are changed at source.
        file.write = self._failures(path)(file.write)
        is_aborted = threading.Event()

        def abort() -> None:
            is_aborted.set()
            file.closed = True  # or it would be completed once it is garbage
            file.discard()

        with aborted_unless_finished(path, abort):
            yield file
            if is_aborted.is_set():
                raise OSError(errno.ECANCELED, "its upload was aborted", path)
            with self._failures(path):
                file.close()

    def write_if(self, path: str, data: bytes, version: str) -> bool:
        return self._meets_condition(path, lambda: self._put_if(path, data, version), version)

    def delete_if(self, path: str, version: str) -> bool:
        return self._meets_condition(path, lambda: self._delete_if(path, version), version)

    def _meets_condition(self, path: str, send: Callable[[], None], version: str) -> bool:
        try:
            with self._failures(path):
                send()
        except FileExistsError:
            return False
        except FileNotFoundError:
            if version == ABSENT:  # so it is the bucket that is missing
                raise
            return False
        return True

    def _is_listed_as_missing(self, path: str) -> bool:
        """Whether a listing is allowed that shows no such object."""
        for prefix in (path, f"{path}/"):
            with suppress(PermissionError):
                first = next(self.list(prefix), None)
                return first is None or first.path != path
        return False

    def _fetch(self, path: str, start: int, stop: int | None) -> Fetched:
        try:
            with self._failures(path):
                return self._get(path, start, stop)
        except OSError as error:
            if error.errno == errno.ERANGE:  # it starts at or past the end
                return Fetched(b"")
            raise

    @contextmanager
    def _failures(self, path: str) -> Iterator[None]:
        """Turns whatever the client raises into an OSError with the path and the cause."""
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) and error.filename:
                raise
            number = _ERRNO_OF_HTTP.get(self._http_status(error), errno.EIO)
            cause = error.__cause__ or error
            is_bare = isinstance(cause, FileNotFoundError | FileExistsError)  # holds only a URL
            text = os.strerror(number) if is_bare else one_line(cause)
            raise OSError(number, text or repr(cause), path) from error


def bucket_and_name(path: str) -> tuple[str, str]:
    bucket, _, name = path.partition("://")[2].partition("/")
    return bucket, name


def byte_range(start: int, stop: int | None) -> dict[str, str]:
    """The HTTP header that asks for these bytes."""
    if stop:
        return {"Range": f"bytes={start}-{stop - 1}"}
    return {"Range": f"bytes={start}-"} if start else {}
