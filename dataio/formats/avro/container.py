"""Avro's object container: a header, then compressed blocks that each end with its sync marker."""

import io
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import pyarrow as pa
from isal import isal_zlib

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.common import compression
from freqbeam.dataio.model.listed_file import ListedFile

# A null takes no bytes, so the size of a block does not bound the number of its records or items.
MOST_EMPTY_VALUES = 1 << 22

_MAGIC = b"Obj\x01"
_SYNC_SIZE = 16
_STREAM_CODECS = {"bzip2": "bz2", "xz": "xz", "zstandard": "zstd"}
_CODECS = ("null", "deflate", "snappy", "lz4", *_STREAM_CODECS)
_CHUNK = 32 << 10


class AvroBlock(NamedTuple):
    """A block's place and size in the file, and its records, decompressed."""

    offset: int
    stored: int
    records: int
    data: bytes


class _TooLargeError(Exception):
    pass


class Container:
    """One file's header, and the way to its blocks. `limit` is the most bytes in a block."""

    def __init__(self, listed: ListedFile, stream: BinaryIO, limit: int) -> None:
        self._listed = listed
        self._limit = limit
        if stream.read(len(_MAGIC)) != _MAGIC:
            raise InputError(f"{listed.path}: not an Avro file; check its name and `format`")
        try:
            metadata = self._read_metadata(stream)
            self._sync = _read_exactly(stream, _SYNC_SIZE)
            self.schema = metadata[b"avro.schema"]
        except (EOFError, ValueError, KeyError, _TooLargeError):
            raise InputError(f"{listed.path}: the Avro header is truncated or damaged") from None
        self._origin = stream.tell()
        self.codec = metadata.get(b"avro.codec", b"null").decode(errors="replace")
        if self.codec not in _CODECS:
            raise InputError(f"{listed.path}: unknown Avro codec {self.codec!r}")

    def blocks(self, stream: BinaryIO, part: range) -> Iterator[AvroBlock]:
        """The blocks that begin in a range of bytes."""
        offset = self._first_block(stream, part)
        stream.seek(offset)
        while offset < part.stop:
            try:
                records = _read_long(stream)
                stored = self._read_sized(stream)
                if records < 0 or _read_exactly(stream, _SYNC_SIZE) != self._sync:
                    raise ValueError("it does not end with the sync marker")
                data = self._decompress(stored)
            except _TooLargeError:
                cause = f"holds more than {self._limit:,} bytes; raise `max_record_size`"
                raise self.failure(offset, cause) from None
            except (ValueError, *compression.FAILURES) as error:
                raise self.failure(offset, compression.describe_failure(error)) from error
            if records > len(data) + MOST_EMPTY_VALUES:
                cause = f"is damaged (it claims {records:,} records in {len(data):,} bytes)"
                raise self.failure(offset, cause)
            end = stream.tell()
            yield AvroBlock(offset, end - offset, records, data)
            offset = end

    def failure(self, offset: int, cause: str) -> InputError:
        return InputError(f"{self._listed.path}, byte {offset}: an Avro block {cause}")

    def _read_metadata(self, stream: BinaryIO) -> dict[bytes, bytes]:
        metadata = {}
        while entries := _read_long(stream):
            if entries < 0:
                _read_long(stream)  # their size in bytes
            for _ in range(abs(entries)):
                name = self._read_sized(stream)
                metadata[name] = self._read_sized(stream)
        return metadata

    def _first_block(self, stream: BinaryIO, part: range) -> int:
        if part.start <= self._origin:
            return self._origin
        for offset in range(part.start - _SYNC_SIZE, part.stop - _SYNC_SIZE, _CHUNK):
            stream.seek(offset)
            found = stream.read(_CHUNK + _SYNC_SIZE).find(self._sync)
            if found >= 0:
                return offset + found + _SYNC_SIZE
        return part.stop

    def _read_sized(self, stream: BinaryIO) -> bytes:
        size = _read_long(stream)
        if not 0 <= size <= self._listed.size:
            raise EOFError("it ends past the end of the file")
        return _read_exactly(stream, self._within_limit(size))

    def _within_limit(self, size: int) -> int:
        if size > self._limit:
            raise _TooLargeError
        return size

    def _decompress(self, stored: bytes) -> bytes:
        if self.codec == "null":
            return stored
        if self.codec == "deflate":
            inflater = isal_zlib.decompressobj(-isal_zlib.MAX_WBITS)
            data = inflater.decompress(stored, self._limit + 1)
            self._within_limit(len(data))
            return data
        if self.codec == "snappy":
            size = self._within_limit(_read_varint(io.BytesIO(stored)))
            data = pa.decompress(memoryview(stored)[:-4], size, "snappy", asbytes=True)
            if isal_zlib.crc32(data) != int.from_bytes(stored[-4:], "big"):
                raise ValueError("its checksum is wrong")
            return data
        if self.codec == "lz4":  # not in the specification; this is how fastavro writes it
            size = self._within_limit(int.from_bytes(stored[:4], "little"))
            return pa.decompress(memoryview(stored)[4:], size, "lz4_raw", asbytes=True)
        chunks = []
        size = 0
        for chunk in compression.decompress(io.BytesIO(stored), _STREAM_CODECS[self.codec]):
            size = self._within_limit(size + len(chunk))
            chunks.append(chunk)
        return b"".join(chunks)


def _read_exactly(stream: BinaryIO, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise EOFError("the file ends inside it")
    return data


def _read_varint(stream: BinaryIO) -> int:
    value = 0
    for shift in range(0, 64, 7):
        (byte,) = _read_exactly(stream, 1)
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value
    raise ValueError("a number is longer than 64 bits")


def _read_long(stream: BinaryIO) -> int:
    zigzag = _read_varint(stream)
    return (zigzag >> 1) ^ -(zigzag & 1)
