"""Decodes the usual Parquet column of strings, over twice as fast as Arrow does.

That column is in no list or struct, is compressed with Snappy, and has plain values or indices into
a dictionary. At anything else Arrow takes over, so it alone says what is damaged.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from freqbeam.algorithms.encoding import snappy
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.kernels.bits import lowest
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.memory import SLACK, address, copy_bytes, with_slack
from freqbeam.algorithms.kernels.words import i64, load_word, u64
from freqbeam.transforms.read.formats.parquet_pages import (
    DATA_PAGE,
    DICTIONARY_PAGE,
    Page,
    number,
    read_pages,
)

_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8
_VALUES, _ENCODING, _LEVEL_ENCODING = 1, 2, 3  # fields of a page's details
_V2_ENCODING, _V2_LEVEL_BYTES, _V2_REPETITION_BYTES, _V2_IS_COMPRESSED = 4, 5, 6, 7
_LENGTH_BYTES = 4
_PAGES_ON_TRIAL = 8
_LEAST_MEAN_PAGE = 32 << 10  # each page costs as much in Python as these bytes do in Arrow


class _Strings(NamedTuple):
    """Where each string lies in `data`."""

    data: NDArray[np.uint8]
    starts: NDArray[np.int32]
    lengths: NDArray[np.int32]
    is_valid: NDArray[np.bool_] | None = None

    def pick(self, rows: slice | NDArray[np.uint32]) -> "_Strings":
        is_valid = None if self.is_valid is None else self.is_valid[rows]
        return _Strings(self.data, self.starts[rows], self.lengths[rows], is_valid)


def with_own_strings(
    file: Any,
    schema: pa.Schema,
    strings: Mapping[str, pq.ColumnChunkMetaData],
    wanted: Sequence[str] | None,
    by_arrow: Callable[[Sequence[str] | None], Iterator[pa.RecordBatch]],
) -> Iterator[pa.RecordBatch]:
    """The batches of `by_arrow(wanted)`, with these columns decoded here. None wants them all."""
    columns = {
        schema.get_field_index(name): _Column(
            read_pages(file, chunk), schema.field(name), chunk.num_values
        )
        for name, chunk in strings.items()
    }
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

    def __init__(self, pages: Iterator[Page], field: pa.Field, rows: int) -> None:
        self._type, self._pages = field.type, _decode_pages(pages, rows, field.nullable)
        self._page, self._taken = _plain(with_slack(0), 0), 0

    def take(self, rows: int) -> pa.Array:
        parts = list(self._parts(rows))
        size = sum(int(part.lengths.sum(dtype=np.int64)) for part in parts)
        if size >= 2**31:
            raise FormatError("a batch is too large for one array")
        data, offsets, row = with_slack(size), np.zeros(rows + 1, np.int32), 0
        is_valid = np.ones(rows, np.bool_) if any(p.is_valid is not None for p in parts) else None
        for part in parts:
            _gather(part.data, part.starts, part.lengths, data, offsets[row:])
            if is_valid is not None and part.is_valid is not None:
                is_valid[row : row + len(part.starts)] = part.is_valid
            row += len(part.starts)
        valid = None if is_valid is None else pa.py_buffer(np.packbits(is_valid, bitorder="little"))
        if self._type in (pa.large_string(), pa.large_binary()):
            offsets = offsets.astype(np.int64)
        buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(data[:size])]
        return pa.Array.from_buffers(self._type, rows, buffers)

    def _parts(self, rows: int) -> Iterator[_Strings]:
        while rows:
            if self._taken == len(self._page.starts):
                self._page, self._taken = next(self._pages), 0
            part = self._page.pick(slice(self._taken, self._taken + rows))
            self._taken, rows = self._taken + len(part.starts), rows - len(part.starts)
            yield part


def _decode_pages(pages: Iterator[Page], rows: int, has_levels: bool) -> Iterator[_Strings]:
    """It never ends but with a FormatError, since no more than `rows` are asked for."""
    dictionary, decoded = None, 0
    for done, page in enumerate(pages):
        count, decoded = number(page.details, _VALUES), decoded + page.decoded_size
        if done >= _PAGES_ON_TRIAL and decoded < _LEAST_MEAN_PAGE * done:
            break
        if page.type == DICTIONARY_PAGE:
            if done or number(page.details, _ENCODING) not in (_PLAIN, _PLAIN_DICTIONARY):
                break
            dictionary = _plain(_decompressed(page.stored, page.decoded_size), count)
        elif (rows := rows - count) < 0:
            break
        else:
            yield _data_page(page, count, has_levels, dictionary)
    raise FormatError("the pages are not as usual")


def _data_page(page: Page, count: int, has_levels: bool, dictionary: _Strings | None) -> _Strings:
    encoding, levels, data = (_parts_v1 if page.type == DATA_PAGE else _parts_v2)(page, has_levels)
    is_valid = _runs(levels, 1, count).astype(np.bool_) if has_levels else None
    values = count if is_valid is None else int(np.count_nonzero(is_valid))
    if encoding == _PLAIN:
        strings = _plain(data, values)
    elif encoding in (_PLAIN_DICTIONARY, _RLE_DICTIONARY) and dictionary and len(data) > SLACK:
        indices = _runs(data[1:], int(data[0]), values)
        if values and indices.max() >= len(dictionary.starts):
            raise FormatError("an index lies outside the dictionary")
        strings = dictionary.pick(indices)
    else:
        raise FormatError("a page has another encoding")
    if values == count:
        return strings
    starts, lengths = np.zeros((2, count), np.int32)
    starts[is_valid], lengths[is_valid] = strings.starts, strings.lengths
    return _Strings(strings.data, starts, lengths, is_valid)


def _parts_v1(page: Page, has_levels: bool) -> tuple[int, NDArray[np.uint8], NDArray[np.uint8]]:
    """The encoding, the levels, which say which rows are null, and the values."""
    data, start, stop = _decompressed(page.stored, page.decoded_size), 0, 0
    if has_levels:
        start = _LENGTH_BYTES
        stop = start + int.from_bytes(data[:start].tobytes(), "little")
        if number(page.details, _LEVEL_ENCODING) != _RLE or stop > page.decoded_size:
            raise FormatError("a page's levels are not as usual")
    return number(page.details, _ENCODING), data[start : stop + SLACK], data[stop:]


def _parts_v2(page: Page, has_levels: bool) -> tuple[int, NDArray[np.uint8], NDArray[np.uint8]]:
    stop, most = number(page.details, _V2_LEVEL_BYTES), has_levels * (len(page.stored) - SLACK)
    if stop > most or number(page.details, _V2_REPETITION_BYTES):
        raise FormatError("a page's levels are not as usual")
    data = page.stored[stop:]
    if page.details.get(_V2_IS_COMPRESSED, True):
        data = _decompressed(data, page.decoded_size - stop)
    return number(page.details, _V2_ENCODING), page.stored[: stop + SLACK], data


def _decompressed(stored: NDArray[np.uint8], size: int) -> NDArray[np.uint8]:
    data = snappy.decompress(stored)
    if len(data) != size + SLACK:
        raise FormatError("a page is not of its stated size")
    return data


def _plain(data: NDArray[np.uint8], count: int) -> _Strings:
    end = len(data) - SLACK
    starts, lengths = np.empty((2, min(count, end // _LENGTH_BYTES)), np.int32)
    if len(starts) < count or _find_values(data, end, starts, lengths) != end:
        raise FormatError("a page's values do not fill it")
    return _Strings(data, starts, lengths)


def _runs(data: NDArray[np.uint8], width: int, count: int) -> NDArray[np.uint32]:
    values = np.empty(count, np.uint32)
    if width > 32 or not _unpack_runs(data, len(data) - SLACK, width, values):
        raise FormatError("a page's runs are damaged")
    return values


@kernel
def _find_values(data: Any, end: int, starts: Any, lengths: Any) -> int:
    """Each value comes after its length. Returns where they end, or -1."""
    at = 0
    for row in range(len(starts)):
        length = i64(lowest(load_word(data, at), 8 * _LENGTH_BYTES))
        starts[row], lengths[row] = at + _LENGTH_BYTES, length
        at += _LENGTH_BYTES + length
        if at > end:
            return -1
    return at


@kernel
def _unpack_runs(data: Any, end: int, width: int, values: Any) -> bool:
    """Parquet's hybrid: each run repeats one value, or packs groups of eight."""
    at = done = 0
    while done < len(values):
        header = 0
        for shift in range(0, 35, 7):
            header |= (i64(data[at]) & 0x7F) << shift
            at += 1
            if data[at - 1] < 0x80:
                break
        is_packed, length = header & 1, header >> 1
        run = values[done : done + (8 * length if is_packed else length)]
        size = length * width if is_packed else (width + 7) // 8
        if not length or at + size > end or data[at - 1] >= 0x80:
            return False
        if is_packed:
            for index in range(len(run)):
                bit = index * width
                run[index] = lowest(load_word(data, at + (bit >> 3)) >> u64(bit & 7), width)
        else:
            value = lowest(load_word(data, at), 8 * size)
            if value >> width:
                return False
            for index in range(len(run)):
                run[index] = value
        at, done = at + size, done + len(run)
    return True


@kernel
def _gather(source: Any, starts: Any, lengths: Any, data: Any, offsets: Any) -> None:
    at = i64(offsets[0])
    for row in range(len(starts)):
        copy_bytes(address(data, at), address(source, starts[row]), lengths[row])
        at += lengths[row]
        offsets[row + 1] = at
