"""The results that a day can have: its counts, its groups and its first-seen records.

Each is written unless its folder has it already, from the same input and settings.
"""

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any

from freqbeam.algorithms.errors import OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files, with_spelling
from freqbeam.dataio.model.read_spec import Purpose
from freqbeam.dataio.results.manifest import SUMMARY
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.count import count
from freqbeam.pipelines.jobs.inputs import without_output
from freqbeam.pipelines.jobs.records import select
from freqbeam.pipelines.nightly.config import NightlyConfig
from freqbeam.pipelines.nightly.days import GROUPS_FOLDER, Summary, nightly_summary
from freqbeam.pipelines.nightly.first_seen import FirstSeenHistory
from freqbeam.pipelines.nightly.spelling import (
    RENEWAL,
    counts_in_old_spelling,
    history_in_old_spelling,
)

# The fields that `docs/nightly.md` lists, of a day or of one of its results.
Outcome = dict[str, Any]
# Runs a job, given whether it may replace a result and the fields to add to its summary.
_Write = Callable[[bool, Summary], object]
_MAY_BE_MOVED_AWAY = ("records", "dropped", "matches")


@dataclasses.dataclass(frozen=True)
class DayResults:
    """The writer of one day's results. Each method gives a result's `status` and `output`."""

    config: NightlyConfig
    date: datetime.date
    context: JobContext
    overwrite: bool = False

    def count(self) -> Outcome:
        config = self.config

        def write(overwrite: bool, extra: Summary) -> None:
            options = config.count_options(self.date, overwrite=overwrite)
            if not self.overwrite and counts_in_old_spelling(config, self.date, source):
                options = dataclasses.replace(options, files=with_spelling(options.files, old=True))
                progress.tell([options.files.rules.old_spelling_note("the stored days", RENEWAL)])
            count(options, self.context, sketch=config.sketch_settings, extra=extra)

        source = FileSource.open(counted_input(config, self.date))
        stamp = {
            "settings": config.jobs.count_digest(config.sketch_settings),
            "window_days": config.schedule.window_days,
        }
        return self._ensure(config.counts_folder.on(self.date), source, stamp, write)

    def groups(self) -> Outcome:
        config = self.config

        def write(overwrite: bool, extra: Summary) -> None:
            count(config.group_options(self.date, overwrite=overwrite), self.context, extra=extra)

        folder = storage.join(config.counts_folder.on(self.date), GROUPS_FOLDER)
        source = FileSource.open(counted_input(config, self.date))
        stamp = {"settings": config.jobs.group_digest(config.sketch_settings)}
        outcome = self._ensure(folder, source, stamp, write)
        return outcome | {"groups": nightly_summary(folder)["groups"]}

    def first_seen_source(self) -> FileSource:
        options = self.config.dedup_options(self.date)
        files = without_output(options.files, options.output)
        if options.selection.near:  # which cuts a text for its search, and keeps the key whole
            files = dataclasses.replace(files, tokens=None, ngrams=1)
        return FileSource.open(files, Purpose.RECORDS)

    def first_seen(self, source: FileSource, history: FirstSeenHistory) -> Outcome:
        """Compares the day with the history, in which no earlier day may be outdated."""

        def write(overwrite: bool, extra: Summary) -> None:
            earlier = [day.folder for day in history.before(self.date) if day.has_keys]
            options = self.config.dedup_options(
                self.date,
                against=[storage.join(folder, SUMMARY) for folder in earlier],
                seed=history.seed,
                overwrite=overwrite,
            )
            if history_in_old_spelling(history, self.date, source):
                options = dataclasses.replace(options, files=with_spelling(options.files, old=True))
            select(options, self.context, extra=extra)

        def fits_history() -> bool:
            stored = history.reopen(self.date)
            return stored is not None and not history.is_outdated(stored)

        folder = history.output.on(self.date)
        stamp = {
            "settings": self.config.jobs.dedup_digest(),
            "history": history.versions_before(self.date),
            "counted_input": history.counted_input(self.date),
        }
        outcome = self._ensure(folder, source, stamp, write, fits_history)
        history.reopen(self.date)
        return outcome | {"kept": nightly_summary(folder)["kept"]}

    def _ensure(
        self,
        folder: str,
        source: FileSource,
        stamp: Summary,
        write: _Write,
        still_holds: Callable[[], bool] = lambda: True,
    ) -> Outcome:
        """Writes a result unless it is there. `stamp` becomes its summary's field `nightly`."""

        def is_current(summary: Summary) -> bool:
            return _is_made_from(summary, source, stamp) and _is_whole(folder, summary)

        before = nightly_summary(folder)
        if not self.overwrite and is_current(before) and still_holds():
            return {"output": folder, "status": "skipped"}
        try:
            extra = {"nightly": {"date": self.date.isoformat()} | stamp}
            write(self.overwrite or bool(before), extra)
        except OutputError:  # no failure, if an overlapping run published the same first
            now = nightly_summary(folder)
            if now != before and is_current(now) and still_holds():
                return {"output": folder, "status": "skipped"}
            raise
        return {"output": folder, "status": "counted"}


def counted_input(config: NightlyConfig, date: datetime.date) -> Files:
    options = config.count_options(date)
    return without_output(options.files, options.output)


def _is_made_from(summary: Summary, source: FileSource, stamp: Summary) -> bool:
    return (
        bool(summary)
        and summary["nightly"]["settings"] == stamp["settings"]
        and summary["input"]["fingerprint"] == source.survey.fingerprint
    )


def _is_whole(folder: str, summary: Summary) -> bool:
    """Whether a result has all its files, apart from those that may be moved away."""
    return all(
        storage.exists(storage.join(folder, name))
        for role, names in summary["files"].items()
        for name in names
        if role not in _MAY_BE_MOVED_AWAY
    )
