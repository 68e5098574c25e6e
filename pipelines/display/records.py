"""The summary of `dedup` or `filter`, as lines for people."""

from collections.abc import Iterator

from freqbeam.algorithms.near.settings import Nearness
from freqbeam.pipelines.display.histogram import job_figures, key_figures, top_keys
from freqbeam.pipelines.display.text import Figure, columns, key_text, shortened, size
from freqbeam.pipelines.jobs.outcomes import Summary

_WINNERS = {"first": "an earlier", "last": "a later"}
_NEGLIGIBLE = 1e-9


def describe_records(summary: Summary) -> Iterator[str]:
    yield from columns([*_figures(summary), *key_figures(summary), *job_figures(summary)], "<<")
    if summary.get("top_keys") and summary.get("key_rules", {}).get("tokens"):
        yield from _top_ngrams(summary)
    else:
        yield from top_keys(summary)
    if "near" in summary:
        yield from _families(summary["near"])


def _top_ngrams(summary: Summary) -> Iterator[str]:
    """With no shares, since a record is counted under each of its n-grams."""
    rows = [(f"{top['count']:,}", shortened(key_text(top["key"]))) for top in summary["top_keys"]]
    yield ""
    yield from columns([("removed", "with the n-gram"), *rows], "><")


def removals(summary: Summary) -> Iterator[str]:
    """How many records were left out for each reason."""
    winner = _WINNERS.get(str(summary.get("keep", "first")), "a better")
    explanations = {
        "duplicate": f"with the key of {winner} record",
        "near": _near_what(summary, winner),
        "in_reference": "with a key that the reference has",
        "no_unit_left": "with no unit left",
        "too_rare": f"with a count below {summary['min_count'] or 0:,}",
        "too_frequent": f"with a count above {summary['max_count'] or 0:,}",
        "no_match": "with no match",
    }
    for reason, count in summary["removed"].items():
        if count:
            yield f"{count:,} {explanations.get(reason, reason)}"


def _near_what(summary: Summary, winner: str) -> str:
    to_reference = summary.get("near", {}).get("to_reference")
    if not to_reference:
        return f"near {winner} record"
    return f"near another record ({to_reference:,} near one of the reference)"


def _near_figures(near: Summary) -> Iterator[Figure]:
    ngrams = Nearness(near["threshold"], near["tokens"], near["ngrams"]).describe()
    yield "near", f"a Jaccard index of {near['threshold']:g} or more, by {ngrams}"
    miss = near["miss"]
    false_match = near["false_match"]
    chances = (
        f"a pair at {miss['index']:g} is missed {_how_often(miss['chance'])}, "
        f"and one at {false_match['index']:g} passes {_how_often(false_match['chance'])}"
    )
    yield "not exact", chances
    if near["match_went"]:
        match = "a unit" if "units" in near else "a record"
        yield "chains", f"{near['match_went']:,} went for {match} that was removed too"


def _how_often(chance: float) -> str:
    if chance < _NEGLIGIBLE:
        return "all but never"
    return f"once in {float(f'{1 / chance:.2g}'):,.0f}"


def _families(near: Summary) -> Iterator[str]:
    """The records that most others are near, after an empty line."""
    rows = []
    for family in near["families"]:
        name = family["id"]
        if name is None:
            name = f"{family['file']}, row {family['row']}"
        head = shortened(key_text(name))
        if "unit" in family:
            head += f", unit {family['unit']}"
        rows.append((f"{family['records']:,}", "near", head))
    if rows:
        yield ""
        yield from columns(rows, "><<")


def _figures(summary: Summary) -> Iterator[Figure]:
    yield "records", f"{summary['records']:,}"
    if "weight" in summary:
        yield "weight", f"{summary['weight']:,}"
    yield "kept", f"{summary['kept']:,} ({summary['kept'] / max(1, summary['records']):.1%})"
    yield "removed", ", ".join(removals(summary)) or "none"
    if "near" in summary:
        yield from _near_figures(summary["near"])
    if "matches" in summary:
        yield "matches", f"{summary['matches']:,}"
    if "units" in summary:
        units = summary["units"]
        removed = f"{units['removed']:,} removed ({size(units['bytes_removed'])})"
        if "near" in summary:
            removed += f", {summary['near']['units']:,} of them for being near another"
        yield "units", f"{units['kept']:,} kept, {removed}"
