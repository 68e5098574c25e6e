"""The distinct keys of each group, with no key shuffled.

The passes count pairs of a group and a key. A pair's first record knows the pair's total, so every
figure of a group is a sum over its first records. Each block adds up its own, and only those sums
are shuffled.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.pvalue import AsSingleton
from numpy.typing import NDArray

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
from freqbeam.transforms.engine.base import Step, Together, Transform, output_types, tagged
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch, AnnotatedBlock
from freqbeam.transforms.engine.outputs.row_sinks import RowSet, RowSink, decode_rows, encode_rows
from freqbeam.transforms.engine.outputs.top_keys import ranked_keys
from freqbeam.transforms.engine.passes.accounting import check_partials, check_step, require
from freqbeam.transforms.engine.passes.groupings import holding_null
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import (
    KeyedPartial,
    MergedPartials,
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
    folded = [name.casefold() for name in (*FIGURES, *names)]
    for name in names:
        if folded.count(name.casefold()) > 1:
            raise OptionError(f"`by` would give the rows two columns called {name!r}")


@dataclasses.dataclass(frozen=True)
class SumGroups:
    """The consumer that gives each block's sums, for WriteGroups."""

    job: Job
    outputs: ClassVar[Mapping[str, Any]] = {"sums": KeyedPartial}

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterator[beam.TaggedOutput]:
        if of_batches := [sums for sums in map(_sums_of, block.batches) if len(sums)]:
            sums = _add_up(pa.concat_tables(of_batches))
            partial = Partial(encode_rows(sums))
            block.tally.add(RangeRows(len(sums))).add(
                PassMetrics(held=len(partial)), 0, self.job.output_step
            )
            block.tally.add(Receipt.of([partial]), Account.SENT, self.job.output_step + 1)
            yield beam.TaggedOutput("sums", (0, partial))


class WriteGroups(Transform):
    """(sums, statistics, known) -> a list of Tally, of which the first is a total.

    The first two inputs are tuples of what SumGroups made. Each shard of the groups goes to the
    sink in the order of their bytes, and few groups make one shard.
    """

    def __init__(self, job: Job, sink: RowSink, top: int) -> None:
        super().__init__()
        self._job, self._sink, self._top = job, sink, top

    def expand(self, inputs: Any) -> list[beam.PCollection]:
        sums, tally, earlier = inputs
        totals = tally | "Size" >> SumTallies(earlier=earlier)
        sharded = _Shard(self._job).over("Shard", sums | Together(), AsSingleton(totals))
        shards = sharded.partials | "Shuffle" >> MergePartials()
        write = _Write(self._job, self._sink, self._top)
        written = write.over("Write", shards, AsSingleton(totals))
        return [totals, sharded.tally, written.tally]


def group_rows(job: Job, name: str, totals: Tally, found: Tally) -> RowSet:
    """The columns of the groups' rows. F2 is text where it may be too large for an integer."""
    by = job.scan.sources[0].carried
    kinds = totals.get(ReadStatistics, 0).kinds[-len(by) :] or [Kind.NULL] * len(by)
    f2 = Kind.INTEGER if totals.get(Statistics, 0).f2 < 2**63 else Kind.TEXT
    rows = Rows.none([*by, *FIGURES[:-1]], [*kinds, Kind.INTEGER, Kind.INTEGER, f2, Kind.FLOAT])
    return RowSet(0, name, dataclasses.replace(rows, label=FIGURES[-1]), totals, found)


def check_groups(job: Job, totals: Tally) -> None:
    """The groups' rows hold every record and every pair that the passes counted."""
    check_step(job, totals, job.output_step)
    for step in (1, 2):
        check_partials(totals, job.output_step + step, "the groups")
    made, counted = totals.get(GroupsMade), totals.get(Statistics, 0)
    require(made.records, counted.records, "the groups' sum", "the table's counts")
    require(made.pairs, counted.distinct, "the number of the groups' keys", "the table's keys")


class _Shard(Step):
    outputs = output_types(partials=KeyedPartial, tally=Tally)

    def __init__(self, job: Job) -> None:
        self._seed, self._step = job.layout.seed, job.output_step + 1

    def process(self, keyed: KeyedPartial, totals: Tally) -> Iterator[Any]:
        partials, shards = [keyed], -(-totals.get(RangeRows).rows // SUMS_PER_SHARD)
        if shards > 1:
            sums = decode_rows([keyed[1]])
            high, _ = hash_keys(to_key_buffer(_groups_of(sums)), self._seed)
            order = np.argsort(high % shards, kind="stable")
            numbers, starts = np.unique(high[order] % shards, return_index=True)
            pieces = (Partial(encode_rows(sums.take(rows))) for rows in np.split(order, starts[1:]))
            partials = list(zip(numbers.tolist(), pieces, strict=True))
        yield from tagged("partials", partials)
        tally = Tally().add(Receipt.of([keyed[1]]), Account.RECEIVED, self._step)
        sent = Receipt.of([partial for _, partial in partials])
        yield tally.add(sent, Account.SENT, self._step + 1).tagged()


class _Write(Step):
    def __init__(self, job: Job, sink: RowSink, top: int) -> None:
        self._job, self._sink, self._top = job, sink, top
        self.outputs = {**sink.outputs, "tally": Tally}

    def process(self, keyed: tuple[int, MergedPartials], totals: Tally) -> Iterator[Any]:
        (shard, merged), step = keyed, self._job.output_step
        tally = Tally().add(merged.receipt, Account.RECEIVED, step + 2)
        tally.add(PassMetrics(shuffled=merged.shuffled), 0, step)
        sums = _add_up(decode_rows(sorted(merged.partials)))  # floats add up in one order
        sums = sums.sort_by([(name, "ascending") for name in sums.column_names[: -len(_SUMS)]])
        groups = _groups_of(sums)
        records, nulls, distinct, logs, pairs = (
            sums[name].to_numpy() for name in _SUMS if name != "f2"
        )
        tally.add(GroupsMade(len(sums), exact_sum(records.view(np.uint64)), int(pairs.sum())))
        if self._top:
            rows = largest(distinct, self._top)
            ranked = ranked_keys([group.take(rows) for group in groups], distinct[rows], self._top)
            best = [(int(distinct[rows[row]]), group) for row, group in ranked]
            tally.add(TopKeys(self._top, best), *TOP_GROUPS)

        figures = (
            records,
            distinct,
            sums["f2"].combine_chunks(),
            _entropy(records - nulls, distinct, logs),
        )
        spelled = [canonicalise(pa.chunked_array([figure]))[0] for figure in figures]
        row_set = group_rows(self._job, f"{shard + 1:07d}", totals, tally)
        with self._sink.open(row_set) as target:
            yield from target.add(
                dataclasses.replace(row_set.columns, keys=[*groups, *spelled], counts=nulls)
            )
            yield from target.finish()
        yield tally.tagged()


def _sums_of(annotated: AnnotatedBatch) -> pa.Table:
    """The sums of one batch's first records, by group."""
    columns, (place, counts, _) = annotated.keys[0]
    rows = np.flatnonzero(place == Place.FIRST.value)
    records, is_null = counts[rows], holding_null(columns)[rows]
    totals = records * ~is_null
    if float(totals.max(initial=0)) * totals.sum(dtype=np.float64) < 2**62:
        squares = pa.array(totals * totals)
    else:
        wide = pa.array(totals).cast(pa.decimal256(19, 0))
        squares = pc.multiply(wide, wide)
    logs = totals * np.log2(np.maximum(totals, 1))
    terms = records, records - totals, (~is_null).view(np.uint8), squares, logs, np.ones_like(rows)
    groups = [column.take(rows) for column in annotated.batch.carried]
    return _add_up(pa.table([*groups, *terms], [*map(str, range(len(groups))), *_SUMS]))


def _add_up(terms: pa.Table) -> pa.Table:
    """One row for each group, in types that hold the sums of any number of such tables."""
    names = terms.column_names[: -len(_SUMS)]
    sums = terms.group_by(names, use_threads=False).aggregate([(name, "sum") for name in _SUMS])
    columns = {name: sums[name].cast(pa.large_binary()) for name in names}
    for name in _SUMS:
        type_ = {"f2": _WIDE, "logs": pa.float64()}.get(name, pa.int64())
        columns[name] = sums[f"{name}_sum"].cast(type_)
    return pa.table(columns)


def _groups_of(sums: pa.Table) -> list[pa.Array]:
    return [column.combine_chunks() for column in sums.columns[: -len(_SUMS)]]


def _entropy(
    records: NDArray[np.int64], distinct: NDArray[np.int64], logs: NDArray[np.float64]
) -> NDArray[np.float64]:
    """In bits. It is exactly 0 for one key, whatever rounding would leave."""
    records = np.maximum(records, 1)
    return np.maximum(np.log2(records) - logs / records, 0) * (distinct > 1)
