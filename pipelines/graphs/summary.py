"""Turns what the workers reported into `summary.json`. `docs/formats.md` lists its fields."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from freqbeam.algorithms.exact.findings import Occupancy, Verdict
from freqbeam.algorithms.exact.passes import checks_of, pass_names
from freqbeam.algorithms.keys.canonical import split_composite
from freqbeam.algorithms.keys.hashing import collision_bound
from freqbeam.algorithms.options import options_of
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.history import History
from freqbeam.dataio.source.survey import Survey
from freqbeam.transforms.engine.audit.output_figures import RecordFates, UnitFates
from freqbeam.transforms.engine.audit.read_figures import (
    BlocksRead,
    Bookkeeping,
    BytesRead,
    KeysKept,
    KeysRead,
    PassMetrics,
)
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopKeys
from freqbeam.transforms.engine.outputs.key_weights import weight_statistics
from freqbeam.transforms.engine.passes.accounting import input_notes
from freqbeam.transforms.engine.passes.job import Job

if TYPE_CHECKING:
    from freqbeam.transforms.engine.outputs.selected_records import SelectionJob

# A check passes wrongly with chance 2^-64, and recovery tests a slot at most a few times a key.
_FALSE_ACCEPT = 2.0**-64
_CHECKS_PER_COLLISION = 32


def histogram_summary(job: Job, totals: Tally, grouping: int, survey: Survey) -> dict[str, Any]:
    """What every exact job has to say."""
    counts = Statistics.total([totals.get(Statistics, grouping)])
    return _histogram_summary(job, totals, [grouping], counts, survey)


def _histogram_summary(
    job: Job, totals: Tally, groupings: Sequence[int], counts: Statistics, survey: Survey
) -> dict[str, Any]:
    """The summary of counts that it took these groupings to find. The last has the top keys."""
    statistics = counts.as_dict()
    count_of_counts = statistics.pop("count_of_counts")
    is_composite = len(job.scan.groupings[groupings[-1]].columns) > 1
    best = totals.get(TopKeys, groupings[-1]).best
    top = [{"key": shown_key(key, is_composite), "count": count} for count, key in best]
    passes = [
        {"name": name} | _costs(totals, groupings, step) | _checks(job, totals, groupings, step)
        for step, name in enumerate(pass_names(job.layout))
    ]
    last_read = _costs(totals, groupings, job.output_step)
    return statistics | {
        **_reading(job, totals, groupings, survey),
        "top_keys": top,
        "remainder": {
            "distinct": statistics["distinct"] - len(top),
            "records": statistics["records"] - sum(count for count, _ in best),
        },
        "passes": job.layout.passes,
        "exchange": job.exchange.name,
        "partitions": 2**job.layout.partition_bits,
        "estimated_records": sum(source.estimate().records for source in job.scan.sources),
        "failure_probability": sum(_failure_probability(job, totals, g) for g in groupings),
        "kept_keys": vars(totals.get(KeysKept)),
        "per_pass": passes,
        "output_stage": {"name": job.needs.reread or "top keys"} | last_read,
        "count_of_counts": count_of_counts,
    }


def selection_summary(
    selecting: "SelectionJob",
    totals: Tally,
    source: FileSource,
    reference: FileSource | History | None,
) -> dict[str, Any]:
    """What `dedup` and `filter` have to say."""
    job = selecting.job
    selection = selecting.judge.selection
    rules = selecting.judge.rules
    fates = totals.get(RecordFates)
    unlisted = {"kept", "spared"} if rules.unit else {"kept", "spared", "no_unit_left"}
    if not selection.near:
        unlisted.add("near")
    settings = [option.name for option in options_of(selection) if option.name != "near"]
    removed = {fate: records for fate, records in vars(fates).items() if fate not in unlisted}
    summary = {
        "kind": "records",
        "command": "dedup" if selection.first_only else "filter",
        "key_columns": list(source.columns),
        **{name: getattr(selection, name) for name in settings},
        "kept": fates.staying,
        "removed": removed,
    }
    if selecting.weight is not None:
        weights = weight_statistics(totals)
        summary |= _histogram_summary(job, totals, job.groupings, weights, source.survey)
        summary |= {"records": fates.records, "weight": weights.records}
        summary["weight_column"] = selecting.weight
    elif selecting.counts:
        summary |= histogram_summary(job, totals, 0, source.survey)
    else:
        summary |= {"passes": 1, "exchange": "broadcast"}
        summary |= _reading(job, totals, [0], source.survey)
    if rules.unit:
        summary["units"] = vars(totals.get(UnitFates))
    if not rules.one_key_at_most:  # the histogram counts the keys, which are then many more
        summary["records"] = fates.records
    if reference:
        read = input_summary(reference.survey, totals.get(ReadStatistics, 1))
        summary["against"] = read | {"key_columns": list(reference.columns)}
    summary["notes"] += selecting.notes(totals)
    if _lines_missed_json(source, reference) and not fates.in_reference:
        summary["notes"].append(
            "whole lines of text were compared with JSON records, and none matched; "
            "name the field to compare with `key` or `against_key`"
        )
    return summary


def _lines_missed_json(source: FileSource, reference: FileSource | History | None) -> bool:
    """Whether just one side is JSON, of which each record was taken as a line."""
    if not isinstance(reference, FileSource) or not reference.survey.bytes:
        return False
    sides = source.spec, reference.spec
    return sum(side.is_keyed_by_record and side.agreement.has_json for side in sides) == 1


def _reading(job: Job, totals: Tally, groupings: Sequence[int], survey: Survey) -> dict[str, Any]:
    """What any job has to say of its input, and of the bytes that it moved."""
    return {
        **survey.rules.stored(),
        "seed": job.layout.seed,
        **bytes_moved(job, totals, groupings),
        "input": input_summary(survey, totals.get(ReadStatistics, 0)),
        "notes": [*survey.notes, *input_notes(job, totals)],
    }


def bytes_moved(job: Job, totals: Tally, groupings: Sequence[int]) -> dict[str, int]:
    """The bytes of these groupings. The first accounts for the reads and bookkeeping of all."""
    steps = range(job.output_step + 1)
    total = PassMetrics.total(
        [totals.get(PassMetrics, g, step) for g in groupings for step in steps]
    )
    bookkeeping = 0
    read = 0
    if 0 in groupings:
        bookkeeping = totals.get(Bookkeeping).bytes
        read = sum(totals.get(BytesRead, step).fetched for step in steps)
    return {
        "read_bytes": read,
        "shuffle_bytes": total.shuffled + bookkeeping,
        "broadcast_bytes": total.broadcast,
        "held_bytes": total.held,
        "bookkeeping_bytes": bookkeeping,
    }


def input_summary(survey: Survey, read: ReadStatistics) -> dict[str, Any]:
    summary = {
        "files": survey.files,
        "bytes": survey.bytes,
        "fingerprint": survey.fingerprint,
        "read": read.counted + sum(read.dropped.values()),
        "counted": read.counted,
        "dropped": {reason: count for reason, count in sorted(read.dropped.items()) if count},
    }
    if survey.skipped_files:
        summary["skipped_files"] = survey.skipped_files
    return summary


def job_summary(
    whole: Mapping[str, Any], by_subfolder: Mapping[str, dict[str, Any]]
) -> dict[str, Any]:
    """The summary above those of several columns. `whole` has the fields of the job as a whole."""
    summaries = list(by_subfolder.values())
    of_the_job = ("key_rules", "expressions", "passes", "exchange", "seed", "input", "notes")
    shared = [name for name in (*of_the_job, "group_columns") if name in whole]
    sizes = ("table_bytes", "read_bytes", "shuffle_bytes", "broadcast_bytes", "held_bytes")
    added = [name for name in sizes if name in summaries[0]]  # a printed result has no table
    overview = ("records", "distinct", "nulls", "repeated", "unique")
    headline = (*overview, "f2", "entropy", "top_keys", "remainder", *added)
    if "groups" in summaries[0]:
        of_groups = ("groups", "rows", "top_groups")
        headline = ("records", "distinct", "repeated", "top_keys", *of_groups, *added)
    columns = {
        summary["key_columns"][0]: {"folder": subfolder}
        | {name: summary[name] for name in headline}
        | _dropped_from_column(summary, whole)
        for subfolder, summary in by_subfolder.items()
    }
    return (
        {"columns": columns}
        | {name: whole[name] for name in shared}
        | {name: sum(summary[name] for summary in summaries) for name in added}
    )


def _dropped_from_column(column: Mapping[str, Any], whole: Mapping[str, Any]) -> dict[str, Any]:
    """The field `dropped`, if some records that the job could use gave this column no key."""
    dropped = {
        reason: records
        for reason, records in column["input"]["dropped"].items()
        if reason not in whole["input"]["dropped"]
    }
    return {"dropped": dropped} if dropped else {}


def _costs(totals: Tally, groupings: Sequence[int], step: int) -> dict[str, Any]:
    """What one step read and moved."""
    blocks = totals.get(BlocksRead, step)
    read = totals.get(BytesRead, step)
    moved = PassMetrics.total([totals.get(PassMetrics, g, step) for g in groupings])
    return {
        "blocks_read": blocks.from_source,
        "blocks_cached": blocks.from_memory,
        "read_bytes": read.fetched,
        "cached_bytes": read.cached,
        "shuffle_bytes": moved.shuffled,
        "broadcast_bytes": moved.broadcast,
        "held_bytes": moved.held,
    }


def _checks(job: Job, totals: Tally, groupings: Sequence[int], step: int) -> dict[str, Any]:
    each = [_checks_of_one(job, totals, grouping, step) for grouping in groupings]
    return {name: sum(one[name] for one in each) for name in ("checked", "failed")}


def _checks_of_one(job: Job, totals: Tally, grouping: int, step: int) -> dict[str, int]:
    """How many ranges of ids a pass checked, and how many of those must be counted again."""
    if step % 2 == 0:  # a round, which checks nothing
        return {"checked": 0, "failed": 0}
    occupancy = totals.get(Occupancy, grouping)
    checked = checks_of(job.layout)[step // 2].units(occupancy)
    failed = len(totals.get(Verdict, grouping, step // 2).failed.prefixes)
    is_last_check = step == job.output_step - 2
    if is_last_check and len(job.findings(totals, grouping).unchecked.prefixes):
        unchecked = len(occupancy.overfull) or checked
        failed = min(checked, failed + unchecked)
    return {"checked": checked, "failed": failed}


def shown_key(key: bytes | None, is_composite: bool) -> str | list[str | None] | None:
    """A canonical key as JSON holds it."""
    parts = split_composite(key) if key and is_composite else [key]
    # Bytes that are not UTF-8 become lone surrogates, which JSON escapes, so no two keys merge.
    shown = [None if part is None else part.decode(errors="surrogateescape") for part in parts]
    return shown if is_composite else shown[0]


def _failure_probability(job: Job, totals: Tally, grouping: int) -> float:
    """A bound on the chance that two keys share an id, or that a check passed wrongly."""
    occupancy = totals.get(Occupancy, grouping)
    keys = max(totals.get(Statistics, grouping).distinct, occupancy.cells)  # a reference's too
    collisions = occupancy.colliding + 2**job.layout.partition_bits
    checks = _CHECKS_PER_COLLISION * collisions if job.layout.passes > 1 else 0
    return collision_bound(keys, totals.get(KeysRead, grouping).longest) + checks * _FALSE_ACCEPT
