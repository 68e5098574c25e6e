"""Finds the strings in a run of Parquet pages, with one call of a kernel for them all.

A page holds *levels*, which say which rows are null, and then the other rows' values. Those are
either *plain*, each after its length, or indices into the chunk's dictionary.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import zstandard
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Integers, Positions
from freqbeam.algorithms.encoding import snappy
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.kernels.bits import lowest
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.memory import SLACK, copy, with_slack
from freqbeam.algorithms.kernels.words import i64, load_varint, load_word, u64
from freqbeam.dataio.formats.columnar.parquet_headers import (
    DATA_PAGE_V2,
    DICTIONARY_PAGE,
    VALUES,
    number,
)
from freqbeam.dataio.formats.columnar.parquet_pages import Page
from freqbeam.dataio.keys.gather import ABSENT, Spans

_Unpacked = NDArray[np.uint32]  # levels, or indices into the dictionary
_StartsAndEnds = tuple[Positions, Positions]

# Parquet's encodings.
_PLAIN = 0
_PLAIN_DICTIONARY = 2
_RLE = 3
_RLE_DICTIONARY = 8

# The numbers of the fields of a page's details.
_ENCODING = 2
_LEVEL_ENCODING = 3
_V2_ENCODING = 4
_V2_LEVEL_BYTES = 5
_V2_REPETITION_BYTES = 6
_V2_IS_COMPRESSED = 7

_LENGTH_BYTES = 4
_AFTER_THEIR_LENGTH = -1  # in place of the size of the levels


class PageLayout(NamedTuple):
    """What the kernel must know of a page.

    Attributes:
      uncompressed: how many of its first bytes are stored as they are.
      levels: their size, which is 0 if the page has none.
    """

    start: int
    stored_size: int
    decoded_size: int
    uncompressed: int
    levels: int
    rows: int
    has_indices: bool


def layout_of(page: Page, has_levels: bool) -> PageLayout:
    """Raises FormatError for any page that the kernel does not decode."""
    type_, details, decoded_size, stored_size, _ = page.header
    rows = number(details, VALUES)
    uncompressed = 0
    levels = 0
    encoding = number(details, _V2_ENCODING if type_ == DATA_PAGE_V2 else _ENCODING)
    if type_ == DICTIONARY_PAGE:
        is_usual = encoding != _RLE_DICTIONARY and rows * _LENGTH_BYTES <= decoded_size
    elif type_ == DATA_PAGE_V2:
        levels = number(details, _V2_LEVEL_BYTES)
        uncompressed = levels if details.get(_V2_IS_COMPRESSED, True) else stored_size
        is_usual = bool(levels) == has_levels and not number(details, _V2_REPETITION_BYTES)
    else:
        levels = _AFTER_THEIR_LENGTH if has_levels else 0
        is_usual = not has_levels or number(details, _LEVEL_ENCODING) == _RLE
    is_usual &= encoding in (_PLAIN, _PLAIN_DICTIONARY, _RLE_DICTIONARY)
    is_usual &= levels <= uncompressed <= min(stored_size, decoded_size)
    if not is_usual or decoded_size > snappy.MOST_EXPANSION * stored_size:
        raise FormatError("a page is not as usual")
    has_indices = type_ != DICTIONARY_PAGE and encoding != _PLAIN
    return PageLayout(
        page.start, stored_size, decoded_size, uncompressed, levels, rows, has_indices
    )


def decode_pages(
    stored: Bytes, pages: Sequence[PageLayout], dictionary: Spans, codec: str
) -> Spans:
    """The strings of pages that are all plain, or that all have indices.

    `codec` is "SNAPPY", which the kernel undoes itself, or "ZSTD".
    """
    decoded = with_slack(sum(page.decoded_size for page in pages))
    if codec == "ZSTD":
        pages = _undo_zstandard(stored, pages, decoded)
        stored = decoded
    starts, ends = np.empty((2, sum(page.rows for page in pages)), np.int64)
    scratch = np.empty((2, max(page.rows for page in pages)), np.uint32)
    layouts = np.array(pages, np.int64)
    entries = dictionary.starts, dictionary.ends
    if not _decode_all(stored, layouts, entries, decoded, scratch, starts, ends):
        raise FormatError("a page is damaged")
    return Spans(dictionary.data if pages[0].has_indices else decoded, starts, ends)


def _undo_zstandard(stored: Bytes, pages: Sequence[PageLayout], decoded: Bytes) -> list[PageLayout]:
    """Decompresses the pages into `decoded`, and returns the layouts that they have there."""
    decompressor = zstandard.ZstdDecompressor()
    layouts = []
    done = 0
    for page in pages:
        size = page.decoded_size
        as_it_is, frame = np.split(stored[page.start :][: page.stored_size], [page.uncompressed])
        decoded[done : done + len(as_it_is)] = as_it_is
        room = decoded[done + len(as_it_is) : done + size + 1]  # one more shows a page too long
        try:
            filled = decompressor.stream_reader(frame.data).readinto(room.data)
        except zstandard.ZstdError as error:
            raise FormatError(str(error)) from None
        if len(as_it_is) + filled != size:
            raise FormatError("a page is damaged")
        layouts.append(page._replace(start=done, stored_size=size, uncompressed=size))
        done += size
    return layouts


@kernel
def _decode_all(
    stored: Bytes,
    layouts: Integers,
    dictionary: _StartsAndEnds,
    decoded: Bytes,
    scratch: _Unpacked,
    starts: Positions,
    ends: Positions,
) -> bool:
    """Returns whether all pages are sound. Each row of `layouts` is a PageLayout."""
    done = 0
    row = 0
    for page in range(len(layouts)):
        start, stored_size, size, uncompressed, levels, rows, has_indices = layouts[page]
        data = decoded[done : done + size + SLACK]
        copy(data, 0, stored, start, uncompressed)
        compressed = stored[start + uncompressed : start + stored_size + SLACK]
        is_whole = uncompressed == stored_size == size
        if not is_whole and not snappy.decompress(compressed, data[uncompressed:]):
            return False

        is_valid = scratch[0, :rows]
        indices = scratch[1, :rows]
        at = _read_levels(data, size, levels, is_valid)
        spans = starts[row : row + rows], ends[row : row + rows]
        if at < 0:
            return False
        if has_indices:
            is_sound = _look_up(data[at:], size - at, is_valid, indices, dictionary, spans)
        else:
            is_sound = _find_plain(decoded, done + at, done + size, is_valid, spans)
        if not is_sound:
            return False
        done += size
        row += rows
    return True


@helper
def _read_levels(data: Bytes, size: int, levels: int, is_valid: _Unpacked) -> int:
    """Fills in which rows have a value. Returns where the values start, or -1."""
    if levels == 0:
        for row in range(len(is_valid)):
            is_valid[row] = 1
        return 0
    start = 0
    if levels == _AFTER_THEIR_LENGTH:
        start = _LENGTH_BYTES
        levels = _length_at(data, 0)
    if start + levels > size or not _unpack_hybrid(data[start:], levels, 1, is_valid):
        return -1
    return start + levels


@helper
def _length_at(data: Bytes, at: int) -> int:
    return i64(lowest(load_word(data, at), 8 * _LENGTH_BYTES))


@helper
def _find_plain(data: Bytes, at: int, end: int, is_valid: _Unpacked, spans: _StartsAndEnds) -> bool:
    """Returns whether the values fill the page."""
    starts, ends = spans
    for row in range(len(is_valid)):
        if not is_valid[row]:
            starts[row] = 0
            ends[row] = ABSENT
            continue
        starts[row] = at + _LENGTH_BYTES
        at += _LENGTH_BYTES + _length_at(data, at)
        ends[row] = at
        if at > end:
            return False
    return at == end


@helper
def _look_up(
    data: Bytes,
    end: int,
    is_valid: _Unpacked,
    indices: _Unpacked,
    dictionary: _StartsAndEnds,
    spans: _StartsAndEnds,
) -> bool:
    """Returns whether every index is sound, and lies in the dictionary."""
    starts, ends = spans
    entry_starts, entry_ends = dictionary
    count = 0
    for row in range(len(is_valid)):
        count += is_valid[row] != 0
    if end < 1:
        return False
    width = i64(data[0])
    if width > 32 or not _unpack_hybrid(data[1:], end - 1, width, indices[:count]):
        return False
    taken = 0
    for row in range(len(is_valid)):
        starts[row] = 0
        ends[row] = ABSENT
        if is_valid[row]:
            index = indices[taken]
            taken += 1
            if index >= len(entry_starts):
                return False
            starts[row] = entry_starts[index]
            ends[row] = entry_ends[index]
    return True


@helper
def _unpack_hybrid(data: Bytes, end: int, width: int, values: _Unpacked) -> bool:
    """Decodes Parquet's hybrid code. Each part repeats one value, or packs groups of eight."""
    at = 0
    done = 0
    while done < len(values):
        header, at = load_varint(data, at)
        if header < 0:
            return False
        is_packed = header & 1
        length = header >> 1
        part = values[done : done + (8 * length if is_packed else length)]
        size = length * width if is_packed else (width + 7) // 8
        if not length or at + size > end:
            return False
        if is_packed:
            for index in range(len(part)):
                bit = index * width
                part[index] = lowest(load_word(data, at + (bit >> 3)) >> u64(bit & 7), width)
        else:
            value = lowest(load_word(data, at), 8 * size)
            if value >> width:
                return False
            for index in range(len(part)):
                part[index] = value
        at += size
        done += len(part)
    return True
