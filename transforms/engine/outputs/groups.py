"""The distinct keys of each group, with no key shuffled.

The passes count pairs of a group and a key. A pair's first record knows the pair's total, so every
figure of a group is a sum over its first records. Each block adds up its own, and only those sums
are shuffled.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import ClassVar

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.pvalue import AsSingleton

from freqbeam.algorithms.arrays import Floats, Integers
from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.keys.hashing import hash_keys
from freqbeam.algorithms.table.sorted_counts import exact_sum
from freqbeam.algorithms.table.statistics import Statistics, largest
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.dataio.keys.spelling import canonicalise, to_key_buffer
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.output_figures import GroupsMade, RangeRows
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.summing import SumTallies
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
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch, AnnotatedBlock
from freqbeam.transforms.engine.outputs.reread import ConsumedInputs
from freqbeam.transforms.engine.outputs.row_sinks import (
    RowSet,
    RowSink,
    decode_rows,
    encode_rows,
    rows_by_number,
)
from freqbeam.transforms.engine.outputs.top_keys import ranked_keys
from freqbeam.transforms.engine.passes.accounting import check_partials, check_step, require
from freqbeam.transforms.engine.passes.groupings import holding_null
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    KeyedPartial,
    MergePartials,
    Partial,
)
from freqbeam.transforms.engine.passes.splits import BlockSummary

FIGURES = ("records", "distinct", "f2", "entropy", "nulls")
TOP_GROUPS = 0, 1  # the scope of their TopKeys
SUMS_PER_SHARD = 2**21
# What is added up over a group's pairs. `logs` is of total × log2(total), for the entropy.
_SUMS = ("records", "nulls", "distinct", "f2", "logs", "pairs")
_WIDE = pa.decimal256(60, 0)  # a square of a count has up to 38 digits


def check_group_names(names: Sequence[str]) -> None:
    """Refuses a group column whose name a figure, or another such column, has too."""
    folded = [name.casefold() for name in (*FIGURES, *names)]
    for name in names:
        if folded.count(name.casefold()) > 1:
            raise OptionError(f"`by` would give the rows two columns called {name!r}")


@dataclasses.dataclass(frozen=True)
class SumGroups:
    """The consumer that gives each block's sums, for WriteGroups."""

    job: Job
    outputs: ClassVar[OutputTypes] = {"sums": KeyedPartial}

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterator[beam.TaggedOutput]:
        of_batches = [sums for sums in map(_sums_of, block.batches) if len(sums)]
        if not of_batches:
            return
        sums = _add_up(pa.concat_tables(of_batches))
        partial = Partial(encode_rows(sums))
        step = self.job.output_step
        block.tally.add(RangeRows(len(sums)))
        block.tally.add(PassMetrics(held=len(partial)), 0, step)
        block.tally.add(Receipt.of([partial]), Account.SENT, step + 1)
        yield beam.TaggedOutput("sums", (0, partial))


class WriteGroups(Transform):
    """(sums, tallies, totals) -> a list of PCollections of Tally, of which the first is a total.

    The first two inputs are tuples of what SumGroups made. Each shard of the groups goes to the
    sink in the order of their bytes, and few groups make one shard.
    """

    def __init__(self, job: Job, sink: RowSink, top: int) -> None:
        super().__init__()
        self._shard = _Shard(job)
        self._write = _Write(job, sink, top)

    def expand(self, inputs: ConsumedInputs) -> list[beam.PCollection[Tally]]:
        sums, tallies, earlier = inputs
        totals = tallies | "Size" >> SumTallies(earlier=earlier)
        sharded = self._shard.over("Shard", sums | Together(), AsSingleton(totals))
        shards = sharded.partials | "Shuffle" >> MergePartials()
        written = self._write.over("Write", shards, AsSingleton(totals))
        return [totals, sharded.tally, written.tally]


def group_rows(job: Job, name: str, totals: Tally, tally: Tally) -> RowSet:
    """The columns of the groups' rows. F2 is text where it may be too large for an integer."""
    by = job.scan.sources[0].carried
    kinds = totals.get(ReadStatistics, 0).kinds[-len(by) :] or [Kind.NULL] * len(by)
    f2 = Kind.INTEGER if totals.get(Statistics, 0).f2 < 2**63 else Kind.TEXT
    rows = Rows.none([*by, *FIGURES[:-1]], [*kinds, Kind.INTEGER, Kind.INTEGER, f2, Kind.FLOAT])
    return RowSet(0, name, dataclasses.replace(rows, label=FIGURES[-1]), totals, tally)


def check_groups(job: Job, totals: Tally) -> None:
    """The groups' rows hold every record and every pair that the passes counted."""
    check_step(job, totals, job.output_step)
    for step in (1, 2):
        check_partials(totals, job.output_step + step, "the groups")
    made = totals.get(GroupsMade)
    counted = totals.get(Statistics, 0)
    require(made.records, counted.records, "the groups' sum", "the table's counts")
    require(made.pairs, counted.distinct, "the number of the groups' keys", "the table's keys")


class _Shard(Step):
    """Cuts a block's sums into shards, by a hash of the group."""

    outputs = output_types(partials=KeyedPartial, tally=Tally)

    def __init__(self, job: Job) -> None:
        self._seed = job.layout.seed
        self._step = job.output_step + 1

    def process(self, keyed: KeyedPartial, totals: Tally) -> Emitted:
        _, sums = keyed
        shards = math.ceil(totals.get(RangeRows).rows / SUMS_PER_SHARD)
        partials = list(self._cut(decode_rows([sums]), shards)) if shards > 1 else [keyed]
        yield from tagged("partials", partials)
        tally = Tally()
        tally.add(Receipt.of([sums]), Account.RECEIVED, self._step)
        tally.add(Receipt.of([partial for _, partial in partials]), Account.SENT, self._step + 1)
        yield tally.tagged()

    def _cut(self, sums: pa.Table, shards: int) -> Iterator[KeyedPartial]:
        high, _ = hash_keys(to_key_buffer(_groups_of(sums)), self._seed)
        for shard, rows in rows_by_number(high % shards):
            yield shard, Partial(encode_rows(sums.take(rows)))


class _Write(Step):
    """Adds up one shard's sums, and gives the sink a row for each of its groups."""

    def __init__(self, job: Job, sink: RowSink, top: int) -> None:
        self._job = job
        self._sink = sink
        self._top = top
        self.outputs = {**sink.outputs, "tally": Tally}

    def process(self, gathered: Gathered, totals: Tally) -> Emitted:
        shard, merged = gathered
        step = self._job.output_step
        tally = Tally()
        tally.add(merged.receipt, Account.RECEIVED, step + 2)
        tally.add(PassMetrics(shuffled=merged.shuffled), 0, step)

        sums = _add_up(decode_rows(sorted(merged.partials)))  # floats add up in one order
        sums = sums.sort_by([(name, "ascending") for name in sums.column_names[: -len(_SUMS)]])
        records = exact_sum(sums["records"].to_numpy().view(np.uint64))
        tally.add(GroupsMade(len(sums), records, int(sums["pairs"].to_numpy().sum())))
        if self._top:
            tally.add(self._top_groups(sums), *TOP_GROUPS)

        row_set = group_rows(self._job, f"{shard + 1:07d}", totals, tally)
        with self._sink.open(row_set) as target:
            yield from target.add(_as_rows(sums, row_set.columns))
            yield from target.finish()
        yield tally.tagged()

    def _top_groups(self, sums: pa.Table) -> TopKeys:
        """The groups with the most distinct keys."""
        distinct = sums["distinct"].to_numpy()
        rows = largest(distinct, self._top)
        groups = [group.take(rows) for group in _groups_of(sums)]
        ranked = ranked_keys(groups, distinct[rows], self._top)
        return TopKeys(self._top, [(int(distinct[rows[at]]), group) for at, group in ranked])


def _as_rows(sums: pa.Table, empty: Rows) -> Rows:
    """The groups with their figures. `nulls` is last, in the place that a key's count has."""
    records = sums["records"].to_numpy()
    nulls = sums["nulls"].to_numpy()
    distinct = sums["distinct"].to_numpy()
    entropy = _entropy(records - nulls, distinct, sums["logs"].to_numpy())
    figures = (records, distinct, sums["f2"].combine_chunks(), entropy)
    spelled = [canonicalise(pa.chunked_array([figure]))[0] for figure in figures]
    return dataclasses.replace(empty, keys=[*_groups_of(sums), *spelled], counts=nulls)


def _sums_of(annotated: AnnotatedBatch) -> pa.Table:
    """The sums of one batch's first records, by group."""
    columns, annotation = annotated.keys[0]
    rows = np.flatnonzero(annotation.place == Place.FIRST.value)
    records = annotation.total[rows]
    is_null = holding_null(columns)[rows]
    counts = np.where(is_null, 0, records)
    terms = {
        "records": records,
        "nulls": records - counts,
        "distinct": (~is_null).view(np.uint8),
        "f2": _squares(counts),
        "logs": counts * np.log2(np.maximum(counts, 1)),
        "pairs": np.ones_like(rows),
    }
    groups = {str(at): column.take(rows) for at, column in enumerate(annotated.batch.carried)}
    return _add_up(pa.table(groups | terms))


def _squares(counts: Integers) -> pa.Array:
    """As integers if their sum fits one, and otherwise as wide decimals."""
    if float(counts.max(initial=0)) * counts.sum(dtype=np.float64) < 2**62:
        return pa.array(counts * counts)
    wide = pa.array(counts).cast(pa.decimal256(19, 0))
    return pc.multiply(wide, wide)


def _add_up(terms: pa.Table) -> pa.Table:
    """One row for each group, in types that hold the sums of any number of such results."""
    names = terms.column_names[: -len(_SUMS)]
    sums = terms.group_by(names, use_threads=False).aggregate([(name, "sum") for name in _SUMS])
    columns = {name: sums[name].cast(pa.large_binary()) for name in names}
    for name in _SUMS:
        type_ = {"f2": _WIDE, "logs": pa.float64()}.get(name, pa.int64())
        columns[name] = sums[f"{name}_sum"].cast(type_)
    return pa.table(columns)


def _groups_of(sums: pa.Table) -> list[pa.Array]:
    return [column.combine_chunks() for column in sums.columns[: -len(_SUMS)]]


def _entropy(records: Integers, distinct: Integers, logs: Floats) -> Floats:
    """Each group's entropy in bits. It is exactly 0 for one key, whatever rounding would leave."""
    records = np.maximum(records, 1)
    entropy = np.maximum(np.log2(records) - logs / records, 0)
    return np.where(distinct > 1, entropy, 0.0)
