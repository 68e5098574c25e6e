"""The outcome of a nightly job's day, as lines for people."""

import datetime
from collections.abc import Iterator
from typing import Any

from freqbeam.pipelines.display.compare import change_lines
from freqbeam.pipelines.display.uniqueness import describe_repeats, worst_lines

# The fields of a day that `nightly --json` prints.
DayFigures = dict[str, Any]


def describe_day(day: DayFigures) -> Iterator[str]:
    if day["status"] == "failed":
        yield f"{day['date']}  failed"
    else:
        yield (
            f"{day['date']}  {day['status']}: {day['records']:,} records, "
            f"{day['distinct']:,} distinct, F2 {day['f2']:,}"
        )
        yield from (f"  {line}" for line in _details(day))
    if day["alerts"]:
        yield f"  ALERT: {describe_alerts(day)}"
    if day.get("repeats"):
        yield from worst_lines(day["repeats"]["worst"], "    ")
    if day.get("after_alert"):
        yield f"    {describe_earlier_alert(day)}"
    if day.get("changes"):
        yield from change_lines(day["changes"], "    ")


def _details(day: DayFigures) -> Iterator[str]:
    yield from describe_window(day)
    if by := day.get("by"):
        yield f"by, {by['status']}: {by['groups']:,} groups in {by['output']}"
    if dedup := day.get("dedup"):
        yield f"dedup, {dedup['status']}: {dedup['kept']:,} records kept in {dedup['output']}"
    if day["baseline"]:
        yield describe_change(day["date"], day["baseline"])


def describe_window(day: DayFigures) -> Iterator[str]:
    rolling = day["rolling"]
    f2 = rolling["f2"]
    window = f"{len(rolling['days'])} of {len(rolling['days']) + len(rolling['missing'])} days"
    yield f"rolling F2 over {window}: {f2['estimate']:,} ({f2['low']:,} to {f2['high']:,})"
    if rolling.get("distinct") is not None:
        yield f"rolling distinct: {rolling['distinct']:,}, of which {day['new_keys']:,} are new"


def describe_change(date: str, baseline: DayFigures) -> str:
    gap = datetime.date.fromisoformat(date) - datetime.date.fromisoformat(baseline["date"])
    relative = baseline["relative"]
    return (
        f"since {'the day before' if gap.days == 1 else baseline['date']}: "
        f"records {relative['records']:+,.1%}, distinct {relative['distinct']:+,.1%}, "
        f"F2 {relative['f2']:+,.1%}, L2 distance {baseline['l2_distance']['estimate']:,.0f} "
        f"({relative['l2_distance']:,.1%})"
    )


def describe_alerts(day: DayFigures) -> str:
    alerts = day["alerts"]
    if "outage" in alerts:
        return "an outage: the day's input is missing or empty"
    if "empty" in alerts:
        return "the day has no records"
    causes = []
    if "not_unique" in alerts:
        causes.append(describe_repeats(day["repeats"]["keys"], day["repeats"]["records"]))
    if moved := [alert for alert in alerts if alert != "not_unique"]:
        causes.append(f"past the threshold for {', '.join(moved)}")
    return "; ".join(causes)


def describe_earlier_alert(day: DayFigures) -> str:
    """Why a day's baseline is a poor measure of it."""
    baseline = day["baseline"]["date"]
    earlier = day["after_alert"]
    if earlier["date"] == baseline:
        cause = f"its baseline, {baseline}, had an alert itself"
    else:
        cause = f"its baseline, {baseline}, follows the alert of {earlier['date']}"
    if earlier["back_to"]:
        return f"{cause}; this day is back at the level of {earlier['back_to']}"
    return cause
