"""Tells which paths lead to the same file."""

import os
import re

from freqbeam.dataio import storage
from freqbeam.dataio.storage import directories

# Hugging Face's cache, git-annex and DVC keep each content once, under its hash.
_STORED_BY_CONTENT = re.compile(r"/(blobs|annex/objects|\.dvc/cache)/(.*/)?[^/]*[0-9a-f]{30}[^/]*$")
_REVISION = re.compile(r"/snapshots/[^/]+/")


def identity(tree: directories.Tree, path: str) -> tuple[str, str]:
    """A value that is the same for all the paths of one file."""
    if storage.is_remote(path):
        return path, ""
    folder, slash, name = path.rpartition(os.sep)
    folder = tree.real_folder(folder or slash)
    if not tree.is_link(path):
        return folder, name
    target = os.path.realpath(path)
    if not _STORED_BY_CONTENT.search(target):
        return os.path.split(target)
    # Two such links are two files that happen to be equal, unless they are revisions of one.
    return target, _REVISION.sub("/", os.path.join(folder, name))
