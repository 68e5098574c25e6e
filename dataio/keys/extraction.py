"""From a column of canonical values to the keys that some rules make of them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys import tokens
from freqbeam.algorithms.keys.lower_case import lower_case
from freqbeam.algorithms.keys.normal_form import normalized, squeezed
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio.keys.spelling import to_key_buffer, value_bytes
from freqbeam.dataio.keys.units import Units, cut_units
from freqbeam.dataio.model.regex import with_one_named_group


class Extracted(NamedTuple):
    """Some of a column's keys, in the order of their records and of their places in them.

    Attributes:
      keys: canonical bytes, as a binary array or a dictionary array of them.
      rows: per key, the position of its record in the column.
      unmatched: the positions of the records that have no match, or a unit without one.
    """

    keys: pa.Array
    rows: NDArray[np.int64]
    unmatched: NDArray[np.int64] = np.empty(0, np.int64)


def extract_keys(column: pa.Array, rules: KeyRules) -> Iterator[Extracted]:
    """The keys of a binary array, or of a dictionary array of one. It yields at least once.

    Tokens come a few megabytes at a time, however long a record is. Under rules that give one key
    at most, all keys come at once. A null has no match, tokens or units, and stays null under the
    other rules.
    """
    if rules.unit is None:  # else these rules apply to each unit, once it is cut
        if rules.match is not None:
            column = _of_each_value(column, functools.partial(_first_matches, rules.match))
        column = respelled(column, rules)

    rows = np.arange(len(column))
    unmatched = np.empty(0, np.int64)
    if column.null_count and rules.cutting:
        has_value = column.is_valid().to_numpy(zero_copy_only=False)
        if rules.match is not None:
            unmatched = rows[~has_value]
        rows = rows[has_value]
        column = column.filter(has_value)

    if rules.unit:
        batches = _units(column, rows, rules)
    elif rules.tokens:
        batches = _ngrams(column, rows, rules.tokens, rules.ngrams)
    else:
        batches = iter([Extracted(column, rows)])
    no_keys = Extracted(pa.array([], pa.binary()), rows[:0])
    first = next(batches, no_keys)
    yield first._replace(unmatched=np.concatenate([unmatched, first.unmatched]))
    yield from batches


def respelled(column: pa.Array, rules: KeyRules) -> pa.Array:
    """`rules.respell` of each value of a binary array, or of a dictionary array of one."""
    if not rules.respells:
        return column
    return _of_each_value(column, functools.partial(_respelled, rules))


def _respelled(rules: KeyRules, values: pa.Array) -> pa.Array:
    keys = to_key_buffer([values])
    if rules.normalize:
        keys = normalized(keys, rules.normalize)
    if rules.lower:
        keys = lower_case(keys)
    if rules.normalize and rules.lower:
        keys = normalized(keys, rules.normalize)
    if rules.squeeze:
        keys = squeezed(keys)
    if keys.offsets[-1] >= 2**31:  # NFKC writes out one character as up to 18
        raise InputError("a record is too long to be a key: the key rules make 2 GB of it")
    return _as_array(keys.data, keys.offsets.astype(np.int32), keys.nulls)


def _first_matches(regex: str, values: pa.Array) -> pa.Array:
    """The match in each value, or null where there is none."""
    # As text, since RE2 would take each byte of a binary array for a character.
    found = pc.extract_regex(values.view(pa.string()), with_one_named_group(regex))
    return found.flatten()[0].view(pa.binary())


def _of_each_value(column: pa.Array, convert: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """What `convert` makes of a column. A dictionary is not written out for it."""
    if not pa.types.is_dictionary(column.type):
        return convert(column)
    values = convert(column.dictionary)
    indices = column.indices
    if values.null_count:  # nulls belong in the indices
        indices = pc.if_else(values.is_valid().take(indices), indices, None)
        values = values.fill_null(b"")
    return pa.DictionaryArray.from_arrays(indices, values)


def _units(values: pa.Array, rows: NDArray[np.int64], rules: KeyRules) -> Iterator[Extracted]:
    for start, stop in _slices(values):
        units, batches = keys_of_units(values[start:stop], rules)
        records = rows[start:stop][units.rows]
        for found in batches:
            yield Extracted(found.keys, records[found.rows], records[found.unmatched])


def keys_of_units(column: pa.Array, rules: KeyRules) -> tuple[Units, Iterator[Extracted]]:
    """A column's units, and the keys that the later rules make. Their rows are those of units."""
    assert rules.unit
    units = cut_units(column, rules.unit)
    values = units.values
    if rules.unit == "paragraphs" and not rules.has_old_spelling:
        values = _with_lf(values)
    return units, extract_keys(values, dataclasses.replace(rules, unit=None))


def _with_lf(paragraphs: pa.Array) -> pa.Array:
    """A paragraph is one key whichever way its lines end."""
    has_cr = (value_bytes(paragraphs) == ord("\r")).any()
    return pc.replace_substring(paragraphs, b"\r\n", b"\n") if has_cr else paragraphs


def _ngrams(values: pa.Array, rows: NDArray[np.int64], kind: str, n: int) -> Iterator[Extracted]:
    for start, stop in _slices(values):
        for found in tokens.ngrams(to_key_buffer([values[start:stop]]), kind, n):
            yield Extracted(_as_array(found.data, found.offsets), rows[start:stop][found.rows])


def _slices(values: pa.Array) -> Iterator[tuple[int, int]]:
    """Runs of rows that are small even once a dictionary has been written out."""
    if not pa.types.is_dictionary(values.type):
        yield 0, len(values)
        return
    sizes = pc.binary_length(values.dictionary).take(values.indices).to_numpy()
    run_of_row = np.cumsum(sizes, dtype=np.int64) // tokens.BYTES_PER_BATCH
    starts = np.flatnonzero(np.diff(run_of_row, prepend=-1)).tolist()
    yield from itertools.pairwise([*starts, len(values)])


def _as_array(
    data: NDArray[np.uint8], offsets: NDArray[np.int32], nulls: NDArray[np.bool_] | None = None
) -> pa.Array:
    valid = None if nulls is None else pa.py_buffer(np.packbits(~nulls, bitorder="little"))
    buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)
