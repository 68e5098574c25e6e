"""Makes a row of each key of either side, with its count before and after.

As in a count, a key is written by the block that has its first record, so keys are not shuffled. An
exception that several blocks hold goes from all of them to one place.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton, PBegin

from freqbeam.algorithms.arrays import Integers, Mask, Positions
from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.exact.ranking import Differences, by_difference
from freqbeam.algorithms.table.sorted_counts import exact_sum
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.formats.common.rows import Rows, unused_name
from freqbeam.dataio.keys.gather import take
from freqbeam.dataio.keys.spelling import canonicalise
from freqbeam.dataio.model.batch import Kind, common_kind
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.transforms.engine.audit.comparison_figures import KeysCompared
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.output_figures import RowsMade
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.summing import Review, SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, OutputTypes, Step, Transform
from freqbeam.transforms.engine.comparison.changes import noting_changes
from freqbeam.transforms.engine.comparison.sides import BOTH, A, B, SideCounts, statistics_of
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock, Consumer
from freqbeam.transforms.engine.outputs.distinct_keys import block_name
from freqbeam.transforms.engine.outputs.drafts import drafting
from freqbeam.transforms.engine.outputs.reread import Reread
from freqbeam.transforms.engine.outputs.row_sinks import (
    CountingRows,
    RowSet,
    RowSink,
    RowWriter,
    decode_rows,
    encode_rows,
    row_table,
)
from freqbeam.transforms.engine.passes.accounting import check_step, require
from freqbeam.transforms.engine.passes.counting import ExactCount
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    KeyedPartial,
    MergePartials,
    Partial,
)
from freqbeam.transforms.engine.passes.splits import BlockSummary


class DifferencesJob(NamedTuple):
    """The settings of a comparison with rows.

    Attributes:
      job: from `comparison_job`.
      wanted: which keys get a row.
      top: how many of the largest changes to name.
    """

    job: Job
    wanted: Differences
    top: int = 0

    def row_set(self, name: str, totals: Tally, tally: Tally) -> RowSet:
        by_side = [totals.get(ReadStatistics, side).kinds for side in (A, B)]
        return RowSet(0, name, self.columns(by_side), totals, tally)

    def columns(self, kinds_seen: Sequence[Sequence[Kind]]) -> Rows:
        """No rows, with A's names, and kinds that hold all that were seen."""
        names = self.job.scan.sources[A].columns
        kinds = [
            common_kind(seen[column] for seen in kinds_seen if seen) for column in range(len(names))
        ]
        rows = Rows.none([*names, unused_name("before", names)], [*kinds, Kind.INTEGER])
        return dataclasses.replace(rows, label=unused_name("after", names))

    def check(self, totals: Tally) -> None:
        """The keys compared are those that were counted, and the wanted ones have rows."""
        check_step(self.job, totals, self.job.output_step)
        a, b, both = (_all_keys(totals, side) for side in (A, B, BOTH))
        keys = totals.get(KeysCompared)
        require(keys.added, both.distinct - a.distinct, "the number of added keys", "the counts")
        require(
            keys.removed, both.distinct - b.distinct, "the number of removed keys", "the counts"
        )
        in_both = a.distinct + b.distinct - both.distinct
        require(keys.changed + keys.unchanged, in_both, "the number of shared keys", "the counts")
        require(keys.before, a.records, "the sum of the counts before", "A's records")
        require(keys.after, b.records, "the sum of the counts after", "B's records")
        wanted = sum(getattr(keys, difference) for difference in self.wanted.chosen)
        require(totals.get(RowsMade, 0).rows, wanted, "the number of rows", "the keys asked for")


class WriteDifferences(Transform):
    """Pipeline -> the sink's outputs by tag, each a list of PCollections.

    Args:
      review: is given the totals at the end. It must call the job's `check`.
      around: wraps the consumer of the re-read, to do more with the same records.
    """

    def __init__(
        self,
        comparing: DifferencesJob,
        sink: RowSink,
        review: Review,
        around: Callable[[Consumer], Consumer] = lambda consumer: consumer,
    ) -> None:
        super().__init__()
        self._comparing = comparing
        self._sink = CountingRows(sink)
        self._review = review
        self._consumer = around(_FirstRecords(comparing, self._sink))

    def expand(self, begin: PBegin) -> dict[str, list[beam.PCollection]]:
        job = self._comparing.job
        counted = begin | ExactCount(job, drafting(job, self._consumer))
        outputs, tallies = counted | Reread(job, self._consumer)
        undecided = outputs.pop("undecided")[0]  # a draft has none
        if job.layout.passes == 2:
            gathered = undecided | "Gather exceptions" >> MergePartials()
            write = _WriteExceptions(self._comparing, self._sink)
            exceptions = write.over("Write exceptions", gathered, AsSingleton(counted.totals))
            outputs = {tag: [*made, exceptions[tag]] for tag, made in outputs.items()}
            tallies.append(exceptions.tally)
        _ = tuple(tallies) | "Publish" >> SumTallies(self._review, earlier=counted.totals)
        return outputs


@dataclasses.dataclass(frozen=True)
class _FirstRecords:
    """The consumer that compares each key at its first record, and sends on undecided ones."""

    comparing: DifferencesJob
    sink: RowSink

    @property
    def outputs(self) -> OutputTypes:
        return {**self.sink.outputs, "undecided": KeyedPartial}

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterator[beam.TaggedOutput]:
        comparing = self.comparing
        undecided = []
        row_set = comparing.row_set(block_name(block.number), block.totals, block.tally)
        with RowWriter(self.sink, row_set) as writer:
            for counts in noting_changes(block, comparing.top):
                yield from writer.write(_wanted_rows(counts, comparing.wanted, block.tally))
                rows = np.flatnonzero(counts.place == Place.UNDECIDED.value)
                if len(rows):
                    keys = [take(column, rows) for column in counts.columns]
                    before = pa.array(counts.before[rows])
                    undecided.append(row_table([*keys, before], counts.after[rows]))
            yield from writer.finish()
        if undecided:
            partial = Partial(encode_rows(pa.concat_tables(undecided)))
            block.tally.add(Receipt.of([partial]), Account.SENT, comparing.job.output_step)
            yield beam.TaggedOutput("undecided", (0, partial))


class _WriteExceptions(Step):
    """Compares the exceptions that several blocks hold. They are few, so one worker takes all."""

    def __init__(self, comparing: DifferencesJob, sink: RowSink) -> None:
        self._comparing = comparing
        self._sink = sink
        self.outputs = {**sink.outputs, "tally": Tally}

    def process(self, gathered: Gathered, totals: Tally) -> Emitted:
        _, merged = gathered
        step = self._comparing.job.output_step
        tally = Tally()
        tally.add(merged.receipt, Account.RECEIVED, step)
        tally.add(PassMetrics(shuffled=merged.shuffled), 0, step)
        rows = decode_rows(sorted(merged.partials))
        distinct = rows.group_by(rows.column_names, use_threads=False).aggregate([])
        *keys, before, after = (column.combine_chunks() for column in distinct.columns)
        all_first = np.full(len(distinct), Place.FIRST.value, np.uint8)
        counts = SideCounts(keys, before.to_numpy(), after.to_numpy(), all_first)
        with RowWriter(self._sink, self._comparing.row_set("x", totals, tally)) as writer:
            yield from writer.write(_wanted_rows(counts, self._comparing.wanted, tally))
            yield from writer.finish()
        yield tally.tagged()


def _wanted_rows(counts: SideCounts, wanted: Differences, tally: Tally) -> pa.Table:
    """The rows of the first records whose keys are wanted. All first records go into the tally."""
    firsts = np.flatnonzero(counts.place == Place.FIRST.value)
    before = counts.before[firsts]
    after = counts.after[firsts]
    masks = by_difference(before, after)
    tally.add(_figures(masks, before, after))
    is_wanted = np.logical_or.reduce([masks[difference] for difference in wanted.chosen])
    return _rows(counts, firsts[is_wanted])


def _figures(masks: dict[str, Mask], before: Integers, after: Integers) -> KeysCompared:
    return KeysCompared(
        **{difference: int(np.count_nonzero(mask)) for difference, mask in masks.items()},
        before=exact_sum(before.view(np.uint64)),
        after=exact_sum(after.view(np.uint64)),
    )


def _rows(counts: SideCounts, rows: Positions) -> pa.Table:
    """The count before is spelled as a key is, since rows have one column of numbers."""
    before, _kind = canonicalise(pa.chunked_array([counts.before[rows]]))
    keys = [take(column, rows) for column in counts.columns]
    return row_table([*keys, before], counts.after[rows])


def _all_keys(totals: Tally, side: int | None) -> Statistics:
    return Statistics.total(statistics_of(totals, side, with_null=one) for one in (False, True))
