"""Where rows go. A sink works inside the step that makes them, so that no runner stores them."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import apache_beam as beam
import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Integers, Positions, Words
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.table.sorted_counts import exact_sum
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.transforms.engine.audit.output_figures import RowsMade
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import OutputTypes
from freqbeam.transforms.engine.passes.job import Job

Outputs = Iterable[beam.TaggedOutput]


class RowSet(NamedTuple):
    """Rows that are made in one place.

    Attributes:
      grouping: whose they are.
      name: it stays the same when a bundle is retried.
      columns: no rows, with the names and kinds that all of them have.
      totals: all that the passes found.
      tally: where a sink adds what it finds.
    """

    grouping: int
    name: str
    columns: Rows
    totals: Tally
    tally: Tally

    @classmethod
    def of(cls, job: Job, grouping: int, name: str, totals: Tally, tally: Tally) -> "RowSet":
        """The set for rows of a grouping's keys."""
        kinds = totals.get(ReadStatistics, 0).kinds
        names = key_names(job.scan.sources[0].columns, kinds)
        columns = job.scan.groupings[grouping].columns or range(len(names))
        empty = Rows.none(
            [names[column] for column in columns],
            [kinds[column] if kinds else Kind.NULL for column in columns],
        )
        return cls(grouping, name, empty, totals, tally)


class RowKind(Protocol):
    """What a job's rows are: keys with their counts, or groups. Each row ends with a count."""

    def row_set(self, grouping: int, name: str, totals: Tally, tally: Tally) -> RowSet:
        """A set of such rows."""

    def count_of_counts(self, totals: Tally, grouping: int) -> Mapping[int, int]:
        """How many rows there could be with each count."""


@dataclasses.dataclass(frozen=True)
class KeyRows:
    """The RowKind of a histogram."""

    job: Job

    def row_set(self, grouping: int, name: str, totals: Tally, tally: Tally) -> RowSet:
        return RowSet.of(self.job, grouping, name, totals, tally)

    def count_of_counts(self, totals: Tally, grouping: int) -> Mapping[int, int]:
        return totals.get(Statistics, grouping).count_of_counts


def key_names(names: Sequence[str], kinds: Sequence[Kind]) -> Sequence[str]:
    """The key columns' names. The parts of tuples that nobody has named are numbered."""
    if len(kinds) <= len(names):
        return names
    return [f"{names[0]}_{number}" for number in range(1, len(kinds) + 1)]


class RowTarget(NamedTuple):
    """An open set of rows. Both functions give whatever the sink sends on to later steps."""

    add: Callable[[Rows], Outputs]
    finish: Callable[[], Outputs] = tuple


class RowSink(Protocol):
    """Where rows go: to files, to a sort, or into a PCollection."""

    @property
    def outputs(self) -> OutputTypes:
        """The element type of each tag that it uses."""

    def open(self, rows: RowSet) -> contextlib.AbstractContextManager[RowTarget]:
        """Starts one set of rows."""


@dataclasses.dataclass(frozen=True)
class CountingRows:
    """A sink that notes the number and sum of the rows that it passes on."""

    sink: RowSink

    @property
    def outputs(self) -> OutputTypes:
        return self.sink.outputs

    @contextlib.contextmanager
    def open(self, rows: RowSet) -> Iterator[RowTarget]:
        with self.sink.open(rows) as target:

            def add(more: Rows) -> Outputs:
                made = RowsMade(len(more.counts), exact_sum(more.counts.view(np.uint64)))
                rows.tally.add(made, rows.grouping)
                return target.add(more)

            yield target._replace(add=add)


class RowWriter(contextlib.ExitStack):
    """Opens a sink with the first row, so that no file is empty."""

    def __init__(self, sink: RowSink, rows: RowSet) -> None:
        super().__init__()
        self._sink = sink
        self._set = rows
        self._target: RowTarget | None = None

    def write(self, table: pa.Table | pa.RecordBatch) -> Outputs:
        """Takes canonical key columns, and then the counts."""
        if not len(table):
            return ()
        *keys, counts = table.columns
        if len(keys) != len(self._set.columns.names):
            raise InputError("the keys have different numbers of parts, so they cannot be rows")
        if self._target is None:
            self._target = self.enter_context(self._sink.open(self._set))
        rows = dataclasses.replace(self._set.columns, keys=keys, counts=counts.to_numpy())
        return self._target.add(rows)

    def finish(self) -> Outputs:
        return self._target.finish() if self._target else ()


def rows_by_number(numbers: Words | Integers) -> Iterator[tuple[int, Positions]]:
    """Each number that occurs, with the rows that have it, in their order."""
    order = np.argsort(numbers, kind="stable")
    found, starts = np.unique(numbers[order], return_index=True)
    return zip(found.tolist(), np.split(order, starts[1:]), strict=False)


def row_table(keys: Iterable[pa.Array], counts: Integers) -> pa.Table:
    """An Arrow table of key columns and then their counts."""
    columns = [*keys, counts]
    return pa.table(columns, [str(number) for number in range(len(columns))])


def encode_rows(table: pa.Table) -> bytes:
    """An Arrow table as bytes for a shuffle."""
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(sink, table.schema, options=options) as stream:
        stream.write_table(table.combine_chunks())
    return sink.getvalue().to_pybytes()


def decode_rows(encoded: Iterable[bytes]) -> pa.Table:
    return pa.concat_tables(pa.ipc.open_stream(data).read_all() for data in encoded)
