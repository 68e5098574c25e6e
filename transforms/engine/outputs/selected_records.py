"""Whole records, sorted into those that are kept and those that are not, and the proof of it."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol, Self

import apache_beam as beam

from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.model.batch import NO_KEY, NO_MATCH
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.history import History
from freqbeam.transforms.engine.audit.output_figures import RecordFates, UnitFates
from freqbeam.transforms.engine.audit.summing import Review, SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Transform
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock, Consumer
from freqbeam.transforms.engine.outputs.drafts import drafting
from freqbeam.transforms.engine.outputs.fates import Judge, JudgedRecords
from freqbeam.transforms.engine.outputs.reread import Reread
from freqbeam.transforms.engine.outputs.small_reference import ReadAgainstSmallReference, is_small
from freqbeam.transforms.engine.outputs.top_keys import noting_top_keys
from freqbeam.transforms.engine.passes.accounting import check_splits, check_step, require
from freqbeam.transforms.engine.passes.counting import ExactCount
from freqbeam.transforms.engine.passes.job import Job, Needs
from freqbeam.transforms.engine.passes.splits import BlockSummary


class RecordSink(Protocol):
    """Where sorted records go."""

    @property
    def outputs(self) -> Mapping[str, Any]:
        """The element type of each tag that it uses."""

    def take(
        self, block: AnnotatedBlock, batches: Iterable[JudgedRecords]
    ) -> Iterable[beam.TaggedOutput]: ...


class SelectionJob(NamedTuple):
    """The settings of a job that gives records back.

    Attributes:
      counts: whether it runs the passes. The overlap with a small reference needs none.
    """

    job: Job
    judge: Judge
    counts: bool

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
        keeps_ids: bool = False,
        drafts: bool = False,
    ) -> Self:
        rules = source.files.rules if isinstance(source, FileSource) else KeyRules()
        selection.check_fits(rules, has_reference=reference is not None)
        if isinstance(reference, History):
            method = dataclasses.replace(method, seed=reference.seed)
        # Replies carry a total for a repeated key only if something will look at it.
        is_plain = selection.first_only and not (selection.which.is_ranked or reference)
        needs = Needs(
            table=False,
            top=0 if rules.tokens else top,
            reread="records",
            every_total=not is_plain or counts_dropped or selection.keep_missing,
            order=selection.first_only,
            records=True,
            keep=selection.which,
            drafts=drafts,
        )
        job = Job.on(pipeline, [source], method, needs, reference=reference)
        judge = Judge(selection, rules, source.columns[-1], keeps_ids)
        return cls(job, judge, counts=not (rules.tokens and reference and is_small(reference)))

    def check(self, totals: Tally) -> None:
        """Every record met one fate, and as many were kept as the table says."""
        job, selection = self.job, self.judge.selection
        if self.counts:
            check_step(job, totals, job.output_step)
        else:
            check_splits(totals, 0, "the read")
        fates, read = totals.get(RecordFates), totals.get(ReadStatistics, 0)
        records = read.counted + read.dropped.get(NO_MATCH, 0) + read.dropped.get(NO_KEY, 0)
        require(sum(vars(fates).values()), records, "the number of records sorted", "those read")
        if not job.has_reference:
            counts = totals.get(Statistics, 0).count_of_counts
            admitted = Statistics({n: keys for n, keys in counts.items() if selection.admits(n)})
            expected = admitted.distinct if selection.first_only else admitted.records
            kept = totals.get(UnitFates).kept if self.judge.rules.unit else fates.kept
            require(kept, expected, "the number of keys kept", "the table's counts")

    def notes(self, totals: Tally) -> list[str]:
        """What the user should be told of missing keys, and of records too short to match."""
        selection, rules, read = (
            self.judge.selection,
            self.judge.rules,
            totals.get(ReadStatistics, 0),
        )
        notes = []
        if rules.tokens and (short := totals.get(ReadStatistics, 1).dropped.get(NO_KEY)):
            notes.append(
                f"{short:,} of the reference's records are too short for one n-gram, "
                "so they protect nothing"
            )
        if rules.one_key_at_most and not selection.keep_missing:
            outcome = "they share a count"
            if selection.first_only:
                outcome = "at most one of them is kept; `keep_missing=True` keeps them all"
            kinds = {"a null or missing key; null": read.nulls, "a blank key; blank": read.blanks}
            notes += [
                f"{records:,} records have {kind} is one key, so {outcome}"
                for kind, records in kinds.items()
                if records > 1
            ]
        return notes


@dataclasses.dataclass(frozen=True)
class SelectRecords:
    """The consumer that sorts records for a sink."""

    judge: Judge
    sink: RecordSink

    @property
    def outputs(self) -> Mapping[str, Any]:
        return self.sink.outputs

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterable[beam.TaggedOutput]:
        return self.sink.take(block, self.judge.sort(noting_top_keys(block), block.tally))


class RunSelection(Transform):
    """Pipeline -> the consumer's PCollections, by tag. `finish` gets all statistics, added up."""

    def __init__(self, selecting: SelectionJob, consumer: Consumer, finish: Review) -> None:
        super().__init__()
        self._selecting, self._consumer, self._finish = selecting, consumer, finish

    def expand(self, begin: beam.pvalue.PBegin) -> dict[str, list[beam.PCollection]]:
        job, consumer = self._selecting.job, self._consumer
        if self._selecting.counts:
            counted = begin | ExactCount(job, drafting(job, consumer))
            made, totals = counted | Reread(job, consumer), counted.totals
        else:
            made, totals = begin | ReadAgainstSmallReference(job, consumer), None
        _ = tuple(made.tallies) | "Finish" >> SumTallies(self._finish, earlier=totals)
        return made.outputs
