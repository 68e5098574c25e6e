"""Whether keys are unique, and a profile's overview, in words for the terminal and the page."""

from collections.abc import Iterator
from typing import NamedTuple

from freqbeam.pipelines.display.text import columns, key_text, shortened
from freqbeam.pipelines.jobs.outcomes import Summary
from freqbeam.pipelines.jobs.uniqueness import Repeats, is_unique

OVERVIEW_HEADER = ("column", "distinct", "nulls", "unique", "top count", "top value")
_TOP_VALUE_WIDTH = 40


class ColumnOverview(NamedTuple):
    """One line of a profile. `top` is its most frequent value as `{key, count}`, if any repeats."""

    name: str
    distinct: str
    nulls: str
    unique: str
    top: Summary | None


def overview(summary: Summary) -> Iterator[ColumnOverview]:
    for name, column in summary["columns"].items():
        nulls = f"{column['nulls']:,}" if "nulls" in column else "?"  # older profiles lack it
        top = next((top for top in column["top_keys"] if top["count"] > 1), None)
        yield ColumnOverview(name, f"{column['distinct']:,}", nulls, _uniqueness(column), top)


def overview_lines(summary: Summary) -> list[str]:
    rows = [OVERVIEW_HEADER]
    for name, distinct, nulls, unique, top in overview(summary):
        count = f"{top['count']:,}" if top else ""
        value = shortened(key_text(top["key"]), _TOP_VALUE_WIDTH) if top else ""
        rows.append((name, distinct, nulls, unique, count, value))
    return columns(rows, "<>><><")


def verdict(summary: Summary) -> str:
    """The answer to `expect_unique`, in one line."""
    within = " within groups" if "groups" in summary else ""
    if is_unique(summary):
        return f"unique{within}: no key repeats"
    if "columns" in summary:
        names = [name for name, column in summary["columns"].items() if not is_unique(column)]
        return f"not unique: values repeat in {', '.join(names)}"
    repeats = Repeats.of(summary)
    return f"not unique{within}: {describe_repeats(repeats.keys, repeats.records)}"


def verdict_with_worst(summary: Summary) -> str:
    if "columns" in summary or not Repeats.of(summary).worst:
        return verdict(summary)
    top = Repeats.of(summary).worst[0]
    return f"{verdict(summary)}; {shortened(key_text(top['key']))} occurs {top['count']:,} times"


def describe_repeats(keys: int, records: int) -> str:
    subject = "1 key repeats" if keys == 1 else f"{keys:,} keys repeat"
    return f"{subject}, in {records:,} records"


def worst_lines(worst: list[Summary], indent: str) -> list[str]:
    """The keys that repeat most, under a header."""
    rows = [(f"{top['count']:,}", shortened(key_text(top["key"]))) for top in worst]
    return columns([("count", "key"), *rows], "><", indent) if rows else []


def _uniqueness(column: Summary) -> str:
    if is_unique(column):
        return "yes"
    only_null_repeats = column.get("repeated") == 1 and column["nulls"] > 1
    return "but for nulls" if only_null_repeats else "no"
