"""The headers of a Parquet file's pages, which pyarrow does not show. Damage is a FormatError."""

from typing import NamedTuple

import pyarrow.parquet as pq

from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.errors import FormatError
from freqbeam.dataio.model.input_file import InputFile

# A Thrift struct's fields by number: integers, booleans and further structs.
Struct = dict[int, object]

# The types of page.
DATA_PAGE = 0
DICTIONARY_PAGE = 2
DATA_PAGE_V2 = 3

# The numbers of the fields of a page's header.
_TYPE = 1
_DECODED_SIZE = 2
_STORED_SIZE = 3
_CRC = 4
_DETAILS = {DATA_PAGE: 5, DICTIONARY_PAGE: 7, DATA_PAGE_V2: 8}
VALUES = 1  # a field of a page's details

# The types of Thrift's compact protocol.
_TRUE = 1
_FALSE = 2
_I32 = 5
_I64 = 6
_BINARY = 8
_STRUCT = 12

_DEEPEST = 2
_LONGEST_DICTIONARY_HEADER = 64


class PageHeader(NamedTuple):
    """What a page says of itself. `details` is the header of its type of page, by field number."""

    type: int
    details: Struct
    decoded_size: int
    stored_size: int
    crc: object


def read_header(cursor: wire.Cursor) -> PageHeader:
    fields = _struct(cursor, _DEEPEST)
    type_ = number(fields, _TYPE)
    details = fields.get(_DETAILS.get(type_, 0))
    if not isinstance(details, dict):
        raise FormatError("a page is of an unknown type")
    sizes = number(fields, _DECODED_SIZE), number(fields, _STORED_SIZE)
    return PageHeader(type_, details, *sizes, fields.get(_CRC))


def chunk_range(chunk: pq.ColumnChunkMetaData) -> range:
    """The bytes of its file that a chunk takes up."""
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    return range(start, start + chunk.total_compressed_size)


def dictionary_size(file: InputFile, chunk: pq.ColumnChunkMetaData) -> tuple[int, int]:
    """The number of values in a chunk's dictionary, and their decoded bytes. Zeros if in doubt."""
    if not 0 < chunk.dictionary_page_offset < file.listed.size:
        return 0, 0
    start = file.look(chunk.dictionary_page_offset, _LONGEST_DICTIONARY_HEADER)
    try:
        header = read_header(wire.Cursor(start))
        values = number(header.details, VALUES)
    except FormatError:
        return 0, 0
    return values, min(header.decoded_size, chunk.total_uncompressed_size)


def number(struct: Struct, field: int) -> int:
    """A field that must be there, and be no less than 0."""
    value = struct.get(field)
    if type(value) is not int or not 0 <= value < 2**31:
        raise FormatError("a page's header is damaged")
    return value


def _struct(cursor: wire.Cursor, depth: int) -> Struct:
    """A Thrift struct's fields by number. Only the types that page headers have are known."""
    fields: Struct = {}
    field = 0
    while mark := cursor.byte():
        field += mark >> 4
        type_ = mark & 15
        if mark < 16:
            raise FormatError("a page's header has an unknown field")
        if type_ in (_I32, _I64):
            zigzag = cursor.number()
            fields[field] = (zigzag >> 1) ^ -(zigzag & 1)
        elif type_ == _BINARY:
            cursor.take(cursor.number())
        elif type_ in (_TRUE, _FALSE):
            fields[field] = type_ == _TRUE
        elif type_ == _STRUCT and depth:
            fields[field] = _struct(cursor, depth - 1)
        else:
            raise FormatError("a page's header has an unknown field")
    return fields
