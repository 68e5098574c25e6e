"""The transforms that give records back, deduplicated, filtered or counted, and shuffle none."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import PBegin, PCollection

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.keys.canonical import split_composite
from freqbeam.algorithms.near.settings import Nearness
from freqbeam.dataio.formats.added_columns import with_counts
from freqbeam.dataio.formats.to_arrow import to_arrow
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.dataio.model.files import Files, PathName, as_files
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.source.opening import open_files, open_records
from freqbeam.dataio.source.reference import for_matches
from freqbeam.dataio.source.user_blocks import UserBlocks
from freqbeam.transforms.elements import Elements, as_elements, checked_elements, sample_batches
from freqbeam.transforms.engine.audit.output_figures import RecordsWritten
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, OutputTypes, Transform, tagged, typed
from freqbeam.transforms.engine.checks import require_start
from freqbeam.transforms.engine.matches.collecting import Matching
from freqbeam.transforms.engine.matches.rows import MatchColumns
from freqbeam.transforms.engine.near.opening import nearness_of, open_texts
from freqbeam.transforms.engine.near.outcome import near_notes
from freqbeam.transforms.engine.near.search import Search
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock
from freqbeam.transforms.engine.outputs.fates import JudgedRecords
from freqbeam.transforms.engine.outputs.selected_records import SelectionJob
from freqbeam.transforms.engine.selection.running import TOTALS, RunSelection, SelectRecords
from freqbeam.transforms.engine.selection.top_ngrams import Overlap
from freqbeam.transforms.options import Exchange, settings_of

# For a PCollection, by whether only first records are kept.
_WAYS_OUT = {
    True: "use beam.Distinct or beam.combiners.Latest.PerKey, or write it to files first",
    False: "give the table of ExactHistogram.Globally to FilterByCount or AttachCounts",
}


class Selected(NamedTuple):
    """The outputs of Deduplicate and FilterRecords with `matches=True` or with `top`.

    Attributes:
      records: those that stay, in the form that `elements` names.
      matches: a row for each dropped record, in the same form, with the columns `file`, `row`,
        `id`, `reason`, `match_file`, `match_row`, `match_id` and `similarity`.
      top_keys: one list of `(key, count)`, for the keys with the largest counts. With `tokens` it
        has `(n-gram, records)`, for the n-grams that removed the most records. As with `matches`,
        it is None unless it was asked for.

    Example:
      >>> visits = Files("visits.csv", key="url")
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     found = pipeline | Deduplicate(visits, matches=True, id="user", elements="rows")
      ...     _ = found.matches | beam.Map(lambda row: print(row.id, row.reason, row.match_id))
      bo duplicate ada
    """

    records: PCollection[Any]
    matches: PCollection[Any] | None = None
    top_keys: PCollection[list[tuple[Any, int]]] | None = None


class _Select(Transform):
    """The base of these transforms. It takes a constructor's locals."""

    def __init__(
        self,
        source: Files | PathName | UserBlocks,
        arguments: Mapping[str, Any],
        *,
        first_only: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(source, PCollection):
            require_start(source, self, _WAYS_OUT[first_only])
        self._source = source if isinstance(source, UserBlocks) else as_files(source)
        against = arguments.get("against")
        self._against = None if against is None else as_files(against)
        if self._against and self._against.weight is not None:
            raise OptionError("`against` only says which keys go, so it takes no `weight`")
        self._selection = settings_of(Selection, arguments, first_only=first_only)
        self._matches = arguments.get("matches", False)
        if self._matches not in (False, True):
            raise OptionError("`matches` must be true or false, not {value!r}", value=self._matches)
        id_column = arguments.get("id")
        if not isinstance(id_column, str | None):
            raise OptionError("`id` must be a column's name, not {value!r}", value=id_column)
        self._id_columns = () if id_column is None else (id_column,)
        if self._id_columns and not self._matches:
            raise OptionError("`id` names the records in the matches: add `matches=True`")
        self._top = arguments.get("top", 0)
        if type(self._top) is not int or self._top < 0:
            raise OptionError("`top` must be a whole number, not {value!r}", value=self._top)
        self._method = settings_of(Method, arguments)
        self._elements = checked_elements(arguments["elements"])

    def _open(self) -> tuple[BlockSource, BlockSource | None]:
        carried = self._selection.carried
        matched_by = self._id_columns if self._matches else None
        if isinstance(self._source, Files) and self._selection.near:
            return open_texts(self._source, self._against, carried=carried, matched_by=matched_by)
        if isinstance(self._source, Files):
            return open_records(
                self._source,
                self._against,
                carried=carried,
                seed=self._method.seed,
                matched_by=matched_by,
            )
        blocks = dataclasses.replace(self._source, carried=(*carried, *self._id_columns))
        reference = open_files(self._against) if self._against else None
        if reference and (self._matches or self._selection.near):
            reference = for_matches(reference, self._id_columns)
        return blocks, reference

    def _nearness(self) -> Nearness | None:
        threshold = self._selection.near
        if threshold is None:
            return None
        if isinstance(self._source, Files):
            return nearness_of(threshold, self._source)
        if self._against and not self._against.rules.one_key_at_most:
            raise OptionError("with `near`, blocks are cut into 5-grams of words: so is `against`")
        return Nearness(float(threshold))

    def expand(self, begin: PBegin) -> PCollection[Any] | Selected:
        selection = self._selection
        require_start(begin, self, _WAYS_OUT[selection.first_only])
        source, reference = self._open()
        selecting = SelectionJob.on(
            begin.pipeline,
            source,
            reference,
            selection,
            self._method,
            top=self._top,
            matches=self._matches,
            nearness=self._nearness(),
        )
        consumer = SelectRecords(selecting, _AsArrow(selection.added_column))
        tell = functools.partial(_tell_notes, selecting)
        outputs = begin | RunSelection(selecting, consumer, tell, _MatchesAsArrow())

        parts = tuple(outputs["records"])
        batches = parts[0] if len(parts) == 1 else parts | "Records" >> beam.Flatten()
        sample = functools.partial(_sample_schemas, source, selection)
        records = as_elements(typed(batches, pa.RecordBatch), self._elements, sample)
        matching = Matching.of(selecting)
        if not matching and not self._top:
            return records
        selected = Selected(records)
        if matching:
            (matches,) = outputs["matches"]
            selected = selected._replace(matches=matches | _MatchElements(matching, self._elements))
        if self._top:
            (totals,) = outputs[TOTALS]
            listing = beam.Map(_top_keys, selecting, len(source.columns) > 1)
            selected = selected._replace(top_keys=totals | "List top keys" >> listing)
        return selected


class Deduplicate(_Select):
    """Pipeline -> one record of each key, by default the first in input order.

    The output has no order. The files are read once per pass, and once more for the records.

    Args:
      files: what to read and which columns make the key. With no key, it is the whole record.
        With a `weight`, a key's count is the sum of that column over its records.
      keep: which record of a key stays: "first", "last", or that with a column's greatest or
        least value, as in "max:time" or "min:time". In a list, each breaks the ties of the last.
      near: also drops a record whose n-grams have at least this Jaccard index, from 0.5 to 1, with
        those of an earlier record or of the reference's. They are 5-grams of words, unless `files`
        has `tokens` or `ngrams`. This is not exact, and the seed is then 0 by default.
      min_count: a key that occurs less often keeps no record at all.
      max_count: nor does one that occurs more often.
      keep_missing: whether to keep every record whose key is null or empty.
      against: a reference. Records whose key it has are dropped. With no key of its own, it takes
        that of `files`.
      count_column: the name under which to add how often each key occurred.
      matches: whether to say which record each dropped one matched. The output is then Selected.
      id: the column that names a record in the matches.
      elements: Arrow "batches" or "tables", or for a sink "dicts" or "rows". The Beam schema of
        "rows" comes from a sample; a `pyarrow.Schema` here gives it instead.
      passes, seed, absent_error, fingerprint_bits, expected_keys, exchange: as for
        `ExactHistogram.FromFiles`.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     firsts = pipeline | Deduplicate(Files("visits.csv", key="url"), elements="rows")
      ...     _ = firsts | beam.io.WriteToParquet("firsts")
      ...     _ = firsts | beam.Map(lambda row: print(row.user, row.url))
      ada /a
      ada /b
    """

    def __init__(
        self,
        files: Files | PathName,
        *,
        keep: str | Sequence[str] = "first",
        near: float | None = None,
        min_count: int | None = None,
        max_count: int | None = None,
        keep_missing: bool = False,
        against: Files | PathName | None = None,
        count_column: str | None = None,
        matches: bool = False,
        id: str | None = None,
        elements: Elements = "batches",
        passes: int = 2,
        seed: int | None = None,
        absent_error: float | None = None,
        fingerprint_bits: int | None = None,
        expected_keys: int | None = None,
        exchange: Exchange = "auto",
    ) -> None:
        super().__init__(files, locals(), first_only=True)

    class FromBlocks(_Select):
        """The same for any source that gives the same records, in the same order, each time.

        Args:
          blocks, read, key: as for `ExactHistogram.FromBlocks`. Input order is that of the blocks.
            Plain keys come back as records with a column for each part.
          weight: a column of the batches. A key's count is then its sum over the key's records.

        The other options are those of Deduplicate.
        """

        def __init__(
            self,
            blocks: Iterable[Any],
            read: Callable[[Any], Any],
            *,
            key: str | Sequence[str] = (),
            weight: str | None = None,
            keep: str | Sequence[str] = "first",
            near: float | None = None,
            min_count: int | None = None,
            max_count: int | None = None,
            keep_missing: bool = False,
            against: Files | PathName | None = None,
            count_column: str | None = None,
            matches: bool = False,
            id: str | None = None,
            elements: Elements = "batches",
            passes: int = 2,
            seed: int | None = None,
            absent_error: float | None = None,
            fingerprint_bits: int | None = None,
            expected_keys: int | None = None,
            exchange: Exchange = "auto",
        ) -> None:
            super().__init__(UserBlocks.of(blocks, read, key, weight), locals(), first_only=True)


class FilterRecords(_Select):
    """Pipeline -> every record whose key's count is within bounds.

    Args:
      min_count: the least count kept.
      max_count: the greatest count kept.
      max_overlap: with `tokens` in `files` and a reference, the share of a record's n-grams that
        the reference may have.
      overlap_column: the name under which to add that share.
      top: also list so many of the keys with the largest counts or, with `tokens`, of the n-grams
        that removed the most records. The output is then a Selected.
      files, keep_missing, against, count_column, matches, id, elements: as for Deduplicate.
      passes, seed, absent_error, fingerprint_bits, expected_keys, exchange: the same.

    Example:
      >>> visits = Files("visits.csv", key="url")
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     repeated = pipeline | FilterRecords(visits, min_count=2, elements="rows")
      ...     _ = repeated | beam.Map(lambda row: print(row.user, row.url))
      ada /a
      bo /a
    """

    def __init__(
        self,
        files: Files | PathName,
        *,
        min_count: int | None = None,
        max_count: int | None = None,
        keep_missing: bool = False,
        max_overlap: float = 0.0,
        overlap_column: str | None = None,
        top: int = 0,
        against: Files | PathName | None = None,
        count_column: str | None = None,
        matches: bool = False,
        id: str | None = None,
        elements: Elements = "batches",
        passes: int = 2,
        seed: int | None = None,
        absent_error: float | None = None,
        fingerprint_bits: int | None = None,
        expected_keys: int | None = None,
        exchange: Exchange = "auto",
    ) -> None:
        super().__init__(files, locals())
        if against is None and not self._selection.reads_counts:
            raise OptionError(
                "FilterRecords needs `min_count`, `max_count`, `count_column` or `against`"
            )


class CountRecords(_Select):
    """Pipeline -> every record, with its key's count in one more column.

    Unlike AttachCounts it broadcasts no table, so it works for any number of keys.

    Args:
      count_column: the new column's name.
      files, elements: as for Deduplicate.
      passes, seed, absent_error, fingerprint_bits, expected_keys, exchange: the same.

    Example:
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     counted = pipeline | CountRecords(Files("visits.csv", key="url"), elements="rows")
      ...     _ = counted | beam.Map(lambda row: print(row.user, row.url, row.count))
      ada /a 2
      ada /b 1
      bo /a 2
    """

    def __init__(
        self,
        files: Files | PathName,
        *,
        count_column: str = "count",
        elements: Elements = "batches",
        passes: int = 2,
        seed: int | None = None,
        absent_error: float | None = None,
        fingerprint_bits: int | None = None,
        expected_keys: int | None = None,
        exchange: Exchange = "auto",
    ) -> None:
        super().__init__(files, locals())


class _AsArrow(NamedTuple):
    """The RecordSink that gives the records that are kept as record batches."""

    count_column: str | None

    @property
    def outputs(self) -> OutputTypes:
        return {"records": pa.RecordBatch}

    def take(self, block: AnnotatedBlock, batches: Iterable[JudgedRecords]) -> Emitted:
        for judged in batches:
            kept = judged.kept
            if kept.any():
                batch = to_arrow(judged.records.filter(kept))
                batch = with_counts(batch, self.count_column, judged.counts[kept])
                block.tally.add(RecordsWritten(kept=len(batch)))
                yield beam.TaggedOutput("records", batch)


class _MatchesAsArrow:
    """The MatchSink that gives matches as record batches."""

    outputs: ClassVar[OutputTypes] = {"matches": pa.RecordBatch}

    def take(
        self, block: int, batches: Iterable[pa.RecordBatch], totals: Tally, tally: Tally
    ) -> Emitted:
        return tagged("matches", batches)


class _MatchElements(Transform):
    """Batches of matches -> the form that was asked for the records."""

    def __init__(self, matching: Matching, elements: Elements) -> None:
        super().__init__()
        self._matching = matching
        self._elements: Elements = "rows" if isinstance(elements, pa.Schema) else elements

    def expand(self, batches: PCollection[pa.RecordBatch]) -> PCollection[Any]:
        return as_elements(batches, self._elements, self._sample_schemas)

    def _sample_schemas(self) -> list[pa.Schema]:
        sampled = Tally()
        for number, source in enumerate(self._matching.job.scan.sources):
            for batch in sample_batches(source, whole=False):
                sampled.add(ReadStatistics.of(batch), number)
        return [MatchColumns.of(self._matching, sampled).schema]


def _sample_schemas(source: BlockSource, selection: Selection) -> list[pa.Schema]:
    """The schemas of a few batches of records. An empty input has only its key columns."""
    batches = sample_batches(source, whole=True)
    samples = [to_arrow(batch.records) for batch in batches if batch.records is not None]
    samples = samples or [pa.record_batch(dict.fromkeys(source.columns, pa.nulls(0)))]
    added = np.empty(0, np.float64) if selection.overlap_column else np.empty(0, np.int64)
    return [with_counts(batch[:0], selection.added_column, added).schema for batch in samples]


def _top_keys(totals: Tally, selecting: SelectionJob, is_composite: bool) -> list[tuple[Any, int]]:
    """Each key or n-gram as text or, if the key has several columns, as a tuple of texts."""

    def text(part: bytes | None) -> str | None:
        return None if part is None else part.decode(errors="surrogateescape")

    top = Overlap.of(totals).top if selecting.top_ngrams else selecting.top_keys(totals)
    return [
        (tuple(map(text, split_composite(key or b""))) if is_composite else text(key), count)
        for count, key in top.best
    ]


def _tell_notes(selecting: SelectionJob, totals: Tally) -> None:
    progress.tell(selecting.notes(totals))
    search = Search.of(selecting)
    if search:
        progress.tell(near_notes(search, totals))
