"""A file's content once compression and text encoding are undone."""

import codecs
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, BinaryIO, cast

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio import storage
from freqbeam.dataio.formats.common import compression
from freqbeam.dataio.formats.common.reader import Amount, Extent, Unit
from freqbeam.dataio.model.input_file import InputFile

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

HEAD_BYTES = 64 << 10
_FIRST_CHUNK = 1 << 10
_LARGEST_CHUNK = 1 << 20
_INNER_SAMPLE = 16 << 10
_COMPRESSED_SAMPLE = 2 << 20
_LINE_ENDS = {False: re.compile(rb"\n"), True: re.compile(rb"\r\n?|\n")}  # by `lone_cr`
_MARKED_ENCODINGS = {  # UTF-32 comes first, since its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_MARK = re.compile(b"|".join(_MARKED_ENCODINGS))


class Content:
    """A text file as UTF-8. Offsets count its bytes, which in a plain file are the stored ones.

    Attributes:
      magic: the first bytes, decompressed but not yet taken for text.
      is_marked: whether a byte-order mark gave the encoding.
      lone_cr: whether a CR with no LF after it ends a line. The file's reader decides that.
    """

    def __init__(self, file: InputFile, encoding: str | None) -> None:
        self.input_file = file
        self.listed = file.listed
        self.magic = file.look(0, HEAD_BYTES)
        self.compression = compression.detect_compression(self.magic)
        self.encoding = "utf-8"
        self.lone_cr = False
        self._rewrite: Callable[[Iterator[bytes]], Iterator[bytes]] | None = None
        self._head: bytes | None = None
        if self.compression:
            self.magic = self.read(0, HEAD_BYTES)
        mark = _MARK.match(self.magic)
        self.is_marked = mark is not None
        self.encoding = _MARKED_ENCODINGS[mark[0]] if mark else encoding or "utf-8"
        self._head = self.magic if self.encoding == "utf-8" else None

    @property
    def seekable(self) -> bool:
        return not self.compression and self.encoding == "utf-8" and not self._rewrite

    def rewrite(self, chunks: Callable[[Iterator[bytes]], Iterator[bytes]]) -> None:
        """Replaces the content with what a function makes of its chunks."""
        self._rewrite = chunks
        self._head = None

    @contextmanager
    def open(self, offset: int = 0, *, keep: bool = False) -> Iterator[io.BufferedIOBase]:
        """A stream whose `read` and `readinto` come up short only at the end.

        `keep` is for a look at bytes that will be read again.
        """
        if self._head is not None and len(self._head) < HEAD_BYTES:
            yield io.BytesIO(self._head[offset:])
            return
        with self.input_file.open(keep=keep) as stored:
            stream = self._decoding(stored)
            if self.seekable:
                stream.seek(offset)
            else:
                for skipped in range(0, offset, HEAD_BYTES):
                    stream.read(min(HEAD_BYTES, offset - skipped))
            yield cast(io.BufferedIOBase, stream)

    def read(self, offset: int, size: int) -> bytes:
        if self._head is None:
            with self.open(keep=True) as stream:
                self._head = stream.read(HEAD_BYTES)
        if offset + size <= len(self._head) or len(self._head) < HEAD_BYTES:
            return self._head[offset : offset + size]
        with self.open(offset, keep=True) as stream:
            return stream.read(size)

    def chunks(self, start: int, stop: int, *, keep: bool = False) -> Iterator[tuple[int, bytes]]:
        """Consecutive stretches of a range, each after its offset.

        They begin small and grow, so that a search which ends early reads little in vain.
        """
        size = min(_FIRST_CHUNK, HEAD_BYTES)
        with self.open(start, keep=keep or storage.is_remote(self.listed.path)) as stream:
            while start < stop:
                chunk = stream.read(min(size, stop - start))
                if not chunk:
                    return
                yield start, chunk
                start += len(chunk)
                size = min(2 * size, _LARGEST_CHUNK)

    def after_lines(self, start: int, count: int, stop: int) -> int:
        """The offset past the next `count` line ends; `stop` or later if there are too few."""
        if count == 0:
            return start
        pending = b""  # a CR that an LF in the next chunk may belong to
        for offset, chunk in self.chunks(start, stop + 1, keep=True):
            lines = pending + chunk
            origin = offset - len(pending)
            pending = b"\r" if lines.endswith(b"\r") else b""
            for line_end in _LINE_ENDS[self.lone_cr].finditer(lines, 0, len(lines) - len(pending)):
                count -= 1
                if count == 0:
                    return origin + line_end.end()
        return stop

    def line_number(self, offset: int) -> int:
        line = 1
        previous = b""
        for _, chunk in self.chunks(0, offset):
            line += self._count_line_ends(previous + chunk) - self._count_line_ends(previous)
            previous = chunk[-1:]
        return line

    def extent(self) -> Extent:
        """An estimate from a sample, which takes each line for a record."""
        size = self.listed.size
        if self.seekable:
            offsets = range(0, size, max(HEAD_BYTES, size // 4))
            each = HEAD_BYTES if size <= 4 * HEAD_BYTES else _INNER_SAMPLE
            sample = b"".join(self.read(offset, each) for offset in offsets)
            sampled = len(sample)
        else:
            sample, sampled = self._decoded_sample()
        scale = size / max(sampled, 1)
        amount = Amount(size, len(sample) * scale, (self._count_line_ends(sample) + 1) * scale)
        complete = sampled == size and len(sample) < _COMPRESSED_SAMPLE
        return Extent([amount], Unit.BYTES if self.seekable else None, exact=complete)

    def encoding_fault(self) -> str:
        """What to say of bytes that are not in the file's encoding."""
        name = self.encoding.upper() if "utf" in self.encoding else self.encoding
        fault = f"not valid {name}"
        if self.is_marked:  # which no option overrides
            return f"{fault}, though the file's byte-order mark says that it is"
        if self.encoding != "utf-8":
            return f"{fault}; the file is damaged, or needs another `encoding`"
        return f"{fault}; name the file's encoding, such as `encoding='cp1252'`"

    def _decoded_sample(self) -> tuple[bytes, int]:
        """The start of a file that cannot be cut, and about how many stored bytes gave it."""
        size = most = self.listed.size
        # A fetch crosses the network. Less than a block of bzip2 says nothing of its ratio.
        if storage.is_remote(self.listed.path) and self.compression != "bz2":
            most = max(2 * HEAD_BYTES, size // 16)
        with self.input_file.open() as stored:
            stream = self._decoding(stored)
            sample = b""
            while chunk := stream.read(_COMPRESSED_SAMPLE // 8):
                sample += chunk
                taken = size if stored.closed else stored.tell()  # Arrow closes it at the end
                if len(sample) >= _COMPRESSED_SAMPLE or most < taken < size:
                    return sample, taken
        return sample, size

    def _count_line_ends(self, text: bytes) -> int:
        count = text.count(b"\n")
        if self.lone_cr:
            count += text.count(b"\r") - text.count(b"\r\n")
        return count

    def _decoding(self, stored: BinaryIO) -> BinaryIO:
        if self.seekable:
            return stored
        chunks = iter(functools.partial(stored.read, HEAD_BYTES), b"")
        if self.compression:
            chunks = self._decompress(stored, self.compression)
        if self.encoding != "utf-8":
            chunks = self._transcode(chunks)
        if self._rewrite:
            chunks = self._rewrite(chunks)
        return io.BufferedReader(_ChunkStream(chunks))

    def _decompress(self, stored: BinaryIO, name: str) -> Iterator[bytes]:
        try:
            yield from compression.decompress(stored, name)
        except compression.FAILURES as error:
            cause = f"the {name} data {compression.describe_failure(error)}"
            raise InputError(f"{self.listed.path}: {cause}") from error

    def _transcode(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)()
        offset = 0
        for chunk in itertools.chain(chunks, [b""]):
            try:
                yield decoder.decode(chunk, final=not chunk).encode()
            except UnicodeError as error:
                if isinstance(error, UnicodeDecodeError):
                    offset += len(chunk) - len(error.object) + error.start
                where = f"{self.listed.path}, byte {offset}"
                raise InputError(f"{where}: {self.encoding_fault()}") from error
            offset += len(chunk)


class _ChunkStream(io.RawIOBase):
    """Chunks as a stream."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._ready = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer)
        ready = self._ready or memoryview(next(self._chunks, b""))
        size = min(len(target), len(ready))
        target[:size] = ready[:size]
        self._ready = ready[size:]
        return size
