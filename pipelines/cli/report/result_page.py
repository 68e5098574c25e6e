"""The section of the page that shows one result's summary."""

from collections.abc import Iterator, Mapping, Sequence

from freqbeam.algorithms.keys.derivation import Derivation
from freqbeam.pipelines.cli.report.charts import Axis, Point, plot
from freqbeam.pipelines.cli.report.markup import Content, Markup, sentence, table, tag
from freqbeam.pipelines.cli.report.near_page import near_duplicates
from freqbeam.pipelines.display.records import removals
from freqbeam.pipelines.display.text import key_text, size
from freqbeam.pipelines.display.uniqueness import OVERVIEW_HEADER, overview, verdict
from freqbeam.pipelines.jobs.outcomes import Summary
from freqbeam.pipelines.jobs.uniqueness import is_unique

Stage = Mapping[str, int]  # the figures of one pass
Key = str | list[str | None] | None
_KEY_CHARACTERS = 300
_NULL_MEANS = (
    " stands for a value that is null, or that a record lacks. It is counted like any other."
)


def result_section(summary: Summary, heading: str) -> Markup:
    parts = [tag("h2", heading), _headline(summary)]
    if summary.get("expect_unique"):
        parts.append(_verdict(summary))
    if "kept" in summary:
        parts.append(tag("p", f"Removed: {', '.join(removals(summary)) or 'none'}."))
    if summary.get("near"):
        parts += near_duplicates(summary["near"])
    if summary.get("top_keys"):
        parts += [tag("h3", "Top keys"), _top_keys(summary), *null_note(summary["top_keys"])]
    if best := summary.get("top_groups"):
        rows = [[key_cell(top["group"]), f"{top['distinct']:,}"] for top in best]
        header = [" | ".join(summary["group_columns"]), "distinct keys"]
        parts += [tag("h3", "Groups with the most keys"), table(header, rows)]
    # A key can weigh 0, for which a logarithmic axis has no place.
    if pairs := [pair for pair in summary.get("count_of_counts", ()) if pair[0]]:
        parts.append(tag("div", _rank_frequency(pairs), _count_of_counts(pairs), class_="plots"))
    if "per_pass" in summary:
        parts += [tag("h3", "Bytes moved"), _passes(summary), _provenance(summary)]
    return tag("section", parts)


def differences_section(summary: Summary, heading: str) -> Markup:
    """The section for the result of an exact comparison."""
    figures = {
        "records before": f"{summary['a']['records']:,}",
        "records after": f"{summary['b']['records']:,}",
        "keys added": f"{summary['new']:,}",
        "keys removed": f"{summary['gone']:,}",
        "keys changed": f"{summary['changed']:,}",
        "rows": f"{summary['rows']:,}",
    }
    parts = [tag("h2", heading), _figure_list(figures)]
    if summary["changes"]:
        rows = [change_cells(change) for change in summary["changes"]]
        parts += [tag("h3", "Largest changes"), table(["key", "before", "after", "change"], rows)]
    return tag("section", parts)


def change_cells(change: Summary) -> list[Content]:
    before = change["before"]
    after = change["after"]
    return [key_cell(change["key"]), f"{before:,}", f"{after:,}", f"{after - before:+,}"]


def overview_section(summary: Summary) -> Markup:
    """A line for each column of a profile."""
    rows: list[list[Content]] = []
    for name, distinct, nulls, unique, top in overview(summary):
        top_cells = [f"{top['count']:,}", key_cell(top["key"])] if top else ["", ""]
        rows.append([name, distinct, nulls, unique, *top_cells])
    parts = [tag("h2", "Overview"), tag("div", table(OVERVIEW_HEADER, rows), class_="overview")]
    if summary.get("expect_unique"):
        parts.append(_verdict(summary))
    return tag("section", parts)


def repeated_keys(worst: Sequence[Summary]) -> Iterator[Markup]:
    if worst:
        rows = [[key_cell(top["key"]), f"{top['count']:,}"] for top in worst]
        yield table(["the keys that repeat most", "count"], rows)
        yield from null_note(worst)


def _verdict(summary: Summary) -> Markup:
    text = sentence(verdict(summary))
    return tag("p", text if is_unique(summary) else tag("strong", text))


def key_cell(key: Key) -> Content:
    """A key as a summary holds it. Null stands apart from any text, even the text "null"."""
    cell: list[Content] = []
    for part in _columns_of(key):
        text = key_text(part)
        if len(text) > _KEY_CHARACTERS:
            text = f"{text[:_KEY_CHARACTERS]}…"
        if cell:
            cell.append(" | ")
        cell.append(tag("em", "null") if part is None else tag("code", text))
    return cell


def null_note(entries: Sequence[Summary]) -> list[Markup]:
    """A paragraph that explains null, if the key of some entry holds one."""
    if any(None in _columns_of(entry["key"]) for entry in entries):
        return [tag("p", tag("em", "null"), _NULL_MEANS)]
    return []


def _columns_of(key: Key) -> list[str | None]:
    return key if isinstance(key, list) else [key]


def _headline(summary: Summary) -> Markup:
    figures = {"records": f"{summary['records']:,}"}
    if "weight" in summary:
        figures["total weight"] = f"{summary['weight']:,}"
    if "groups" in summary:
        figures["groups"] = f"{summary['groups']:,}"
        figures["pairs of a group and a key"] = f"{summary['distinct']:,}"
    elif "distinct" in summary:
        figures["distinct keys"] = f"{summary['distinct']:,}"
        figures["F2 (self-join size)"] = f"{summary['f2']:,}"
        figures["entropy"] = f"{summary['entropy']:.2f} bits"
    if "kept" in summary:
        figures["records kept"] = f"{summary['kept']:,}"
    if "table_bytes" in summary:
        bits = 8 * summary["table_bytes"] / max(1, summary["distinct"])
        figures[f"table, {bits:.1f} bits a key"] = size(summary["table_bytes"])
    return _figure_list(figures)


def _figure_list(figures: Mapping[str, str]) -> Markup:
    return tag("dl", (tag("div", tag("dt", name), tag("dd", v)) for name, v in figures.items()))


def _top_keys(summary: Summary) -> Markup:
    total = sum(top["count"] for top in summary["top_keys"]) + summary["remainder"]["records"]

    def row(label: Content, count: int) -> list[Content]:
        share = count / total
        return [label, f"{count:,}", f"{share:.2%}", _bar(share)]

    rows = [row(key_cell(top["key"]), top["count"]) for top in summary["top_keys"]]
    if others := summary["remainder"]["distinct"]:
        rows.append(row(tag("em", f"{others:,} more"), summary["remainder"]["records"]))
    return table([" | ".join(summary["key_columns"]), "count", "share", ""], rows)


def _rank_frequency(pairs: list[list[int]]) -> Markup:
    points: list[Point] = []
    rank = 0
    for count, keys in reversed(pairs):
        points += [(rank + 1, count), (rank + keys, count)]
        rank += keys
    x = Axis.log("rank", rank)
    y = Axis.log("count", pairs[-1][0])
    return plot("Rank and frequency", x, y, lines=[points])


def _count_of_counts(pairs: list[list[int]]) -> Markup:
    x = Axis.log("count", pairs[-1][0])
    y = Axis.log("keys", max(keys for _, keys in pairs))
    points = [(count, keys) for count, keys in pairs]
    return plot("Keys with each count", x, y, dots=points)


def _passes(summary: Summary) -> Markup:
    stages = list(_stages(summary))
    most = max(1, *(_bytes_sent(stage) for _, stage in stages))
    rows = [[name, *_stage_cells(stage), _bar(_bytes_sent(stage) / most)] for name, stage in stages]
    header = ["", "blocks read", "from cache", "failed", "read", "shuffled", "broadcast", ""]
    return table(header, rows)


def _stages(summary: Summary) -> Iterator[tuple[str, Stage]]:
    for number, stage in enumerate(summary["per_pass"], start=1):
        if stage["name"] == "repair":
            yield "repair", stage
        else:
            yield f"pass {number}: {stage['name']}", stage
    yield f"output: {summary['output_stage']['name']}", summary["output_stage"]
    yield "bookkeeping", {"shuffle_bytes": summary["bookkeeping_bytes"], "broadcast_bytes": 0}


def _stage_cells(stage: Stage) -> Iterator[str]:
    for name in ("blocks_read", "blocks_cached"):
        yield f"{stage[name]:,}" if name in stage else ""
    yield f"{stage['failed']:,} of {stage['checked']:,}" if stage.get("checked") else ""
    for name in ("read_bytes", "shuffle_bytes", "broadcast_bytes"):
        yield size(stage[name]) if name in stage else ""


def _bytes_sent(stage: Stage) -> int:
    return stage["shuffle_bytes"] + stage["broadcast_bytes"]


def _provenance(summary: Summary) -> Markup:
    source = summary["input"]
    text = f"{source['read']:,} records read from {source['files']:,} file(s)"
    text += f" of {size(source['bytes'])}"
    for reason, records in source["dropped"].items():
        why = "by --where" if reason == "where" else f"as {reason}"
        text += f", {records:,} dropped {why}"
    text += f", with the {summary['exchange']} exchange."
    derivation = Derivation.of(summary)
    if derivation.where:
        text += f" It holds only the records where {derivation.where}."
    if derivation.define:
        text += f" It defines {'; '.join(derivation.define)}."
    text += f" Counts are exact except with probability {summary['failure_probability']:.0e}"
    if error := summary.get("absent_error"):
        text += f"; the table gives an unseen key a count with probability {error:.2g}"
    return tag("p", f"{text}.")


def _bar(share: float) -> Markup:
    return tag("div", tag("div", style=f"width:{share:.1%}"), class_="bar")
