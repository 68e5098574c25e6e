"""How a day compares with the days before it, from their summaries and sketches alone."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

from freqbeam.pipelines.nightly.days import Day

# The names under which a day remembers what its summary and sketch cannot give.
THRESHOLDS, CHANGES, WINDOW_KEYS = "thresholds", "changes", "window_keys"
EMPTY = "empty"
_TOTALS = ("records", "distinct", "f2")
_LONGEST_GAP = 31


@dataclasses.dataclass(frozen=True)
class Trend:
    """A day, and the earlier ones that its figures rest on. Days that do not fit it are missing.

    Attributes:
      day: the day itself.
      window: the stored days of the window that it ends, in order.
      missing: the window's other dates.
      previous: the day before.
      baseline: the last day with records, which alerts are measured against.
    """

    day: Day
    window: list[Day]
    missing: list[datetime.date]
    previous: Day | None
    baseline: Day | None

    @classmethod
    def of(cls, day: Day, find: Callable[[datetime.date], Day | None], window_days: int) -> Self:
        @functools.cache
        def earlier(age: int) -> Day | None:
            found = find(day.date - datetime.timedelta(days=age))
            return found if found and day.fits(found) else None

        ages = range(window_days - 1, 0, -1)
        stored = filter(None, map(earlier, range(1, _LONGEST_GAP + 1)))
        return cls(
            day,
            window=[*filter(None, map(earlier, ages)), day],
            missing=[day.date - datetime.timedelta(days=age) for age in ages if not earlier(age)],
            previous=earlier(1),
            baseline=next((one for one in stored if not one.is_empty), None),
        )

    @property
    def compared(self) -> list[Day]:
        """The baseline and the day, or nothing."""
        return [self.baseline, self.day] if self.baseline else []

    def figures(self, thresholds: Mapping[str, float]) -> dict[str, Any]:
        """The fields of a day's outcome that take no job to work out."""
        day, baseline = self.day, self.baseline
        merged = functools.reduce(lambda a, b: a.merge(b), (one.sketch for one in self.window))
        since = baseline and {"date": baseline.date.isoformat()} | _change(day, baseline)
        relative = since["relative"] if since else {}
        alerts = [EMPTY] if day.is_empty and thresholds.get(EMPTY, True) else []
        # Where empty days are allowed, their fall to nothing is no news either.
        if alerts or not day.is_empty:
            alerts += (n for n, by in relative.items() if abs(by) > thresholds.get(n, math.inf))
        return {name: day.summary[name] for name in _TOTALS} | {
            "rolling": {
                "f2": merged.f2().as_dict(),
                "days": [one.date.isoformat() for one in self.window],
                "missing": [date.isoformat() for date in self.missing],
            },
            "change": self.previous and _change(day, self.previous),
            "baseline": since,
            "alerts": alerts,
        }

    def as_last_run(self) -> dict[str, Any]:
        """The figures under the day's last thresholds, with those remembered that still hold."""
        figures = self.figures(self.day.recall(THRESHOLDS) or {})
        if keys := self.day.recall(WINDOW_KEYS, self.window):
            figures["rolling"]["distinct"], figures["new_keys"] = keys["distinct"], keys["new"]
        return figures | {"changes": self.day.recall(CHANGES, self.compared)}


def _change(day: Day, before: Day) -> dict[str, Any]:
    distance = day.sketch.l2_distance(before.sketch)
    exact = {name: day.summary[name] - before.summary[name] for name in _TOTALS}
    # After an empty day, any change is measured against 1.
    relative = {name: change / max(1, before.summary[name]) for name, change in exact.items()}
    relative["l2_distance"] = distance.estimate / max(1, math.sqrt(before.summary["f2"]))
    return exact | {"l2_distance": distance.as_dict(), "relative": relative}
