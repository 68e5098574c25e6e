"""A day that the nightly job has stored, and the figures that are remembered beside it."""

import dataclasses
import datetime
import functools
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self, cast

from freqbeam.algorithms import F2Sketch
from freqbeam.algorithms.errors import MismatchError
from freqbeam.algorithms.keys.rules import KeyRules, rules_of
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.dataio.results.manifest import SUMMARY, read_summary
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.failures import naming_failures, one_line
from freqbeam.pipelines.graphs.sketch_files import load_sketch
from freqbeam.pipelines.nightly.daily_path import DailyPath

Summary = dict[str, Any]

# An underscore keeps a job that reads the day's folder out of these.
GROUPS_FOLDER = "_groups"
_TREND_FILE = "_trend.json"
_STAMP = {"format": "freqbeam-trend", "format_version": 1}
_PLACES = "places"
_OUTAGE = "outage"


class TrendFile:
    """What a day's summary and sketch cannot tell. A run can make all of it again."""

    def __init__(self, folder: str) -> None:
        self._path = storage.join(folder, _TREND_FILE)

    def recall(self, name: str, basis: Sequence["Day"] = ()) -> Any:
        """What `remember` was given, or None if a day of its basis has been counted since."""
        entry = self._entries.get(name)
        if isinstance(entry, dict) and entry.get("runs") == _runs(basis):
            return entry.get("value")
        return None

    def remember(self, name: str, value: object, basis: Sequence["Day"] = ()) -> None:
        """Stores a value that holds for as long as the days of `basis` stay as they are."""
        if value == self.recall(name, basis):
            return
        if value is None:
            del self._entries[name]
        else:
            self._entries[name] = {"runs": _runs(basis), "value": value}
        try:
            storage.replace_bytes(self._path, json.dumps(self._entries, indent=2).encode())
        except OSError as error:
            cause = one_line(error.strerror or error)
            progress.tell([f"cannot write {self._path}, so the report will lack figures: {cause}"])

    @functools.cached_property
    def _entries(self) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            found = json.loads(storage.read_bytes(self._path))
            if isinstance(found, dict) and _STAMP.items() <= found.items():
                return found
        return dict(_STAMP)


class Subject(NamedTuple):
    """What a day counted. The figures of two subjects say nothing about each other."""

    key: tuple[str, ...]
    rules: KeyRules
    weight: str | None
    where: str | None


@dataclasses.dataclass(frozen=True)
class Day:
    """A day's counts and sketch, as the nightly job published them."""

    folder: str
    summary: Summary

    @classmethod
    def open(cls, folder: str) -> Self | None:
        summary = nightly_summary(folder)
        if summary and "sketch" in summary["files"]:
            return cls(folder, summary)
        return None

    @property
    def date(self) -> datetime.date:
        return date_of(self.summary)

    @property
    def is_empty(self) -> bool:
        return not self.summary["records"]

    @functools.cached_property
    def sketch(self) -> F2Sketch:
        path = storage.join(self.folder, self.summary["files"]["sketch"][0])
        return cast(F2Sketch, load_sketch(path))

    @functools.cached_property
    def trend_file(self) -> TrendFile:
        return TrendFile(self.folder)

    @functools.cached_property
    def subject(self) -> Subject:
        key = tuple(name.strip().casefold() for name in self.sketch.settings.key or ())
        rules = rules_of(self.summary)
        return Subject(key, rules, self.summary["weight_column"], rules.derivation.where)

    def fits(self, other: "Day") -> bool:
        """Whether the two days counted the same thing, and their sketches merge."""
        try:
            self.sketch.settings.merged(other.sketch.settings)
        except MismatchError:
            return False
        return self.subject == other.subject

    def remember_places(self, counts: DailyPath, first_seen: DailyPath | None) -> None:
        """Notes where the job's other results lie, for the report, which has no config."""
        places = {"days": counts.dated_part}
        if first_seen:
            places["first_seen"] = _relative(first_seen.on(self.date), self.folder)
        self.trend_file.remember(_PLACES, places)

    def other_day(self, date: datetime.date) -> "Day | None":
        """The same job's result for another date."""
        days = DailyPath.through(self.folder, self._places.get("days", "{date}"))
        found = Day.open(days.on(date))
        return found if found and found.date == date else None

    @functools.cached_property
    def groups(self) -> Summary | None:
        """The summary of the day's `by`, if it has one."""
        summary = nightly_summary(storage.join(self.folder, GROUPS_FOLDER))
        if summary and summary["input"]["fingerprint"] == self.summary["input"]["fingerprint"]:
            return summary
        return None  # none, or one left over from before the day was counted again

    @functools.cached_property
    def first_seen(self) -> Summary | None:
        """The summary of the day's `[dedup]`, if it has one."""
        place = self._places.get("first_seen")
        if place is None:
            return None
        return nightly_summary(_resolved(place, self.folder)) or None

    @property
    def _places(self) -> dict[str, str]:
        return self.trend_file.recall(_PLACES) or {}


class Outage(NamedTuple):
    """A day that has no result because its input was missing, with the error that said so."""

    date: datetime.date
    error: str

    @classmethod
    def open(cls, folder: str) -> Self | None:
        found = TrendFile(folder).recall(_OUTAGE)
        return cls(datetime.date.fromisoformat(found["date"]), found["error"]) if found else None

    def remember(self, folder: str) -> None:
        TrendFile(folder).remember(_OUTAGE, {"date": self.date.isoformat(), "error": self.error})

    @staticmethod
    def forget(day: Day) -> None:
        day.trend_file.remember(_OUTAGE, None)


def nightly_summary(folder: str) -> Summary:
    """The summary in a folder; empty unless the nightly job wrote one there."""
    with naming_failures(folder):  # a folder that cannot be read must not pass for an empty one
        if directories.status_now(storage.join(folder, SUMMARY)) is None:
            return {}
        summary = read_summary(folder)
    return summary if "nightly" in summary else {}


def date_of(summary: Summary) -> datetime.date:
    return datetime.date.fromisoformat(summary["nightly"]["date"])


def day_folders(root: str) -> Iterator[str]:
    """The folders at any depth that may hold a day or an outage, each once."""
    if storage.is_remote(root):
        paths = (path.rpartition("/") for path in storage.files_under(root))
        folders = {folder for folder, _, name in paths if name in (SUMMARY, _TREND_FILE)}
        yield from sorted(one for one in folders if "/." not in one[len(root.rstrip("/")) :])
        return
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        if os.path.realpath(folder) in visited:
            subfolders.clear()
            continue
        visited.add(os.path.realpath(folder))
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        if SUMMARY in names or _TREND_FILE in names:
            yield folder


def _runs(days: Sequence[Day]) -> list[str]:
    return [day.summary["run"] for day in days]


def _relative(path: str, folder: str) -> str:
    """A path as seen from a folder if both are local, so that the two can be moved together."""
    if storage.is_remote(path) or storage.is_remote(folder):
        return path
    return os.path.relpath(path, folder)


def _resolved(path: str, folder: str) -> str:
    if storage.is_remote(path) or storage.is_remote(folder):
        return path
    return os.path.normpath(os.path.join(folder, path))
