"""Reads a spelled column as weights: whole numbers from 0 to 2^63 - 1."""

import decimal
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from freqbeam.dataio.keys.lists import as_lists, offsets_of, rows_of_items
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.values.forms import NUMBERS
from freqbeam.dataio.values.recognition import recognise

_LARGEST = 2**63 - 1
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,6})?", re.ASCII)
_MARK_ADVICE = "; `decimal_mark` says how to read digits in groups"
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.000")


def parse_weights(
    column: pa.Array, *, typed: bool, mark: int | None = None
) -> tuple[NDArray[np.uint64], dict[int, str]]:
    """The weights, with 0 for any that cannot be read, and why those cannot, by row.

    Unless `typed`, the text may follow any country's way of writing numbers. A decimal `mark` that
    the user gave settles which.
    """
    column = plain(column)
    if mark is not None:
        found = recognise(column.view(pa.string()), mark)
        column = pc.if_else(found.has_form(NUMBERS), found.plain, found.text).view(pa.binary())
    text = column.view(pa.string())
    if not column.null_count and pc.all(pc.ascii_is_decimal(text)).as_py():
        try:
            return text.cast(pa.int64()).to_numpy().view(np.uint64), {}
        except pa.ArrowInvalid:  # too large; the slow way finds the row
            pass
    encoded = column.dictionary_encode(null_encoding="encode")
    parsed = [_parse(value, typed or mark is not None) for value in encoded.dictionary.to_pylist()]
    indices = encoded.indices.to_numpy()
    distinct_weights = np.array([0 if isinstance(one, str) else one for one in parsed], np.uint64)
    weights = distinct_weights[indices]
    faults = {}
    for row in np.flatnonzero(weights == 0).tolist():
        cause = parsed[indices[row]]
        if isinstance(cause, str):
            faults[row] = cause
    return weights, faults


def parse_item_weights(
    lists: pa.Array, *, typed: bool, mark: int | None = None
) -> tuple[pa.Array, dict[int, str]]:
    """A list of weights for each record, and why some records' cannot be read, by row."""
    weights, faults = parse_weights(lists.flatten(), typed=typed, mark=mark)
    rows = rows_of_items(lists)
    first_faults = {int(rows[item]): faults[item] for item in sorted(faults, reverse=True)}
    return as_lists(offsets_of(lists), pa.array(weights)), first_faults


def _parse(value: bytes | None, typed: bool) -> int | str:
    """The weight, or why there is none."""
    text = (value or b"").decode(errors="backslashreplace").strip()
    if not text:
        return "the weight is missing"
    weight = f"the weight {text[:40]!r}"
    if not _NUMBER.fullmatch(text):
        advice = _MARK_ADVICE if "," in text or text.count(".") > 1 else ""
        return f"{weight} is not a plain number{advice}"
    if not typed and _MAYBE_THOUSANDS.fullmatch(text):
        return f"{weight} could be {text[:-4]} or {text.replace('.', '')}{_MARK_ADVICE}"
    number = decimal.Decimal(text)
    if number < 0:
        return f"{weight} is negative"
    if number > _LARGEST:
        return f"{weight} is larger than 2^63 - 1"
    return int(number) if number == int(number) else f"{weight} is not a whole number"
