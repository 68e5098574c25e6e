"""A job whose stored days have version 1 of the spelling goes on in it, so that its days agree."""

import datetime

from freqbeam.algorithms.keys.rules import rules_of
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.nightly.config import NightlyConfig
from freqbeam.pipelines.nightly.days import Summary, nightly_summary
from freqbeam.pipelines.nightly.first_seen import FirstSeenHistory

RENEWAL = "count the window's days again with `overwrite=True`"


def counts_in_old_spelling(config: NightlyConfig, date: datetime.date, source: FileSource) -> bool:
    """Whether the latest day with records has it, from this one back to its window's first."""
    if not source.has_two_spellings:
        return False
    for days_before in range(config.schedule.window_days + 1):
        day = date - datetime.timedelta(days=days_before)
        summary = nightly_summary(config.counts_folder.on(day))
        if summary and summary["records"]:
            return _is_old(summary, source)
    return False


def history_in_old_spelling(
    history: FirstSeenHistory, date: datetime.date, source: FileSource
) -> bool:
    """Whether another day's ids have it. Later days count too, since this one joins them."""
    others = [day for day in history.days if day.has_keys and day.date != date]
    return source.has_two_spellings and any(_is_old(day.summary, source) for day in others)


def _is_old(summary: Summary, source: FileSource) -> bool:
    rules = rules_of(summary)
    return rules.has_old_spelling and rules == source.files.rules
