"""From a split to batches of keys: the same batches every time that it is read."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.common.columns import select_columns
from freqbeam.dataio.formats.common.reader import Records, Unit
from freqbeam.dataio.formats.csv.joined import Joined, alike_runs
from freqbeam.dataio.formats.detection import looks_like_text, open_reader
from freqbeam.dataio.formats.text.joined import JoinedLines, loaded_runs
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.keys.value_types import Widening
from freqbeam.dataio.model.batch import BATCH_BYTES, BATCH_ROWS, Batch, common_kind
from freqbeam.dataio.model.files import TEXT_FORMATS
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.openings import Openings
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.read_statistics import add_up
from freqbeam.dataio.model.whole_records import EncodedRecords
from freqbeam.dataio.source.batching import to_batches
from freqbeam.dataio.source.splits import FilePart, FileSplit, check_file
from freqbeam.dataio.storage import is_remote
from freqbeam.dataio.storage.failures import naming_failures
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.dataio.storage.threads import in_threads

_SMALL_TEXT_FILE = 1 << 20
_SMALL_TYPED_FILE = 64 << 10  # of a larger one, the key columns may be a small share
_SMALL_BATCH_ROWS = BATCH_ROWS // 8
_SMALL_BATCH_BYTES = BATCH_BYTES // 8


def read_split(
    spec: ReadSpec,
    split: FileSplit,
    *,
    whole: bool = False,
    meter: ReadMeter | None = None,
    openings: Openings | None = None,
) -> Iterator[Batch]:
    """Streams a split's records. A batch may be empty and only tell of records that were dropped.

    Raises:
      InputChangedError: a file is not as it was when the split was planned.
      InputError: a file or, without `skip_malformed`, a record cannot be read.
    """
    if split.cutting:
        spec = dataclasses.replace(spec, cutting=split.cutting)
    openings = openings or Openings()
    fetched = _fetch(spec, split.parts, meter, openings)
    if whole or spec.tells_provenance:
        for part, file in zip(split.parts, fetched, strict=True):
            yield from _read_part(spec, file, part.span, split.widenings, openings, whole=whole)
    else:
        yield from _merge_small(_read_keys(spec, split, fetched, openings))


def _fetch(
    spec: ReadSpec, parts: Iterable[FilePart], meter: ReadMeter | None, openings: Openings
) -> Iterator[InputFile]:
    """The parts' files. Small ones are in memory, and from a store several come at once."""

    def load(part: FilePart) -> InputFile:
        file = InputFile(part.listed, meter)
        try:
            file.load()
        finally:
            if not file.is_confirmed:
                check_file(part.listed)
        file.meter.add(small_files=1)
        return file

    def open_large(part: FilePart) -> InputFile:
        if not part.listed.version:  # else the first bytes that come will show a change
            check_file(part.listed)
        file = InputFile(part.listed, meter)
        if part.unit == Unit.BYTES:
            file.expect_ends([part.stop])
        if part.unit:
            openings.supply(file)
        return file

    def kind(part: FilePart) -> tuple[bool, bool]:
        return _is_small(spec, part), is_remote(part.listed.path)

    for (are_small, are_remote), run in itertools.groupby(parts, kind):
        if not are_small:
            yield from map(open_large, run)
        elif are_remote:
            yield from in_threads(load, run)
        else:
            yield from map(load, run)


def _is_small(spec: ReadSpec, part: FilePart) -> bool:
    is_text = spec.files.format in TEXT_FORMATS or looks_like_text(part.listed.path)
    limit = _SMALL_TEXT_FILE if is_text else _SMALL_TYPED_FILE
    return part.listed.size <= limit and not part.unit


def _read_keys(
    spec: ReadSpec, split: FileSplit, fetched: Iterable[InputFile], openings: Openings
) -> Iterator[Batch]:
    """A split's keys. Runs of small files of lines, or of CSV with one header, are read as one."""
    parts = iter(split.parts)
    # Joined files are held whole, and get the same rules and expressions.
    may_join = spec.files.ngrams == 1 and not spec.ruled_folders and not spec.applied
    for loaded in loaded_runs(fetched):
        spans = {file: next(parts).span for file in loaded}
        batches = _read_joined_lines(spec, loaded) if may_join and len(loaded) > 1 else []
        if batches:
            yield from batches
            continue
        for run in alike_runs(loaded):
            batches = _read_joined(spec, Joined(run), run) if may_join and len(run) > 1 else []
            if batches:
                yield from batches
                continue
            for file in run:
                yield from _read_part(
                    spec, file, spans[file], split.widenings, openings, whole=False
                )


def _read_joined_lines(spec: ReadSpec, files: Sequence[InputFile]) -> list[Batch]:
    try:
        joined = JoinedLines.of(open_reader(spec, file) for file in files)
    except InputError:
        return []
    return _read_joined(spec, joined, files) if joined else []


def _read_joined(
    spec: ReadSpec, joined: Joined | JoinedLines, files: Sequence[InputFile]
) -> list[Batch]:
    """The files' batches, or none if anything is amiss: only a read of each can say where."""
    try:
        reader = open_reader(spec, joined.stored)
        if not joined.is_read_alike(reader):
            return []
        selection = select_columns(reader)
        found = list(reader.read(selection.stored, None, whole=True))
        texts = [some.whole for some in found if isinstance(some.whole, EncodedRecords)]
        if any(some.faults for some in found) or not joined.ends_with_each_file(texts):
            return []
        batches: list[Batch] = []
        for records in found:
            batches += to_batches(reader, selection, (), dataclasses.replace(records, whole=None))
    except InputError:
        return []
    if any(batch.malformed for batch in batches):
        return []
    files[0].meter.add(decoded=sum(records.size for records in found))
    return batches


def _read_part(
    spec: ReadSpec,
    file: InputFile,
    span: range | None,
    widenings: Sequence[Widening],
    openings: Openings,
    *,
    whole: bool,
) -> Iterator[Batch]:
    listed = file.listed
    may_change = file.whole is None  # else it is all in memory
    try:
        with naming_failures(listed.path):
            reader = open_reader(spec, file)
            if span:
                openings.remember(file)
            selection = select_columns(reader)
            if selection.columns:
                part = span.start if span else 0
                first_row = 0
                for records in reader.read(selection.stored, span, whole):
                    file.meter.add(decoded=records.size)
                    yield from to_batches(reader, selection, widenings, records, part, first_row)
                    first_row += records.count - _blank_lines(records)
    except InputError:
        check_file(listed)  # a file that is being rewritten looks damaged
        raise
    if may_change:
        check_file(listed)


def _blank_lines(records: Records) -> int:
    return 0 if records.blank is None else int(records.blank.sum())


def _merge_small(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Joins runs of small batches, so that tiny files cost the passes no more than large ones."""
    run: list[Batch] = []
    rows = size = 0
    for batch in batches:
        batch_size = _size_if_small(batch)
        is_full = rows + len(batch) > BATCH_ROWS or size >= BATCH_BYTES
        if run and (batch_size is None or is_full):
            yield from _joined_by_column(run)
            run = []
            rows = size = 0
        if batch_size is None:
            yield batch
        else:
            run.append(batch)
            rows += len(batch)
            size += batch_size
    if run:
        yield from _joined_by_column(run)


def _size_if_small(batch: Batch) -> int | None:
    if len(batch) >= _SMALL_BATCH_ROWS:
        return None
    size = sum(plain(column).get_total_buffer_size() for column in (*batch.columns, *batch.carried))
    size += sum(len(record.raw) + len(record.reason) for record in batch.malformed)
    return size if size < _SMALL_BATCH_BYTES else None


def _joined_by_column(run: Iterable[Batch]) -> Iterator[Batch]:
    """One batch, or one for each key column that has batches of its own."""
    by_column: dict[int | None, list[Batch]] = {}
    for batch in run:
        by_column.setdefault(batch.only_column, []).append(batch)
    return map(_concatenate, by_column.values())


def _concatenate(run: Sequence[Batch]) -> Batch:
    if len(run) == 1:
        return run[0]
    weights = [batch.weights for batch in run if batch.weights is not None]
    is_one_each = all(batch.counted is None for batch in run)
    return Batch(
        _end_to_end(batch.columns for batch in run),
        tuple(map(common_kind, zip(*(batch.kinds for batch in run), strict=True))),
        np.concatenate(weights) if weights else None,
        add_up(batch.dropped for batch in run),
        tuple(record for batch in run for record in batch.malformed),
        gaps=add_up(batch.gaps for batch in run),
        counted=None if is_one_each else sum(batch.records_counted for batch in run),
        carried=_end_to_end(batch.carried for batch in run),
        only_column=run[0].only_column,
    )


def _end_to_end(batches: Iterable[Sequence[pa.Array]]) -> tuple[pa.Array, ...]:
    columns = zip(*batches, strict=True)
    return tuple(pa.concat_arrays([plain(part) for part in parts]) for parts in columns)
