"""Works out a CSV file's delimiter and header from its first lines, or says why it cannot."""

import collections
import csv
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.model.read_spec import ReadSpec

_DELIMITERS = ",;\t|"
_SAMPLE_ROWS = 40
_LONE_CR = re.compile(r"\r(?!\n|\Z)")
_HIDDEN_CR = "\udc00"  # no bytes decode to it
_ESCAPE = re.compile(r'\\(["\\])')
_EXCEL_DELIMITER = re.compile(r'"?sep=([^"\r\n])"?[,;\t]*\s*', re.IGNORECASE | re.ASCII)


class Dialect(NamedTuple):
    """One way to read a CSV file.

    Attributes:
      names: of the columns; none if the file has no rows.
      preamble: the lines before the first record.
      header_lines: how many of those, at their end, are the header.
      backslashes: whether a backslash escapes a quote.
      is_doubtful: whether the only sign of that is a quote which later lines may yet close.
      found: how many of the columns asked for it has.
      agreement: the share of sampled records that have as many fields as there are names.
    """

    delimiter: str
    names: Sequence[str] = ()
    preamble: int = 0
    found: int = 0
    agreement: float = 0
    header_lines: int = 0
    backslashes: bool = False
    is_doubtful: bool = False


class _Merit(NamedTuple):
    """How well a dialect fits a file. The first field counts most."""

    found: int
    agreement: float


class _Escapes(NamedTuple):
    """The fields of a Dialect that tell how a quote is escaped."""

    backslashes: bool
    is_doubtful: bool = False


class _Row(NamedTuple):
    cells: list[str]
    lines_before: int
    lines_so_far: int


def detect_dialect(head: Sequence[bytes], spec: ReadSpec, usual: str, path: str) -> Dialect:
    """The dialect that best fits the first lines. `usual` is the format's own delimiter."""
    if evident := evident_dialect(head, spec, spec.files.delimiter or usual):
        return evident
    lines = [line.decode(errors="surrogateescape") for line in head]
    declared = _EXCEL_DELIMITER.fullmatch(lines[0]) if lines else None
    if declared and declared[1].isascii():
        lines[0] = "\n"
        dialect = _read_with(spec.files.delimiter or declared[1], lines, spec)
        return dialect._replace(preamble=max(dialect.preamble, 1))
    if spec.files.delimiter:
        return _read_with(spec.files.delimiter, lines, spec)
    return _best_of_all_delimiters(lines, spec, usual, path)


def _best_of_all_delimiters(lines: Sequence[str], spec: ReadSpec, usual: str, path: str) -> Dialect:
    default = _read_with(usual, lines, spec)
    sample = "".join(lines[:_SAMPLE_ROWS])
    others = [
        _read_with(other, lines, spec)
        for other in _DELIMITERS
        if other != usual and other in sample
    ]
    with_columns = [dialect for dialect in (default, *others) if len(dialect.names) > 1]
    best = max(map(_merit, with_columns), default=None)
    if best is None or best.found < default.found:
        return default
    winners = [dialect for dialect in with_columns if _merit(dialect) == best]
    if default in winners and (usual == "\t" or spec.files.header):
        return default
    if len(winners) > 1 and (best.found or not spec.files.key):
        choices = " or ".join(repr(dialect.delimiter) for dialect in winners)
        raise InputError(f"{path}: the delimiter could be {choices}; choose with `delimiter`")
    may_be_one_column = default not in with_columns and not spec.files.header
    if may_be_one_column and (usual == "\t" or best.agreement < 0.9):
        return default  # one column, in which some values happen to hold another delimiter
    return winners[0]


def evident_dialect(head: Sequence[bytes], spec: ReadSpec, delimiter: str) -> Dialect | None:
    """The dialect, if the header alone settles it. That spares small files a parsed sample."""
    if not head or not spec.files.key or not spec.files.header:
        return None
    text = b"".join(head)
    if b'\\"' in text or (spec.agreement.backslashes and b'""' in text):
        return None
    names = _names_if_header(head[0], delimiter, spec.files.quotes, _wanted(spec))
    backslashes = _detect_escapes(delimiter, "", spec).backslashes
    if not names or (backslashes and b"\\" in head[0]):
        return None
    return Dialect(delimiter, names, preamble=1, header_lines=1, backslashes=backslashes)


@functools.lru_cache(64)
def _names_if_header(
    line: bytes, delimiter: str, quotes: bool, wanted: tuple[str, ...]
) -> tuple[str, ...]:
    """The cells of a line that is a whole row, has every wanted column and cannot be a title."""
    row = next(_rows([line.decode(errors="surrogateescape"), "\n"], delimiter, quotes), None)
    if row is None or row.lines_so_far > 1 or not any(row.cells[1:]):
        return ()
    return tuple(row.cells) if _count_found(wanted, row.cells) == len(wanted) else ()


def _wanted(spec: ReadSpec) -> tuple[str, ...]:
    """The columns that the user named."""
    if spec.files.weight is None:
        return tuple(spec.files.key)
    return (*spec.files.key, spec.files.weight)


def _merit(dialect: Dialect) -> _Merit:
    return _Merit(dialect.found, dialect.agreement)


def _read_with(delimiter: str, lines: Sequence[str], spec: ReadSpec) -> Dialect:
    """What the lines look like under one delimiter."""
    escapes = _detect_escapes(delimiter, "".join(lines), spec)
    if escapes.backslashes:
        lines = _with_doubled_quotes(lines[: 10 * _SAMPLE_ROWS])
    rows = list(itertools.islice(_rows(lines, delimiter, spec.files.quotes), _SAMPLE_ROWS))
    if not rows:
        return Dialect(delimiter)
    wanted = _wanted(spec)
    if spec.files.header:
        at = _header_row(rows, wanted) if spec.files.skip_rows is None else 0
        header = rows[at]
        records = rows[at + 1 :]
    else:
        numbers = [str(number) for number in range(1, len(rows[0].cells) + 1)]
        header = _Row(numbers, lines_before=0, lines_so_far=0)
        records = rows
    agreeing = sum(len(record.cells) == len(header.cells) for record in records)
    return Dialect(
        delimiter,
        names=header.cells,
        preamble=header.lines_so_far,
        found=_count_found(wanted, header.cells),
        agreement=(agreeing + 1) / (len(records) + 1),
        header_lines=header.lines_so_far - header.lines_before,
        backslashes=escapes.backslashes,
        is_doubtful=escapes.is_doubtful,
    )


def _detect_escapes(delimiter: str, text: str, spec: ReadSpec) -> _Escapes:
    """Whether backslashes leave fewer quotes astray than RFC 4180 does.

    A tie goes the way of the input's other files.
    """
    if not spec.files.quotes:
        return _Escapes(backslashes=False)
    if spec.files.escape:
        return _Escapes(backslashes=spec.files.escape == "backslash")
    in_other_files = spec.agreement.backslashes
    if not in_other_files and '\\"' not in text:
        return _Escapes(backslashes=False)
    doubled = _stray_quotes(text, delimiter, r'[^"]++|""')
    escaped = _stray_quotes(text, delimiter, r'[^"\\]++|\\.?')
    if escaped == doubled:
        return _Escapes(backslashes=in_other_files)
    return _Escapes(backslashes=escaped < doubled, is_doubtful=escaped == 0 and doubled == 1)


def _stray_quotes(text: str, delimiter: str, inside: str) -> int:
    """How many quotes are part of no soundly quoted field. A field that is left open is one."""
    other = rf"[^{re.escape(delimiter)}\r\n]"
    field = rf'"(?<!{other}")(?:{inside})*+(?:"(?!{other})|(\Z))'
    return re.sub(field, lambda found: "" if found[1] is None else '"', text, flags=re.S).count('"')


def _with_doubled_quotes(lines: Sequence[str]) -> list[str]:
    return [_ESCAPE.sub(lambda found: '""' if found[1] == '"' else "\\", line) for line in lines]


def _rows(lines: Sequence[str], delimiter: str, quotes: bool) -> Iterator[_Row]:
    hidden = (_LONE_CR.sub(_HIDDEN_CR, line) for line in lines)  # `csv` would end a row there
    reader = csv.reader(
        hidden, delimiter=delimiter, quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    )
    before = 0
    try:
        for cells in reader:
            if len(cells) > 1 or (cells and lines[reader.line_num - 1].strip()):
                restored = [cell.replace(_HIDDEN_CR, "\r") for cell in cells]
                yield _Row(restored, before, reader.line_num)
            before = reader.line_num
    except csv.Error:  # a field too long for the csv module ends the sample, and no more
        return


def _header_row(rows: Sequence[_Row], wanted: Sequence[str]) -> int:
    """The first row that names the wanted columns, if all above it can only be a title."""
    widths = collections.Counter(len(row.cells) for row in reversed(rows))
    width = widths.most_common(1)[0][0]
    if width == 1 or (_count_found(wanted, rows[0].cells) and any(rows[0].cells[1:])):
        return 0
    if not wanted:
        return _header_below_title(rows, width)
    for at, row in enumerate(rows):
        # A title has another number of cells, or a spreadsheet has padded it with empty ones.
        if len(row.cells) == width and sum(bool(cell.strip()) for cell in row.cells) > 1:
            return at if _count_found(wanted, row.cells) else 0
    return 0


def _header_below_title(rows: Sequence[_Row], width: int) -> int:
    """With no names to look for, a title must be one cell, padded or set off by a blank line."""
    at = next((at for at, row in enumerate(rows) if any(row.cells[1:])), 0)
    if not at or len(rows[at].cells) != width or not all(rows[at].cells[:2]):
        return 0
    is_padded = width > 2 and all(len(row.cells) == width for row in rows[:at])
    follows_blank_line = rows[at].lines_before > rows[at - 1].lines_so_far
    return at if is_padded or follows_blank_line else 0


def _count_found(wanted: Sequence[str], names: Sequence[str]) -> int:
    return sum(bool(matching(name, names)) for name in wanted)
