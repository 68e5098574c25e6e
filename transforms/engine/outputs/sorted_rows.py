"""A range-partitioned sort of rows, which can also cut them off after the first so many.

    rows ─▶ sorted runs ──────────────▶ cut at the boundaries ─shuffle─▶ sort each range ─▶ sink
                └─▶ samples ─▶ boundaries ──▲

No worker holds more than a run or a range.
"""

import bisect
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.pvalue import AsSingleton

from freqbeam.algorithms.exact.ranking import Ranking
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.output_figures import RangeRows
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Step, Together, Transform, output_types, tagged, typed
from freqbeam.transforms.engine.coders import element
from freqbeam.transforms.engine.outputs.reread import Consumed
from freqbeam.transforms.engine.outputs.row_sinks import (
    Outputs,
    RowSet,
    RowSink,
    RowTarget,
    RowWriter,
    decode_rows,
    encode_rows,
    row_table,
)
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import (
    KeyedPartial,
    MergedPartials,
    MergePartials,
    Partial,
)
from freqbeam.transforms.engine.side_inputs import as_side_inputs

RANGE_BYTES = 48 << 20
_RUN_BYTES, _ELEMENT_BYTES = 48 << 20, 4 << 20
_FEWEST_SAMPLES, _MOST_SAMPLES, _ROWS_PER_SAMPLE = 1000, 10**6, 10_000
_SAMPLED_PREFIX = 256  # a boundary need not be a real key
_RANGE_BITS = 32

# Compares as its row does: less the count or else 0, then whether each part is null, and its bytes.
SortKey = tuple[int, tuple[tuple[bool, bytes], ...]]


@element
@dataclasses.dataclass(frozen=True)
class Sample:
    """Evenly spaced rows of one run, each standing for so many bytes."""

    grouping: int
    keys: Sequence[SortKey]
    bytes_each: int


@element
@dataclasses.dataclass(frozen=True)
class Boundaries:
    """By grouping, where each range but the first begins."""

    keys: Mapping[int, Sequence[SortKey]]


class Sort(NamedTuple):
    """One of a ranking's sorts. It has two steps of its own in the ledger."""

    job: Job
    ranking: Ranking
    number: int

    @property
    def by_count(self) -> bool:
        return self.ranking.orders[self.number] == "count"

    @property
    def limit(self) -> int | None:
        return self.ranking.limit if self.by_count else None

    @property
    def step(self) -> int:
        return self.job.output_step + 1 + 2 * self.number

    def apply(self, rows: pa.Table) -> pa.Table:
        *keys, count = rows.column_names
        order = [*[(count, "descending")] * self.by_count, *((key, "ascending") for key in keys)]
        return rows.take(pc.sort_indices(rows.combine_chunks(), order)[: self.limit])

    def key(self, rows: pa.Table, row: int, prefix: int | None = None) -> SortKey:
        *parts, count = (column[row].as_py() for column in rows.columns)
        return -count * self.by_count, tuple((p is None, (p or b"")[:prefix]) for p in parts)


@dataclasses.dataclass(frozen=True)
class SortedRuns:
    """The RowSink that feeds a sort."""

    sort: Sort

    @property
    def outputs(self) -> Mapping[str, Any]:
        return {"runs": KeyedPartial, "samples": Sample}

    def open(self, rows: RowSet) -> contextlib.AbstractContextManager[RowTarget]:
        chosen = self.sort.ranking.chosen(
            rows.totals.get(Statistics, rows.grouping).count_of_counts
        )
        waiting: list[pa.Table] = []

        def add(more: Rows) -> Outputs:
            keys = (column.cast(pa.large_binary()) for column in more.keys)
            waiting.append(row_table(keys, more.counts))
            return finish() if sum(table.nbytes for table in waiting) >= _RUN_BYTES else ()

        def finish() -> Outputs:
            if not waiting:
                return ()
            run = self.sort.apply(pa.concat_tables(waiting))
            waiting.clear()
            return self._send(_without_hopeless_ties(run, self.sort, chosen), rows, chosen)

        return contextlib.nullcontext(RowTarget(add, finish))

    def _send(self, run: pa.Table, rows: RowSet, chosen: Mapping[int, int]) -> Outputs:
        total = sum(chosen.values())
        wanted = min(_MOST_SAMPLES, max(_FEWEST_SAMPLES, total // _ROWS_PER_SAMPLE))
        size = min(len(run), _FEWEST_SAMPLES + wanted // 100, math.ceil(wanted * len(run) / total))
        places = ((2 * n + 1) * len(run) // (2 * size) for n in range(size))
        keys = [self.sort.key(run, row, _SAMPLED_PREFIX) for row in places]
        yield beam.TaggedOutput("samples", Sample(rows.grouping, keys, run.nbytes // size))
        step = max(1, len(run) * _ELEMENT_BYTES // run.nbytes)
        for start in range(0, len(run), step):
            piece = Partial(encode_rows(run.slice(start, step)))
            rows.tally.add(Receipt.of([piece]), Account.SENT, self.sort.step)
            metrics = PassMetrics(held=len(piece))
            rows.tally.add(metrics, rows.grouping, self.sort.job.output_step)
            yield beam.TaggedOutput("runs", (rows.grouping, piece))


class SortRows(Transform):
    """(runs, samples, known) -> Consumed. The first two are tuples of what SortedRuns made."""

    def __init__(self, sort: Sort, sink: RowSink) -> None:
        super().__init__()
        self._sort, self._sink = sort, sink

    def expand(self, inputs: Any) -> Consumed:
        (runs, samples, totals), sort = inputs, self._sort
        choose = beam.Map(_choose_boundaries, *as_side_inputs(samples))
        boundaries = typed(totals | "Choose boundaries" >> choose, Boundaries)
        cut = _Cut(sort).over("Cut", runs | Together(), AsSingleton(boundaries))
        sizes = (cut.sizes,) | "Size ranges" >> SumTallies()
        ranges = cut.partials | "Shuffle" >> MergePartials()
        write = _WriteRange(sort, self._sink)
        written = write.over("Sort ranges", ranges, AsSingleton(totals), AsSingleton(sizes))
        outputs = {tag: [written[tag]] for tag in self._sink.outputs}
        return Consumed(outputs, [cut.tally, written.tally])


class _Cut(Step):
    outputs = output_types(partials=KeyedPartial, sizes=Tally, tally=Tally)

    def __init__(self, sort: Sort) -> None:
        self._sort = sort

    def process(self, keyed: KeyedPartial, boundaries: Boundaries) -> Iterator[Any]:
        (grouping, piece), sort = keyed, self._sort
        rows, keys = decode_rows([piece]), boundaries.keys.get(grouping, ())
        first, last = (bisect.bisect(keys, sort.key(rows, row)) for row in (0, len(rows) - 1))
        starts = [
            bisect.bisect_left(range(len(rows)), key, key=lambda row: sort.key(rows, row))
            for key in keys[first:last]
        ]
        partials, sizes = [], Tally()
        for number, (start, stop) in enumerate(itertools.pairwise([0, *starts, len(rows)]), first):
            if start < stop:
                partial = Partial(encode_rows(rows.slice(start, stop - start)))
                partials.append((grouping << _RANGE_BITS | number, partial))
                sizes.add(RangeRows(stop - start), grouping, number)
        yield from tagged("partials", partials)
        tally = Tally().add(Receipt.of([piece]), Account.RECEIVED, sort.step)
        yield tally.add(Receipt.of([p for _, p in partials]), Account.SENT, sort.step + 1).tagged()
        if sort.limit:
            yield beam.TaggedOutput("sizes", sizes)


class _WriteRange(Step):
    def __init__(self, sort: Sort, sink: RowSink) -> None:
        self._sort, self._sink = sort, sink
        self.outputs = {**sink.outputs, "tally": Tally}

    def process(
        self, keyed: tuple[int, MergedPartials], totals: Tally, sizes: Tally
    ) -> Iterator[Any]:
        (key, merged), sort = keyed, self._sort
        grouping, number = divmod(key, 1 << _RANGE_BITS)
        tally = Tally().add(merged.receipt, Account.RECEIVED, sort.step + 1)
        tally.add(PassMetrics(shuffled=merged.shuffled), grouping, sort.job.output_step)
        rows = sort.apply(decode_rows(merged.partials))
        if sort.limit:
            before = sum(sizes.get(RangeRows, grouping, n).rows for n in range(number))
            rows = rows.slice(0, max(0, sort.limit - before))
        name = f"{number + 1:07d}"
        with RowWriter(self._sink, RowSet.of(sort.job, grouping, name, totals, tally)) as writer:
            yield from writer.write(rows)
            yield from writer.finish()
        yield tally.tagged()


def _without_hopeless_ties(run: pa.Table, sort: Sort, chosen: Mapping[int, int]) -> pa.Table:
    """Of the keys with the least count chosen, no more can survive than the limit has room for."""
    if not sort.limit:
        return run
    least = min(chosen)
    larger = int(np.count_nonzero(run.columns[-1].to_numpy() > least))
    return run.slice(0, larger + chosen[least])


def _choose_boundaries(_: Tally, *samples: Iterable[Sample]) -> Boundaries:
    weighted: dict[int, list[tuple[SortKey, int]]] = {}
    for sample in itertools.chain(*samples):
        weighted.setdefault(sample.grouping, []).extend((k, sample.bytes_each) for k in sample.keys)
    boundaries = {}
    for grouping, keys in weighted.items():
        keys.sort()
        ends = np.cumsum([size for _, size in keys])
        ranges = math.ceil(ends[-1] / RANGE_BYTES)
        places = ends.searchsorted(np.arange(1, ranges) * ends[-1] / ranges)
        boundaries[grouping] = sorted({keys[place][0] for place in places.tolist()})
    return Boundaries(boundaries)
