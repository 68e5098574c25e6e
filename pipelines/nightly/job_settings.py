"""Which of the config's values each job of a night is given, and the digests of those values.

A stored day holds its digest, and is redone if the config gives another. So a digest must never
change for the same config, which is why newer options count only where they are given.
"""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, Self

from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.algorithms.options import all_options_of
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.dataio.expressions.expressions import as_definitions
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.jobs.count import CountOptions
from freqbeam.pipelines.jobs.dedup import DedupOptions

# Values of options, by name, as the file gives them.
Given = dict[str, Any]


def names_of(settings: type) -> set[str]:
    return {option.name for option in all_options_of(settings)}


READING = names_of(Files) - {"key", "weight"}
METHOD = names_of(Method)
_NO_EFFECT = {"exchange", "expected_keys"}  # on what a day stores
# `by` starts a job of its own, which takes these options and no others of the rows.
_ONLY_OF_GROUPS = {"by", "per_group"}
_ALSO_OF_GROUPS = {"key", "weight", "row_format", "top", "spreadsheet_safe", *READING, *METHOD}
ANY_DAY: Given = {"paths": "input", "output": "output"}


class JobSettings(NamedTuple):
    """What a night's jobs are given on every day. Those that it does not run have nothing."""

    counts: Given
    groups: Given
    first_seen: Given

    @classmethod
    def of(cls, counting: Given, deduplicating: Given) -> Self:
        """From the options of `count` in the file, and the result of `inherited_by_dedup`.

        Each job gets only the defined columns that it uses. It would warn of any other, and be
        redone when that changes.
        """
        counts = without(counting, _ONLY_OF_GROUPS)
        groups = {}
        if any(counting.get(name) for name in _ONLY_OF_GROUPS):
            groups = only(counting, _ONLY_OF_GROUPS | _ALSO_OF_GROUPS)
        of_counts = _used_by_count(counts)
        of_groups = _used_by_count(groups)
        of_dedup = _used_by_dedup(deduplicating)
        used = of_counts | of_groups | of_dedup
        # One that nothing uses stays with the job that it was meant for, which will say so.
        unused_by_counts = set(_definitions(counts)) - used
        unused_by_dedup = set(_definitions(deduplicating)) - used - unused_by_counts
        return cls(
            _defining(counts, of_counts | unused_by_counts),
            _defining(groups, of_groups),
            _defining(deduplicating, of_dedup | unused_by_dedup),
        )

    def count_digest(self, sketch: Settings) -> str:
        options = CountOptions.of(**ANY_DAY, **self.counts)
        oldest = {
            "key": options.files.key,
            "weight": options.files.weight,
            "reading": only(self.counts, READING),
            "row_format": options.rows.row_format,
            "min_count": options.rows.min_count,
            "top": options.rows.top,
            "passes": options.method.passes,
            "epsilon": sketch.epsilon,
            "confidence": sketch.confidence,
            "seed": sketch.seed,
        }
        return _digest(oldest.values(), without(self.counts, {*oldest, *READING, *_NO_EFFECT}))

    def group_digest(self, sketch: Settings) -> str:
        by = CountOptions.of(**ANY_DAY, **self.groups).rows.by
        newer = only(self.groups, {"define", *_ONLY_OF_GROUPS} - {"by"})
        return _digest([self.count_digest(sketch), by], newer)

    def dedup_digest(self) -> str:
        reading = only(self.first_seen, {"key", *READING})
        newer = without(self.first_seen, {*reading, "record_format", *METHOD})
        return _digest([reading, self.first_seen.get("record_format")], newer)


def inherited_by_dedup(counting: Given, own: Given) -> Given:
    """The options of `[dedup]`, with those that it takes from the count.

    It reads as the count does, and has its key and rules unless it names a key of its own.
    """
    key = counting.get("key", [])
    inherited = {"key": [key] if isinstance(key, str) else key}
    inherited |= only(counting, READING)
    inherited |= only(counting, (METHOD & names_of(DedupOptions)) - {"seed"})
    if "key" in own:
        inherited = without(inherited, names_of(KeyRules))
    return inherited | own | {"define": [*_definitions(counting), *_definitions(own)]}


def only(given: Mapping[str, Any], names: Collection[str]) -> Given:
    return {name: value for name, value in given.items() if name in names}


def without(given: Mapping[str, Any], names: Collection[str]) -> Given:
    return {name: value for name, value in given.items() if name not in names}


def _definitions(given: Given) -> tuple[str, ...]:
    return as_definitions(given.get("define", ()))


def _defining(given: Given, wanted: Collection[str]) -> Given:
    """The values with only these of their definitions."""
    kept = [definition for definition in _definitions(given) if definition in wanted]
    return given | {"define": kept} if kept else without(given, {"define"})


def _used_by_count(given: Given) -> frozenset[str]:
    options = CountOptions.of(**ANY_DAY, **given)
    return _used(options.files, options.rows.by)


def _used_by_dedup(given: Given) -> frozenset[str]:
    options = DedupOptions.of(**ANY_DAY, **given)
    return _used(options.files, [*options.selection.carried, *options.records.id_columns])


def _used(files: Files, other_columns: Iterable[str]) -> frozenset[str]:
    """The definitions behind the key, the weight, `where` and these columns, as `name=SQL`."""
    named = [*files.key, *other_columns]
    if files.weight is not None:
        named.append(files.weight)
    in_conditions = (condition.uses for condition in files.expressions.conditions)
    return files.expressions.definitions_behind(named).union(*in_conditions)


def _digest(oldest: Iterable[object], newer: Given) -> str:
    settings = [*oldest, newer] if newer else list(oldest)
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
