"""The pages of one column chunk of a Parquet file, as they are stored, several at a time."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

from freqbeam.algorithms.arrays import Bytes
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.kernels.memory import SLACK, with_slack
from freqbeam.dataio.formats.columnar.parquet_headers import PageHeader, chunk_range, read_header
from freqbeam.dataio.formats.columnar.reader import ArrowSource

_LONGEST_HEADER = 16 << 10


class Page(NamedTuple):
    """A page's header, and where its bytes start in a stretch."""

    header: PageHeader
    start: int


class Stretch(NamedTuple):
    """Stored bytes that end with SLACK more, and the pages that lie wholly in them."""

    stored: Bytes
    pages: list[Page]


def read_pages(file: ArrowSource, chunk: pq.ColumnChunkMetaData, size: int) -> Iterator[Stretch]:
    """A chunk in stretches of about `size` bytes. Anything unexpected is a FormatError."""
    start = chunk_range(chunk).start
    stop = chunk_range(chunk).stop
    if not 0 < start < stop < 2**62:
        raise FormatError("a column lies outside the file")
    rest = np.empty(0, np.uint8)
    missing = 0
    while start < stop:
        more = min(max(size, missing) + _LONGEST_HEADER, stop - start)
        stored = with_slack(len(rest) + more)
        stored[: len(rest)] = rest
        file.seek(start)
        if file.readinto(stored[len(rest) : -SLACK].data) != more:
            raise FormatError("a page ends early")
        start += more
        pages, used, missing = _whole_pages(stored[:-SLACK].data, is_last=start == stop)
        rest = stored[used:-SLACK]
        yield Stretch(stored, pages)


def _whole_pages(data: memoryview, *, is_last: bool) -> tuple[list[Page], int, int]:
    """The pages at the front of the data, where they end, and how much the next one lacks."""
    cursor = wire.Cursor(data)
    used = 0
    pages: list[Page] = []
    reserve = 0 if is_last else _LONGEST_HEADER  # so that no header is cut off
    while len(data) - used > reserve:
        header = read_header(cursor)
        start = cursor.position
        if start + header.stored_size > len(data) and not is_last:
            return pages, used, start + header.stored_size - len(data)
        body = cursor.take(header.stored_size)
        if header.crc is not None and header.crc != _signed(zlib.crc32(body)):
            raise FormatError("a page's checksum is wrong")
        pages.append(Page(header, start))
        used = cursor.position
    return pages, used, 0


def _signed(crc: int) -> int:
    return crc - 2**32 if crc >= 2**31 else crc
