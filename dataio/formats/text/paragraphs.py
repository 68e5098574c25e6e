"""Plain text under `unit="paragraphs"`, where a record must hold a whole paragraph."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Offsets
from freqbeam.dataio.formats.common.reader import Records
from freqbeam.dataio.formats.text.lines import LinesReader
from freqbeam.dataio.formats.text.window import Window
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.whole_records import EncodedRecords, Shape

_FIRST_LOOK = 4096
# A line's end and then a blank line, by whether a lone CR ends lines.
_BLANK_LINES = {
    False: re.compile(rb"\n[ \t]*\r?\n"),
    True: re.compile(rb"(?:\r\n?+|\n)[ \t]*(?:\r\n?|\n)"),
}


class ParagraphsReader(LinesReader):
    """The reader of plain text in which a record runs to the end of the next blank line.

    Only spaces and tabs are blank here. The key rules then cut a record at any other white space.
    """

    oversize_advice = ", since plain text is read a paragraph at a time"

    def read(
        self, names: Sequence[str], part: range | None, whole: bool = False
    ) -> Iterator[Records]:
        if part is not None:  # two neighbours move their common edge to the same place
            part = range(self._next_edge(part.start), self._next_edge(part.stop))
        for records in super().read(names, part, whole):
            if isinstance(records.whole, EncodedRecords):
                records.whole = _with_last_blank_line(records.whole)
            yield records

    def _shape(self) -> Shape:
        return dataclasses.replace(super()._shape(), by_paragraph=True)

    def first_record(self, part: range) -> int:
        return part.start

    def scan(self, window: Window, names: Sequence[str]) -> tuple[Offsets, Records]:
        from freqbeam.dataio.formats.text import spans
        from freqbeam.dataio.keys.gather import gather

        bounds = spans.find_paragraphs(window, self.content.lone_cr)
        texts = gather(window.data, bounds[:-1], bounds[1:])
        if self.content.lone_cr:
            texts = pc.replace_substring_regex(texts, r"\r\n?", "\n")
        records = window.records(bounds)
        records.columns = [(texts, Kind.TEXT)]
        return bounds, records

    def _next_edge(self, offset: int) -> int:
        """The end of the first blank line that begins after an offset, or else of the file."""
        if offset <= self.origin:
            return offset
        size = _FIRST_LOOK
        while True:
            text = self.content.read(offset, size)
            found = _BLANK_LINES[self.content.lone_cr].search(text)
            if found and found.end() < size:  # else an LF may still belong to its CR
                return offset + found.end()
            if len(text) < size:
                return offset + len(text)
            if size > 2 * self.files.max_record_size:  # the rest of one record, and all of the next
                raise self.oversize(offset)
            size *= 4


def without_blank_lines(paragraphs: pa.Array) -> pa.Array:
    """Each paragraph's text, less its last line end and any blank lines after that."""
    return pc.replace_substring_regex(paragraphs, r"(^|[\r\n])[ \t\r\n]*$", "")


def _with_last_blank_line(records: EncodedRecords) -> EncodedRecords:
    """A file's last paragraph may lack its blank line, and must not run into the next file's."""
    lone_cr = records.shape.lone_cr
    end = records.ends[-1]
    last = records.data[records.starts[-1] : end].tobytes()
    if not last.strip(b" \t\r\n") or _BLANK_LINES[lone_cr].search(last):
        return records
    line_end = b"\r" if lone_cr else b"\n"
    missing = 1 if last.rstrip(b" \t").endswith(line_end) else 2
    if b"\r\n" in last:
        line_end = b"\r\n"
    data = np.concatenate([records.data[:end], np.frombuffer(line_end * missing, np.uint8)])
    return dataclasses.replace(records, data=data, ends=np.append(records.ends[:-1], len(data)))
