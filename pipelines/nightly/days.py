"""A day that the nightly job has stored, and the figures that are remembered beside it."""

import dataclasses
import datetime
import functools
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Self, cast

from freqbeam.algorithms import F2Sketch
from freqbeam.algorithms.errors import MismatchError
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.dataio.results.manifest import SUMMARY, read_summary
from freqbeam.dataio.storage.failures import one_line
from freqbeam.pipelines.graphs.sketch_files import load_sketch

_REMEMBERED = "_trend.json"  # the underscore keeps a job that reads the folder from counting it
_STAMP = {"format": "freqbeam-trend", "format_version": 1}


@dataclasses.dataclass(frozen=True)
class Day:
    """A day's counts and sketch, as the nightly job published them."""

    folder: str
    summary: dict[str, Any]

    @classmethod
    def open(cls, folder: str) -> Self | None:
        summary = nightly_summary(folder)
        return cls(folder, summary) if summary and "sketch" in summary["files"] else None

    @property
    def date(self) -> datetime.date:
        return datetime.date.fromisoformat(self.summary["nightly"]["date"])

    @property
    def is_empty(self) -> bool:
        return not self.summary["records"]

    @functools.cached_property
    def sketch(self) -> F2Sketch:
        path = storage.join(self.folder, self.summary["files"]["sketch"][0])
        return cast(F2Sketch, load_sketch(path))

    def fits(self, other: "Day") -> bool:
        """Whether the two days counted the same thing, and their sketches merge."""
        try:
            self.sketch.settings.merged(other.sketch.settings)
        except MismatchError:
            return False
        return self.summary["weight_column"] == other.summary["weight_column"]

    def recall(self, name: str, basis: Sequence["Day"] = ()) -> Any:
        """What `remember` was given, or None if a day of its basis has been counted since."""
        entry = self._remembered.get(name)
        if isinstance(entry, dict) and entry.get("runs") == _runs(basis):
            return entry.get("value")
        return None

    def remember(self, name: str, value: Any, basis: Sequence["Day"] = ()) -> None:
        """Stores a value that holds for as long as the days of `basis` stay as they are."""
        self._remembered[name] = {"runs": _runs(basis), "value": value}
        path = storage.join(self.folder, _REMEMBERED)
        try:
            storage.replace_bytes(path, json.dumps(self._remembered, indent=2).encode())
        except OSError as error:
            cause = one_line(error.strerror or error)
            progress.tell([f"cannot write {path}, so the trend page will lack figures: {cause}"])

    @functools.cached_property
    def _remembered(self) -> dict[str, Any]:
        """The file's entries. One that cannot be read has none, since a run can make them again."""
        with suppress(OSError, ValueError):
            found = json.loads(storage.read_bytes(storage.join(self.folder, _REMEMBERED)))
            if isinstance(found, dict) and _STAMP.items() <= found.items():
                return found
        return dict(_STAMP)


def nightly_summary(folder: str) -> dict[str, Any]:
    """The summary in a folder; empty unless the nightly job wrote one there."""
    summary = read_summary(folder) if storage.exists(storage.join(folder, SUMMARY)) else {}
    return summary if "nightly" in summary else {}


def result_folders(root: str) -> Iterator[str]:
    """The folders that have a summary, at any depth."""
    if storage.is_remote(root):
        for path in storage.files_under(root):
            folder, _, name = path.rpartition("/")
            if name == SUMMARY and "/." not in folder[len(root.rstrip("/")) :]:
                yield folder
        return
    for parent, subfolders, names in os.walk(root):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        if SUMMARY in names:
            yield parent


def _runs(days: Sequence[Day]) -> list[str]:
    return [day.summary["run"] for day in days]
