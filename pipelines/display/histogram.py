"""The parts that the descriptions of `count`, `dedup` and `filter` have in common."""

from collections.abc import Iterator

from freqbeam.pipelines.display.text import Figure, by_reason, columns, key_text, shortened, size
from freqbeam.pipelines.jobs.outcomes import Summary

_COUNTS_SHOWN = 4


def key_figures(summary: Summary) -> Iterator[Figure]:
    """How many keys there are, and how their counts are spread, if the job counted them."""
    if "distinct" not in summary:
        return
    yield "distinct", f"{summary['distinct']:,}"
    yield "F2", f"{summary['f2']:,}"
    yield "entropy", f"{summary['entropy']:.3f} bits"
    if pairs := summary.get("count_of_counts"):
        shown = [f"{keys:,} × {count:,}" for count, keys in pairs[:_COUNTS_SHOWN]]
        if rest := sum(keys for _, keys in pairs[_COUNTS_SHOWN:]):
            shown.append(f"{rest:,} more often")
        yield "keys × count", ", ".join(shown)


def job_figures(summary: Summary) -> Iterator[Figure]:
    """The bytes that the job moved, and the records that it could not use."""
    if "passes" not in summary:  # a table that a user's own pipeline wrote
        return
    passes = "1 pass" if summary["passes"] == 1 else f"{summary['passes']} passes"
    moved = f"{size(summary['shuffle_bytes'])} shuffled"
    moved += f" and {size(summary['broadcast_bytes'])} broadcast"
    if "read_bytes" in summary:
        moved = f"{size(summary['read_bytes'])} read, {moved}"
    yield "moved", f"{moved}, in {passes}"
    if dropped := summary["input"]["dropped"]:
        yield "dropped", f"{by_reason(dropped)}, of {summary['input']['read']:,} records read"
    if skipped := summary["input"].get("skipped_files"):
        files = skipped + summary["input"]["files"]
        yield "skipped", f"{skipped:,} of {files:,} files, unread"


def top_keys(summary: Summary) -> Iterator[str]:
    """The most frequent keys with their counts and shares, after an empty line."""
    if not summary.get("top_keys"):
        return
    listed = [(entry["count"], key_text(entry["key"])) for entry in summary["top_keys"]]
    if others := summary["remainder"]["distinct"]:
        label = "(1 other key)" if others == 1 else f"({others:,} other keys)"
        listed.append((summary["remainder"]["records"], label))
    total = sum(count for count, _ in listed)
    rows = [(f"{count:,}", f"{count / total:.1%}", shortened(key)) for count, key in listed]
    yield ""
    yield from columns(rows, ">><")
