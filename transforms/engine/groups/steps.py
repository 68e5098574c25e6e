"""The steps from a count of pairs to the rows of their groups.

    re-read ─▶ each block's part ─▶ cut by group ─shuffle─▶ merge each shard ─▶ any sorts ─▶ sink

Few groups make one shard. Without a sort, each shard's rows are in the order of the groups' bytes.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton, PBegin

from freqbeam.algorithms.arrays import Positions
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.ranking import GroupRanking
from freqbeam.algorithms.keys.hashing import hash_keys
from freqbeam.algorithms.table.statistics import Statistics, largest
from freqbeam.dataio.keys.spelling import to_key_buffer
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.output_figures import GroupsMade, RangeRows
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.summing import Review, SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopKeys
from freqbeam.transforms.engine.base import (
    Emitted,
    OutputTypes,
    Step,
    Together,
    Transform,
    output_types,
    tagged,
)
from freqbeam.transforms.engine.groups import candidates, sums
from freqbeam.transforms.engine.groups.rows import OF_REPEATS, OF_ROWS, AsWritten, GroupRows
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch, AnnotatedBlock, Consumer
from freqbeam.transforms.engine.outputs.drafts import drafting
from freqbeam.transforms.engine.outputs.reread import Consumed, Reread
from freqbeam.transforms.engine.outputs.row_sinks import (
    RowSink,
    RowWriter,
    decode_rows,
    encode_rows,
    rows_by_number,
)
from freqbeam.transforms.engine.outputs.sorted_rows import Sorts
from freqbeam.transforms.engine.outputs.top_keys import ranked_keys
from freqbeam.transforms.engine.passes.accounting import check_partials, check_step, require
from freqbeam.transforms.engine.passes.counting import ExactCount
from freqbeam.transforms.engine.passes.groupings import Grouping
from freqbeam.transforms.engine.passes.job import Job, Needs
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    KeyedPartial,
    MergePartials,
    Partial,
)
from freqbeam.transforms.engine.passes.splits import BlockSummary

ROWS_PER_SHARD = 2**21
_SHARD_BITS = 32  # a shard's number has its grouping above these
# Steps in the ledger, after that of the re-read.
_FROM_BLOCKS = 1
_TO_SHARDS = 2
_TO_SORTS = 3
_IN_SORTS = 4


class GroupsJob(NamedTuple):
    """The settings of a count by group.

    Attributes:
      top: how many of the groups with the most keys to name, as TopKeys in the scope OF_ROWS.
      repeats: how many of the pairs that repeat most to name, as TopKeys in the scope OF_REPEATS.
    """

    job: Job
    ranking: GroupRanking
    top: int
    repeats: int

    @classmethod
    def on(
        cls,
        pipeline: beam.Pipeline,
        source: BlockSource,
        ranking: GroupRanking,
        method: Method,
        *,
        top: int = 0,
        repeats: int = 0,
        each: bool = False,
    ) -> "GroupsJob":
        """The source carries the group columns. With `each`, every key column has its own rows."""
        groupings = [Grouping(by_group=True)]
        if each:
            groupings = [Grouping((at,), by_group=True) for at in range(len(source.columns))]
        only_groups = not (ranking.per_group or repeats)
        needs = Needs(
            table=False, reread="groups", order=True, drafts=True, only_groups=only_groups
        )
        job = Job.on(pipeline, [source], method, needs, groupings=groupings)
        made = cls(job, ranking, top, repeats)
        made.rows.check_names()
        return made

    @property
    def rows(self) -> GroupRows:
        return GroupRows(self.job, self.ranking)

    @property
    def sorts(self) -> Sorts:
        return Sorts(self.job, self.ranking, self.rows, self.job.output_step + _IN_SORTS)

    def check(self, totals: Tally) -> None:
        """The groups hold every record and pair that the passes counted, and no row was lost."""
        job = self.job
        check_step(job, totals, job.output_step)
        for step in (_FROM_BLOCKS, _TO_SHARDS, _TO_SORTS):
            check_partials(totals, job.output_step + step, "the groups")
        for grouping in job.groupings:
            made = totals.get(GroupsMade, grouping)
            counted = totals.get(Statistics, grouping)
            require(made.records, counted.records, "the groups' sum", "the table's counts")
            require(
                made.pairs, counted.distinct, "the number of the groups' keys", "the table's keys"
            )
        self.sorts.check(totals)


class CountByGroup(Transform):
    """Pipeline -> the sink's outputs by tag, each a list of PCollections.

    Args:
      review: is given the totals at the end. It must call the job's `check`.
      around: wraps the consumer of the re-read, to do more with the same records.
    """

    def __init__(
        self,
        groups: GroupsJob,
        sink: RowSink,
        review: Review,
        around: Callable[[Consumer], Consumer] = lambda consumer: consumer,
    ) -> None:
        super().__init__()
        self._groups = groups
        self._sink = AsWritten(groups.rows, sink)
        self._review = review
        self._consumer = around(_MakeParts(groups))

    def expand(self, begin: PBegin) -> dict[str, list[beam.PCollection]]:
        groups = self._groups
        counted = begin | ExactCount(groups.job, drafting(groups.job, self._consumer))
        read = counted | Reread(groups.job, self._consumer)
        totals = tuple(read.tallies) | "Size" >> SumTallies(earlier=counted.totals)
        parts = tuple(read.outputs["parts"]) | Together()
        cut = _Cut(groups).over("Shard", parts, AsSingleton(totals))
        shards = cut.partials | "Shuffle" >> MergePartials()

        sink = groups.sorts.before(self._sink)
        written = _Merge(groups, sink).over("Merge", shards, AsSingleton(totals))
        tallies = [cut.tally, written.tally]
        if groups.ranking.orders:
            totals = tuple(tallies) | "Count rows" >> SumTallies(earlier=totals)
            written = _Release(groups, sink).over("Release", written.held, AsSingleton(totals))
            tallies = [written.tally]
        unsorted = Consumed({tag: [written[tag]] for tag in sink.outputs}, tallies)
        outputs, tallies = groups.sorts.after(unsorted, totals, self._sink)
        _ = tuple(tallies) | "Publish" >> SumTallies(self._review, earlier=totals)
        return outputs


class _Part(NamedTuple):
    """What some records say of their groups. There are candidates only with `per_group`."""

    sums: pa.Table
    candidates: pa.Table | None = None

    @classmethod
    def of(cls, annotated: AnnotatedBatch, grouping: int, ranking: GroupRanking) -> "_Part":
        summed = sums.sums_of(annotated, grouping)
        if not ranking.per_group:
            return cls(summed)
        return cls(summed, candidates.candidates_of(annotated, grouping, ranking))

    @classmethod
    def merged(cls, parts: Sequence["_Part"], ranking: GroupRanking) -> "_Part":
        summed = sums.add_up(pa.concat_tables(part.sums for part in parts))
        if not ranking.per_group:
            return cls(summed)
        together = pa.concat_tables(part.candidates for part in parts)
        return cls(summed, candidates.best_of_each_group(together, ranking))

    @classmethod
    def decode(cls, partial: bytes) -> "_Part":
        cursor = wire.Cursor(partial)
        return cls(*[decode_rows([cursor.blob()]) for _ in cursor.items()])

    @property
    def tables(self) -> list[pa.Table]:
        """Its Arrow tables, each of which begins with the group columns."""
        return [table for table in self if table is not None]

    def encode(self) -> Partial:
        return Partial(wire.sequence(wire.blob(encode_rows(table)) for table in self.tables))


@dataclasses.dataclass(frozen=True)
class _MakeParts:
    """The consumer that gives a block's part for each grouping."""

    groups: GroupsJob
    outputs: ClassVar[OutputTypes] = {"parts": KeyedPartial}

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterator[beam.TaggedOutput]:
        ranking = self.groups.ranking
        of_batches: dict[int, list[_Part]] = {}
        for annotated in block.batches:
            for grouping in annotated.keys:
                part = _Part.of(annotated, grouping, ranking)
                if len(part.sums):
                    of_batches.setdefault(grouping, []).append(part)
                if self.groups.repeats:
                    block.tally.add(self._top_repeats(annotated, grouping), grouping, OF_REPEATS)

        step = self.groups.job.output_step
        for grouping, parts in of_batches.items():
            part = _Part.merged(parts, ranking)
            partial = part.encode()
            block.tally.add(RangeRows(sum(map(len, part.tables))), grouping)
            block.tally.add(PassMetrics(held=len(partial)), grouping, step)
            block.tally.add(Receipt.of([partial]), Account.SENT, step + _FROM_BLOCKS)
            yield beam.TaggedOutput("parts", (grouping, partial))

    def _top_repeats(self, annotated: AnnotatedBatch, grouping: int) -> TopKeys:
        """The pairs that repeat most, among those whose first record is in this batch."""
        limit = self.groups.repeats
        ranking = GroupRanking(by=self.groups.ranking.by, per_group=limit, min_count=2)
        repeats = candidates.candidates_of(annotated, grouping, ranking)
        if not len(repeats):
            return TopKeys(limit)
        *columns, count_column = (column.combine_chunks() for column in repeats.columns)
        counts = count_column.to_numpy()
        rows = largest(counts, limit)
        ranked = ranked_keys([column.take(rows) for column in columns], counts[rows], limit)
        return TopKeys(limit, [(int(counts[rows[at]]), pair) for at, pair in ranked])


class _Cut(Step):
    """Cuts a block's part into shards, by a hash of the group."""

    outputs = output_types(partials=KeyedPartial, tally=Tally)

    def __init__(self, groups: GroupsJob) -> None:
        self._width = len(groups.ranking.by)
        self._seed = groups.job.layout.seed
        self._step = groups.job.output_step

    def process(self, keyed: KeyedPartial, totals: Tally) -> Emitted:
        grouping, whole = keyed
        shards = math.ceil(totals.get(RangeRows, grouping).rows / ROWS_PER_SHARD)
        by_shard = self._cut(_Part.decode(whole), shards) if shards > 1 else {0: whole}
        first = grouping << _SHARD_BITS
        yield from tagged("partials", [(first + shard, one) for shard, one in by_shard.items()])
        tally = Tally()
        tally.add(Receipt.of([whole]), Account.RECEIVED, self._step + _FROM_BLOCKS)
        tally.add(Receipt.of(list(by_shard.values())), Account.SENT, self._step + _TO_SHARDS)
        yield tally.tagged()

    def _cut(self, part: _Part, shards: int) -> dict[int, Partial]:
        rows_of_sums = self._rows_by_shard(part.sums, shards)
        if part.candidates is None:
            return {at: _Part(part.sums.take(rows)).encode() for at, rows in rows_of_sums.items()}
        rows_of_candidates = self._rows_by_shard(part.candidates, shards)
        no_rows = np.empty(0, np.int64)
        return {
            at: _Part(
                part.sums.take(rows), part.candidates.take(rows_of_candidates.get(at, no_rows))
            ).encode()
            for at, rows in rows_of_sums.items()
        }

    def _rows_by_shard(self, table: pa.Table, shards: int) -> dict[int, Positions]:
        groups = [column.combine_chunks() for column in table.columns[: self._width]]
        high, _ = hash_keys(to_key_buffer(groups), self._seed)
        return dict(rows_by_number(high % shards))


class _Writing(Step):
    """The base of the two steps that may give a shard's rows to the sink."""

    def __init__(self, groups: GroupsJob, sink: RowSink) -> None:
        self.groups = groups
        self._sink = sink
        self.outputs = {**sink.outputs, "held": KeyedPartial, "tally": Tally}

    def write(self, key: int, rows: pa.Table, totals: Tally, tally: Tally) -> Emitted:
        grouping, shard = divmod(key, 1 << _SHARD_BITS)
        row_set = self.groups.rows.row_set(grouping, f"{shard + 1:07d}", totals, tally)
        with RowWriter(self._sink, row_set) as writer:
            yield from writer.write(rows)
            yield from writer.finish()


class _Merge(_Writing):
    """Makes one shard's rows. It holds them back for a sort, which must know all their counts."""

    def process(self, gathered: Gathered, totals: Tally) -> Emitted:
        key, merged = gathered
        grouping = key >> _SHARD_BITS
        step = self.groups.job.output_step
        tally = Tally()
        tally.add(merged.receipt, Account.RECEIVED, step + _TO_SHARDS)
        tally.add(PassMetrics(shuffled=merged.shuffled), grouping, step)

        rows = self._rows(merged.partials, grouping, tally)
        if not self.groups.ranking.orders:
            yield from self.write(key, rows, totals, tally)
        elif len(rows):
            partial = Partial(encode_rows(rows))
            tally.add(Receipt.of([partial]), Account.SENT, step + _TO_SORTS)
            tally.add(PassMetrics(held=len(partial)), grouping, step)
            yield beam.TaggedOutput("held", (key, partial))
        yield tally.tagged()

    def _rows(self, partials: Iterable[bytes], grouping: int, tally: Tally) -> pa.Table:
        """The rows that are within the bounds. What is to be known of them goes into the tally."""
        ranking = self.groups.ranking
        parts = [_Part.decode(one) for one in sorted(partials)]  # floats add up in one order
        summed, best = _Part.merged(parts, ranking)
        tally.add(sums.totals_of(summed), grouping)
        if best is None:
            summed = summed.filter(ranking.admits(summed["distinct"].to_numpy()))
            rows = sums.figure_rows(summed)
        else:
            rows = best
        if self.groups.top and len(summed):
            tally.add(sums.top_groups(summed, self.groups.top), grouping, OF_ROWS)
        counts = rows.columns[-1].to_numpy().view(np.uint64)
        tally.add(Statistics.of_counts(counts), grouping, OF_ROWS)
        return rows


class _Release(_Writing):
    """Gives the rows that were held to the first sort."""

    def process(self, keyed: KeyedPartial, totals: Tally) -> Emitted:
        key, partial = keyed
        tally = Tally()
        tally.add(Receipt.of([partial]), Account.RECEIVED, self.groups.job.output_step + _TO_SORTS)
        yield from self.write(key, decode_rows([partial]), totals, tally)
        yield tally.tagged()
