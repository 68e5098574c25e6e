"""The uploads that this process has open. A store keeps their parts, and bills for them."""

import atexit
import dataclasses
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@dataclasses.dataclass(frozen=True, eq=False)
class _Upload:
    path: str
    abort: Callable[[], object]
    process: int  # a forked child must leave its parent's uploads alone


_open_uploads: set[_Upload] = set()


@contextmanager
def aborted_unless_finished(path: str, abort: Callable[[], object]) -> Iterator[None]:
    """The span of an upload. `abort` is called if the block raises, or by `abort_uploads`."""
    upload = _Upload(path, abort, os.getpid())
    _open_uploads.add(upload)
    try:
        yield
    except BaseException:
        _abort(upload)
        raise
    finally:
        _open_uploads.discard(upload)


def abort_uploads(prefix: str = "") -> None:
    """Aborts the uploads of all this process's threads, to paths that begin with `prefix`."""
    for upload in _open_uploads.copy():
        if upload.process == os.getpid() and upload.path.startswith(prefix):
            _open_uploads.discard(upload)
            _abort(upload)


def _abort(upload: _Upload) -> None:
    with suppress(Exception):  # whatever ended the upload is the failure to report
        upload.abort()


atexit.register(abort_uploads)
