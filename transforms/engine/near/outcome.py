"""What a search for near-duplicates has to tell: its part of the summary, and its notes."""

from typing import Any

from freqbeam.algorithms.near.settings import Nearness
from freqbeam.transforms.engine.audit.near_figures import (
    Family,
    LargestFamilies,
    NearChecks,
    Similarities,
)
from freqbeam.transforms.engine.audit.output_figures import KeyFates
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.matches.places import INPUT, REFERENCE, RowNumbers, decode_places
from freqbeam.transforms.engine.near.search import Search

# A few short records are usual. More than this share suggests that the tokens do not suit the text.
_USUAL_SHARE_TOO_SHORT = 0.1


def near_summary(search: Search, totals: Tally) -> dict[str, Any]:
    """The field `near` of `summary.json`. `docs/formats.md` lists what it holds."""
    nearness = search.nearness
    checks = totals.get(NearChecks, INPUT)
    by_percent = totals.get(Similarities).by_percent
    row_numbers = RowNumbers(totals)
    summary = {
        "threshold": nearness.threshold,
        "column": search.job.scan.sources[INPUT].columns[search.text],
        "tokens": nearness.tokens,
        "ngrams": nearness.ngrams,
        "bands": nearness.bands,
        "hashes_per_band": nearness.hashes_per_band,
        "pairs_checked": checks.pairs,
        "too_short": checks.too_short,
        "to_reference": checks.to_reference,
        "match_went": checks.match_went,
        **_chances(nearness),
        "similarities": [[percent / 100, by_percent[percent]] for percent in sorted(by_percent)],
        "families": [_family(one, row_numbers) for one in totals.get(LargestFamilies).best],
    }
    if search.rules.unit:
        summary["units"] = totals.get(KeyFates).near_units
    return summary


def near_notes(search: Search, totals: Tally) -> list[str]:
    """What the user should be told of records that could not be near any."""
    ngrams = search.nearness.describe()
    advice = "lower `ngrams`"
    if search.nearness.tokens != "chars":
        advice = "give `tokens='chars'` for short texts, and for Chinese and Japanese"
    texts = search.rules.unit or "records"
    notes = []
    for source, whose in ((INPUT, "input's"), (REFERENCE, "reference's")):
        checks = totals.get(NearChecks, source)
        too_short = checks.too_short
        if too_short > _USUAL_SHARE_TOO_SHORT * checks.texts:
            notes.append(
                f"the text is too short for {ngrams} in {too_short:,} of the {whose} {texts}, "
                f"which match only equal keys; {advice}"
            )
    return notes


def _chances(nearness: Nearness) -> dict[str, dict[str, float]]:
    near = nearness.miss_index
    far = nearness.false_match_index
    return {
        "miss": {"index": near, "chance": _rounded(nearness.chance_of_miss(near))},
        "false_match": {"index": far, "chance": _rounded(nearness.chance_of_false_match(far))},
    }


def _rounded(chance: float) -> float:
    return float(f"{chance:.2g}")


def _family(family: Family, row_numbers: RowNumbers) -> dict[str, Any]:
    places = decode_places(family.place)
    (place,) = places.to_pylist()
    described = {
        "file": place["file"],
        "row": int(row_numbers.of(places)[0]),
        "id": None if place["id"] is None else place["id"].decode(errors="surrogateescape"),
        "records": family.records,
    }
    if place["unit"] is not None:
        described["unit"] = place["unit"]
    return described
