"""Files by path: through the operating system for local paths, an object store for URLs.

This file has the functions that most code needs. `store.py` says what is asked of a store, and
`s3.py`, `gcs.py`, `azure.py` and `beam_store.py` provide it. `directories.py` lists folders, and
`ranged_file.py` reads parts of a file.

A store's library is imported only once a URL needs it, so that `lookup` and `info` start quickly.
"""

import errno
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, cast

from freqbeam.dataio.storage.object_stores import is_remote as is_remote
from freqbeam.dataio.storage.object_stores import store_of
from freqbeam.dataio.storage.ranged_file import RangedFile, StoredBytes
from freqbeam.dataio.storage.uploads import abort_uploads as abort_uploads
from freqbeam.dataio.storage.write_behind import WriteBehindFile


def join(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}" if is_remote(folder) else os.path.join(folder, name)


def absolute(path: str) -> str:
    """The path as a worker with another working folder must spell it."""
    return path if is_remote(path) else os.path.abspath(path)


def exists(path: str) -> bool:
    return store_of(path).exists(path) if is_remote(path) else os.path.exists(path)


def open_read(path: str) -> BinaryIO:
    """The file's stored bytes, seekable and never decompressed."""
    if not is_remote(path):
        return open(path, "rb")
    if (status := store_of(path).status(path)) is None:
        raise FileNotFoundError(errno.ENOENT, "no such file", path)
    return cast(BinaryIO, RangedFile(StoredBytes(status)))


def read_bytes(path: str) -> bytes:
    if is_remote(path):
        with store_of(path).reading(path) as fetch:
            return fetch(0, None).data
    with open(path, "rb") as file:
        return file.read()


def files_under(url: str) -> list[str]:
    """The objects in a folder of a store, at any depth."""
    return [found.path for found in store_of(url).list(join(url, ""))]


def delete_tree(url: str) -> None:
    """Deletes a folder of a store."""
    store_of(url).delete(files_under(url))


@contextmanager
def create(path: str) -> Iterator[BinaryIO]:
    """A new file, with its folders. It is on stable storage once the block ends."""
    if is_remote(path):
        with store_of(path).create(path) as file:
            yield file
        return
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    with WriteBehindFile(path) as stored, io.BufferedWriter(stored) as file:
        yield file
        file.flush()
        stored.sync()


def replace_bytes(path: str, data: bytes) -> None:
    """Writes a file so that readers see the old one or the whole new one."""
    if is_remote(path):  # an object appears only when its upload ends
        with create(path) as file:
            file.write(data)
        return
    folder, name = os.path.split(path)
    partial = os.path.join(folder, f".{name}.{os.urandom(4).hex()}.partial")
    try:
        with create(partial) as file:
            file.write(data)
        os.replace(partial, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(partial)
