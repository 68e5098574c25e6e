"""Picks the description of a job's outcome."""

from collections.abc import Iterable

from freqbeam.pipelines.display.compare import describe_comparison
from freqbeam.pipelines.display.count import describe_count
from freqbeam.pipelines.display.records import describe_records
from freqbeam.pipelines.display.sketch import describe_sketch
from freqbeam.pipelines.jobs.outcomes import Compared, Outcome, Published, Sketched, Submitted


def describe(outcome: Outcome) -> Iterable[str]:
    """Lines for people. They may hold a user's keys, so escape them for where they are shown."""
    match outcome:
        case Published(summary) if "kept" in summary:
            return describe_records(summary)
        case Published(summary) if summary.get("kind") == "differences":
            return describe_comparison(summary)
        case Published(summary):
            return describe_count(summary)
        case Sketched():
            return describe_sketch(outcome)
        case Compared(summary):
            return describe_comparison(summary)
        case Submitted(output):
            return [f"Submitted. The job will write {output} itself."]
