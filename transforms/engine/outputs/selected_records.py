"""The settings of a job that gives whole records back, and the proof that they add up."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import apache_beam as beam

from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.keys.rules import DefaultInteger, KeyRules
from freqbeam.algorithms.near.settings import DEFAULT_SEED, Nearness
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.model.batch import NO_KEY, NO_MATCH, Gap
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.history import History
from freqbeam.dataio.source.user_blocks import UserBlocks
from freqbeam.transforms.engine.audit.mismatch import AGAINST, Sharing, notes_on_mismatch
from freqbeam.transforms.engine.audit.output_figures import (
    KeyFates,
    KeysAdmitted,
    RecordFates,
    RecordsWritten,
    UnitFates,
)
from freqbeam.transforms.engine.audit.read_figures import KeysLookedUp
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopKeys
from freqbeam.transforms.engine.outputs.fates import Judge
from freqbeam.transforms.engine.outputs.key_weights import (
    RECORDS,
    WEIGHTS,
    check_weights,
    weighted_groupings,
)
from freqbeam.transforms.engine.outputs.small_reference import (
    is_small,
)
from freqbeam.transforms.engine.passes.accounting import check_splits, check_step, require
from freqbeam.transforms.engine.passes.job import Job, Needs
from freqbeam.transforms.engine.passes.partition_steps import OUTSIDE_REFERENCE


class SelectionJob(NamedTuple):
    """The settings of a job that gives records back.

    Attributes:
      counts: whether it runs the passes. The overlap with a small reference needs none.
      has_matches: whether it says which record each dropped one matched.
      nearness: when a record also goes for being near another, if it does.
      top_ngrams: how many of the n-grams that removed the most records it lists.
      weight: the column whose sum is a key's count, if there is one.
      top_weights: how many keys it lists by that sum.
    """

    job: Job
    judge: Judge
    counts: bool
    has_matches: bool
    nearness: Nearness | None = None
    top_ngrams: int = 0
    weight: str | None = None
    top_weights: int = 0

    @classmethod
    def on(
        cls,
        pipeline: beam.Pipeline,
        source: BlockSource,
        reference: BlockSource | None,
        selection: Selection,
        method: Method,
        *,
        top: int = 0,
        counts_dropped: bool = False,
        matches: bool = False,
        drafts: bool = False,
        nearness: Nearness | None = None,
    ) -> Self:
        rules = source.files.rules if isinstance(source, FileSource) else KeyRules()
        selection.check_fits(rules, has_reference=reference is not None)
        weight = source.weight if isinstance(source, FileSource | UserBlocks) else None
        is_weighted = weight is not None
        if is_weighted:
            selection.check_weight_is_read(rules, top)
        if isinstance(reference, History):
            method = dataclasses.replace(method, seed=reference.seed)
        if nearness:
            drafts = False  # a block learns what is near only after pass 2
            if method.seed is None:
                method = dataclasses.replace(method, seed=DEFAULT_SEED)
        # Replies carry a total for a repeated key only if something will look at it.
        is_plain = selection.first_only and not (selection.which.is_ranked or reference)
        needs = Needs(
            table=False,
            top=0 if rules.tokens or is_weighted else top,
            reread="records",
            every_total=not is_plain or counts_dropped or selection.keep_missing or is_weighted,
            order=selection.first_only or is_weighted,
            records=True,
            reference_too=matches,
            keep=selection.which,
            drafts=drafts,
        )
        groupings = weighted_groupings(source) if is_weighted else ()
        job = Job.on(pipeline, [source], method, needs, groupings=groupings, reference=reference)
        judge = Judge(selection, rules, source.columns[-1])
        only_looks_up = rules.tokens and reference and is_small(reference)
        lists_ngrams = rules.tokens and not isinstance(top, DefaultInteger)
        return cls(
            job,
            judge,
            counts=not only_looks_up,
            has_matches=matches,
            nearness=nearness,
            top_ngrams=top if lists_ngrams else 0,
            weight=weight,
            top_weights=top if is_weighted else 0,
        )

    def top_keys(self, totals: Tally) -> TopKeys:
        """The keys with the largest counts, in a job that does not cut n-grams."""
        return totals.get(TopKeys, RECORDS if self.weight is None else WEIGHTS)

    def check(self, totals: Tally) -> None:
        """Proves that each record met one fate, that the counts agree, and that none was lost."""
        if self.counts:
            check_step(self.job, totals, self.job.output_step)
        else:
            check_splits(totals, 0, "the read")
        fates = totals.get(RecordFates)
        read = totals.get(ReadStatistics, 0)
        keyless = read.dropped.get(NO_MATCH, 0) + read.dropped.get(NO_KEY, 0)
        require(fates.records, read.counted + keyless, "the number of records judged", "those read")

        if self.weight is not None:
            check_weights(totals)
        keys = totals.get(KeyFates)
        expected = self._expected_keys(totals)
        require(keys.kept, expected.kept, "the number of keys kept", "the counts")
        require(keys.removed, expected.removed, "the number of keys removed", "the counts")
        if not self.judge.rules.tokens:
            self._check_one_key_each(totals)

        written = totals.get(RecordsWritten).kept
        require(written, fates.staying, "the number of records written", "those kept")

    def _check_one_key_each(self, totals: Tally) -> None:
        """Each key that was kept is that of one record, or of one unit."""
        keys = totals.get(KeyFates)
        if self.judge.rules.unit:
            firsts = totals.get(UnitFates).kept - keys.spared_units + keys.near_units
            require(firsts, keys.kept, "the number of units kept or near", "their keys")
        else:
            fates = totals.get(RecordFates)
            firsts = fates.kept + fates.near
            require(firsts, keys.kept, "the number of records kept or near", "their keys")

    def _expected_keys(self, totals: Tally) -> KeyFates:
        """How many keys must stay and go, from figures that were made before any was judged."""
        if not self.counts:
            looked_up = totals.get(KeysLookedUp)
            return KeyFates(kept=looked_up.keys - looked_up.found, removed=looked_up.found)
        admitted = self._admitted(totals)
        kept = admitted.distinct if self.judge.selection.first_only else admitted.records
        return KeyFates(kept=kept, removed=totals.get(Statistics, 0).records - kept)

    def _admitted(self, totals: Tally) -> KeysAdmitted:
        if self.weight is not None:
            return totals.get(KeysAdmitted)
        eligible = totals.get(Statistics, 0)
        if self.job.has_reference:
            eligible = totals.get(Statistics, 0, OUTSIDE_REFERENCE)
        admits = self.judge.selection.admits
        by_count = eligible.count_of_counts.items()
        admitted = Statistics({count: keys for count, keys in by_count if admits(count)})
        return KeysAdmitted(admitted.distinct, admitted.records)

    def notes(self, totals: Tally) -> list[str]:
        """What the user should be told of missing keys, and of records that cannot match."""
        rules = self.judge.rules
        notes: list[str] = []
        if rules.tokens:
            notes += self._notes_on_unprotected_text(totals.get(ReadStatistics, 1))
        if rules.one_key_at_most and not self.judge.selection.keep_missing:
            notes += self._notes_on_missing_keys(totals.get(ReadStatistics, 0))
        return notes + notes_on_mismatch(self.job.scan.sources, AGAINST, self._sharing(totals))

    def _notes_on_unprotected_text(self, read: ReadStatistics) -> Iterator[str]:
        """The parts of a reference that gave no n-gram."""
        columns = self.job.scan.sources[1].columns
        short_items = 0
        for index, name in enumerate(columns):
            short_items += read.gaps.get((Gap.TOO_SHORT, index), 0)
            lacking = read.gaps.get((Gap.NO_FIELD, index))
            if lacking:
                yield f"{lacking:,} of the reference's records have no field {name!r}"
        if short_items:
            yield (
                f"{short_items:,} of the texts in the reference's fields and lists are too short "
                "for one n-gram, so they protect nothing"
            )
        if NO_KEY in read.dropped:
            yield (
                f"{read.dropped[NO_KEY]:,} of the reference's records are too short for one "
                "n-gram, so they protect nothing"
            )

    def _sharing(self, totals: Tally) -> Sharing:
        """Whether a reference has any of the input's keys, as far as the fates can show it."""
        has_removed = totals.get(RecordFates).in_reference or totals.get(UnitFates).removed
        may_share_parts = self.judge.selection.max_overlap or self.nearness
        return Sharing.SOME if has_removed or may_share_parts else Sharing.NONE

    def _notes_on_missing_keys(self, read: ReadStatistics) -> list[str]:
        outcome = "they share a count"
        if self.judge.selection.first_only:
            outcome = "at most one of them is kept; `keep_missing=True` keeps them all"
        kinds = {"a null or missing key; null": read.nulls, "a blank key; blank": read.blanks}
        return [
            f"{records:,} records have {kind} is one key, so {outcome}"
            for kind, records in kinds.items()
            if records > 1
        ]
