"""The exact histogram, of an input that can be read twice or of any PCollection."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsSingleton, PBegin, PCollection

from freqbeam.algorithms.errors import NotUniqueError, OptionError
from freqbeam.algorithms.exact.blocks import Ids, count_ids
from freqbeam.algorithms.exact.layers import FinishedPartition, Layer
from freqbeam.algorithms.exact.layout import Layout, Method
from freqbeam.algorithms.exact.partials import merge_partials, sum_partials
from freqbeam.algorithms.exact.passes import Findings
from freqbeam.algorithms.exact.ranking import Ranking
from freqbeam.algorithms.keys.canonical import key_buffer
from freqbeam.algorithms.keys.hashing import hash_keys
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.algorithms.table.count_table import TableShard
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.dataio.model.files import Files, PathName, as_files
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.opening import open_files
from freqbeam.dataio.source.user_blocks import UserBlocks
from freqbeam.transforms.elements import (
    ArrowRows,
    Elements,
    as_elements,
    checked_elements,
    sample_kinds,
    schema_of,
)
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Transform, typed
from freqbeam.transforms.engine.checks import require_collection, require_start
from freqbeam.transforms.engine.outputs.distinct_keys import DistinctKeys, check_rows
from freqbeam.transforms.engine.outputs.key_types import key_types
from freqbeam.transforms.engine.outputs.row_sinks import key_names
from freqbeam.transforms.engine.passes.counting import Counted, ExactCount
from freqbeam.transforms.engine.passes.job import Job, Needs
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    KeyedPartial,
    MergePartials,
    Partial,
)
from freqbeam.transforms.options import Exchange, Key, key_function, settings_of
from freqbeam.transforms.windowing import BatchKeys, fires_once, per_window

_DEFAULT_EXPECTED_KEYS = 2**26


class Histogram(NamedTuple):
    """The outputs of ExactHistogram.

    Attributes:
      table: for AttachCounts, FilterByCount and WriteTable.
      statistics: one element, or one for each window.
      rows: the key columns and `count`, in no order, in the form that `elements` names. It is
        None with `rows=False`, and from `Globally`.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     histogram = pipeline | ExactHistogram.FromFiles(Files("visits.csv", key="url"))
      ...     _ = histogram.statistics | beam.Map(lambda found: print(found.records))
      3
    """

    table: PCollection[TableShard]
    statistics: PCollection[Statistics]
    rows: PCollection[Any] | None = None


class _FromSource(Transform):
    """The base of the histograms that read their own input. It takes a constructor's locals."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        super().__init__()
        self._method = settings_of(Method, arguments)
        self._ranking = settings_of(Ranking, arguments)
        self._rows = arguments["rows"]
        self._expect_unique = arguments["expect_unique"]
        self._typed_keys = arguments.get("typed_keys", False)
        self._elements = checked_elements(arguments["elements"], typed_keys=self._typed_keys)
        if self._typed_keys and not self._rows:
            raise OptionError("`typed_keys` is for rows, and there are none with `rows=False`")

    def _open(self) -> BlockSource:
        raise NotImplementedError

    def expand(self, begin: PBegin) -> Histogram:
        require_start(begin, self, "use ExactHistogram.Globally(key=...)")
        source = self._open()
        needs = Needs(reread="rows" if self._rows else None)
        job = Job.on(begin.pipeline, [source], self._method, needs)
        counted = begin | ExactCount(job)
        rules = source.survey.rules if isinstance(source, FileSource) else KeyRules()
        proved = beam.Map(_proved_shard, rules, AsSingleton(counted.totals))
        table = typed(counted.table | "Table" >> proved, TableShard)
        statistics = counted.totals | "Statistics" >> beam.Map(_statistics)
        if self._expect_unique:
            statistics |= "Expect unique" >> beam.Map(_if_unique)
        if not self._rows:
            return Histogram(table, statistics)
        return Histogram(table, statistics, self._rows_of(counted, job, source))

    def _rows_of(self, counted: Counted, job: Job, source: BlockSource) -> PCollection[Any]:
        types = key_types([source]) if self._typed_keys and isinstance(source, FileSource) else {}
        made = counted | DistinctKeys(job, ArrowRows(types), self._ranking)
        check = functools.partial(check_rows, job, self._ranking)
        _ = tuple(made.tallies) | "Prove rows" >> SumTallies(check, earlier=counted.totals)
        batches = typed(tuple(made.outputs["rows"]) | "Rows" >> beam.Flatten(), pa.RecordBatch)
        return as_elements(batches, self._elements, lambda: [_sample_schema(source)])

    if TYPE_CHECKING:  # Beam's own operators have no types

        def __ror__(self, left: object, label: str | None = None) -> Histogram: ...
        def __rrshift__(self, label: str) -> Self: ...  # type: ignore[override, unused-ignore]


class ExactHistogram:
    """The exact count of every key, for which fingerprints are shuffled in place of keys.

    `FromFiles` and `FromBlocks` start a pipeline, and `Globally` takes a PCollection of keys. Each
    gives a Histogram, and lists its own arguments.

    Example:
      >>> urls = Files("visits.csv", key="url")
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     histogram = pipeline | ExactHistogram.FromFiles(urls, elements="rows")
      ...     _ = histogram.rows | beam.io.WriteToParquet("urls")
      ...     _ = histogram.rows | beam.Map(lambda row: print(row.url, row.count))
      /a 2
      /b 1
    """

    class FromFiles(_FromSource):
        """Pipeline -> Histogram. The files are read once per pass, and once more for rows.

        Args:
          files: what to read and which columns make the key; a path alone counts lines.
          rows: whether to make rows.
          elements: their form: Arrow "batches" or "tables", or for a sink "dicts" or "rows". The
            Beam schema of "rows" comes from a sample; a `pyarrow.Schema` here gives it instead.
          typed_keys: whether times, decimals and other numbers get their input's type.
          min_count: rows of rarer keys are left out. The table and statistics keep them.
          max_count: so are those of more frequent keys.
          limit: only this many of the rest get a row: the most frequent, with ties by key bytes.
          expect_unique: fails the pipeline with NotUniqueError if any key repeats, even null.
          passes: 1, 2, 3, 5, 7, ...
          seed: of the hash; a fresh one by default.
          absent_error: the largest chance that a key never seen gets a non-zero count.
          fingerprint_bits: forces short cells in the passes, and an `absent_error` of 2^-bits.
          expected_keys: an upper estimate of the distinct keys. A wrong one costs time only.
          exchange: "broadcast", "routed", or "auto" for the one predicted to move less.
        """

        def __init__(
            self,
            files: Files | PathName,
            *,
            rows: bool = True,
            elements: Elements = "batches",
            typed_keys: bool = False,
            min_count: int = 1,
            max_count: int | None = None,
            limit: int | None = None,
            expect_unique: bool = False,
            passes: int = 2,
            seed: int | None = None,
            absent_error: float | None = None,
            fingerprint_bits: int | None = None,
            expected_keys: int | None = None,
            exchange: Exchange = "auto",
        ) -> None:
            super().__init__(locals())
            self._files = as_files(files)

        def _open(self) -> BlockSource:
            return open_files(self._files)

    class FromBlocks(_FromSource):
        """Pipeline -> Histogram, of any source that gives the same keys when it is read again.

        Args:
          blocks: a list of small values, such as ranges of a table's primary key. Each is read by
            one worker at a time, so keep it to a few million records.
          read: a function of one block. It yields keys, arrays of keys, or Arrow batches, in any
            order. If a later call gives other keys, the job raises InputChangedError.
          key: the key columns of Arrow batches, or names for the parts of tuples. By default all
            columns are used, and the rows call them `key`, or `key_1`, `key_2` and so on.

        The other options are those of FromFiles, but for `typed_keys`.

        Example:
          >>> def read(block):
          ...     return (number % 2 for number in block)
          >>> with beam.Pipeline(LocalRunner()) as pipeline:
          ...     blocks = [range(0, 3), range(3, 5)]
          ...     histogram = pipeline | ExactHistogram.FromBlocks(blocks, read, elements="dicts")
          ...     _ = histogram.rows | beam.Map(print)
          {'key': 0, 'count': 3}
          {'key': 1, 'count': 2}
        """

        def __init__(
            self,
            blocks: Iterable[Any],
            read: Callable[[Any], Any],
            *,
            key: str | Sequence[str] = (),
            rows: bool = True,
            elements: Elements = "batches",
            min_count: int = 1,
            max_count: int | None = None,
            limit: int | None = None,
            expect_unique: bool = False,
            passes: int = 2,
            seed: int | None = None,
            absent_error: float | None = None,
            fingerprint_bits: int | None = None,
            expected_keys: int | None = None,
            exchange: Exchange = "auto",
        ) -> None:
            super().__init__(locals())
            self._source = UserBlocks.of(blocks, read, key)

        def _open(self) -> BlockSource:
            return self._source

    class Globally(Transform):
        """PCollection -> Histogram without rows, with a table and statistics for each window.

        A PCollection cannot be read twice, so this takes one pass and shuffles 16-byte ids. It may
        be a stream. With a trigger or allowed lateness, each pane is a whole table of one shard.

        Args:
          key: a function of a record, or the names of its fields; by default a record is its own
            key. A key is a str, bytes, number, date or time, None, or a flat tuple of those.
          expect_unique: fails the pipeline with NotUniqueError if a key repeats in a window.
          seed: of the hash; a fresh one by default.
          absent_error: the largest chance that a key never seen gets a non-zero count.
          fingerprint_bits: the same as an `absent_error` of 2^-bits.
          expected_keys: in a window. There is a shard for each million keys, and 64 by default.

        Example:
          >>> with beam.Pipeline(LocalRunner()) as pipeline:
          ...     histogram = pipeline | beam.Create(["a", "b", "a"]) | ExactHistogram.Globally()
          ...     _ = histogram.statistics | beam.Map(lambda found: print(found.f2))
          5
        """

        def __init__(
            self,
            *,
            key: Key | None = None,
            expect_unique: bool = False,
            seed: int | None = None,
            absent_error: float | None = None,
            fingerprint_bits: int | None = None,
            expected_keys: int | None = None,
        ) -> None:
            super().__init__()
            self._key = key_function(key)
            self._expect_unique = expect_unique
            self._method = settings_of(Method, locals(), passes=1)

        def expand(self, records: PCollection[Any]) -> Histogram:
            layout = _layout_for_windows(records, self._method)
            merge = functools.partial(merge_partials, partition_bits=layout.partition_bits)
            keys = records | "Batch" >> beam.ParDo(BatchKeys(self._key))
            partials = typed(keys | "Hash" >> beam.FlatMap(_id_partials, layout), KeyedPartial)
            merged = partials | "Merge" >> MergePartials(merge)
            table = typed(merged | "Pack" >> beam.FlatMap(_shard_of, layout), TableShard)
            statistics = table | "Measure" >> beam.Map(_statistics_of_shard)
            if fires_once(records):  # otherwise each pane is one shard
                statistics |= "Add up" >> per_window(_total, statistics)
            if self._expect_unique:
                statistics |= "Expect unique" >> beam.Map(_if_unique)
            return Histogram(table, typed(statistics, Statistics))


def _layout_for_windows(records: PCollection[Any], method: Method) -> Layout:
    """Refuses windowing under which the shards of a window would not make one right table."""
    name = "ExactHistogram.Globally"
    require_collection(records, name)
    windowing = records.windowing
    if windowing.windowfn.is_merging():
        raise OptionError(
            f"{name} cannot count in {type(windowing.windowfn).__name__}, since each shard would "
            "merge windows in its own way: use fixed or sliding windows"
        )
    if "element_count" in str(windowing.triggerfn.to_runner_api(None)):  # at any depth
        raise OptionError(
            f"{name} cannot follow AfterCount, which would count its batches and not your "
            "records: trigger by the watermark or by processing time"
        )
    is_global = isinstance(windowing.windowfn, beam.window.GlobalWindows)
    if is_global and not records.is_bounded and fires_once(records):
        raise OptionError(
            f"{name} would never finish the global window of an unbounded PCollection: put "
            "beam.WindowInto before it, with fixed or sliding windows or with a trigger"
        )
    if fires_once(records):
        return Layout.choose(method, records=_DEFAULT_EXPECTED_KEYS, blocks=1)
    layout = Layout.choose(method, records=1, blocks=1)
    if layout.partition_bits:
        raise OptionError(
            f"{name} keeps a window in one shard if it has a trigger or allowed lateness, since "
            "shards would fire at different times: leave out either those or `expected_keys`"
        )
    return layout


def _sample_schema(source: BlockSource) -> pa.Schema:
    """The schema of the rows, as far as a sample can tell."""
    kinds = sample_kinds(source) or [Kind.NULL] * len(source.columns)
    return schema_of(Rows.none(key_names(source.columns, kinds), kinds))


def _proved_shard(keyed: tuple[int, TableShard], rules: KeyRules, proof: Tally) -> TableShard:
    """A shard that has waited for the proof, so that nothing can store a wrong table."""
    return dataclasses.replace(keyed[1], rules=rules)


def _statistics(totals: Tally) -> Statistics:
    return Statistics.total([totals.get(Statistics, 0)])


def _if_unique(statistics: Statistics) -> Statistics:
    if statistics.repeated:
        raise NotUniqueError(
            f"not unique: {statistics.repeated:,} of the {statistics.distinct:,} keys repeat, "
            f"one of them {max(statistics.count_of_counts):,} times"
        )
    return statistics


def _id_partials(keys: list[Any], layout: Layout) -> Iterator[KeyedPartial]:
    ids = count_ids([Ids(*hash_keys(key_buffer(keys), layout.seed))])
    for partition, partial in Findings(layout).partials(ids, block=0, round=0):
        yield partition, Partial(partial)


def _shard_of(keyed: Gathered, layout: Layout) -> Iterator[TableShard]:
    partition, merged = keyed
    if merged.partials:  # a trigger can fire an empty pane
        layer = Layer.of(0, sum_partials(merged.partials, layout.partition_bits))
        yield FinishedPartition(partition, [layer], Findings(layout)).shard()


def _statistics_of_shard(shard: TableShard) -> Statistics:
    return Statistics.of(shard.shard)


def _total(parts: Iterable[Statistics]) -> Statistics:
    return Statistics.total(parts)
