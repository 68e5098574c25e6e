"""What can stand in the way of publishing: the folder itself, an old result, and others' files."""

import os
import posixpath
import re
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from freqbeam.algorithms.errors import OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.results.journal import read_journals
from freqbeam.dataio.results.manifest import is_column_summary, listed_files, summary_among_input
from freqbeam.dataio.results.result_folder import Published, ResultFolder, in_staging

_NAME_WITH_RUN = re.compile(r"[a-z]+-(?P<run>[0-9a-f]{16})-.+")


class Replaced(NamedTuple):
    """What a run replaces: the version of the old summary, and the files that become obsolete."""

    version: str
    files: set[str]


def check_writable(folder: ResultFolder, run: str) -> None:
    """Raises OutputError or OSError if files cannot be written to the folder."""
    if not folder.remote:
        root = Path(folder.root)
        nearest = next(path for path in (root, *root.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise OutputError(f"cannot write to {folder.root}: {nearest} is not a folder")
        tempfile.TemporaryFile(dir=nearest, prefix=".").close()
    elif set(folder.root) & set("*?["):  # every reader would take it for a glob
        raise OutputError(f"cannot write to {folder.root}: it holds a wildcard")
    else:
        probe = in_staging(run, "probe")
        storage.replace_bytes(folder.path(probe), b"")
        folder.delete([probe])


def find_replaced(
    folder: ResultFolder,
    new_names: Collection[str],
    prefixes: Sequence[str],
    run: str,
    *,
    overwrite: bool,
) -> Replaced:
    """What a run with these files would replace. Raises OutputError if it may not.

    Args:
      prefixes: of the files that readers match with a glob.
    """
    # In this order, since a file is named first by its run's journal and then by the summary.
    in_the_way = {name for name in new_names if is_column_summary(name) and folder.has(name)}
    for prefix in prefixes:
        in_the_way |= folder.names_beside(new_names, starting=prefix)
    journaled = {name for journal in read_journals(folder).values() for name in journal.files}
    published = folder.published()

    # If the result is this run's own, a duplicate of its commit has just published it.
    if published.summary and not overwrite and published.run != run:
        raise OutputError(f"{folder.root} already holds a result: `overwrite=True` replaces it")
    obsolete = listed_files(published.summary)
    for name in sorted(in_the_way - obsolete - journaled):
        if not folder.has(name):  # a sweep has deleted it since
            continue
        if not _has_landed_late(folder, name, published):
            raise _mixed_with(folder, name, "move it away or choose another folder")
        if not overwrite:
            raise _mixed_with(folder, name, "move it away, or `overwrite=True` deletes it")
        obsolete.add(name)
    return Replaced(published.version, obsolete)


def _has_landed_late(folder: ResultFolder, name: str, published: Published) -> bool:
    """Whether a file that nothing lists is freqbeam's own.

    A store may carry out a killed run's copy after that run has been swept. Only the file itself
    is then left to show whose it is.
    """
    if not folder.remote:
        return False
    if is_column_summary(name):
        summary = summary_among_input(folder.path(name))
        return summary is not None and "run" not in summary  # a result of its own has a run
    found = _NAME_WITH_RUN.fullmatch(posixpath.basename(name))
    return found is not None and found["run"] != published.run


def _mixed_with(folder: ResultFolder, name: str, remedy: str) -> OutputError:
    return OutputError(
        f"{folder.path(name)} is not part of this folder's result and would be mixed "
        f"with the new one; {remedy}"
    )
