"""Decodes the usual Parquet column of strings, up to twice as fast as Arrow does.

That column is in no list or struct, is compressed with Snappy or Zstandard, and has plain values or
indices into a dictionary. At anything else Arrow takes over, so it alone says what is damaged.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.kernels.memory import with_slack
from freqbeam.dataio.formats.columnar.parquet_headers import DICTIONARY_PAGE
from freqbeam.dataio.formats.columnar.parquet_pages import Stretch, read_pages
from freqbeam.dataio.formats.columnar.parquet_values import PageLayout, decode_pages, layout_of
from freqbeam.dataio.formats.columnar.reader import ArrowSource
from freqbeam.dataio.keys.gather import Spans, gather_all

_STRETCH_BYTES = 4 << 20  # as stored, of all the columns together
_RUN_BYTES = 3 * _STRETCH_BYTES  # as decoded, likewise
_SPAN_BYTES = 16
_PAGES_ON_TRIAL = 8
_LEAST_MEAN_PAGE = 32 << 10  # each page costs as much in Python as these bytes do in Arrow
_NO_VALUES = Spans(with_slack(0), np.empty(0, np.int64), np.empty(0, np.int64))


def with_own_strings(
    file: ArrowSource,
    schema: pa.Schema,
    strings: Mapping[str, pq.ColumnChunkMetaData],
    wanted: Sequence[str] | None,
    by_arrow: Callable[[Sequence[str] | None], Iterator[pa.RecordBatch]],
) -> Iterator[pa.RecordBatch]:
    """The batches of `by_arrow(wanted)`, with these columns decoded here. None wants them all."""
    columns = {}
    for name, chunk in strings.items():
        field = schema.field(name)
        stretches = read_pages(file, chunk, _STRETCH_BYTES // len(strings))
        runs = _decode_runs(stretches, chunk, field.nullable, _RUN_BYTES // len(strings))
        columns[schema.get_field_index(name)] = _Column(runs, field.type)
    done = 0
    try:
        for batch in by_arrow([name for name in wanted or schema.names if name not in strings]):
            for at, column in sorted(columns.items()):
                values = column.take(len(batch))
                batch = batch.add_column(min(at, batch.num_columns), schema.field(at), values)
            yield batch
            done += len(batch)
    except FormatError:
        for batch in by_arrow(wanted):
            if done < len(batch):
                yield batch[done:]
            done = max(0, done - len(batch))


class _Column:
    """One column chunk, from which rows are taken in order."""

    def __init__(self, runs: Iterator[Spans], type_: pa.DataType) -> None:
        self._runs = runs
        self._type = type_
        self._run = _NO_VALUES
        self._taken = 0

    def take(self, rows: int) -> pa.Array:
        try:
            values = gather_all(list(self._parts(rows)))
        except OverflowError as error:
            raise FormatError(str(error)) from None
        is_large = self._type in (pa.large_string(), pa.large_binary())
        return (values.cast(pa.large_binary()) if is_large else values).view(self._type)

    def _parts(self, rows: int) -> Iterator[Spans]:
        while rows:
            if self._taken == len(self._run.starts):
                self._run = next(self._runs)
                self._taken = 0
            part = self._run.pick(slice(self._taken, self._taken + rows))
            self._taken += len(part.starts)
            rows -= len(part.starts)
            yield part


def _decode_runs(
    stretches: Iterator[Stretch], chunk: pq.ColumnChunkMetaData, has_levels: bool, run_bytes: int
) -> Iterator[Spans]:
    """The values of each run of data pages. To ask for more than `rows` is a FormatError."""
    rows = chunk.num_values
    dictionary = _NO_VALUES
    seen = 0
    decoded = 0
    for stored, pages in stretches:
        layouts = []
        for page in pages:
            layout = layout_of(page, has_levels)
            seen += 1
            decoded += layout.decoded_size
            if seen > _PAGES_ON_TRIAL and decoded < _LEAST_MEAN_PAGE * seen:
                raise FormatError("the pages are too small to be worth it")
            is_dictionary = page.header.type == DICTIONARY_PAGE
            if is_dictionary and seen == 1:
                dictionary = decode_pages(stored, [layout], _NO_VALUES, chunk.compression)
            elif is_dictionary or layout.rows > rows:
                raise FormatError("the pages are not as usual")
            else:
                rows -= layout.rows
                layouts.append(layout)
        for run in _runs(layouts, run_bytes):
            yield decode_pages(stored, run, dictionary, chunk.compression)
    raise FormatError("the pages end early")


def _runs(pages: Sequence[PageLayout], run_bytes: int) -> Iterator[Sequence[PageLayout]]:
    """Consecutive pages of one encoding, until they fill about so much memory."""
    start = 0
    size = 0
    for stop, page in enumerate(pages, 1):
        size += page.decoded_size + _SPAN_BYTES * page.rows
        if stop == len(pages) or size >= run_bytes or pages[stop].has_indices != page.has_indices:
            yield pages[start:stop]
            start = stop
            size = 0
