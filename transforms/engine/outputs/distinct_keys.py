"""Turns the table into `(key, count)` rows. It holds no keys, so they come from the input.

Each key is written by the block that has its first record, so keys are not shuffled. An exception
that several blocks hold is the odd one out: any could be first, so all send it to one place.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton

from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.exact.blocks import position_of, split_of
from freqbeam.algorithms.exact.ranking import Ranking
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.keys.gather import take
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.output_figures import RowsMade
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Step, Transform, tagged
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock, Consumer
from freqbeam.transforms.engine.outputs.reread import Consumed, Reread
from freqbeam.transforms.engine.outputs.row_sinks import (
    CountingRows,
    RowSet,
    RowSink,
    RowWriter,
    decode_rows,
    encode_rows,
    row_table,
)
from freqbeam.transforms.engine.outputs.sorted_rows import Sort, SortedRuns, SortRows
from freqbeam.transforms.engine.outputs.top_keys import noting_top_keys
from freqbeam.transforms.engine.passes.accounting import check_partials, check_step, require
from freqbeam.transforms.engine.passes.counting import Counted
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import (
    KeyedPartial,
    MergedPartials,
    MergePartials,
    Partial,
)
from freqbeam.transforms.engine.passes.splits import BlockSummary


def block_name(block: int) -> str:
    """Names sort as the numbers do."""
    position = position_of(block)
    return f"{split_of(block) + 1:07d}" + (f"_{position:07d}" if position else "")


def check_rows(job: Job, ranking: Ranking, totals: Tally) -> None:
    """The rows' number and sum agree with the table."""
    check_step(job, totals, job.output_step)
    for step in range(2 * len(ranking.orders)):
        check_partials(totals, job.output_step + 1 + step, "the sort")
    for grouping in job.groupings:
        wanted = Statistics(ranking.chosen(totals.get(Statistics, grouping).count_of_counts))
        made = totals.get(RowsMade, grouping)
        require(made.rows, wanted.distinct, "the number of rows", "the table's keys")
        require(made.weight, wanted.records, "the rows' sum", "the table's counts")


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
        self._job, self._ranking = job, ranking
        self._sorts = [Sort(job, ranking, number) for number in range(len(ranking.orders))]
        self._sinks: list[RowSink] = [*map(SortedRuns, self._sorts), CountingRows(sink)]
        self.consumer = around(_FirstRecords(job, self._sinks[0], ranking))

    def expand(self, counted: Counted) -> Consumed:
        job, ranking, sorts, sinks = self._job, self._ranking, self._sorts, self._sinks
        outputs, tally = counted | "First records" >> Reread(job, self.consumer)
        undecided = outputs.pop("undecided")[0]  # a draft has none
        if job.layout.passes == 2:
            gathered = undecided | "Gather exceptions" >> MergePartials()
            write = _WriteExceptions(job, sinks[0])
            rest = write.over("Write exceptions", gathered, AsSingleton(counted.totals))
            outputs = {tag: [*made, rest[tag]] for tag, made in outputs.items()}
            tally.append(rest.tally)
        for sort, order, sink in zip(sorts, ranking.orders, sinks[1:], strict=True):
            runs = tuple(outputs["runs"]), tuple(outputs["samples"]), counted.totals
            outputs, more = runs | f"Sort by {order}" >> SortRows(sort, sink)
            tally += more
        return Consumed(outputs, tally)


@dataclasses.dataclass(frozen=True)
class _FirstRecords:
    job: Job
    sink: RowSink
    ranking: Ranking

    @property
    def outputs(self) -> Mapping[str, Any]:
        return {**self.sink.outputs, "undecided": KeyedPartial}

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterator[beam.TaggedOutput]:
        undecided: dict[int, list[pa.Table]] = {}
        floors = {grouping: self._floor(block.totals, grouping) for grouping in block.annotators}
        with contextlib.ExitStack() as stack:
            writers = {g: stack.enter_context(self._writer(block, g)) for g in block.annotators}
            for annotated in noting_top_keys(block, self.ranking.min_count):
                for grouping, (columns, (place, count, _)) in annotated.keys.items():
                    if floors[grouping] > 1 or self.ranking.max_count:
                        place = place * (
                            (floors[grouping] <= count) & (count <= self.ranking.ceiling)
                        )
                    yield from writers[grouping].write(_rows(columns, count, place, Place.FIRST))
                    if Place.UNDECIDED.value in place:
                        rows = _rows(columns, count, place, Place.UNDECIDED)
                        undecided.setdefault(grouping, []).append(rows)
            for writer in writers.values():
                yield from writer.finish()
        partials = {
            g: Partial(encode_rows(pa.concat_tables(rows))) for g, rows in undecided.items()
        }
        block.tally.add(Receipt.of([*partials.values()]), Account.SENT, self.job.output_step)
        yield from tagged("undecided", partials.items())

    def _floor(self, totals: Tally, grouping: int) -> int:
        """The least count that can get a row."""
        if not self.ranking.limit:
            return self.ranking.min_count
        chosen = self.ranking.chosen(totals.get(Statistics, grouping).count_of_counts)
        return min(chosen, default=self.ranking.min_count)

    def _writer(self, block: AnnotatedBlock, grouping: int) -> RowWriter:
        name = block_name(block.number)
        return RowWriter(self.sink, RowSet.of(self.job, grouping, name, block.totals, block.tally))


def _rows(columns: Sequence[pa.Array], counts: Any, places: Any, wanted: Place) -> pa.Table:
    rows = np.flatnonzero(places == wanted.value)  # NumPy would widen them all for an enum
    return row_table([take(column, rows) for column in columns], counts[rows])


class _WriteExceptions(Step):
    """Writes the exceptions that several blocks hold. They are few, so one worker takes all."""

    def __init__(self, job: Job, sink: RowSink) -> None:
        self._job, self._sink = job, sink
        self.outputs = {**sink.outputs, "tally": Tally}

    def process(self, keyed: tuple[int, MergedPartials], totals: Tally) -> Iterator[Any]:
        (grouping, merged), job = keyed, self._job
        tally = Tally().add(merged.receipt, Account.RECEIVED, job.output_step)
        tally.add(PassMetrics(shuffled=merged.shuffled), grouping, job.output_step)
        rows = decode_rows(sorted(merged.partials))
        with RowWriter(self._sink, RowSet.of(job, grouping, "x", totals, tally)) as writer:
            yield from writer.write(rows.group_by(rows.column_names, False).aggregate([]))
            yield from writer.finish()
        yield tally.tagged()
