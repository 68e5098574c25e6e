"""The transforms that give records their counts from a broadcast table, and shuffle none."""

import collections
import functools
import hashlib
import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsIter, PCollection
from apache_beam.transforms.window import BoundedWindow, GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from freqbeam.algorithms.arrays import Integers
from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.algorithms.table.count_table import CountTable, TableShard
from freqbeam.dataio.keys.extraction import respelled
from freqbeam.dataio.keys.spelling import canonicalise, to_key_buffer
from freqbeam.transforms.elements import Arrow, Elements, as_elements, checked_elements
from freqbeam.transforms.engine.base import Transform, typed
from freqbeam.transforms.engine.checks import require_at_least, require_collection
from freqbeam.transforms.engine.side_inputs import OncePerProcess
from freqbeam.transforms.options import Key, key_function
from freqbeam.transforms.windowing import fires_once

_RECORDS_PER_LOOKUP = 2**15


def batch_counts(table: CountTable, batch: Arrow, columns: Sequence[str]) -> Integers:
    """The count of each row's key."""
    for name in columns:
        if name not in batch.column_names:
            raise InputError(f"no column {name!r} in a batch of {', '.join(batch.column_names)}")
    spelled = (canonicalise(batch.column(name))[0] for name in columns)
    return table.counts(to_key_buffer([respelled(column, table._rules) for column in spelled]))


class _Lookup(Transform):
    """The base of the look-ups: of records by `key`, or of Arrow batches' rows by `columns`."""

    def __init__(
        self,
        table: PCollection[TableShard],
        key: Key | None,
        columns: str | Sequence[str] | None,
        elements: Elements,
    ) -> None:
        super().__init__()
        name = type(self).__name__
        if not isinstance(table, PCollection):
            raise OptionError(f"{name} needs a table: the `table` of a Histogram, or a ReadTable")
        if not fires_once(table):
            raise OptionError(
                f"The table of {name} has a trigger or allowed lateness, so a record could meet "
                "any of its panes: count with the default trigger and no allowed lateness"
            )
        if key is not None and columns is not None:
            raise OptionError(f"{name} takes `key` for records or `columns` for batches, not both")
        if columns is not None and not len(columns):
            raise OptionError(f"{name} needs at least one column")
        if checked_elements(elements) != "batches" and columns is None:
            raise OptionError(f"`elements` is for batches, so {name} needs `columns` with it")
        self._table = table
        self._key = key_function(key)
        self._elements = elements
        self._columns = [columns] if isinstance(columns, str) else columns

    def _look_up(
        self,
        values: PCollection[Any],
        on_record: Callable[[Any, int], Iterable[Any]],
        on_batch: Callable[[Arrow, Integers], Arrow],
        element_type: Any,
    ) -> PCollection[Any]:
        name = type(self).__name__
        require_collection(values, name)
        has_windows = not _is_global(self._table)
        if has_windows and _is_global(values):
            raise OptionError(
                f"{name} has a table for each window, and its records have no windows: "
                "give it the PCollection that comes after beam.WindowInto"
            )
        digests = typed(self._table | "Digest" >> beam.Map(_digest), int)
        fn: _TableFn
        if self._columns:
            fn = _BatchesFn(has_windows, self._columns, on_batch)
        else:
            fn = _RecordsFn(has_windows, self._key, on_record)
        found = values | "Look up" >> beam.ParDo(fn, AsIter(self._table), AsIter(digests))
        found = typed(found, element_type or Any)
        return as_elements(found, self._elements, _no_sample) if self._columns else found


class AttachCounts(_Lookup):
    """record -> (record, count), or Arrow batch -> the batch with one more column.

    Windows and timestamps are kept, and the input may be unbounded. With a table for each window,
    a record waits for that of its own. A key that the table never saw gets 0, except with the
    table's absent-key error.

    Args:
      table: PCollection[TableShard].
      key: a function of a record, or the names of its fields; by default a record is its own key.
      columns: the key columns, if the elements are Arrow record batches or tables.
      elements: with `columns`, what to give: "batches" as they came, "tables", "dicts", or rows
        of a `pyarrow.Schema`.
      name: of the new column.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     table = (pipeline | ExactHistogram.FromFiles(Files("visits.csv", key="url"))).table
      ...     _ = pipeline | beam.Create(["/a"]) | AttachCounts(table) | beam.Map(print)
      ('/a', 2)
    """

    def __init__(
        self,
        table: PCollection[TableShard],
        *,
        key: Key | None = None,
        columns: str | Sequence[str] | None = None,
        elements: Elements = "batches",
        name: str = "count",
    ) -> None:
        super().__init__(table, key, columns, elements)
        self._name = name

    def expand(self, values: PCollection[Any]) -> PCollection[Any]:
        name = self._name

        def with_column(batch: Arrow, counts: Integers) -> Arrow:
            if name in batch.column_names:
                raise InputError(f"a batch has a column {name!r} already: choose another `name`")
            return batch.append_column(name, pa.array(counts))

        return self._look_up(values, lambda record, count: [(record, count)], with_column, Any)


class FilterByCount(_Lookup):
    """PCollection -> its records, or rows of Arrow batches, whose key's count is within bounds.

    `min_count=2` keeps duplicates, and `max_count=1` drops them. A key that the table never saw
    has count 0, except with the table's absent-key error.

    Args:
      table: PCollection[TableShard].
      key: a function of a record, or the names of its fields; by default a record is its own key.
      columns: the key columns, if the elements are Arrow record batches or tables.
      elements: with `columns`, what to give: "batches" as they came, "tables", "dicts", or rows
        of a `pyarrow.Schema`.
      min_count: the least count kept.
      max_count: the greatest count kept.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     table = (pipeline | ExactHistogram.FromFiles(Files("visits.csv", key="url"))).table
      ...     urls = pipeline | beam.Create(["/a", "/b"])
      ...     _ = urls | FilterByCount(table, min_count=2) | beam.Map(print)
      /a
    """

    def __init__(
        self,
        table: PCollection[TableShard],
        *,
        key: Key | None = None,
        columns: str | Sequence[str] | None = None,
        elements: Elements = "batches",
        min_count: int | None = None,
        max_count: int | None = None,
    ) -> None:
        super().__init__(table, key, columns, elements)
        if min_count is None and max_count is None:
            raise OptionError("FilterByCount needs min_count, max_count or both")
        require_at_least(0, min_count=min_count)
        require_at_least(min_count or 0, max_count=max_count)
        self._least = min_count or 0
        self._most = 2**63 - 1 if max_count is None else max_count

    def expand(self, values: PCollection[Any]) -> PCollection[Any]:
        least = self._least
        most = self._most
        return self._look_up(
            values,
            lambda record, count: [record] if least <= count <= most else [],
            lambda batch, counts: batch.filter((least <= counts) & (counts <= most)),
            getattr(values, "element_type", None),
        )


def _is_global(values: PCollection[Any]) -> bool:
    return isinstance(values.windowing.windowfn, GlobalWindows)


def _no_sample() -> Iterable[pa.Schema]:
    raise OptionError(
        "the schema of a PCollection's batches is not known before it runs: for rows, give their "
        "pyarrow.Schema as `elements`"
    )


def _digest(shard: TableShard) -> int:
    """A hash of a shard. Its CRC would be that of every other, since each ends with its own."""
    return int.from_bytes(hashlib.sha256(shard.to_bytes()).digest()[:8], signed=True)


class _Tables:
    """The tables that the DoFns of one process hold, by the digests of their shards."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: weakref.WeakValueDictionary[int, CountTable] = weakref.WeakValueDictionary()

    def get(self, shards: Iterable[TableShard], digests: Iterable[int]) -> CountTable:
        version = functools.reduce(operator.xor, digests, 0)
        with self._lock:
            table = self._held.get(version)
            if table is None:
                table = CountTable(shards)
                self._held[version] = table
            return table


class _TableFn(beam.DoFn):
    """A DoFn that holds the tables of the windows in its bundle, and in the one before."""

    def __init__(self, has_windows: bool) -> None:
        self._has_windows = has_windows
        self._shared: OncePerProcess[_Tables] = OncePerProcess()
        self._tables: dict[BoundedWindow | None, CountTable] = {}

    def start_bundle(self) -> None:
        if self._tables:
            self._earlier = self._tables  # held, so that this bundle need not load them again
            self._tables = {}

    def _table(
        self, window: BoundedWindow | None, shards: Iterable[TableShard], digests: Iterable[int]
    ) -> CountTable:
        window = window if self._has_windows else None  # one table serves every window
        if window not in self._tables:
            self._tables[window] = self._shared.get(_Tables, None).get(shards, digests)
        return self._tables[window]


class _BatchesFn(_TableFn):
    """A DoFn that looks up all the rows of an Arrow batch at once."""

    def __init__(
        self, has_windows: bool, columns: Sequence[str], use: Callable[..., Arrow]
    ) -> None:
        super().__init__(has_windows)
        self._columns = columns
        self._use = use

    def process(
        self,
        batch: Any,
        shards: Iterable[TableShard],
        digests: Iterable[int],
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterator[Any]:
        table = self._table(window, shards, digests)
        yield self._use(batch, batch_counts(table, batch, self._columns))


class _RecordsFn(_TableFn):
    """A DoFn that collects records by hand, because BatchElements would lose their timestamps."""

    def __init__(
        self, has_windows: bool, key: Callable[[Any], Any] | None, use: Callable[..., Iterable[Any]]
    ) -> None:
        super().__init__(has_windows)
        self._key = key
        self._use = use

    def start_bundle(self) -> None:
        super().start_bundle()
        self._waiting: dict[CountTable, list[WindowedValue]] = collections.defaultdict(list)
        self._held = 0

    def process(
        self,
        record: Any,
        shards: Iterable[TableShard],
        digests: Iterable[int],
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        table = self._table(window, shards, digests)
        self._waiting[table].append(WindowedValue(record, timestamp, (window,), pane))
        self._held += 1
        if self._held == _RECORDS_PER_LOOKUP:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        self._held = 0
        while self._waiting:
            table, waiting = self._waiting.popitem()
            records = [windowed.value for windowed in waiting]
            counts = table.counts(map(self._key, records) if self._key else records)
            for windowed, count in zip(waiting, counts.tolist(), strict=True):
                yield from map(windowed.with_value, self._use(windowed.value, count))
