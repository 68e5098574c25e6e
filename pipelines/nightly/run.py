"""One run of the nightly job: it brings some days up to date, and says how each has turned out."""

import dataclasses
import datetime
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from freqbeam.algorithms.errors import FreqbeamError, InputError
from freqbeam.dataio.discovery.listing import list_files
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.pipelines.nightly.config import NightlyConfig
from freqbeam.pipelines.nightly.days import Day
from freqbeam.pipelines.nightly.key_figures import moved_keys, window_keys
from freqbeam.pipelines.nightly.results import DayResults, counted_input
from freqbeam.pipelines.nightly.trend import THRESHOLDS, Trend

Outcome = dict[str, Any]
Figure = TypeVar("Figure")
_DAY = datetime.timedelta(days=1)


def run_days(
    config: NightlyConfig,
    first: datetime.date,
    last: datetime.date,
    runner: Runner,
    *,
    overwrite: bool = False,
) -> dict[str, list[Outcome]]:
    """The outcomes of these `days`, and of the `earlier` ones in which a look back found work."""
    run = _Run(config, runner)
    earlier = _dates(first - config.lookback_days * _DAY, first - _DAY)
    looked_at = [run.day(date) for date in earlier if run.has_input(date)]
    return {
        "days": [run.day(date, overwrite=overwrite) for date in _dates(first, last)],
        "earlier": [outcome for outcome in looked_at if not _is_skipped(outcome)],
    }


@dataclasses.dataclass
class _Run:
    """The state of one run.

    Attributes:
      stale: for each date whose input has been looked at, whether it differs from what was counted.
    """

    config: NightlyConfig
    runner: Runner
    stale: dict[datetime.date, bool] = dataclasses.field(default_factory=dict)

    def day(self, date: datetime.date, *, overwrite: bool = False) -> Outcome:
        """Brings a day up to date and compares it with those before. A failure is a status too."""
        config, results = self.config, DayResults(self.config, date, self.runner, overwrite)
        outcome = {"date": date.isoformat(), "output": config.output_folder(date)}
        try:
            written = results.count()
            self.stale[date] = False
            if config.by:
                written["by"] = results.groups()
            if config.dedup:
                written["dedup"] = results.first_seen(config.dedup)
            return outcome | written | self._figures(date)
        except FreqbeamError as error:
            return outcome | {"status": "failed", "error": str(error)}

    def has_input(self, date: datetime.date) -> bool:
        try:
            return bool(list_files(counted_input(self.config, date).paths))
        except InputError:
            return False

    def _stored(self, date: datetime.date) -> Day | None:
        return Day.open(self.config.output_folder(date))

    def _is_stale(self, day: Day) -> bool:
        """Whether a day's input has changed. Input that is gone has not: old logs get deleted."""
        if day.date not in self.stale:
            try:
                now = FileSource.open(counted_input(self.config, day.date)).survey
                is_stale = now.files > 0 and now.fingerprint != day.summary["input"]["fingerprint"]
            except InputError:
                is_stale = self.has_input(day.date)
            self.stale[day.date] = is_stale
        return self.stale[day.date]

    def _figures(self, date: datetime.date) -> Outcome:
        config, day = self.config, self._stored(date)
        assert day is not None
        if config.alert != (day.recall(THRESHOLDS) or {}):
            day.remember(THRESHOLDS, config.alert)  # for the trend page, which has no config
        trend = Trend.of(day, self._stored, config.window_days)
        figures, notes = trend.figures(config.alert), []

        def from_rows(name: str, work_out: Callable[[], Figure]) -> Figure | None:
            try:
                return work_out()
            except InputError as error:
                notes.append(f"{name} are unknown: {error}")
                return None

        stale = [one.date.isoformat() for one in trend.window if self._is_stale(one)]
        figures["rolling"]["stale"] = stale
        if stale:
            notes.append(
                f"the input of {', '.join(stale)} has changed since it was counted, so these "
                "figures are out of date; lookback_days counts such days again"
            )
        if config.rolling_exact:
            keys = from_rows("the window's keys", lambda: window_keys(trend, self.runner))
            figures["rolling"]["distinct"] = keys and keys["distinct"]
            figures["new_keys"] = keys and keys["new"]
        if figures["alerts"] and trend.baseline and config.top:
            figures["changes"] = from_rows(
                "the keys that moved", lambda: moved_keys(trend, config.top, self.runner)
            )
        return figures | {"notes": notes}


def _is_skipped(outcome: Outcome) -> bool:
    results = filter(None, [outcome, outcome.get("by"), outcome.get("dedup")])
    return all(result["status"] == "skipped" for result in results)


def _dates(first: datetime.date, last: datetime.date) -> Iterator[datetime.date]:
    return (first + n * _DAY for n in range((last - first).days + 1))
