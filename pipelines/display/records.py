"""The summary of `dedup` or `filter`, as lines for people."""

from collections.abc import Iterator

from freqbeam.pipelines.display.histogram import job_figures, key_figures, top_keys
from freqbeam.pipelines.display.text import Figure, columns, size
from freqbeam.pipelines.jobs.outcomes import Summary

_WINNERS = {"first": "an earlier", "last": "a later"}


def describe_records(summary: Summary) -> Iterator[str]:
    yield from columns([*_figures(summary), *key_figures(summary), *job_figures(summary)], "<<")
    yield from top_keys(summary)


def removals(summary: Summary) -> Iterator[str]:
    """How many records were left out for each reason."""
    winner = _WINNERS.get(str(summary.get("keep", "first")), "a better")
    explanations = {
        "duplicate": f"with the key of {winner} record",
        "in_reference": "with a key that the reference has",
        "no_unit_left": "with no unit left",
        "too_rare": f"with a count below {summary['min_count'] or 0:,}",
        "too_frequent": f"with a count above {summary['max_count'] or 0:,}",
        "no_match": "with no match",
    }
    for reason, count in summary["removed"].items():
        if count:
            yield f"{count:,} {explanations.get(reason, reason)}"


def _figures(summary: Summary) -> Iterator[Figure]:
    yield "records", f"{summary['records']:,}"
    yield "kept", f"{summary['kept']:,} ({summary['kept'] / max(1, summary['records']):.1%})"
    yield "removed", ", ".join(removals(summary)) or "none"
    if "matches" in summary:
        yield "matches", f"{summary['matches']:,}"
    if units := summary.get("units"):
        removed = f"{units['removed']:,} removed ({size(units['bytes_removed'])})"
        yield "units", f"{units['kept']:,} kept, {removed}"
