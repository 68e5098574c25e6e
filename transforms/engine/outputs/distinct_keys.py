"""Turns the table into `(key, count)` rows. It holds no keys, so they come from the input.

Each key is written by the block that has its first record, so keys are not shuffled. An exception
that several blocks hold is the odd one out: any could be first, so all send it to one place.
"""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton

from freqbeam.algorithms.arrays import Bytes
from freqbeam.algorithms.exact.annotation import Annotation, Place
from freqbeam.algorithms.exact.blocks import position_of, split_of
from freqbeam.algorithms.exact.ranking import Ranking
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.keys.gather import take
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, OutputTypes, Step, Transform
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock, AnnotatedKeys, Consumer
from freqbeam.transforms.engine.outputs.reread import Consumed, Reread
from freqbeam.transforms.engine.outputs.row_sinks import (
    KeyRows,
    RowSet,
    RowSink,
    RowWriter,
    decode_rows,
    encode_rows,
    row_table,
)
from freqbeam.transforms.engine.outputs.sorted_rows import Sorts
from freqbeam.transforms.engine.outputs.top_keys import noting_top_keys
from freqbeam.transforms.engine.passes.accounting import check_step
from freqbeam.transforms.engine.passes.counting import Counted
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    KeyedPartial,
    MergePartials,
    Partial,
)
from freqbeam.transforms.engine.passes.splits import BlockSummary


def block_name(block: int) -> str:
    """A block's part of a file name. Names sort as the numbers do."""
    name = f"{split_of(block) + 1:07d}"
    position = position_of(block)
    return f"{name}_{position:07d}" if position else name


def check_rows(job: Job, ranking: Ranking, totals: Tally) -> None:
    """The rows' number and sum agree with the table."""
    check_step(job, totals, job.output_step)
    _sorts(job, ranking).check(totals)


def _sorts(job: Job, ranking: Ranking) -> Sorts:
    return Sorts(job, ranking, KeyRows(job), first_step=job.output_step + 1)


class DistinctKeys(Transform):
    """Counted -> Consumed, with the sink's outputs.

    Args:
      ranking: which keys get a row, and in what order.
      around: wraps the consumer of the re-read, to do more with the same records.
    """

    def __init__(
        self,
        job: Job,
        sink: RowSink,
        ranking: Ranking,
        around: Callable[[Consumer], Consumer] = lambda consumer: consumer,
    ) -> None:
        super().__init__()
        self._job = job
        self._sink = sink
        self._sorts = _sorts(job, ranking)
        self.consumer = around(_FirstRecords(job, self._sorts.before(sink), ranking))

    def expand(self, counted: Counted) -> Consumed:
        job = self._job
        outputs, tallies = counted | "First records" >> Reread(job, self.consumer)
        undecided = outputs.pop("undecided")[0]  # a draft has none
        if job.layout.passes == 2:
            gathered = undecided | "Gather exceptions" >> MergePartials()
            write = _WriteExceptions(job, self._sorts.before(self._sink))
            exceptions = write.over("Write exceptions", gathered, AsSingleton(counted.totals))
            outputs = {tag: [*made, exceptions[tag]] for tag, made in outputs.items()}
            tallies.append(exceptions.tally)
        return self._sorts.after(Consumed(outputs, tallies), counted.totals, self._sink)


@dataclasses.dataclass(frozen=True)
class _FirstRecords:
    """The consumer that makes a row of each key's first record, and sends on undecided ones."""

    job: Job
    sink: RowSink
    ranking: Ranking

    @property
    def outputs(self) -> OutputTypes:
        return {**self.sink.outputs, "undecided": KeyedPartial}

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterator[beam.TaggedOutput]:
        groupings = list(block.annotators)
        floors = {grouping: self._floor(block.totals, grouping) for grouping in groupings}
        undecided: dict[int, list[pa.Table]] = collections.defaultdict(list)
        with contextlib.ExitStack() as stack:
            writers = {g: stack.enter_context(self._writer(block, g)) for g in groupings}
            for annotated in noting_top_keys(block, self.ranking.min_count):
                for grouping, keys in annotated.keys.items():
                    places = self._places(keys.annotation, floors[grouping])
                    yield from writers[grouping].write(_rows(keys, places, Place.FIRST))
                    if Place.UNDECIDED.value in places:
                        undecided[grouping].append(_rows(keys, places, Place.UNDECIDED))
            for writer in writers.values():
                yield from writer.finish()
        for grouping, rows in undecided.items():
            partial = Partial(encode_rows(pa.concat_tables(rows)))
            block.tally.add(Receipt.of([partial]), Account.SENT, self.job.output_step)
            yield beam.TaggedOutput("undecided", (grouping, partial))

    def _floor(self, totals: Tally, grouping: int) -> int:
        """The least count that can get a row."""
        if not self.ranking.limit:
            return self.ranking.min_count
        chosen = self.ranking.chosen(totals.get(Statistics, grouping).count_of_counts)
        return min(chosen, default=self.ranking.min_count)

    def _places(self, annotation: Annotation, floor: int) -> Bytes:
        """Each record's Place. One whose count gets no row passes for a repeat."""
        if floor <= 1 and not self.ranking.max_count:
            return annotation.place
        gets_row = (floor <= annotation.total) & (annotation.total <= self.ranking.ceiling)
        return np.where(gets_row, annotation.place, np.uint8(Place.REPEAT))

    def _writer(self, block: AnnotatedBlock, grouping: int) -> RowWriter:
        rows = RowSet.of(self.job, grouping, block_name(block.number), block.totals, block.tally)
        return RowWriter(self.sink, rows)


def _rows(keys: AnnotatedKeys, places: Bytes, wanted: Place) -> pa.Table:
    rows = np.flatnonzero(places == wanted.value)  # NumPy would widen them all for an enum
    return row_table([take(column, rows) for column in keys.columns], keys.annotation.total[rows])


class _WriteExceptions(Step):
    """Writes the exceptions that several blocks hold. They are few, so one worker takes all."""

    def __init__(self, job: Job, sink: RowSink) -> None:
        self._job = job
        self._sink = sink
        self.outputs = {**sink.outputs, "tally": Tally}

    def process(self, gathered: Gathered, totals: Tally) -> Emitted:
        grouping, merged = gathered
        step = self._job.output_step
        tally = Tally()
        tally.add(merged.receipt, Account.RECEIVED, step)
        tally.add(PassMetrics(shuffled=merged.shuffled), grouping, step)
        rows = decode_rows(sorted(merged.partials))
        distinct = rows.group_by(rows.column_names, use_threads=False).aggregate([])
        with RowWriter(self._sink, RowSet.of(self._job, grouping, "x", totals, tally)) as writer:
            yield from writer.write(distinct)
            yield from writer.finish()
        yield tally.tagged()
