"""The results that a day can have: its counts, its groups and its first-seen records.

Each is written unless its folder has it already, from the same input and settings.
"""

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any

from freqbeam.algorithms.errors import OutputError
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.dataio import storage
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose
from freqbeam.dataio.results.manifest import SUMMARY
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.opening import open_files, open_records
from freqbeam.dataio.source.roll_up import without_output
from freqbeam.pipelines.graphs.count import count
from freqbeam.pipelines.graphs.dedup import select_records
from freqbeam.pipelines.graphs.groups import count_groups
from freqbeam.pipelines.graphs.outputs import CountOutput, RecordOutput
from freqbeam.pipelines.graphs.sketch import SketchBesideCount
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.pipelines.nightly.config import DedupConfig, NightlyConfig, digest
from freqbeam.pipelines.nightly.days import GROUPS_FOLDER, Summary, nightly_summary
from freqbeam.pipelines.nightly.first_seen import FirstSeenHistory

# The fields that `docs/nightly.md` lists, of a day or of one of its results.
Outcome = dict[str, Any]
# Runs a job, given whether it may replace a result and the fields to add to its summary.
_Write = Callable[[bool, Summary], None]


@dataclasses.dataclass(frozen=True)
class DayResults:
    """The writer of one day's results. Each method gives a result's `status` and `output`."""

    config: NightlyConfig
    date: datetime.date
    runner: Runner
    overwrite: bool = False

    def count(self) -> Outcome:
        config = self.config
        source = open_files(counted_input(config, self.date))

        def write(overwrite: bool, extra: Summary) -> None:
            output = config.count_output(self.date, overwrite=overwrite)
            sketch = SketchBesideCount(source, config.sketch_settings)
            count(source, output, config.method, self.runner, sketch=sketch, extra=extra)

        stamp = {"settings": config.count_digest, "window_days": config.window_days}
        return self._ensure(config.output.on(self.date), source, stamp, write)

    def groups(self) -> Outcome:
        config = self.config
        source = open_files(counted_input(config, self.date), Purpose.KEYS, config.by)
        folder = storage.join(config.output.on(self.date), GROUPS_FOLDER)

        def write(overwrite: bool, extra: Summary) -> None:
            output = CountOutput(
                folder=folder,
                by=config.by,
                row_format=config.format,
                top=config.top,
                overwrite=overwrite,
            )
            count_groups(source, output, config.method, self.runner, extra=extra)

        stamp = {"settings": digest(config.count_digest, config.by)}
        outcome = self._ensure(folder, source, stamp, write)
        return outcome | {"groups": nightly_summary(folder)["groups"]}

    def first_seen_source(self, dedup: DedupConfig) -> FileSource:
        return FileSource.open(self._first_seen_input(dedup), Purpose.RECORDS)

    def first_seen(
        self, dedup: DedupConfig, source: FileSource, history: FirstSeenHistory
    ) -> Outcome:
        """Compares the day with the history, in which no earlier day may be outdated."""
        folder = dedup.output.on(self.date)

        def write(overwrite: bool, extra: Summary) -> None:
            files = self._first_seen_input(dedup)
            against = self._reference(files, dedup, history)
            sources = open_records(files, against, seed=history.seed)
            output = RecordOutput(
                folder=folder, record_format=dedup.format, keep_ids=True, overwrite=overwrite
            )
            method = dataclasses.replace(self.config.method, seed=history.seed)
            selection = Selection(first_only=True)
            select_records(*sources, selection, output, method, self.runner, extra=extra)

        def fits_history() -> bool:
            stored = history.reopen(self.date)
            return stored is not None and not history.is_outdated(stored)

        stamp = {
            "settings": digest(dedup.reading, dedup.format),
            "history": history.versions_before(self.date),
        }
        outcome = self._ensure(folder, source, stamp, write, fits_history)
        history.reopen(self.date)
        return outcome | {"kept": nightly_summary(folder)["kept"]}

    def _first_seen_input(self, dedup: DedupConfig) -> Files:
        files = Files(self.config.files(self.date).paths, **dedup.reading)
        return without_output(files, dedup.output.on(self.date))

    def _reference(
        self, files: Files, dedup: DedupConfig, history: FirstSeenHistory
    ) -> Files | None:
        earlier = [day for day in history.before(self.date) if day.has_keys]
        if not earlier:
            return None
        paths = [storage.join(day.folder, SUMMARY) for day in earlier]
        stays_lines = files.format == "lines" and not dedup.format
        return dataclasses.replace(files, paths=paths, format="lines" if stays_lines else None)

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
    return without_output(config.files(date), config.output.on(date))


def _is_made_from(summary: Summary, source: FileSource, stamp: Summary) -> bool:
    return (
        bool(summary)
        and summary["nightly"]["settings"] == stamp["settings"]
        and summary["input"]["fingerprint"] == source.survey.fingerprint
    )


def _is_whole(folder: str, summary: Summary) -> bool:
    """Whether a result has all its files, apart from records, which may be moved away."""
    return all(
        storage.exists(storage.join(folder, name))
        for role, names in summary["files"].items()
        for name in names
        if role != "records"
    )
