"""Publishing file by file, which needs no lock and so works on object stores.

1. The run writes its *journal*: the version of the summary that it will replace, and the files
   that it will add or make obsolete. Every retry keeps to that journal.
2. It moves its files in. Their names hold the run's id, so they disturb nothing.
3. It writes its summary, on the condition that the old one still has that version.

That write is the only commit. A version never returns, so once the summary has another one, the
run has either published or never can, however late its requests land. Only then does `sweep.py`
delete what its journal names.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Self

from freqbeam.algorithms.errors import OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.results.manifest import SUMMARY, stays_inside
from freqbeam.dataio.results.result_folder import ABSENT, ResultFolder, in_staging

JOURNAL = "journal.json"
_FORMAT_VERSION = 2


@dataclasses.dataclass(frozen=True)
class Journal:
    """What a run is about to do to a folder.

    Attributes:
      replaces: the version of the summary that the run may replace. None fits no summary.
      added: the files that it moves in.
      obsolete: the files of the old result.
      column_summaries: of a profile, by name. Their names lack the run's id, so they can replace
        the old ones only after the commit.
      is_withdrawn: whether the run has been told not to commit.
    """

    run: str
    replaces: str | None = None
    added: list[str] = dataclasses.field(default_factory=list)
    obsolete: list[str] = dataclasses.field(default_factory=list)
    column_summaries: dict[str, str] = dataclasses.field(default_factory=dict)
    is_withdrawn: bool = False

    @property
    def name(self) -> str:
        return in_staging(self.run, JOURNAL)

    @property
    def files(self) -> set[str]:
        return {*self.added, *self.obsolete, *self.column_summaries}

    def to_bytes(self) -> bytes:
        return json.dumps({"format_version": _FORMAT_VERSION, **vars(self)}).encode()

    @classmethod
    def read(cls, folder: ResultFolder, run: str) -> Self | None:
        """A run's journal, if it has one. A damaged one names no files."""
        stored = folder.read(in_staging(run, JOURNAL))
        if stored.version == ABSENT:
            return None
        try:
            fields = json.loads(stored.data)
            if fields.pop("format_version", 1) == 1:
                fields = _from_version_1(folder, fields["files"], fields["late"])
            journal = cls(**fields | {"run": run})
            return journal if all(map(stays_inside, journal.files)) else cls(run)
        except (ValueError, TypeError, AttributeError, KeyError):
            return cls(run)

    def may_yet_commit(self, folder: ResultFolder, summary_version: str) -> bool:
        """Whether the run's summary could still land. Read the version after the journal."""
        if summary_version != self.replaces:
            return False
        if not self.is_withdrawn:
            return True
        # A run looks at its journal between its last move and its commit. So if it was withdrawn
        # while a file was missing, it has sent no summary, and it will not. A summary that is to
        # be renamed into place goes with the run's staged files.
        return folder.has_conditions and all(map(folder.has, self.added))


def read_journals(folder: ResultFolder) -> dict[str, Journal]:
    """The journals in a folder, by run."""
    runs = [run for run, names in folder.staged().items() if in_staging(run, JOURNAL) in names]
    journals = [Journal.read(folder, run) for run in runs]
    return {journal.run: journal for journal in journals if journal}


def begin(folder: ResultFolder, journal: Journal) -> Journal:
    """Stores a journal, and returns the one that counts: a duplicate of the commit may be first."""
    if folder.write_if(journal.name, journal.to_bytes(), ABSENT, run=journal.run):
        return journal
    return Journal.read(folder, journal.run) or journal


def commit(
    folder: ResultFolder, journal: Journal, parts: Mapping[str, str], summary: bytes
) -> bool:
    """Moves a run's files in and writes its summary. Returns False if the run was overtaken.

    Args:
      parts: per name in the result, the name in staging.
    """
    run = journal.run
    if journal.replaces is None or journal.is_withdrawn:
        return False
    if parts.keys() != {*journal.added, *journal.column_summaries}:
        raise OutputError(f"two attempts to publish to {folder.root} have different files")
    if not _move_in(folder, run, {name: parts[name] for name in journal.added}):
        return False
    for name, text in journal.column_summaries.items():
        folder.write_if(name, text.encode(), ABSENT, run=run)  # a summary lists no missing file

    def is_still_wanted() -> bool:
        return Journal.read(folder, run) == journal

    return folder.write_if(SUMMARY, summary, journal.replaces, run=run, provided=is_still_wanted)


def withdraw(folder: ResultFolder, journal: Journal) -> Journal:
    """Tells a run not to commit. A summary that it has already sent may still land."""
    withdrawn = dataclasses.replace(journal, is_withdrawn=True)
    folder.delete(folder.staged().get(journal.run, set()) - {journal.name})  # the disk may be full
    storage.replace_bytes(folder.path(journal.name), withdrawn.to_bytes())
    return withdrawn


def _move_in(folder: ResultFolder, run: str, parts: Mapping[str, str]) -> bool:
    """Makes the moves that no other attempt has made. Returns False if a file is lost."""
    staged = folder.staged().get(run, set())
    while True:
        moves = {part: name for name, part in parts.items() if part in staged}
        moved_before = parts.keys() - moves.values()
        if not all(map(folder.has, sorted(moved_before))):
            return False
        try:
            folder.move(moves)
        except OSError:
            staged = folder.staged().get(run, set())
            if moves.keys() <= staged:  # so the cause is not that someone else took a file
                raise
        else:
            return True


def _from_version_1(
    folder: ResultFolder, files: list[str], late: dict[str, str]
) -> dict[str, object]:
    """The fields of a first-version journal, which kept column summaries in files beside it."""
    waiting = {name: folder.read(held).data for held, name in late.items() if stays_inside(held)}
    column_summaries = {name: data.decode() for name, data in waiting.items() if data}
    return {"obsolete": files, "column_summaries": column_summaries}
