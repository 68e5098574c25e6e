"""Tells which paths lead to the same file."""

import functools
import os
import re

from freqbeam.dataio import storage

# Hugging Face's cache, git-annex and DVC keep each content once, under its hash.
_STORED_BY_CONTENT = re.compile(r"/(blobs|annex/objects|\.dvc/cache)/(.*/)?[^/]*[0-9a-f]{30}[^/]*$")
_REVISION = re.compile(r"/snapshots/[^/]+/")


class Identities:
    """Gives one text to all the paths of a file."""

    def __init__(self) -> None:
        self._real_folder = functools.cache(os.path.realpath)

    def of(self, path: str) -> str:
        if storage.is_remote(path):
            return path
        folder, name = os.path.split(path)
        place = os.path.join(self._real_folder(folder), name)
        if not os.path.islink(path):
            return place
        target = os.path.realpath(path)
        if not _STORED_BY_CONTENT.search(target):
            return target
        # Two such links are two files that happen to be equal, unless they are revisions of one.
        return f"{target}\0{_REVISION.sub('/', place)}"
