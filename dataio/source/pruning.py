"""Leaves out, unread, the files whose folders or partitions show that `where` rejects them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.discovery.listing import Listing
from freqbeam.dataio.expressions.expressions import Expression
from freqbeam.dataio.expressions.readings import Column, InputType, Origin
from freqbeam.dataio.formats.columnar.table_schema import repeat_value, unpack_columns
from freqbeam.dataio.formats.common.columns import constants, matching
from freqbeam.dataio.formats.derived.evaluation import judge
from freqbeam.dataio.formats.derived.inputs import as_input, input_type
from freqbeam.dataio.formats.detection import open_reader
from freqbeam.dataio.keys.spelling import is_utf8
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.listed_file import ListedFile, folder_columns
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.storage.failures import naming_failures
from freqbeam.dataio.values.forms import LIKELY_POINT, MARKS


class Pruned(NamedTuple):
    """The files to read, and how many others were skipped."""

    files: list[ListedFile]
    skipped: int


class _Value(NamedTuple):
    """What all the records of a file have in one column. A folder's has no type."""

    text: bytes | None
    type: pa.DataType | None = None


def files_to_read(spec: ReadSpec, note: Callable[[str], object] = str) -> Pruned:
    """The input's files, less those in which no record can meet some condition of `where`."""
    return pruned(spec, listing_of(spec, note).files())


def listing_of(spec: ReadSpec, note: Callable[[str], object] = str) -> Listing:
    return Listing(spec.files.paths, note, by_commit=spec.wants_whole_records)


def pruned(spec: ReadSpec, listing: Sequence[ListedFile]) -> Pruned:
    """Those of these files that `files_to_read` gives."""
    kept = list(listing)
    if spec.files.where is not None:
        for condition in spec.files.expressions.conditions:
            rejected = _rejected(spec, condition, kept)
            kept = [listed for listed in kept if listed not in rejected]
    return Pruned(kept, len(listing) - len(kept))


def _rejected(
    spec: ReadSpec, condition: Expression, listing: Sequence[ListedFile]
) -> set[ListedFile]:
    if not condition.inputs:
        return set()
    by_types: dict[tuple[pa.DataType | None, ...], dict[ListedFile, list[_Value]]] = {}
    for listed in listing:
        values = _values(listed, condition.inputs)
        if values is not None and spec.expressions_for(listed.path).conditions:
            by_types.setdefault(tuple(one.type for one in values), {})[listed] = values
    rejected: set[ListedFile] = set()
    for files in by_types.values():
        by_input = zip(condition.inputs, zip(*files.values(), strict=True), strict=True)
        columns = {name: _column(spec, values) for name, values in by_input}
        kept, _ = judge([condition], columns, np.ones(len(files), np.bool_))
        likeliest_first = sorted(zip(files, kept, strict=True), key=lambda one: not one[1])
        if not kept.all() and not _hides_folders(spec, condition, likeliest_first[0][0]):
            rejected.update(listed for listed, is_kept in likeliest_first if not is_kept)
    return rejected


def _values(listed: ListedFile, names: Sequence[str]) -> list[_Value] | None:
    """A file's value in each of these columns. None unless its place gives it all of them."""
    given = _given(listed)
    found = [matching(name, list(given)) for name in names]
    return [given[one[-1]] for one in found] if all(found) else None


def _given(listed: ListedFile) -> dict[str, _Value]:
    path = f"{listed.table.root}/" if listed.table else listed.path
    folders = folder_columns(path).items() if "=" in path else []
    given = {name: _Value(text) for name, text in folders if is_utf8(text or b"")}
    if listed.table is None:
        return given
    for field, origin, _ in unpack_columns(listed.table.columns):
        given.pop(field.name, None)
        # A file from before the column was a partition has no such value, and holds its own.
        if origin.partition is not None and listed.partition[origin.partition] is not None:
            given[field.name] = _Value(listed.partition[origin.partition], field.type)
    return given


def _column(spec: ReadSpec, values: Sequence[_Value]) -> Column:
    """A row for each file."""
    type_: InputType = Origin.JSON
    if values[0].type is None:
        array = pa.array([one.text for one in values], pa.binary()).view(pa.string())
    else:
        type_ = input_type(values[0].type)
        parts = [repeat_value(one.text, one.type, 1) for one in values]
        array = as_input(pa.concat_arrays(parts), type_)
    return Column(array, type_, lambda: MARKS.get(spec.files.decimal_mark or "", LIKELY_POINT))


def _hides_folders(spec: ReadSpec, condition: Expression, sample: ListedFile) -> bool:
    """Whether a file has a column of its own by a folder's name, which then wins."""
    if sample.table:
        return False
    try:
        with naming_failures(sample.path):
            reader = open_reader(spec, InputFile(sample))
    except InputError:  # which shows again if the file is one that is read
        return False
    given = list(constants(reader))
    return not all(matching(name, given) for name in condition.inputs)
