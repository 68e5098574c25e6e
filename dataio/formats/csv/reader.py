"""The reader of CSV and TSV."""

import copy
import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Offsets
from freqbeam.algorithms.keys.rules import DefaultInteger
from freqbeam.dataio import storage
from freqbeam.dataio.formats.common.columns import distinct_names
from freqbeam.dataio.formats.common.reader import Extent, Records
from freqbeam.dataio.formats.csv import cutting
from freqbeam.dataio.formats.csv.dialect import Dialect, detect_dialect
from freqbeam.dataio.formats.text.content import HEAD_BYTES, Content
from freqbeam.dataio.formats.text.lines import TextReader
from freqbeam.dataio.formats.text.window import Window
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.block_source import Cutting
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.whole_records import Shape
from freqbeam.dataio.values.forms import LIKELY_POINT, POINT, UNKNOWN_MARK
from freqbeam.dataio.values.recognition import evident_mark

_HEAD_LINES = 8
_LEAST_REMOTE_PART = 16 << 20
_MARK_SAMPLE_BYTES = 256 << 10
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
        # A line with an odd number of quotes shows that fields of several lines do occur here.
        spans_lines = any(line.count(b'"') % 2 for line in head)
        # A limit that the user chose is a promise to read every record within it.
        has_usual_limit = isinstance(self.files.max_record_size, DefaultInteger)
        self._may_trust_rows = has_usual_limit and not spans_lines and not self.files.escape
        self._head = head
        self._cutter: cutting.Cutter | None = None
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
        if not self.files.quotes:
            return extent
        extent = dataclasses.replace(extent, look_ahead=self._look_ahead())
        if storage.is_remote(self.listed.path):
            # A look ahead for quotes then seldom fetches bytes that belong to another part.
            least = min(self.files.max_record_size, _LEAST_REMOTE_PART)
            return dataclasses.replace(extent, least_part=least)
        return extent

    def _look_ahead(self) -> int:
        """Next to nothing if most lines have quotes, since the first of them ends a search."""
        if 2 * sum(map(cutting.has_odd_quotes, self._head)) > len(self._head):
            return 0
        return cutting.REACH if self._may_trust_rows else self.files.max_record_size

    def decimal_mark(self, name: str) -> int:
        """The file's first records decide, so that every part of it is read alike."""
        if self.listed.is_result:
            return POINT
        if self.files.decimal_mark:
            return super().decimal_mark(name)
        if name not in self._marks:
            # Spreadsheets put semicolons between fields where the comma is taken.
            usual = UNKNOWN_MARK if self.dialect.delimiter == ";" else LIKELY_POINT
            self._marks[name] = evident_mark(self._first_values(name), otherwise=usual)
        return self._marks[name]

    def _first_values(self, name: str) -> pa.Array:
        sampler = copy.copy(self)  # this reader may be in the middle of a part
        sampler._cutter = None
        sample = range(self.origin + _MARK_SAMPLE_BYTES)
        for records in TextReader.read(sampler, [name], sample):
            values, _ = records.columns[0]
            return values.view(pa.string())
        return pa.array([], pa.string())

    def read(
        self, names: Sequence[str], part: range | None, whole: bool = False
    ) -> Iterator[Records]:
        self._cutter = None
        if part is not None and self.files.quotes:
            self._cutter = cutting.Cutter(self, part, self._cutting())
        yield from super().read(names, part, whole)
        if self._cutter:
            self._cutter.tell_seams()

    def _cutting(self) -> Cutting:
        if self.spec.cutting is Cutting.TRUSTED and not self._may_trust_rows:
            return Cutting.CAREFUL
        return self.spec.cutting

    def scan(self, window: Window, names: Sequence[str]) -> tuple[Offsets, Records]:
        from freqbeam.dataio.formats.csv import scanner
        from freqbeam.dataio.formats.text import spans
        from freqbeam.dataio.keys.gather import ABSENT, gather

        slots = np.full(len(self.columns), -1, np.int64)
        for slot, name in enumerate(names):
            slots[self.columns.index(name)] = slot
        bounds, widths, starts, ends = scanner.scan(window, self.shape, slots)
        if self._cutter:
            self._cutter.note_records(window.offset + window.at, window.offset + int(bounds[-1]))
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
        return self._cutter.first_record() if self._cutter else super().first_record(part)

    def _may_be_unquoted(self, lines: Sequence[bytes]) -> bool:
        """Whether quotes may be mere text: no option, and none of these lines, needs them."""
        if not self.files.quotes or self.files.escape or self.dialect.delimiter in _ALWAYS_QUOTING:
            return False
        delimiter = self.dialect.delimiter.encode()
        between = len(self.columns) - 1
        return all(line.count(delimiter) == between for line in lines if b'"' in line)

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
