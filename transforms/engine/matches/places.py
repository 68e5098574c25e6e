"""A record's *place*: its input, its file, its row and its id, as the columns of an Arrow table.

A row is counted from the start of the part of the file that a split reads. It becomes a row of the
whole file at the very end, when the lengths of all parts are known.
"""

import collections
import itertools
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Integers, Positions
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.model.batch import Batch
from freqbeam.transforms.engine.audit.output_figures import PartRows
from freqbeam.transforms.engine.audit.tally import Tally

INPUT = 0
REFERENCE = 1

PLACE = pa.schema(
    {
        "source": pa.int8(),
        "file": pa.dictionary(pa.int32(), pa.string()),
        "part": pa.int64(),
        "row": pa.int64(),
        "unit": pa.int64(),
        "id": pa.large_binary(),
    }
)


def places_of(
    batch: Batch,
    records: Positions,
    *,
    source: int,
    has_id: bool,
    units: Integers | None = None,
) -> pa.Table:
    """The places of some of a batch's records.

    Args:
      batch: the last of its run, which has the provenance.
      source: INPUT or REFERENCE.
      has_id: whether the last carried column identifies a record. A reference may carry none.
      units: for each, which of the record's units is meant, if not the whole record.
    """
    provenance = batch.provenance
    assert provenance is not None
    size = len(records)
    ids = pa.nulls(size)
    if has_id and provenance.carried:
        ids = plain(provenance.carried[-1].take(records))
    columns = [
        np.full(size, source, np.int8),
        pa.DictionaryArray.from_arrays(np.zeros(size, np.int32), [_as_text(provenance.file)]),
        np.full(size, provenance.part),
        provenance.rows[records],
        pa.nulls(size, pa.int64()) if units is None else units,
        ids.cast(pa.large_binary()),
    ]
    return pa.table(columns, schema=PLACE)


def encode_places(table: pa.Table) -> bytes:
    """Any Arrow table as bytes for a shuffle. Of the files, it holds only those that it names."""
    table = table.combine_chunks()
    if "file" in table.column_names and len(table):
        files = table["file"].chunk(0)
        used = pc.dictionary_encode(files.indices)
        files = pa.DictionaryArray.from_arrays(used.indices, files.dictionary.take(used.dictionary))
        table = table.set_column(table.column_names.index("file"), "file", files)
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as stream:
        stream.write_table(table)
    return sink.getvalue().to_pybytes()


def decode_places(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


class PartLengths:
    """Notes how many records a block has read of each part of a file that may have been cut."""

    def __init__(self) -> None:
        self._ends: dict[tuple[str, int], int] = {}

    def add(self, batch: Batch) -> None:
        if batch.provenance:
            file = _as_text(batch.provenance.file)
            self._ends[file, batch.provenance.part] = batch.provenance.end

    def figure(self) -> PartRows:
        """A file's first part does not know that it is one, but it is its block's last."""
        cut = {file for file, part in self._ends if part}
        cut.update(file for file, _ in list(self._ends)[-1:])
        return PartRows({part: end for part, end in self._ends.items() if part[0] in cut})


class RowNumbers:
    """Turns the rows of parts into rows of whole files."""

    def __init__(self, totals: Tally) -> None:
        # By source and file, where each part starts, and how many records come before it.
        self._parts: dict[tuple[int, str], tuple[Integers, Integers]] = {}
        for source in (INPUT, REFERENCE):
            by_file = collections.defaultdict(list)
            for (file, part), rows in sorted(totals.get(PartRows, source).rows.items()):
                by_file[file].append((part, rows))
            for file, parts in by_file.items():
                starts, lengths = zip(*parts, strict=True)
                before = [0, *itertools.accumulate(lengths)]
                self._parts[source, file] = np.array(starts), np.array(before)

    def of(self, places: pa.Table) -> Integers:
        """Each place's row in its file."""
        rows = places["row"].to_numpy().copy()
        parts = places["part"].to_numpy()
        for source, file, at in _by_file(places, np.flatnonzero(parts)):
            starts, before = self._parts[source, file]
            rows[at] += before[starts.searchsorted(parts[at])]
        return rows


def _by_file(places: pa.Table, rows: Positions) -> Iterable[tuple[int, str, Positions]]:
    """These rows of the places, by their source and file."""
    chosen = places.select(["source", "file"]).take(rows).combine_chunks()
    chosen = chosen.append_column("at", pa.array(rows))
    groups = chosen.group_by(["source", "file"], use_threads=False).aggregate([("at", "list")])
    for source, file, at in zip(groups["source"], groups["file"], groups["at_list"], strict=True):
        yield source.as_py(), file.as_py(), at.values.to_numpy()


def _as_text(path: str) -> str:
    """A path that Arrow can hold. Bytes that are not UTF-8 are shown as escapes."""
    return path.encode(errors="surrogateescape").decode(errors="backslashreplace")
