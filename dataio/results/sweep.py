"""Clearing up after runs that have published, or that never can. See `journal.py` for why.

Anyone may sweep at any time, and a sweep that is cut short leaves the rest to the next one.
"""

import posixpath
from collections.abc import Collection, Iterable, Mapping

from freqbeam.algorithms.errors import FormatError
from freqbeam.dataio.results.journal import JOURNAL, Journal, read_journals
from freqbeam.dataio.results.manifest import decode_summary, is_column_summary, listed_files
from freqbeam.dataio.results.result_folder import (
    ABSENT,
    STAGING,
    Published,
    ResultFolder,
    in_staging,
)


def sweep(
    folder: ResultFolder,
    ending: Collection[str] = (),
    *,
    is_locked: bool = False,
    withdrawn: Journal | None = None,
) -> None:
    """Deletes the files that journals name and that no summary does, or ever will.

    Args:
      ending: runs that lose their staged files if they have not begun to commit.
      is_locked: whether the folder is locked, so that no summary of those runs is in flight.
      withdrawn: the caller's own journal, which an earlier sweep may be about to delete.
    """
    journals = read_journals(folder)
    if withdrawn:
        journals[withdrawn.run] = withdrawn
    version = folder.published().version
    ended = [
        journal
        for run, journal in journals.items()
        if (is_locked and run in ending) or not journal.may_yet_commit(folder, version)
    ]
    # Where a summary is renamed into place with no condition, this stops the rename.
    _delete_staged(folder, {journal.run for journal in ended}, ending)

    published = _update_column_summaries(folder, journals)
    named = {name for journal in ended for name in journal.files}
    unlisted = named - listed_files(published.summary)
    column_summaries = set(filter(is_column_summary, unlisted))
    folder.delete(unlisted - column_summaries)
    for name in sorted(column_summaries):
        _delete_stale_column_summary(folder, name)
    folder.delete(journal.name for journal in ended)
    folder.prune([STAGING, *(f"{STAGING}/{run}" for run in ending)])


def _delete_staged(folder: ResultFolder, ended: set[str], ending: Iterable[str]) -> None:
    """Deletes staged files, but no journal."""
    staged = folder.staged()
    not_begun = {run for run in ending if in_staging(run, JOURNAL) not in staged.get(run, ())}
    names: set[str] = set()
    for run in ended | not_begun:
        names |= staged.get(run, set()) - {in_staging(run, JOURNAL)}
    folder.delete(names)


def _update_column_summaries(folder: ResultFolder, journals: Mapping[str, Journal]) -> Published:
    """Gives each column the summary of the result that is published, and returns that result."""
    while True:
        published = folder.published()
        if not published.run:
            return published
        journal = journals.get(published.run) or Journal.read(folder, published.run)
        if journal is None or not journal.column_summaries:
            return published
        present = {name: folder.read(name) for name in journal.column_summaries}
        # A later run's summaries must not be taken for those to replace.
        if folder.published().version != published.version:
            continue
        are_written = [
            folder.write_if(name, text.encode(), present[name].version, run=journal.run)
            for name, text in journal.column_summaries.items()
            if present[name].data != text.encode()
        ]
        if all(are_written) and folder.published().version == published.version:
            return published


def _delete_stale_column_summary(folder: ResultFolder, name: str) -> None:
    """Deletes a column's summary unless its files are there, as are those of a run in flight."""
    while (stored := folder.read(name)).version != ABSENT:
        try:
            files = listed_files(decode_summary(stored.data, folder.path(name)))
        except FormatError:
            return  # it is someone else's by now
        subfolder = posixpath.dirname(name)
        if files and all(folder.has(f"{subfolder}/{file}") for file in sorted(files)):
            return
        if folder.delete_if(name, stored.version):
            return
