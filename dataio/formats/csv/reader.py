"""CSV and TSV, cut at any byte without a guess about quoted line ends."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Offsets
from freqbeam.dataio import storage
from freqbeam.dataio.formats.common.columns import distinct_names
from freqbeam.dataio.formats.common.reader import Extent, Records
from freqbeam.dataio.formats.csv.dialect import Dialect, detect_dialect
from freqbeam.dataio.formats.text.content import HEAD_BYTES, Content
from freqbeam.dataio.formats.text.lines import TextReader
from freqbeam.dataio.formats.text.window import Window
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.input_file import MOST_KEPT
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.whole_records import Shape
from freqbeam.dataio.values.forms import LIKELY_POINT, UNKNOWN_MARK
from freqbeam.dataio.values.recognition import evident_mark

_HEAD_LINES = 8
_MARK_SAMPLE_BYTES = 256 << 10
_ESCAPES = re.compile(rb'\\.|""', re.DOTALL)
_QUOTED = re.compile(rb'"[^"]*"')
_ALWAYS_QUOTING = ",;"  # tools that write other delimiters often write text as it is


class DelimitedReader(TextReader):
    """The reader of CSV and TSV."""

    typed = False
    oversize_advice = ", or look for a quote that is never closed, which needs `quotes=False`"

    def __init__(self, spec: ReadSpec, content: Content, usual_delimiter: str) -> None:
        super().__init__(spec, content)
        dialect, head = self._find_dialect(usual_delimiter)
        if not dialect.names and any(line.strip() for line in head[dialect.preamble :]):
            raise self.failure(self.origin, "the first row has a field of more than 128 KiB")
        self.columns = distinct_names(dialect.names) if spec.is_keyed_by_record else dialect.names
        self.dialect = dialect
        self._marks: dict[str, int] = {}
        self._doubts_quotes = self._may_be_unquoted(head[dialect.preamble :])
        self._format = "tsv" if usual_delimiter == "\t" else "csv"
        self._header = b"".join(head[dialect.preamble - dialect.header_lines : dialect.preamble])
        self.origin += sum(map(len, head[: dialect.preamble]))
        if any("\udc80" <= letter <= "\udcff" for letter in "".join(self.columns)):
            self.column_advice = f"; the header is {content.encoding_fault()}"
        elif self.files.header:
            self.column_advice = (
                " (if that is no header, see `skip_rows`, `header=False`, `delimiter`)"
            )

    def _find_dialect(self, usual_delimiter: str) -> tuple[Dialect, list[bytes]]:
        """The dialect, and the first lines that it took to settle it."""
        head = self.head(_HEAD_LINES)
        while True:
            dialect = detect_dialect(head, self.spec, usual_delimiter, self.listed.path)
            if not dialect.is_doubtful:
                return dialect, head
            longer = self.head(8 * len(head))
            if len(longer) <= len(head):
                return dialect, head
            head = longer

    def _shape(self) -> Shape:
        return Shape(
            self._format,
            self.content.compression,
            header=self._header,
            names=tuple(self.dialect.names),
            delimiter=self.dialect.delimiter,
            quotes=self.files.quotes,
            backslashes=self.dialect.backslashes,
            lone_cr=self.content.lone_cr,
        )

    def has_cr_lines(self) -> bool:
        """Also where LF is the rarer: Excel for Mac puts it inside cells, and CR between rows."""
        head = self.content.read(0, HEAD_BYTES)
        if b"\r" in head and head.count(b"\r") > head.count(b"\r\n"):
            bare = _QUOTED.sub(b"_", head) if self.files.quotes else head
            is_first_cr = re.match(rb"[^\r\n]*\r[^\n]", bare)
            if is_first_cr and bare.count(b"\r") > bare.count(b"\n"):
                return True
        return super().has_cr_lines()

    def extent(self, names: Sequence[str]) -> Extent:
        extent = super().extent(names)
        if self.files.quotes and storage.is_remote(self.listed.path):
            # Then all that `_cannot_be_quoted` fetches belongs to the part.
            least = min(self.files.max_record_size, MOST_KEPT)
            return dataclasses.replace(extent, least_part=least)
        return extent

    def decimal_mark(self, name: str) -> int:
        """The file's first records decide, so that every part of it is read alike."""
        if self.files.decimal_mark or self.listed.is_result:
            return super().decimal_mark(name)
        if name not in self._marks:
            # Spreadsheets put semicolons between fields where the comma is taken.
            mark = UNKNOWN_MARK if self.dialect.delimiter == ";" else LIKELY_POINT
            first = next(self.read([name], range(self.origin + _MARK_SAMPLE_BYTES)), None)
            if first is not None:
                mark = evident_mark(first.columns[0][0].view(pa.string()), otherwise=mark)
            self._marks[name] = mark
        return self._marks[name]

    def scan(self, window: Window, names: Sequence[str]) -> tuple[Offsets, Records]:
        from freqbeam.dataio.formats.csv import scanner
        from freqbeam.dataio.formats.text import spans
        from freqbeam.dataio.keys.gather import ABSENT, gather

        slots = np.full(len(self.columns), -1, np.int64)
        for slot, name in enumerate(names):
            slots[self.columns.index(name)] = slot
        bounds, widths, starts, ends = scanner.scan(window, self.shape, slots)
        if self._doubts_quotes:
            self._refuse_joined_rows(window, bounds)
        if self.listed.is_result:  # there the empty key is "", and an empty field is null
            ends[(starts == ends) & (window.data[ends] != spans.QUOTE)] = ABSENT
        records = window.records(bounds)
        for column_starts, column_ends in zip(starts, ends, strict=True):
            column = gather(window.data, column_starts, column_ends)
            records.columns.append((column, Kind.TEXT))

        is_odd = widths != len(self.columns)
        if is_odd.any():
            records.blank = widths == scanner.BLANK
            for row in np.flatnonzero(is_odd & ~records.blank).tolist():
                _, raw = records.locate(row)
                offset = window.offset + int(bounds[row])
                records.faults[row] = self._fault(offset, raw, int(widths[row]))
        return bounds, records

    def _refuse_joined_rows(self, window: Window, bounds: Offsets) -> None:
        from freqbeam.dataio.formats.csv import scanner

        row = scanner.first_joined(window.data, bounds, self.shape)
        if row >= 0:
            escape = "backslash" if self.dialect.backslashes else "quote"
            raise self.failure(
                window.offset + int(bounds[row]),
                "a quote here joins several lines that each look like a whole row; if quotes are "
                "ordinary text, use `quotes=False`, and if they enclose fields, "
                f"`escape={escape!r}`",
            )

    def _fault(self, offset: int, raw: bytes, width: int) -> str:
        """Why a record of this width cannot be read. A quote that is left open stops the job."""
        from freqbeam.dataio.formats.csv import scanner

        escapes = self._escape_advice(raw)
        if width == scanner.UNCLOSED:
            advice = escapes or "; the file is truncated, or needs `quotes=False`"
            raise self.failure(offset, f"a quote is never closed{advice}")
        if width == scanner.STRAY_QUOTE:
            advice = escapes or "; if quotes are ordinary text here, use `quotes=False`"
            return f"text follows a closing quote{advice}"
        return self._width_fault(width) + escapes

    def first_record(self, part: range) -> int:
        from freqbeam.dataio.formats.csv import scanner

        if not self.files.quotes:
            return super().first_record(part)
        state = self._state_at(part.start - 1)
        for offset, chunk in self.content.chunks(part.start - 1, part.stop, HEAD_BYTES):
            state, line_end = scanner.follow(chunk, state, self.shape, first_only=True)
            if line_end >= 0:
                return self.content.after_lines(offset + line_end, 1, part.stop)
        return part.stop

    def _may_be_unquoted(self, lines: Sequence[bytes]) -> bool:
        """Whether quotes may be mere text: no option, and none of these lines, needs them."""
        if not self.files.quotes or self.files.escape or self.dialect.delimiter in _ALWAYS_QUOTING:
            return False
        delimiter = self.dialect.delimiter.encode()
        between = len(self.columns) - 1
        return all(line.count(delimiter) == between for line in lines if b'"' in line)

    def _state_at(self, offset: int) -> int:
        """The state that a parser which began at the origin is in when it comes to `offset`.

        Start a little earlier in every state at once. Quotes soon bring the states together. Where
        there are none, being inside quotes is ruled out if it implies a record, before or after
        `offset`, that would stop the job in the part where it begins. If two states are still left,
        go further back, as far as the origin.
        """
        from freqbeam.dataio.formats.csv import scanner

        limit = self.files.max_record_size
        reach = min(HEAD_BYTES, limit + 1)
        while True:
            anchor = max(offset - reach, self.origin)
            states = scanner.states(self.shape, at_origin=anchor == self.origin)
            possible = self._follow_states(states, anchor, offset)
            is_first_try = reach <= HEAD_BYTES and len(possible) == 2
            if is_first_try and scanner.QUOTED in possible and self._cannot_be_quoted(offset):
                possible.remove(scanner.QUOTED)
            if len(possible) == 1:
                return possible.pop()
            reach = limit + 1 if reach <= limit else reach * 8

    def _follow_states(self, states: range, start: int, stop: int) -> set[int]:
        """What these states at `start` become by `stop`, unless a record grows too long."""
        from freqbeam.dataio.formats.csv import scanner

        record_starts = dict.fromkeys(states, start)
        for at, chunk in self.content.chunks(start, stop):
            followed: dict[int, int] = {}
            for state, record_start in record_starts.items():
                state, line_end = scanner.follow(chunk, state, self.shape)
                if line_end >= 0:
                    record_start = at + line_end + 1
                if at + len(chunk) - record_start <= self.files.max_record_size:
                    followed[state] = max(record_start, followed.get(state, 0))
            if not followed:
                raise self.oversize(at + len(chunk) - 1)
            record_starts = followed
        return set(record_starts)

    def _cannot_be_quoted(self, offset: int) -> bool:
        """Whether a quoted field that held `offset` would be too long, or never end soundly.

        Looking ahead costs little, since those bytes must be read in any case.
        """
        for _, chunk in self.content.chunks(offset, offset + self.files.max_record_size):
            if self.dialect.backslashes and b"\\" in chunk:
                chunk = _ESCAPES.sub(b"__", chunk)
                if chunk.endswith(b"\\"):
                    return False
            if b'"' not in chunk:
                continue
            quote = chunk.replace(b'""', b"__").find(b'"')
            if quote >= 0:
                may_end = chunk[quote + 1 : quote + 2] in f"{self.dialect.delimiter}\r\n".encode()
                return not may_end and not self.files.skip_malformed
        return True

    def _escape_advice(self, raw: bytes) -> str:
        if b'\\"' not in raw or not self.files.quotes:
            return ""
        if self.dialect.backslashes:
            return "; if a backslash is ordinary text here, use `escape='quote'`"
        return "; if a backslash escapes a quote here, use `escape='backslash'`"

    def _width_fault(self, width: int) -> str:
        first = "header" if self.files.header else "first row"
        advice = "; if that is a title, see `skip_rows`" if len(self.columns) == 1 else ""
        fields = "1 field" if width == 1 else f"{width} fields"
        return (
            f"{fields} where the {first} has {len(self.columns)}, "
            f"with the delimiter {self.dialect.delimiter!r}{advice}"
        )
