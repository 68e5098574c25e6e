"""What the text formats share: a window that slides over the content, a record at a time."""

import abc
import codecs
import io
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from freqbeam.algorithms.arrays import Offsets
from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.common.reader import Extent, Reader, Records
from freqbeam.dataio.formats.common.signatures import sequence_format
from freqbeam.dataio.formats.text.content import HEAD_BYTES, Content
from freqbeam.dataio.formats.text.window import Window
from freqbeam.dataio.keys.spelling import invalid_text_rows, is_utf8
from freqbeam.dataio.model.batch import BATCH_BYTES, Kind
from freqbeam.dataio.model.files import LINE_COLUMN
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.whole_records import EncodedRecords, Shape

WINDOW_BYTES = 4 * BATCH_BYTES  # a batch costs a millisecond in Python, however few its records
_END_OF_FILE = sys.maxsize - 1
_LEAST_OVERSHOOT = 256  # the bytes that are read past a part, in the hope of its last record's end
_MOST_OVERSHOOT = 4096
_LONE_SURROGATE = "the key has a \\u escape for half of a surrogate pair, which is no character"
_LINES_COUNTED_UP_TO = 256 << 20


class TextReader(Reader):
    """The reader of a format whose records end with LF or CRLF, or in some files with CR.

    Attributes:
      origin: the offset of the first record.
      line_name: what a message calls a line.
    """

    line_name = "line"
    oversize_advice = ""

    def __init__(self, spec: ReadSpec, content: Content) -> None:
        super().__init__(spec, content.input_file)
        self.content = content
        content.lone_cr = self.has_cr_lines()
        mark = len(codecs.BOM_UTF8) if content.read(0, 3) == codecs.BOM_UTF8 else 0
        self.origin = content.after_lines(mark, self.files.skip_rows or 0, _END_OF_FILE)

    @abc.abstractmethod
    def scan(self, window: Window, names: Sequence[str]) -> tuple[Offsets, Records]:
        """The whole records at the front of the window, if any, after their bounds."""

    def has_cr_lines(self) -> bool:
        """Whether CR ends lines here: it does if no LF comes where a first line could end."""
        head = self.content.read(0, HEAD_BYTES)
        if b"\n" in head or len(head) < HEAD_BYTES:
            return b"\n" not in head and b"\r" in head
        has_cr = False
        for _, chunk in self.content.chunks(0, self.files.max_record_size + HEAD_BYTES):
            if b"\n" in chunk:
                return False
            has_cr |= b"\r" in chunk
        return has_cr

    def first_record(self, part: range) -> int:
        """The offset of the first record in a part that lies past the origin."""
        return self.content.after_lines(part.start - 1, 1, part.stop)

    def head(self, lines: int) -> list[bytes]:
        """Whole lines from the origin on: some kilobytes, and at least `lines` if they exist."""
        size = max(HEAD_BYTES - self.origin, HEAD_BYTES // 2)
        while self.origin < _END_OF_FILE:
            head = self.content.read(self.origin, size)
            found = head.splitlines(True) if self.content.lone_cr else io.BytesIO(head).readlines()
            if len(head) < size:
                return found
            if len(found) > lines or (len(found) > 1 and size > self.files.max_record_size):
                return found[:-1]
            if size > self.files.max_record_size:
                raise self.oversize(self.origin)
            size = min(4 * size, self.files.max_record_size + 1)
        return []

    def extent(self, names: Sequence[str]) -> Extent:
        return self.content.extent()

    def read(
        self, names: Sequence[str], part: range | None, whole: bool = False
    ) -> Iterator[Records]:
        stop = _END_OF_FILE if part is None else part.stop
        start = self.origin
        if part is not None and part.start > self.origin:
            start = self.first_record(part)
        if start >= stop:
            return
        for window in self._windows(start, stop, whole):
            while window.at < window.stop:
                bounds, records = self.scan(window, names)
                if not records.count:
                    break
                self._check_sizes(window, bounds)
                self._check_text(records)
                if whole:
                    data = window.data[: window.filled]
                    records.whole = EncodedRecords(self.shape, data, bounds[:-1], bounds[1:])
                yield records
                window.at = int(bounds[-1])

    def elaborate(self, position: str) -> str:
        offset = int(position.removeprefix("byte "))
        if offset > _LINES_COUNTED_UP_TO:
            return position
        return f"{self.line_name} {self.content.line_number(offset)}"

    def failure(self, offset: int, cause: str) -> InputError:
        position = self.elaborate(f"byte {offset}")
        return InputError(f"{self.listed.path}, {position}: {cause}")

    def oversize(self, offset: int) -> InputError:
        return self.failure(
            offset,
            f"a record is longer than {self.files.max_record_size:,} bytes; "
            f"raise `max_record_size`{self.oversize_advice}",
        )

    def _windows(self, start: int, stop: int, keep: bool) -> Iterator[Window]:
        """The same window again and again, each time moved up to its `at`."""
        expected = min(stop - start, self.listed.size * (1 if self.content.seekable else 8))
        overshoot = min(max(expected // 32, _LEAST_OVERSHOOT), _MOST_OVERSHOOT)
        size = min(WINDOW_BYTES, expected + overshoot)
        window = Window(np.empty(2 * size, np.uint8), start)
        with self.content.open(start) as stream:
            while not window.final and window.offset + window.at < stop:
                if window.filled - window.at > self.files.max_record_size:
                    raise self.oversize(window.offset + window.at)
                window.slide(keep=keep, most=self.files.max_record_size + 1)
                # Past the end of a part, only the rest of its last record is needed.
                needed = max(stop - window.offset, 2 * window.filled) + overshoot
                capacity = min(len(window.data) // 2, needed)
                window.filled += stream.readinto(window.data[window.filled : capacity].data)
                window.final = window.filled < capacity
                window.stop = min(stop - window.offset, window.filled)
                yield window

    def _check_sizes(self, window: Window, bounds: Offsets) -> None:
        limit = self.files.max_record_size
        if bounds[-1] - bounds[0] <= limit:
            return
        is_oversize = np.diff(bounds) > limit
        if is_oversize.any():
            raise self.oversize(window.offset + int(bounds[is_oversize.argmax()]))

    def _check_text(self, records: Records) -> None:
        for row in records.faults:
            if not is_utf8(records.locate(row)[1]):
                records.faults[row] += f", and {self.content.encoding_fault()}"
        for values, _ in records.columns:
            for row in invalid_text_rows(values):
                is_escape = is_utf8(records.locate(row)[1])
                fault = _LONE_SURROGATE if is_escape else self.content.encoding_fault()
                records.faults.setdefault(row, fault)


class LinesReader(TextReader):
    """The reader of plain text, in which each line is a key, blank or not."""

    by_line = True

    def __init__(self, spec: ReadSpec, content: Content) -> None:
        super().__init__(spec, content)
        self.columns = (LINE_COLUMN,) if content.read(0, 1) else ()
        if self.columns and spec.rules_for(self.listed.path).except_columns:
            raise InputError(
                f"{self.listed.path}: lines of text have no columns for `except_columns` to "
                "leave out; if this is CSV or JSON, say so with `format`"
            )
        sequences = sequence_format(content.read(0, HEAD_BYTES)[self.origin :])
        if sequences and not self.files.format:
            self.caution = (
                f"{self.listed.path} looks like {sequences}, and is read as lines, so each header "
                "and each line of a sequence is a record of its own; convert it to TSV first, with "
                "`seqkit fx2tab` for example, or say `format='lines'`"
            )

    def _shape(self) -> Shape:
        return Shape("lines", self.content.compression, lone_cr=self.content.lone_cr)

    def scan(self, window: Window, names: Sequence[str]) -> tuple[Offsets, Records]:
        from freqbeam.dataio.formats.text import spans
        from freqbeam.dataio.keys.gather import gather

        bounds, ends = spans.find_lines(window, self.content.lone_cr)
        records = window.records(bounds)
        records.columns = [(gather(window.data, bounds[:-1], ends), Kind.TEXT)]
        return bounds, records
