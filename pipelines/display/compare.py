"""A comparison, as lines for people."""

from collections.abc import Iterator, Sequence

from freqbeam.pipelines.display.sketch import accuracy, dropped, estimates
from freqbeam.pipelines.display.text import Figure, columns, key_text, shortened, size
from freqbeam.pipelines.jobs.outcomes import Summary


def describe_comparison(summary: Summary) -> Iterator[str]:
    yield from columns(list(_figures(summary)), "<<")
    if "protocol" in summary:
        yield ""
        yield "The overlap's error is relative to the larger set, not to the overlap."
    if summary.get("changes"):
        yield ""
        yield from change_lines(summary["changes"])


def change_lines(changes: Sequence[Summary], indent: str = "") -> list[str]:
    """The keys whose counts moved, in columns."""
    rows = [("before", "after", "change", "key")]
    for change in changes:
        before, after = change["before"], change["after"]
        key = shortened(key_text(change["key"]))
        rows.append((f"{before:,}", f"{after:,}", f"{after - before:+,}", key))
    return columns(rows, ">>><", indent)


def _figures(summary: Summary) -> Iterator[Figure]:
    yield from estimates(summary)
    for name in ("new", "gone", "changed"):
        if name in summary:
            yield f"{name} keys", f"{summary[name]:,}"
    if "rows" in summary:
        yield "rows", f"{summary['rows']:,}"
    for side in ("a", "b"):
        for label, value in [*estimates(summary[side]), *dropped(summary[side])]:
            yield f"{side.upper()}: {label}", value
    if summary["exact"]:
        read = size(summary["read_bytes"])
        shuffled = size(summary["shuffle_bytes"])
        broadcast = size(summary["broadcast_bytes"])
        yield "moved", f"{read} read, {shuffled} shuffled and {broadcast} broadcast"
    else:
        yield accuracy(summary)
    if "protocol" in summary:
        yield "sent", f"{size(summary['bytes_sent'])}, protocol {summary['protocol']}"
