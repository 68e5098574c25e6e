"""A range-partitioned sort of rows, which can also cut them off after the first so many.

    rows ─▶ sorted runs ──────────────▶ cut at the boundaries ─shuffle─▶ sort each range ─▶ sink
                └─▶ samples ─▶ boundaries ──▲

No worker holds more than a run or a range.
"""

import bisect
import collections
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton

from freqbeam.algorithms.exact.ranking import Ranking
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.dataio.keys.gather import take
from freqbeam.dataio.keys.ordering import order_of
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.output_figures import RangeRows, RowsMade
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import (
    Emitted,
    OutputTypes,
    Step,
    Together,
    Transform,
    output_types,
    typed,
)
from freqbeam.transforms.engine.coders import element
from freqbeam.transforms.engine.outputs.reread import Consumed, ConsumedInputs
from freqbeam.transforms.engine.outputs.row_sinks import (
    CountingRows,
    Outputs,
    RowKind,
    RowSet,
    RowSink,
    RowTarget,
    RowWriter,
    decode_rows,
    encode_rows,
    row_table,
)
from freqbeam.transforms.engine.passes.accounting import check_partials, require
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    KeyedPartial,
    MergePartials,
    Partial,
)
from freqbeam.transforms.engine.side_inputs import as_side_inputs

# Both stay under 32 MiB, above which glibc gets fresh pages from the system for each array.
RANGE_BYTES = 30 << 20
_RUN_BYTES = 24 << 20
_ELEMENT_BYTES = 1 << 20  # so small that most lie in one range, and need no encoding again
_FEWEST_SAMPLES = 1000
_MOST_SAMPLES = 10**6
_ROWS_PER_SAMPLE = 10_000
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


class Sorts:
    """The sorts that a ranking asks for, if any, between the steps that make rows and their sink.

    Args:
      first_step: the first number in the ledger that no other step of the job has.
    """

    def __init__(self, job: Job, ranking: Ranking, kind: RowKind, first_step: int) -> None:
        self._job = job
        self._ranking = ranking
        self._kind = kind
        self._sorts = [
            Sort(job, ranking, kind, order, first_step + 2 * number)
            for number, order in enumerate(ranking.orders)
        ]

    def before(self, sink: RowSink) -> RowSink:
        """The sink that takes the rows as they are made, on their way to this one."""
        return self._sinks(sink)[0]

    def after(self, written: Consumed, totals: beam.PCollection[Tally], sink: RowSink) -> Consumed:
        """Takes the outputs of the sink from `before`, and gives those of this one."""
        outputs, tallies = written
        for sort, next_sink in zip(self._sorts, self._sinks(sink)[1:], strict=True):
            runs = (tuple(outputs["runs"]), tuple(outputs["samples"]), totals)
            outputs, of_sort = runs | f"Sort by {sort.order}" >> SortRows(sort, next_sink)
            tallies = tallies + of_sort
        return Consumed(outputs, tallies)

    def check(self, totals: Tally) -> None:
        """The sorts lost nothing, and the rows' number and sum are those that the counts imply."""
        for sort in self._sorts:
            check_partials(totals, sort.step, "the sort")
            check_partials(totals, sort.step + 1, "the sort")
        for grouping in self._job.groupings:
            wanted = Statistics(self._ranking.chosen(self._kind.count_of_counts(totals, grouping)))
            made = totals.get(RowsMade, grouping)
            require(made.rows, wanted.distinct, "the number of rows", "the table's keys")
            require(made.weight, wanted.records, "the rows' sum", "the table's counts")

    def _sinks(self, last: RowSink) -> list[RowSink]:
        return [*map(SortedRuns, self._sorts), CountingRows(last)]


class Sort(NamedTuple):
    """One of a ranking's sorts. `step` and the next are its own in the ledger."""

    job: Job
    ranking: Ranking
    kind: RowKind
    order: str
    step: int

    @property
    def by_count(self) -> bool:
        return self.order == "count"

    @property
    def limit(self) -> int | None:
        return self.ranking.limit if self.by_count else None

    def apply(self, rows: pa.Table) -> pa.Table:
        """The rows in order, up to the limit."""
        *keys, count = (column.combine_chunks() for column in rows.columns)
        counts = count.to_numpy()
        order = order_of([-counts, *keys] if self.by_count else keys, self.limit)
        return row_table([take(key, order) for key in keys], counts[order])

    def key(self, rows: pa.Table, row: int, prefix: int | None = None) -> SortKey:
        """A row as a value that Python compares, with at most `prefix` bytes of each part."""
        *parts, count = (column[row].as_py() for column in rows.columns)
        compared = tuple((part is None, (part or b"")[:prefix]) for part in parts)
        return (-count if self.by_count else 0), compared


@dataclasses.dataclass(frozen=True)
class SortedRuns:
    """The RowSink that feeds a sort."""

    sort: Sort

    @property
    def outputs(self) -> OutputTypes:
        return {"runs": KeyedPartial, "samples": Sample}

    def open(self, rows: RowSet) -> contextlib.AbstractContextManager[RowTarget]:
        count_of_counts = self.sort.kind.count_of_counts(rows.totals, rows.grouping)
        chosen = self.sort.ranking.chosen(count_of_counts)
        waiting: list[pa.Table] = []

        def add(more: Rows) -> Outputs:
            keys = (column.cast(pa.large_binary()) for column in more.keys)
            waiting.append(row_table(keys, more.counts))
            is_full = sum(table.nbytes for table in waiting) >= _RUN_BYTES
            return finish() if is_full else ()

        def finish() -> Outputs:
            if not waiting:
                return ()
            run = self.sort.apply(pa.concat_tables(waiting))
            waiting.clear()
            run = _without_hopeless_ties(run, self.sort, chosen)
            return self._send(run, rows, all_rows=sum(chosen.values()))

        return contextlib.nullcontext(RowTarget(add, finish))

    def _send(self, run: pa.Table, rows: RowSet, all_rows: int) -> Outputs:
        """Outputs a sample of a sorted run, and then the run in elements of about a megabyte."""
        yield beam.TaggedOutput("samples", self._sample(run, rows.grouping, all_rows))
        rows_each = max(1, len(run) * _ELEMENT_BYTES // run.nbytes)
        for start in range(0, len(run), rows_each):
            partial = Partial(encode_rows(run.slice(start, rows_each)))
            rows.tally.add(Receipt.of([partial]), Account.SENT, self.sort.step)
            rows.tally.add(PassMetrics(held=len(partial)), rows.grouping, self.sort.job.output_step)
            yield beam.TaggedOutput("runs", (rows.grouping, partial))

    def _sample(self, run: pa.Table, grouping: int, all_rows: int) -> Sample:
        of_all_runs = min(_MOST_SAMPLES, max(_FEWEST_SAMPLES, all_rows // _ROWS_PER_SAMPLE))
        fair_share = math.ceil(of_all_runs * len(run) / all_rows)
        size = min(len(run), _FEWEST_SAMPLES + of_all_runs // 100, fair_share)
        middles = ((2 * n + 1) * len(run) // (2 * size) for n in range(size))
        keys = [self.sort.key(run, row, _SAMPLED_PREFIX) for row in middles]
        return Sample(grouping, keys, run.nbytes // size)


class SortRows(Transform):
    """(runs, samples, totals) -> Consumed. The first two are tuples of what SortedRuns made."""

    def __init__(self, sort: Sort, sink: RowSink) -> None:
        super().__init__()
        self._sort = sort
        self._sink = sink

    def expand(self, inputs: ConsumedInputs) -> Consumed:
        runs, samples, totals = inputs
        choose = beam.Map(_choose_boundaries, *as_side_inputs(samples))
        boundaries = typed(totals | "Choose boundaries" >> choose, Boundaries)
        cut = _Cut(self._sort).over("Cut", runs | Together(), AsSingleton(boundaries))
        sizes = (cut.sizes,) | "Size ranges" >> SumTallies()
        ranges = cut.partials | "Shuffle" >> MergePartials()
        write = _WriteRange(self._sort, self._sink)
        written = write.over("Sort ranges", ranges, AsSingleton(totals), AsSingleton(sizes))
        outputs = {tag: [written[tag]] for tag in self._sink.outputs}
        return Consumed(outputs, [cut.tally, written.tally])


class _Cut(Step):
    """Cuts a sorted run at the boundaries, and sends each stretch to its range."""

    outputs = output_types(partials=KeyedPartial, sizes=Tally, tally=Tally)

    def __init__(self, sort: Sort) -> None:
        self._sort = sort

    def process(self, keyed: KeyedPartial, boundaries: Boundaries) -> Emitted:
        grouping, run = keyed
        step = self._sort.step
        tally = Tally().add(Receipt.of([run]), Account.RECEIVED, step)
        sizes = Tally()
        whole = decode_rows([run])
        for number, rows in self._stretches(whole, boundaries.keys.get(grouping, ())):
            partial = run if len(rows) == len(whole) else Partial(encode_rows(rows))
            sizes.add(RangeRows(len(rows)), grouping, number)
            tally.add(Receipt.of([partial]), Account.SENT, step + 1)
            yield beam.TaggedOutput("partials", (grouping << _RANGE_BITS | number, partial))
        yield tally.tagged()
        if self._sort.limit:
            yield beam.TaggedOutput("sizes", sizes)

    def _stretches(
        self, run: pa.Table, boundaries: Sequence[SortKey]
    ) -> Iterator[tuple[int, pa.Table]]:
        """The number of each range that the run reaches, with its rows there."""
        key_of = functools.partial(self._sort.key, run)
        first = bisect.bisect(boundaries, key_of(0))
        last = bisect.bisect(boundaries, key_of(len(run) - 1))
        starts = [
            bisect.bisect_left(range(len(run)), boundary, key=key_of)
            for boundary in boundaries[first:last]
        ]
        for number, (start, stop) in enumerate(itertools.pairwise([0, *starts, len(run)]), first):
            if start < stop:
                yield number, run.slice(start, stop - start)


class _WriteRange(Step):
    """Sorts one range, and gives the sink as much of it as the limit leaves room for."""

    def __init__(self, sort: Sort, sink: RowSink) -> None:
        self._sort = sort
        self._sink = sink
        self.outputs = {**sink.outputs, "tally": Tally}

    def process(self, gathered: Gathered, totals: Tally, sizes: Tally) -> Emitted:
        key, merged = gathered
        sort = self._sort
        grouping, number = divmod(key, 1 << _RANGE_BITS)
        tally = Tally()
        tally.add(merged.receipt, Account.RECEIVED, sort.step + 1)
        tally.add(PassMetrics(shuffled=merged.shuffled), grouping, sort.job.output_step)
        rows = sort.apply(decode_rows(merged.partials))
        if sort.limit:
            before = sum(sizes.get(RangeRows, grouping, earlier).rows for earlier in range(number))
            rows = rows.slice(0, max(0, sort.limit - before))
        row_set = sort.kind.row_set(grouping, f"{number + 1:07d}", totals, tally)
        with RowWriter(self._sink, row_set) as writer:
            yield from writer.write(rows)
            yield from writer.finish()
        yield tally.tagged()


def _without_hopeless_ties(run: pa.Table, sort: Sort, chosen: Mapping[int, int]) -> pa.Table:
    """The run, with no more keys of the least count chosen than the limit has room for."""
    if not sort.limit:
        return run
    least = min(chosen)
    larger = int(np.count_nonzero(run.columns[-1].to_numpy() > least))
    return run.slice(0, larger + chosen[least])


def _choose_boundaries(_: Tally, *samples: Iterable[Sample]) -> Boundaries:
    """Boundaries that give each range about RANGE_BYTES."""
    weighted: dict[int, list[tuple[SortKey, int]]] = collections.defaultdict(list)
    for sample in itertools.chain(*samples):
        weighted[sample.grouping] += [(key, sample.bytes_each) for key in sample.keys]
    boundaries = {}
    for grouping, keys in weighted.items():
        keys.sort()
        ends = np.cumsum([size for _, size in keys])
        ranges = math.ceil(ends[-1] / RANGE_BYTES)
        places = ends.searchsorted(np.arange(1, ranges) * ends[-1] / ranges)
        boundaries[grouping] = sorted({keys[place][0] for place in places.tolist()})
    return Boundaries(boundaries)
