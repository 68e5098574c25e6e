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
from freqbeam.pipelines.nightly.days import nightly_summary, result_folders

Summary = dict[str, Any]
_GROUPS = "_groups"  # the underscore keeps a job that reads the day's folder out of it


@dataclasses.dataclass(frozen=True)
class DayResults:
    """The writer of one day's results. Each method gives a result's `status` and `output`."""

    config: NightlyConfig
    date: datetime.date
    runner: Runner
    overwrite: bool = False

    def count(self) -> dict[str, Any]:
        config, source = self.config, open_files(counted_input(self.config, self.date))

        def write(overwrite: bool, extra: Summary) -> None:
            output = config.count_output(self.date, overwrite=overwrite)
            sketch = SketchBesideCount(source, config.sketch_settings)
            count(source, output, config.method, self.runner, sketch=sketch, extra=extra)

        notes = {"settings": config.count_digest, "window_days": config.window_days}
        return self._ensure(config.output_folder(self.date), source, notes, write)

    def groups(self) -> dict[str, Any]:
        config = self.config
        source = open_files(counted_input(config, self.date), Purpose.KEYS, config.by)
        folder = storage.join(config.output_folder(self.date), _GROUPS)

        def write(overwrite: bool, extra: Summary) -> None:
            output = CountOutput(
                folder=folder,
                by=config.by,
                row_format=config.format,
                top=config.top,
                overwrite=overwrite,
            )
            count_groups(source, output, config.method, self.runner, extra=extra)

        notes = {"settings": digest(config.count_digest, config.by)}
        return self._ensure(folder, source, notes, write, figure="groups")

    def first_seen(self, dedup: DedupConfig) -> dict[str, Any]:
        config, folder = self.config, self.config.path(dedup.output, self.date)
        files = without_output(Files(config.files(self.date).paths, **dedup.reading), folder)
        history = self._history(dedup)

        def write(overwrite: bool, extra: Summary) -> None:
            paths = [storage.join(at, SUMMARY) for at, one in history.items() if one["kept"]]
            own_format = "lines" if files.format == "lines" and not dedup.format else None
            against = dataclasses.replace(files, paths=paths, format=own_format) if paths else None
            output = RecordOutput(
                folder=folder, record_format=dedup.format, keep_ids=True, overwrite=overwrite
            )
            sources, selection = open_records(files, against), Selection(first_only=True)
            method = dataclasses.replace(config.method, seed=None)  # the history's, if it has one
            select_records(*sources, selection, output, method, self.runner, extra=extra)

        notes = {
            "settings": digest(dedup.reading, dedup.format),
            "history": [one["run"] for one in history.values()],
        }
        source = FileSource.open(files, Purpose.RECORDS)
        return self._ensure(folder, source, notes, write, figure="kept")

    def _history(self, dedup: DedupConfig) -> dict[str, Summary]:
        """The first-seen records of all earlier days, by their folders."""
        history = {}
        for folder in sorted(result_folders(self.config.root(dedup.output))):
            if summary := nightly_summary(folder):
                date = datetime.date.fromisoformat(summary["nightly"]["date"])
                own = storage.absolute(self.config.path(dedup.output, date)).rstrip("/")
                if date < self.date and folder == own:  # other jobs may write nearby
                    history[folder] = summary
        return history

    def _ensure(
        self,
        folder: str,
        source: FileSource,
        notes: dict[str, Any],
        write: Callable[[bool, Summary], None],
        figure: str | None = None,
    ) -> dict[str, Any]:
        before, status = nightly_summary(folder), "skipped"
        if self.overwrite or not _is_current(folder, before, source, notes):
            try:
                extra = {"nightly": {"date": self.date.isoformat()} | notes}
                write(self.overwrite or bool(before), extra)
                status = "counted"
            except OutputError:  # no failure, if an overlapping run published the same first
                now = nightly_summary(folder)
                if now == before or not _is_current(folder, now, source, notes):
                    raise
        figures = {figure: nightly_summary(folder)[figure]} if figure else {}
        return {"output": folder, "status": status} | figures


def counted_input(config: NightlyConfig, date: datetime.date) -> Files:
    return without_output(config.files(date), config.output_folder(date))


def _is_current(folder: str, summary: Summary, source: FileSource, notes: dict[str, Any]) -> bool:
    """Whether a result can stand. Its records may be moved away, and old history deleted."""
    return (
        bool(summary)
        and summary["nightly"]["settings"] == notes["settings"]
        and summary["input"]["fingerprint"] == source.survey.fingerprint
        and set(notes.get("history", ())) <= set(summary["nightly"].get("history", ()))
        and all(
            storage.exists(storage.join(folder, name))
            for role, names in summary["files"].items()
            for name in names
            if role != "records"
        )
    )
