"""The part of a result's section that shows what `dedup --near` found."""

import math
from collections.abc import Iterator, Sequence

from freqbeam.pipelines.cli.report.charts import Axis, bar_chart
from freqbeam.pipelines.cli.report.markup import Content, Markup, table, tag
from freqbeam.pipelines.jobs.outcomes import Summary

_BIN_WIDTH = 0.01
_SIMILARITY_MEANS = (
    "The similarity of two {text}s is the share of their n-grams that both have. The plot has an "
    "estimate for each {text} that was removed as near another. The threshold was {threshold:g}."
)
_FAMILY_MEANS = "A family is one {text}, with the {text}s that were removed for being near it."


def near_duplicates(near: Summary) -> Iterator[Markup]:
    text = "unit" if "units" in near else "record"
    yield tag("h3", "Near-duplicates")
    if not near["similarities"]:
        yield tag("p", f"No {text} is near another, at a threshold of {near['threshold']:g}.")
        return
    yield tag("p", _SIMILARITY_MEANS.format(text=text, threshold=near["threshold"]))
    yield tag("div", _spread(near["similarities"], text), class_="plots")
    if near["families"]:
        yield tag("h3", "The largest families")
        yield tag("p", _FAMILY_MEANS.format(text=text))
        yield _families(near["families"])


def _spread(bins: Sequence[Sequence[float]], text: str) -> Markup:
    """`bins` are each a lower edge and a number of records, in rising order."""
    # In hundredths, so that the ticks fall on round values.
    lowest = min(95, math.floor(bins[0][0] * 100))
    step = next(step for step in (1, 2, 5, 10, 20) if 100 - lowest <= 5 * step)
    ticks = [(at / 100, f"{at / 100:g}") for at in range(lowest // step * step, 101, step)]
    x = Axis("similarity", [*ticks, (1 + _BIN_WIDTH, "")])
    y = Axis.linear(f"{text}s", max(records for _, records in bins))
    bars = [(edge, records) for edge, records in bins]
    return bar_chart(f"Similarity of the removed {text}s", x, y, bars, _BIN_WIDTH)


def _families(families: Sequence[Summary]) -> Markup:
    has_ids = any(family["id"] is not None for family in families)
    has_units = "unit" in families[0]
    rows = []
    for family in families:
        row: list[Content] = [tag("code", family["file"]), f"{family['row']:,}"]
        if has_ids:
            row.insert(0, tag("em", "null") if family["id"] is None else tag("code", family["id"]))
        if has_units:
            row.append(f"{family['unit']:,}")
        rows.append([*row, f"{family['records']:,}"])
    header = ["file", "row", "records removed"]
    if has_units:
        header = ["file", "row", "unit", "units removed"]
    return table(["id", *header] if has_ids else header, rows)
