"""A sketch, as lines for people."""

from collections.abc import Iterator

from freqbeam.pipelines.display.text import Figure, by_reason, columns, size
from freqbeam.pipelines.jobs.outcomes import Sketched, Summary

_ESTIMATES = {
    "f2": "F2",
    "distinct": "distinct",
    "join_size": "join size",
    "l2_distance": "L2 distance",
    "intersection": "intersection",
    "union": "union",
    "jaccard": "Jaccard",
}


def describe_sketch(outcome: Sketched) -> list[str]:
    settings = outcome.sketch.settings
    summary = outcome.summary
    kind = f"{settings.kind} sketch, {size(summary['bytes'])}"
    if settings.protocol:
        kind += f", protocol {settings.protocol}"
    rows = [("kind", kind)]
    if settings.key:
        rows.append(("key", ", ".join(settings.key)))
    derivation = settings.rules.derivation
    if settings.rules or derivation.of_key:
        rows.append(("key rules", settings.rules.describe()))
    if derivation.where:
        rows.append(("where", derivation.where))
    rows += [*estimates(summary), accuracy(summary), *dropped(summary)]
    return columns(rows, "<<")


def estimates(summary: Summary) -> Iterator[Figure]:
    """The records, and each estimate with its interval unless it is exact."""
    if "records" in summary:
        yield "records", f"{summary['records']:,}"
    for field, label in _ESTIMATES.items():
        if estimate := summary.get(field):
            value, low, high, error = map(_number, estimate.values())
            if estimate["standard_error"] or estimate["low"] != estimate["high"]:
                value += f"  ({low} to {high}, standard error {error})"
            yield label, value


def accuracy(summary: Summary) -> Figure:
    epsilon = f"epsilon {summary['epsilon']:g}"
    confidence = f"confidence {100 * summary['confidence']:.10g}%"
    return "settings", f"{epsilon}, {confidence}, seed {summary['seed']}"


def dropped(summary: Summary) -> Iterator[Figure]:
    if summary.get("dropped"):
        yield "dropped", by_reason(summary["dropped"])


def _number(value: float) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
