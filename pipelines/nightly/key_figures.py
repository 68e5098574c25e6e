"""The figures that take a job over stored days' rows. Each is remembered until a day changes.

Both functions raise InputError for a day whose rows are gone, or leave keys out.
"""

from collections.abc import Sequence

from freqbeam.dataio import storage
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.results.manifest import SUMMARY
from freqbeam.pipelines.graphs.exact_compare import ExactComparison, compare_exactly
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.pipelines.nightly.days import Day
from freqbeam.pipelines.nightly.trend import CHANGES, WINDOW_KEYS, Figures, Trend


def moved_keys(trend: Trend, top: int, runner: Runner) -> list[Figures]:
    """The keys whose counts differ most from the baseline's."""
    before, day = trend.compared
    changes = day.trend_file.recall(CHANGES, trend.compared)
    if changes is None:
        changes = _compare([before], day, runner, top=top).changes
        day.trend_file.remember(CHANGES, changes, trend.compared)
    return changes


def window_keys(trend: Trend, runner: Runner) -> dict[str, int]:
    """The window's `distinct` keys, and the `new` ones that only its last day has."""
    day = trend.day
    keys = day.trend_file.recall(WINDOW_KEYS, trend.window)
    if keys is None:
        keys = {"distinct": day.summary["distinct"], "new": day.summary["distinct"]}
        if earlier := [one for one in trend.window[:-1] if not one.is_empty]:
            found = _compare(earlier, day, runner)
            keys = {"distinct": day.summary["distinct"] + found.gone, "new": found.new}
        day.trend_file.remember(WINDOW_KEYS, keys, trend.window)
    return keys


def _compare(earlier: Sequence[Day], day: Day, runner: Runner, top: int = 0) -> ExactComparison:
    """Days of keys such as request ids share none, which is no cause for a note."""
    return compare_exactly(_rows(earlier), _rows([day]), runner, top=top, may_share_no_key=True)


def _rows(days: Sequence[Day]) -> Files:
    """A summary stands for its result, whatever else lies in the folder."""
    return Files([storage.join(day.folder, SUMMARY) for day in days])
