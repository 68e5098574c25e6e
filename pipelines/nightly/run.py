"""One run of the nightly job: it brings some days up to date, and says how each has turned out."""

import datetime
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

from freqbeam.algorithms.errors import FreqbeamError, InputError
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import list_files, some
from freqbeam.dataio.discovery.patterns import WILDCARD
from freqbeam.dataio.discovery.walk import MissingInputError
from freqbeam.dataio.model import progress
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.nightly.config import NightlyConfig
from freqbeam.pipelines.nightly.daily_path import DailyPath
from freqbeam.pipelines.nightly.days import Day, Outage
from freqbeam.pipelines.nightly.first_seen import FirstSeenDay, FirstSeenHistory
from freqbeam.pipelines.nightly.key_figures import moved_keys, window_keys
from freqbeam.pipelines.nightly.results import DayResults, Outcome, counted_input
from freqbeam.pipelines.nightly.trend import NOT_UNIQUE, OUTAGE, THRESHOLDS, Trend

Figure = TypeVar("Figure")
_DAY = datetime.timedelta(days=1)


def run_days(
    config: NightlyConfig,
    first: datetime.date,
    last: datetime.date,
    context: JobContext,
    *,
    overwrite: bool = False,
    accept_history: bool = False,
) -> dict[str, list[Outcome]]:
    """The outcomes of these `days`, and of the `earlier` ones in which the run found work.

    Args:
      overwrite: whether to count these days even if they are up to date.
      accept_history: whether an outdated day of `[dedup]` may stand if its input is gone.
    """
    _ = context.runner  # it forks its workers, which must be before any input is opened
    run = _Run(config, context, accept_history)
    for date in _dates(first - config.schedule.lookback_days * _DAY, first - _DAY):
        if run.has_input(date):
            run.update(date)
    days = [run.update(date, overwrite=overwrite) for date in _dates(first, last)]
    run.warn_of_outdated_days(after=last)
    earlier = [outcome for date, outcome in sorted(run.outcomes.items()) if date < first]
    return {"days": days, "earlier": [one for one in earlier if not _is_skipped(one)]}


class _Run:
    """The state of one run.

    Attributes:
      outcomes: of each date that it has tried to bring up to date.
    """

    def __init__(self, config: NightlyConfig, context: JobContext, accept_history: bool) -> None:
        self._config = config
        self._context = context
        self._accept_history = accept_history
        self._history: FirstSeenHistory | None = None
        self._input_has_changed: dict[datetime.date, bool] = {}
        self.outcomes: dict[datetime.date, Outcome] = {}

    def update(self, date: datetime.date, *, overwrite: bool = False) -> Outcome:
        """Brings a day up to date and compares it with those before. A failure is a status too."""
        outcome: Outcome = {"date": date.isoformat(), "output": self._config.counts_folder.on(date)}
        try:
            with progress.spelling_notes(self._config.spell):
                outcome |= self._work_on(DayResults(self._config, date, self._context, overwrite))
        except FreqbeamError as error:
            error.respell(self._config.spell)
            outcome |= _failure(str(error))
        self.outcomes[date] = outcome
        return outcome

    def has_input(self, date: datetime.date) -> bool:
        try:
            return self._input_files(date) > 0
        except InputError:  # it is there but cannot be read, which counting it will report
            return True

    def warn_of_outdated_days(self, after: datetime.date) -> None:
        history = self._history
        if history is None or "dedup" not in self.outcomes[after]:
            return
        later = [day for day in history.days if day.date > after]
        if outdated := [str(day.date) for day in later if history.is_outdated(day)]:
            self.outcomes[after]["notes"].append(
                f"the first-seen records of {some(outdated)} are now outdated; "
                "the next run of that day or a later one redoes them"
            )

    def _work_on(self, results: DayResults) -> Outcome:
        config = self._config
        date = results.date
        try:
            self._check_outage_is_over(date)
            outcome = results.count()
        except MissingInputError as error:
            return self._without_input(date, str(error))
        self._input_has_changed[date] = False
        if self._history:
            self._history.reopen_counts(date)
        day = self._stored(date)
        if day is None:
            raise InputError(f"{outcome['output']} was deleted while the job ran")
        Outage.forget(day)
        day.trend_file.remember(THRESHOLDS, config.thresholds or None)
        day.remember_places(config.counts_folder, config.first_seen_folder)

        notes: list[str] = []
        if config.jobs.groups:
            outcome["by"] = results.groups()
        if config.first_seen_folder:
            with config.spelling_as_dedup():
                outcome["dedup"] = self._first_seen(results, config.first_seen_folder, notes)
        return outcome | self._figures(day, notes) | {"notes": notes}

    def _check_outage_is_over(self, date: datetime.date) -> None:
        """An output folder may lie in an input folder, which the mark of an outage then made."""
        folder = storage.absolute(self._config.counts_folder.on(date))
        paths = self._config.count_options(date).files.paths
        around_output = [path for path in paths if folder.startswith(WILDCARD.split(path)[0])]
        outage = Outage.open(folder) if around_output else None
        if outage and not all(list_files([path]) for path in around_output):
            raise MissingInputError("{error}", error=outage.error)

    def _without_input(self, date: datetime.date, error: str) -> Outcome:
        """The outcome of a day whose input is missing, which is mostly an outage."""
        if self._stored(date):
            return _failure(f"{error}; the day's stored result stays")
        if date > self._config.today(datetime.datetime.now(datetime.UTC)):
            return _failure(f"{error}; the day has not begun")
        Outage(date, error).remember(self._config.counts_folder.on(date))
        return _failure(error) | {"alerts": [OUTAGE]}

    def _first_seen(self, results: DayResults, output: DailyPath, notes: list[str]) -> Outcome:
        if self._history is None:
            self._history = FirstSeenHistory(output, self._config.counts_folder)
            self._history.reopen_counts(results.date)  # which may have no first-seen records yet
        history = self._history
        source = results.first_seen_source()
        history.check_same_key(results.date, source)
        accepted = []
        # In order, since redoing one day can outdate those after it.
        for day in history.before(results.date):
            if not history.is_outdated(day):
                continue
            if self._has_all_input(day):
                self._redo(day)
            elif self._accept_history:
                day.accept(history.versions_behind(day.date))
                accepted.append(str(day.date))
            else:
                raise InputError(
                    f"the first-seen records of {day.date} must be redone, since its counts or "
                    "the days before it have changed, but some or all of its input is gone; put "
                    "that back, or run once with `accept_history=True` to keep them as they are"
                )
        if accepted:
            notes.append(f"accepted the first-seen records of {some(accepted)} as they are")
        return results.first_seen(source, history)

    def _redo(self, day: FirstSeenDay) -> None:
        outcome = self.outcomes.get(day.date) or self.update(day.date)
        if outcome["status"] == "failed":
            raise InputError(
                f"the first-seen records of {day.date} must be redone first, and that day failed"
            )

    def _has_all_input(self, day: FirstSeenDay) -> bool:
        """Whether a day can be redone. Old logs get deleted, and a part would give fewer keys."""
        read = day.summary["input"]
        files_then = read["files"] + read.get("skipped_files", 0)
        return self._input_files(day.date) >= max(1, files_then)

    def _input_files(self, date: datetime.date) -> int:
        try:
            return len(list_files(counted_input(self._config, date).paths))
        except MissingInputError:
            return 0

    def _stored(self, date: datetime.date) -> Day | None:
        return Day.open(self._config.counts_folder.on(date))

    def _is_stale(self, day: Day) -> bool:
        """Whether a day's input has changed. Input that is gone has not: old logs get deleted."""
        if day.date not in self._input_has_changed:
            try:
                now = FileSource.open(counted_input(self._config, day.date)).survey
                changed = now.files > 0 and now.fingerprint != day.summary["input"]["fingerprint"]
            except InputError:
                changed = self.has_input(day.date)
            self._input_has_changed[day.date] = changed
        return self._input_has_changed[day.date]

    def _figures(self, day: Day, notes: list[str]) -> Outcome:
        config = self._config
        trend = Trend(day, functools.cache(self._stored), config.schedule.window_days)
        figures = trend.figures(config.thresholds)

        def from_rows(name: str, work_out: Callable[[], Figure]) -> Figure | None:
            try:
                return work_out()
            except InputError as error:
                error.respell(config.spell)
                notes.append(f"{name} are unknown: {error}")
                return None

        stale = [one.date.isoformat() for one in trend.window if self._is_stale(one)]
        figures["rolling"]["stale"] = stale
        if stale:
            notes.append(
                f"the input of {', '.join(stale)} has changed since it was counted, so these "
                "figures are out of date; lookback_days counts such days again"
            )
        if config.schedule.rolling_exact:
            keys = from_rows("the window's keys", lambda: window_keys(trend, self._context.runner))
            figures["rolling"]["distinct"] = keys["distinct"] if keys else None
            figures["new_keys"] = keys["new"] if keys else None
        top = config.count_options(day.date).rows.top
        has_moved = any(alert != NOT_UNIQUE for alert in figures["alerts"])
        if has_moved and trend.baseline and top:
            figures["changes"] = from_rows(
                "the keys that moved", lambda: moved_keys(trend, top, self._context.runner)
            )
        return figures


def _failure(error: str) -> Outcome:
    return {"status": "failed", "error": error, "alerts": []}


def _is_skipped(outcome: Outcome) -> bool:
    results = [outcome, *(outcome[name] for name in ("by", "dedup") if name in outcome)]
    return all(result["status"] == "skipped" for result in results)


def _dates(first: datetime.date, last: datetime.date) -> Iterator[datetime.date]:
    return (first + n * _DAY for n in range((last - first).days + 1))
