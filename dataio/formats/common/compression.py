"""Compressed streams, known by their first bytes and never by a file's name."""

import bz2
import contextlib
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, BinaryIO, Protocol, cast

import pyarrow as pa
import zstandard
from isal import igzip, isal_zlib

from freqbeam.dataio.storage.failures import one_line

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class _Decompressor(Protocol):
    """What the decompressors of one member of a gzip, bzip2 or xz file have in common."""

    @property
    def eof(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


class Writable(Protocol):
    """A file, or a compressor in front of one."""

    def write(self, data: bytes | memoryview, /) -> int: ...


EXTENSIONS = (".gz", ".gzip", ".bgz", ".bz2", ".xz", ".zst", ".zstd", ".lz4")
WRITTEN_EXTENSIONS = {"gzip": ".gz", "bz2": ".bz2", "xz": ".xz", "zstd": ".zst", "lz4": ".lz4"}
FAILURES = (
    OSError,
    EOFError,
    lzma.LZMAError,
    zlib.error,
    cast(type[Exception], isal_zlib.error),  # its stub calls the class an instance
    zstandard.ZstdError,
    pa.ArrowException,
)
# ISA-L's levels go up to 3. This one is about as good as zlib's 3, and five times as quick.
DEFLATE_LEVEL = 2

_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b)"
    rb"|(?P<bz2>BZh[1-9](1AY&SY|\x17rE8P\x90))"
    rb"|(?P<xz>\xfd7zXZ\x00)"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)"  # or a skippable frame
    rb"|(?P<lz4>\x04\x22\x4d\x18)"
)
_GZIP_START = b"\x1f\x8b\x08"
_GZIP_FIXED_HEADER = 10
_GZIP_WINDOW_BITS = 16 + zlib.MAX_WBITS

# The flags of a gzip header, from RFC 1952.
_HAS_EXTRA = 0x04
_HAS_NAME = 0x08
_HAS_COMMENT = 0x10
_RESERVED = 0xE0

_STORED_CHUNK = 64 << 10
_DECODED_CHUNK = 256 << 10
_LONG_WINDOW_CHUNK = 1 << 10  # it may decode to 32,768 times as much
_NOT_DAMAGE = {
    "too much memory": "needs a window of more than 2 GiB; compress it again with a smaller one",
    "Dictionary mismatch": "needs the dictionary that it was made with; decompress it first",
    "Unsupported": "uses a feature that is not read here; decompress it first",
}


def detect_compression(head: bytes) -> str | None:
    found = _MAGIC.match(head)
    return found.lastgroup if found else None


def decompress(stored: BinaryIO, compression: str) -> Iterator[bytes]:
    """Every member in turn, in bounded chunks. Damage or an early end raises one of `FAILURES`."""
    match compression:
        case "gzip":
            return _members(stored, _gzip_decompressor)
        case "bz2":
            return _members(stored, lambda _: bz2.BZ2Decompressor())
        case "xz":
            return _members(stored, lambda _: lzma.LZMADecompressor())
    return _frames(stored, compression)


def describe_failure(error: Exception) -> str:
    """One of `FAILURES` in words that follow "the data"."""
    for sign, cause in _NOT_DAMAGE.items():
        if sign in str(error):
            return cause
    return f"is truncated or damaged ({one_line(error)})"


def compressing(file: BinaryIO, compression: str | None) -> AbstractContextManager[Writable]:
    """A stream that compresses into a file, and leaves that open.

    The levels are quick ones. At the usual ones, compressing takes several times as long as all
    the rest of a job.
    """
    match compression:
        case "gzip":
            return igzip.IGzipFile("", "wb", DEFLATE_LEVEL, file, mtime=0)
        case "bz2":
            return bz2.BZ2File(file, "wb")
        case "xz":
            return lzma.LZMAFile(file, "wb", preset=1)
        case "zstd":
            return zstandard.ZstdCompressor().stream_writer(file, closefd=False)
        case "lz4":
            return pa.CompressedOutputStream(LeftOpen(file), "lz4")
    return contextlib.nullcontext(file)


class LeftOpen(io.RawIOBase):
    """A file that stays open, for the writers that close what they are given."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: "ReadableBuffer") -> int:
        return self._file.write(data)

    def tell(self) -> int:
        return self._file.tell()


def _frames(stored: BinaryIO, compression: str) -> Iterator[bytes]:
    stream = pa.CompressedInputStream(stored, compression)
    given = 0
    try:
        while chunk := stream.read(_DECODED_CHUNK):
            given += len(chunk)
            yield chunk
    except OSError as error:
        if "too much memory" not in str(error):
            raise
        stored.seek(0)
        for chunk in _long_window_frames(stored):
            yield chunk[given:]
            given = max(given - len(chunk), 0)


def _long_window_frames(stored: BinaryIO) -> Iterator[bytes]:
    """Arrow's decoder is quicker, but stops at a window of 128 MiB, which `zstd --long` passes."""
    decompressor = zstandard.ZstdDecompressor(max_window_size=1 << zstandard.WINDOWLOG_MAX)
    data = stored.read(_LONG_WINDOW_CHUNK)
    while data:
        frame = decompressor.decompressobj()
        yield frame.decompress(data)
        while not frame.eof:
            yield frame.decompress(_more(stored, _LONG_WINDOW_CHUNK))
        data = frame.unused_data or stored.read(_LONG_WINDOW_CHUNK)


def _members(
    stored: BinaryIO, new_decompressor: Callable[[bytes], _Decompressor]
) -> Iterator[bytes]:
    """The content of each member, whose first bytes `new_decompressor` gets to see.

    `BZ2File` and `LZMAFile` would take a damaged later member for the end of the file.
    """
    data = stored.read(_STORED_CHUNK)
    while data:
        data = data.lstrip(b"\0")  # members may be padded
        if data:
            member = new_decompressor(data)
            yield from _member(stored, member, data)
            data = member.unused_data
        data = data or stored.read(_STORED_CHUNK)


def _member(stored: BinaryIO, member: _Decompressor, data: bytes) -> Iterator[bytes]:
    """The content of the member that begins with `data`."""
    while not member.eof:
        chunk = member.decompress(data, _DECODED_CHUNK)
        data = getattr(member, "unconsumed_tail", b"")  # only gzip's hands input back
        if chunk:
            yield chunk
        elif not member.eof and not data:
            data = _more(stored, _STORED_CHUNK)


def _gzip_decompressor(start: bytes) -> _Decompressor:
    """ISA-L is three times as quick as zlib, but fails on a header that comes in two calls."""
    if _has_whole_gzip_header(start):
        return isal_zlib.decompressobj(_GZIP_WINDOW_BITS)
    return zlib.decompressobj(_GZIP_WINDOW_BITS)


def _has_whole_gzip_header(data: bytes) -> bool:
    """Whether the data begins with a sound header. zlib says what is wrong with any other."""
    if len(data) < _GZIP_FIXED_HEADER or not data.startswith(_GZIP_START):
        return False
    flags = data[len(_GZIP_START)]
    end = _GZIP_FIXED_HEADER
    if flags & _HAS_EXTRA:
        end += 2 + int.from_bytes(data[end : end + 2], "little")
    for text in (_HAS_NAME, _HAS_COMMENT):
        if flags & text:
            end = data.find(b"\0", end) + 1
            if not end:
                return False
    return not flags & _RESERVED and end + 2 <= len(data)  # a checksum may follow


def _more(stored: BinaryIO, size: int) -> bytes:
    data = stored.read(size)
    if not data:
        raise EOFError("it ends too soon")
    return data
