"""The summary of `count`, as lines for people."""

from collections.abc import Iterator, Sequence

from freqbeam.pipelines.display.histogram import job_figures, key_figures, top_keys
from freqbeam.pipelines.display.text import Figure, by_reason, columns, key_text, shortened, size
from freqbeam.pipelines.display.uniqueness import overview_lines, verdict, worst_lines
from freqbeam.pipelines.jobs.outcomes import Summary
from freqbeam.pipelines.jobs.uniqueness import Repeats


def describe_count(summary: Summary) -> Iterator[str]:
    if "columns" in summary and "group_columns" in summary:
        yield from _groups_of_each_column(summary)
    elif "columns" in summary:
        yield from _each_column(summary)
    elif "groups" in summary:
        yield from _groups(summary)
    else:
        yield from _one_histogram(summary)
    if summary.get("expect_unique"):
        yield from _answer(summary)


def _answer(summary: Summary) -> Iterator[str]:
    yield ""
    yield verdict(summary)
    if "columns" not in summary:
        yield from worst_lines(Repeats.of(summary).worst, "  ")


def _one_histogram(summary: Summary) -> Iterator[str]:
    yield from columns([*_figures(summary), *job_figures(summary)], "<<")
    if not summary.get("expect_unique"):  # its answer lists those that matter
        yield from top_keys(summary)


def _each_column(summary: Summary) -> Iterator[str]:
    if not summary.get("every_column"):
        yield from _column_by_column(summary)
    yield from overview_lines(summary)
    yield ""
    yield from columns([("records", _records_of_columns(summary)), *job_figures(summary)], "<<")


def _records_of_columns(summary: Summary) -> str:
    """The sum of a column's counts. Lists and rules that cut make it differ between columns."""
    records = [column["records"] for column in summary["columns"].values()]
    least = min(records, default=0)
    most = max(records, default=0)
    return f"{most:,}" if least == most else f"{least:,} to {most:,} keys in a column"


def _column_by_column(summary: Summary) -> Iterator[str]:
    for name, column in summary["columns"].items():
        yield f"{name} (in {column['folder']}/)"
        yield from columns(list(_figures(column)), "<<", "  ")
        yield from (f"  {line}".rstrip() for line in top_keys(column))
        yield ""


def _groups(summary: Summary) -> Iterator[str]:
    yield from columns([*_group_figures(summary), *job_figures(summary)], "<<")
    yield from _top_groups(summary, summary["group_columns"])


def _groups_of_each_column(summary: Summary) -> Iterator[str]:
    for name, column in summary["columns"].items():
        yield f"{name} (in {column['folder']}/)"
        yield from columns(list(_group_figures(column)), "<<", "  ")
        yield from (f"  {line}".rstrip() for line in _top_groups(column, summary["group_columns"]))
        yield ""
    yield from columns(list(job_figures(summary)), "<<")


def _group_figures(summary: Summary) -> Iterator[Figure]:
    yield "records", f"{summary['records']:,}"
    yield from _dropped_from_column(summary)
    yield "groups", f"{summary['groups']:,}"
    yield "pairs", f"{summary['distinct']:,} of a group and a key"
    if summary.get("rows", summary["groups"]) != summary["groups"]:
        yield "rows", f"{summary['rows']:,}"


def _top_groups(summary: Summary, group_columns: Sequence[str]) -> Iterator[str]:
    if largest := summary.get("top_groups"):
        header = "distinct", " | ".join(group_columns)
        rows = [(f"{top['distinct']:,}", shortened(key_text(top["group"]))) for top in largest]
        yield ""
        yield from columns([header, *rows], "><")


def _dropped_from_column(summary: Summary) -> Iterator[Figure]:
    if "dropped" in summary:
        yield "dropped", by_reason(summary["dropped"])


def _figures(summary: Summary) -> Iterator[Figure]:
    yield "records", f"{summary['records']:,}"
    yield from _dropped_from_column(summary)
    yield from key_figures(summary)
    if "table_bytes" not in summary:
        return
    table = size(summary["table_bytes"])
    if summary["distinct"]:
        table += f", {8 * summary['table_bytes'] / summary['distinct']:.1f} bits a key"
    if error := summary.get("absent_error"):
        table += f", absent-key error 1 in {int(1 / error):,}"
    yield "table", table
