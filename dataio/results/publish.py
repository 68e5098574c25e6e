"""Publishing a result whole or not at all: workers stage files, and one commit moves them in."""

import copy
import dataclasses
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from freqbeam.algorithms.errors import OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.results import journal, swap
from freqbeam.dataio.results.journal import Journal
from freqbeam.dataio.results.manifest import (
    Summary,
    encode_summary,
    is_column_summary,
    stays_inside,
)
from freqbeam.dataio.results.obstacles import Replaced, check_writable, find_replaced
from freqbeam.dataio.results.result_folder import STAGING, ResultFolder, in_staging, new_part
from freqbeam.dataio.results.sweep import sweep
from freqbeam.dataio.storage.failures import naming_failures


class Staged(NamedTuple):
    """One attempt at one file of the result."""

    role: str
    name: str
    temporary_path: str
    size: int


@dataclasses.dataclass(frozen=True)
class Publication:
    """One run's way into a result folder. Make it in the launcher and send it to the workers.

    Attributes:
      folder: where the result goes; a relative path is made absolute.
      overwrite: whether the result may replace an earlier one.
      prefixes: of the files that readers match with a glob. No other file may have one.
      run: a fresh id. It must be in the name of every file but a column's summary, so that new
        files never collide with old ones.
    """

    folder: str
    overwrite: bool = dataclasses.field(kw_only=True)
    prefixes: tuple[str, ...] = dataclasses.field(default=("counts-",), kw_only=True)
    run: str = dataclasses.field(init=False, default_factory=lambda: os.urandom(4).hex())
    _is_new: bool = dataclasses.field(init=False, repr=False, default=False)
    _is_working_folder: bool = dataclasses.field(init=False, repr=False, default=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "folder", storage.absolute(os.fspath(self.folder)))
        if storage.is_remote(self.folder):
            return
        object.__setattr__(self, "_is_new", not os.path.lexists(self.folder))
        with suppress(OSError):  # a swap would strand the user's shell in a deleted folder
            inside = Path.cwd().is_relative_to(os.path.realpath(self.folder))
            object.__setattr__(self, "_is_working_folder", inside)

    def for_run(self, run: str) -> "Publication":
        """The publication of one run of a pipeline, which may be stored and run many times."""
        own = copy.copy(self)
        object.__setattr__(own, "run", self.run + run)
        return own

    def check(self) -> None:
        """Raises OutputError now for whatever would stop the commit later. Changes nothing."""
        with self._open() as folder:
            check_writable(folder, self.run)
            self._find_replaced(folder, new_names=())

    def stage(self, role: str, name: str, write: Callable[[BinaryIO], None]) -> Staged:
        """Has `write` fill a hidden file, which `commit` can publish under `name`."""
        staged: list[Staged] = []
        with self.staging(role, name, staged.append) as file:
            write(file)
        return staged[0]

    @contextmanager
    def staging(self, role: str, name: str, done: Callable[[Staged], None]) -> Iterator[BinaryIO]:
        """A hidden file to write bit by bit. `done` is told once it is whole."""
        is_named_well = self.run in name or is_column_summary(name)
        if not is_named_well or not stays_inside(name) or name.startswith(f"{STAGING}/"):
            raise ValueError(f"{name!r} cannot be the name of a result's file")
        with self._open() as folder:
            path = folder.path(new_part(self.run))
            try:
                with storage.create(path) as file:
                    yield file
                    size = file.tell()
            except BaseException:
                if not folder.remote:  # on a full disk, give the space back at once
                    with suppress(OSError):
                        os.unlink(path)
                raise
        done(Staged(role, name, path, size))

    def commit(self, staged: Iterable[Staged], summary: Summary) -> None:
        """Publishes these files, and `summary` with their names and `run` added. Safe to retry.

        Every other file that the run has staged is deleted, and so are those of other runs.
        """
        # Sorted, so that a retry picks the same one of two attempts at a file.
        files = list({file.name: file for file in sorted(staged)}.values())
        encoded = encode_summary(summary | {"run": self.run}, _names_by_role(files))
        with self._open() as folder:
            if not folder.remote:
                os.makedirs(folder.root, exist_ok=True)
            with swap.lock(folder) as locked:
                if folder.published().run != self.run:
                    self._publish(folder, files, encoded, locked)
                has_won = folder.published().run == self.run
                ending = folder.staged_runs() if has_won else {self.run}
                sweep(folder, ending, is_locked=bool(locked))
                # Without conditional writes, a rival's rename may land until the sweep.
                has_won = folder.published().run == self.run
        if not has_won:
            raise OutputError(
                f"this run's files in {self.folder} are gone: another run published there "
                "in the meantime, or they were deleted"
            )

    def abandon(self) -> None:
        """Removes what a failed run left, as far as it can. A published result stays."""
        # The job's own failure is the one to report.
        with suppress(Exception), self._open() as folder, swap.lock(folder) as locked:
            storage.abort_uploads(folder.path(f"{STAGING}/{self.run}"))
            own_runs = {run for run in folder.staged_runs() if run.startswith(self.run)}
            if not locked:
                for run in own_runs:
                    if begun := Journal.read(folder, run):
                        journal.withdraw(folder, begun)
            sweep(folder, own_runs, is_locked=bool(locked))
            if self._is_new:
                os.rmdir(folder.root)

    def _publish(
        self,
        folder: ResultFolder,
        files: list[Staged],
        summary: bytes,
        locked: swap.LockedFolder | None,
    ) -> None:
        """Publishes the run, unless another has overtaken it."""
        parts = {file.name: self._part(file) for file in files}
        begun = Journal.read(folder, self.run)
        if begun is None:
            replaced = self._find_replaced(folder, parts)
            if self._are_staged(folder, files):
                if locked and not self._is_working_folder:
                    sweep(folder, folder.staged_runs() - {self.run}, is_locked=True)
                    if locked.swap_in(self.run, summary, parts, replaced.files):
                        return
                begun = self._begin(folder, parts, replaced)
        # A duplicate of this commit may have begun meanwhile, and taken the files.
        begun = begun or Journal.read(folder, self.run)
        if begun and not journal.commit(folder, begun, parts, summary):
            sweep(folder, withdrawn=journal.withdraw(folder, begun))

    def _begin(
        self, folder: ResultFolder, parts: dict[str, str], replaced: Replaced
    ) -> Journal | None:
        """Stores the run's journal. Returns None if a staged file has just been deleted."""
        column_summaries = {
            name: folder.read(part).data.decode()
            for name, part in parts.items()
            if is_column_summary(name)
        }
        if not all(column_summaries.values()):
            return None
        planned = Journal(
            self.run,
            replaces=replaced.version,
            added=sorted(parts.keys() - column_summaries.keys()),
            obsolete=sorted(replaced.files),
            column_summaries=column_summaries,
        )
        return journal.begin(folder, planned)

    def _find_replaced(self, folder: ResultFolder, new_names: Collection[str]) -> Replaced:
        return find_replaced(folder, new_names, self.prefixes, self.run, overwrite=self.overwrite)

    def _are_staged(self, folder: ResultFolder, files: list[Staged]) -> bool:
        """Whether all the files are in staging. Raises OutputError for one of the wrong size."""
        sizes = folder.sizes_under(f"{STAGING}/{self.run}")
        for file in files:
            size = sizes.get(self._part(file))
            if size is None:
                return False
            if size != file.size:
                raise OutputError(f"{file.temporary_path} has {size} bytes, not {file.size}")
        return True

    def _part(self, file: Staged) -> str:
        return in_staging(self.run, os.path.basename(file.temporary_path))

    @contextmanager
    def _open(self) -> Iterator[ResultFolder]:
        """The folder, past any symbolic link, with the system's errors turned into one line."""
        remote = storage.is_remote(self.folder)
        with naming_failures(self.folder, doing="cannot write to", kind=OutputError):
            yield ResultFolder(self.folder if remote else os.path.realpath(self.folder))


def _names_by_role(files: Iterable[Staged]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for file in files:
        names.setdefault(file.role, []).append(file.name)
    return names
