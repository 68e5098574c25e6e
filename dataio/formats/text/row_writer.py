"""Rows as CSV or JSON Lines. Keys are already spelled, so they only need quoting and joining."""

import json
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.dataio.keys.spelling import value_bytes
from freqbeam.dataio.model.batch import Kind

_SLICE_BYTES = 1 << 20
_FREE_TEXT = (Kind.NULL, Kind.TEXT, Kind.BYTES)

# Beside CSV's own syntax: what readers take for a delimiter, a byte-order mark or Excel's hint.
_CSV_QUOTED = ('"', ",", "\r", "\n", ";", "\t", "|", "\ufeff", "sep=")
# The apostrophe is listed so that `=1` and `'=1` stay two keys.
_FORMULA_START = r"^(?:['\t\r\n\x00]|\s*[-=+@－＝＋＠])"

# The backslash goes first, as the others add more. The last three end a line for some readers.
_JSON_ESCAPED = ("\\", '"', *map(chr, range(0x20)), "\x85", "\u2028", "\u2029")
_NOT_JSON_NUMBERS = ("nan", "inf", "-inf")


def write_csv_header(file: BinaryIO, rows: Rows, *, spreadsheet_safe: bool) -> None:
    header = csv_text(pa.array([*rows.names, rows.count_name]), spreadsheet_safe)
    file.write(f"{','.join(header.to_pylist())}\n".encode())


def write_csv(file: BinaryIO, rows: Rows, *, spreadsheet_safe: bool) -> None:
    for chunk in rows.slices(_SLICE_BYTES):
        parts = []
        for kind, column in zip(rows.kinds, chunk.text_columns(), strict=True):
            field = csv_text(column, spreadsheet_safe) if kind in _FREE_TEXT else column
            parts += [field.fill_null(""), ","]
        file.write(value_bytes(concat(*parts, _count_text(chunk), "\n")).data)


def write_jsonl(file: BinaryIO, rows: Rows) -> None:
    first, *others = map(json.dumps, [*rows.names, rows.count_name])
    *labels, count_label = ["{" + first + ":", *(f",{name}:" for name in others)]
    for chunk in rows.slices(_SLICE_BYTES):
        parts = []
        for label, kind, column in zip(labels, rows.kinds, chunk.text_columns(), strict=True):
            parts += [label, json_value(column, kind).fill_null("null")]
        file.write(value_bytes(concat(*parts, count_label, _count_text(chunk), "}\n")).data)


def csv_text(column: pa.Array, spreadsheet_safe: bool) -> pa.Array:
    """Text as CSV fields, in quotes where any reader could need them."""
    quoted = pc.equal(column, "")  # an unquoted empty field is the null key
    quoted = pc.or_(quoted, pc.or_(pc.starts_with(column, " "), pc.ends_with(column, " ")))
    lower_case = pc.ascii_lower(column)
    for mark in _occurring(lower_case, _CSV_QUOTED):
        quoted = pc.or_(quoted, pc.match_substring(lower_case, mark))
    if spreadsheet_safe:
        formula = pc.match_substring_regex(column, _FORMULA_START)
        column = pc.if_else(formula, concat("'", column), column)
        quoted = pc.or_(quoted, formula)
    if not quoted.true_count:
        return column
    return pc.if_else(quoted, concat('"', pc.replace_substring(column, '"', '""'), '"'), column)


def json_value(column: pa.Array, kind: Kind) -> pa.Array:
    """Spelled keys as JSON values that are read back as the same keys."""
    if kind in (Kind.INTEGER, Kind.BOOLEAN):
        return column
    if kind == Kind.FLOAT:  # as a string, each of these is still the same key
        unwritable = pc.is_in(column, pa.array(_NOT_JSON_NUMBERS))
        return pc.if_else(unwritable, concat('"', column, '"'), column)
    for character in _occurring(column, _JSON_ESCAPED):
        column = pc.replace_substring(column, character, json.dumps(character)[1:-1])
    return concat('"', column, '"')


def _occurring(column: pa.Array, marks: tuple[str, ...]) -> list[str]:
    """The marks that some value may hold. One search of all the text spares one per value."""
    text = value_bytes(column).tobytes().decode(errors="ignore")
    return [mark for mark in marks if mark in text]


def concat(*parts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def _count_text(rows: Rows) -> pa.Array:
    return pa.array(rows.counts).cast(pa.string())
