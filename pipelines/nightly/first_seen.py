"""The history of `[dedup]`: each day's first-seen records, and whether they still hold.

A day's records depend on the keys of all the days before it. So its summary lists the *version*
of each earlier day that it was compared with. It is *outdated* once an earlier day has a version
that it does not list, because that day was corrected or filled in. A deleted day outdates nothing.

A day is also outdated if its counts come from another input than its records do, as they do when a
correction was stopped between the two jobs.
"""

import dataclasses
import datetime
import functools
import json
import statistics
from collections.abc import Sequence
from typing import Self

from freqbeam.algorithms.errors import FormatError, MismatchError, OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import some
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.history import key_difference
from freqbeam.dataio.storage.failures import naming_failures
from freqbeam.dataio.storage.threads import in_threads
from freqbeam.pipelines.nightly.daily_path import DailyPath
from freqbeam.pipelines.nightly.days import Summary, date_of, nightly_summary

_ACCEPTED_FILE = "_history.json"
_STAMP = {"format": "freqbeam-history", "format_version": 1}


@dataclasses.dataclass(frozen=True)
class FirstSeenDay:
    """One day's first-seen records, with the stored ids of their keys."""

    folder: str
    summary: Summary

    @classmethod
    def open(cls, folder: str) -> Self | None:
        summary = nightly_summary(folder)
        return cls(folder, summary) if "ids" in summary else None

    @functools.cached_property
    def date(self) -> datetime.date:
        return date_of(self.summary)

    @property
    def has_keys(self) -> bool:
        return bool(self.summary["ids"]["count"])

    @functools.cached_property
    def version(self) -> str:
        """Changes when the day's keys do. Ids that have no checksum go by their run."""
        checksum = self.summary["ids"].get("checksum")
        return f"{self.date}:{checksum}" if checksum else self.summary["run"]

    def was_made_from(self, versions: Sequence[str]) -> bool:
        """Whether these are versions of earlier days, or of its input, that it has seen."""
        stamp = self.summary["nightly"]
        counted_input = stamp.get("counted_input", self.summary["input"]["fingerprint"])
        return set(versions).issubset([*stamp["history"], counted_input])

    def has_accepted(self, versions: Sequence[str]) -> bool:
        path = storage.join(self.folder, _ACCEPTED_FILE)
        with naming_failures(path):
            if not storage.exists(path):
                return False
            stored = storage.read_bytes(path)
        try:
            accepted = json.loads(stored)
            if _STAMP.items() <= accepted.items():
                is_own = accepted["run"] == self.summary["run"]
                return is_own and set(versions).issubset(accepted["history"])
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise FormatError(f"{path} is damaged or too new: delete it, and accept the history again")

    def accept(self, versions: Sequence[str]) -> None:
        """Lets the day stand as if it had been compared with these."""
        path = storage.join(self.folder, _ACCEPTED_FILE)
        accepted = _STAMP | {"run": self.summary["run"], "history": list(versions)}
        with naming_failures(path, doing="cannot write", kind=OutputError):
            storage.replace_bytes(path, json.dumps(accepted, indent=2).encode())


class FirstSeenHistory:
    """All the stored days of one job's `[dedup]`. `counts` is where its counts are."""

    def __init__(self, output: DailyPath, counts: DailyPath) -> None:
        self.output = output
        self._counts = counts
        self._days: dict[datetime.date, FirstSeenDay] = {}
        for day in in_threads(FirstSeenDay.open, output.existing_folders()):
            if day and output.is_on(day.date, day.folder):  # other jobs may write nearby
                self._days[day.date] = day
        fingerprints = in_threads(self._read_counted_input, list(self._days))
        self._counted_inputs = dict(zip(self._days, fingerprints, strict=True))

    def reopen_counts(self, date: datetime.date) -> None:
        self._counted_inputs[date] = self._read_counted_input(date)

    def counted_input(self, date: datetime.date) -> str | None:
        """The fingerprint of the input that a day's stored counts come from, if it has any."""
        return self._counted_inputs.get(date)

    def _read_counted_input(self, date: datetime.date) -> str | None:
        summary = nightly_summary(self._counts.on(date))
        return summary["input"]["fingerprint"] if summary else None

    def reopen(self, date: datetime.date) -> FirstSeenDay | None:
        """A day as it is stored now."""
        day = FirstSeenDay.open(self.output.on(date))
        if day is None or day.date != date:
            self._days.pop(date, None)
            return None
        self._days[date] = day
        return day

    @property
    def days(self) -> list[FirstSeenDay]:
        return [self._days[date] for date in sorted(self._days)]

    def before(self, date: datetime.date) -> list[FirstSeenDay]:
        return [day for day in self.days if day.date < date]

    def versions_before(self, date: datetime.date) -> list[str]:
        return [day.version for day in self.before(date)]

    def versions_behind(self, date: datetime.date) -> list[str]:
        """All that a day's records must be made from: the earlier days, and the counted input."""
        versions = self.versions_before(date)
        if counted_input := self.counted_input(date):
            versions.append(counted_input)
        return versions

    @property
    def seed(self) -> int | None:
        """The seed that most days' ids have. Only ids of one seed can be compared."""
        seeds = [day.summary["seed"] for day in self.days if day.has_keys]
        return statistics.mode(seeds) if seeds else None

    def is_outdated(self, day: FirstSeenDay) -> bool:
        versions = self.versions_behind(day.date)
        has_other_seed = day.has_keys and day.summary["seed"] != self.seed
        if day.was_made_from(versions) and not has_other_seed:
            return False
        return not day.has_accepted(versions)

    def check_same_key(self, date: datetime.date, source: FileSource) -> None:
        """Refuses to add a day whose keys are made in another way than those of the other days."""
        others = [day for day in self.days if day.has_keys and day.date != date]
        unlike = [day for day in others if key_difference(day.summary, source)]
        if unlike:
            raise MismatchError(
                f"[dedup] and its history in {some([day.folder for day in unlike])} differ in "
                f"{key_difference(unlike[0].summary, source)}; to start a new history, give "
                "[dedup] another output, or delete those folders"
            )
