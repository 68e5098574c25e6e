"""How a day compares with the days before it, from their summaries and sketches alone."""

import dataclasses
import datetime
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from freqbeam.pipelines.jobs.uniqueness import Repeats, is_unique
from freqbeam.pipelines.nightly.days import Day

# The names in a day's trend file.
THRESHOLDS = "thresholds"
CHANGES = "changes"
WINDOW_KEYS = "window_keys"
# The alerts that need no threshold.
EMPTY = "empty"
OUTAGE = "outage"
NOT_UNIQUE = "not_unique"
# Among the thresholds, the switch for that last one.
EXPECT_UNIQUE = "expect_unique"

Figures = dict[str, Any]
Thresholds = Mapping[str, float]
_TOTALS = ("records", "distinct", "f2")
_LONGEST_GAP = 31  # days between a day and its baseline
_LONGEST_SPELL = 7  # unusual days in a row, after which their level is taken for the normal one


@dataclasses.dataclass(frozen=True)
class Trend:
    """A day, and the earlier ones that its figures rest on. Days that do not fit it are missing.

    Attributes:
      find: gives the stored day of a date. It is asked several times, so it should cache.
      window_days: the length of the window that the day ends.
    """

    day: Day
    find: Callable[[datetime.date], Day | None]
    window_days: int

    @functools.cached_property
    def window(self) -> list[Day]:
        """The stored days of the window, in order."""
        earlier = map(self._fitting, self._earlier_dates_of_window())
        return [*filter(None, earlier), self.day]

    @functools.cached_property
    def baseline(self) -> Day | None:
        """The last day with records, which alerts are measured against."""
        return next(self._earlier_days_with_records(), None)

    @property
    def compared(self) -> list[Day]:
        """The baseline and the day, or nothing."""
        return [self.baseline, self.day] if self.baseline else []

    def figures(self, thresholds: Thresholds) -> Figures:
        """The fields of a day's outcome that take no job to work out."""
        day = self.day
        previous = self._fitting(self._date(days_ago=1))
        since_baseline = None
        if self.baseline:
            since_baseline = {"date": str(self.baseline.date)} | _change(day, self.baseline)
        moved = _past_thresholds(since_baseline, thresholds) if since_baseline else []
        figures = {
            **{name: day.summary[name] for name in _TOTALS},
            "rolling": self._rolling(),
            "change": _change(day, previous) if previous else None,
            "baseline": since_baseline,
            "alerts": self._alerts(moved, thresholds),
            "after_alert": self._after_alert(thresholds) if moved and not day.is_empty else None,
        }
        if thresholds.get(EXPECT_UNIQUE):
            figures["repeats"] = Repeats.of(day.summary)._asdict()
        return figures

    def as_last_run(self) -> Figures:
        """The figures under the day's last thresholds, with those remembered that still hold."""
        recall = self.day.trend_file.recall
        figures = self.figures(recall(THRESHOLDS) or {})
        if keys := recall(WINDOW_KEYS, self.window):
            figures["rolling"]["distinct"] = keys["distinct"]
            figures["new_keys"] = keys["new"]
        return figures | {"changes": recall(CHANGES, self.compared)}

    def _rolling(self) -> Figures:
        merged = functools.reduce(lambda a, b: a.merge(b), (one.sketch for one in self.window))
        dates = [one.date for one in self.window]
        return {
            "f2": merged.f2().as_dict(),
            "days": [str(date) for date in dates],
            "missing": [str(date) for date in self._earlier_dates_of_window() if date not in dates],
        }

    def _alerts(self, moved: list[str], thresholds: Thresholds) -> list[str]:
        if self.day.is_empty:
            # Where empty days are allowed, their fall to nothing is no news either.
            return [EMPTY, *moved] if thresholds.get(EMPTY, True) else []
        if thresholds.get(EXPECT_UNIQUE) and not is_unique(self.day.summary):
            return [NOT_UNIQUE, *moved]
        return moved

    def _after_alert(self, thresholds: Thresholds) -> Figures | None:
        """The earlier alert that makes the baseline a poor measure, if there is one.

        Its `back_to` is the last normal day before that alert, if this day is like that one.
        """
        earlier = list(itertools.islice(self._earlier_days_with_records(), _LONGEST_SPELL + 2))

        def differs(day: Day, before: Day) -> bool:
            return bool(_past_thresholds(_change(day, before), thresholds))

        steps = list(itertools.pairwise(earlier))
        alerted = {day.date for day, before in steps if differs(day, before)}
        for day, before in steps[:_LONGEST_SPELL]:
            began_spell = day.date in alerted and before.date not in alerted
            if began_spell and not differs(self.day, before):
                return {"date": str(day.date), "back_to": str(before.date)}
        if earlier[0].date in alerted:
            return {"date": str(earlier[0].date), "back_to": None}
        return None

    def _earlier_dates_of_window(self) -> list[datetime.date]:
        return [self._date(days_ago) for days_ago in range(self.window_days - 1, 0, -1)]

    def _earlier_days_with_records(self) -> Iterator[Day]:
        """The latest first."""
        for days_ago in range(1, _LONGEST_GAP + 1):
            found = self._fitting(self._date(days_ago))
            if found and not found.is_empty:
                yield found

    def _date(self, days_ago: int) -> datetime.date:
        return self.day.date - datetime.timedelta(days=days_ago)

    def _fitting(self, date: datetime.date) -> Day | None:
        found = self.find(date)
        return found if found and self.day.fits(found) else None


def _change(day: Day, before: Day) -> Figures:
    distance = day.sketch.l2_distance(before.sketch)
    exact = {name: day.summary[name] - before.summary[name] for name in _TOTALS}
    # After an empty day, any change is measured against 1.
    relative = {name: change / max(1, before.summary[name]) for name, change in exact.items()}
    relative["l2_distance"] = distance.estimate / max(1, math.sqrt(before.summary["f2"]))
    return exact | {"l2_distance": distance.as_dict(), "relative": relative}


def _past_thresholds(change: Figures, thresholds: Thresholds) -> list[str]:
    relative = change["relative"]
    return [name for name in relative if abs(relative[name]) > thresholds.get(name, math.inf)]
