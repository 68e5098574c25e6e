"""Sketches and comparisons, as JSON for scripts and as lines for people."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.cli.display.describe import key_text, shortened

if TYPE_CHECKING:
    from freqbeam.algorithms.sketches.kinds import AnySketch

_ESTIMATES = {
    "f2": "F2",
    "distinct": "distinct",
    "join_size": "join size",
    "l2_distance": "L2 distance",
    "intersection": "intersection",
    "union": "union",
    "jaccard": "Jaccard",
}


def show_sketch(sketch: "AnySketch", *, as_json: bool, **notes: Any) -> None:
    from freqbeam.algorithms.encoding.envelope import FORMAT_VERSION
    from freqbeam.pipelines.graphs.sketch_files import sketch_figures

    settings = sketch.settings
    summary = {"kind": settings.kind.lower(), "format_version": FORMAT_VERSION}
    summary |= settings.to_header() | sketch_figures(sketch)
    summary |= {"bytes": len(sketch.to_bytes())} | notes
    kind = f"{settings.kind} sketch, {terminal.size(len(sketch.to_bytes()))}"
    rows = [("kind", f"{kind}, protocol {settings.protocol}" if settings.protocol else kind)]
    rows += [("key", ", ".join(settings.key))] if settings.key else []
    rows += [("key rules", settings.rules.describe())] if settings.rules else []
    rows += [*_figures(summary), *_accuracy(summary), *_dropped(summary)]
    terminal.show(summary, terminal.columns(rows, "<<"), as_json=as_json)


def show_comparison(result: dict[str, Any], *, as_json: bool) -> None:
    rows = [*_figures(result)]
    rows += [(f"{name} keys", f"{result[name]:,}") for name in ("new", "gone") if name in result]
    for side in "ab":
        about = [*_figures(result[side]), *_dropped(result[side])]
        rows += [(f"{side.upper()}: {name}", text) for name, text in about]
    if result["exact"]:
        moved = (terminal.size(result[f"{how}_bytes"]) for how in ("read", "shuffle", "broadcast"))
        rows.append(("moved", "{} read, {} shuffled and {} broadcast".format(*moved)))
    else:
        rows += _accuracy(result)
    notes = ["", *change_lines(result["changes"])] if result.get("changes") else []
    if "protocol" in result:
        rows.append(
            ("sent", f"{terminal.size(result['bytes_sent'])}, protocol {result['protocol']}")
        )
        notes = ["", "The overlap's error is relative to the larger set, not to the overlap."]
    terminal.show(result, [*terminal.columns(rows, "<<"), *notes], as_json=as_json)


def change_lines(changes: Sequence[dict[str, Any]], indent: str = "") -> list[str]:
    """A table of the keys that moved."""
    rows = [
        (
            f"{c['before']:,}",
            f"{c['after']:,}",
            f"{c['after'] - c['before']:+,}",
            shortened(key_text(c["key"])),
        )
        for c in changes
    ]
    return terminal.columns([("before", "after", "change", "key"), *rows], ">>><", indent)


def _figures(result: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "records" in result:
        yield "records", f"{result['records']:,}"
    for field, name in _ESTIMATES.items():
        if found := result.get(field):
            value, low, high, error = map(_number, found.values())
            if found["standard_error"] or found["low"] != found["high"]:
                yield name, f"{value}  ({low} to {high}, standard error {error})"
            else:
                yield name, value


def _accuracy(result: dict[str, Any]) -> Iterator[tuple[str, str]]:
    epsilon, confidence, seed = (result[name] for name in ("epsilon", "confidence", "seed"))
    yield "settings", f"epsilon {epsilon:g}, confidence {100 * confidence:.10g}%, seed {seed}"


def _dropped(result: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if dropped := result.get("dropped"):
        yield "dropped", ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in dropped.items())


def _number(value: float) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
