"""From the records that a format found to batches of their keys."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.common.columns import ColumnPlaces, Constant, Lacking, Place, constants
from freqbeam.dataio.formats.common.reader import Reader, Records
from freqbeam.dataio.keys.lists import as_lists, filter_items, is_lists, offsets_of
from freqbeam.dataio.keys.record_keys import keys_of_each_column, keys_of_records, pooled
from freqbeam.dataio.keys.spelling import canonicalise, plain
from freqbeam.dataio.keys.value_types import Widening, widen
from freqbeam.dataio.keys.weights import parse_item_weights, parse_weights
from freqbeam.dataio.model.batch import (
    BLANK_LINE,
    MALFORMED,
    REJECTED,
    ZERO_WEIGHT,
    Batch,
    Gap,
    Kind,
    Malformed,
    Provenance,
)
from freqbeam.dataio.model.read_statistics import add_up
from freqbeam.dataio.model.whole_records import WholeRecords
from freqbeam.dataio.values.forms import LIKELY_POINT, MARKS, POINT
from freqbeam.dataio.values.recognition import has_marks


def to_batches(
    reader: Reader,
    selection: ColumnPlaces,
    widenings: Sequence[Widening],
    records: Records,
    part: int = 0,
    first_row: int = 0,
) -> Iterator[Batch]:
    """The keys of some records: one batch, unless a record can give several keys.

    `part` and `first_row` say where the records begin, as a Provenance counts.
    """
    batch, keep = _to_batch(reader, selection, widenings, records)
    carried = len(reader.spec.carried)
    if carried:
        columns = batch.columns
        batch = dataclasses.replace(batch, columns=columns[:-carried], carried=columns[-carried:])
    if carried and reader.spec.wants_whole_records:
        places = zip(selection.columns[-carried:], batch.carried, strict=True)
        marks = tuple(_decimal_mark(reader, place, column) for place, column in places)
        batch = dataclasses.replace(batch, decimal_marks=marks)
    if reader.spec.tells_provenance:
        rows, end = _row_numbers(records, keep, first_row)
        provenance = Provenance(reader.listed.path, part, rows, end, batch.carried)
        batch = dataclasses.replace(batch, provenance=provenance)
    rules = reader.spec.rules_for(reader.listed.path)
    if reader.spec.has_separate_columns:
        return keys_of_each_column(batch, rules)
    if reader.spec.pools_columns:
        batch = pooled(batch)
    # Rules cut the last key column. In a whole record they cut the line, which comes first.
    subject = 0 if reader.spec.is_keyed_by_record else -1
    return keys_of_records(batch, rules, subject)


def _to_batch(
    reader: Reader, selection: ColumnPlaces, widenings: Sequence[Widening], records: Records
) -> tuple[Batch, NDArray[np.bool_] | None]:
    """A row for each sound record, with the carried columns still among those of the key.

    Also returns which of the records those are, or None if all.
    """
    spelled = _selected_columns(reader, selection, widenings, records)
    weights = None
    item_weights = None
    faults = records.faults
    if reader.files.weight is not None:
        weight_column, _ = spelled.pop()
        mark = _settled_mark(reader, selection.columns[-1], weight_column)
        if is_lists(weight_column):
            item_weights, weight_faults = parse_item_weights(
                weight_column, typed=reader.typed, mark=mark
            )
        else:
            weights, weight_faults = parse_weights(weight_column, typed=reader.typed, mark=mark)
        faults = weight_faults | faults
    columns, kinds = zip(*spelled, strict=True)
    whole = _with_folder_columns(reader, records.whole)

    # A record of no weight adds nothing to a count, but is still one to give back.
    sifted_by = None if reader.spec.wants_whole_records else weights
    keep, dropped, malformed = _sift(reader, records, faults, sifted_by)
    if keep is not None:
        columns = tuple(column.filter(keep) for column in columns)
        weights = None if weights is None else weights[keep]
        item_weights = None if item_weights is None else item_weights.filter(keep)
        whole = None if whole is None else whole.filter(keep)
    batch = Batch(
        columns,
        kinds,
        weights,
        dropped,
        malformed,
        records=whole,
        record_bytes=max(1, records.size) if reader.spec.wants_whole_records else 0,
        gaps=_gaps(selection.columns[: len(columns)], records, keep),
        item_weights=item_weights,
    )
    return _without_weightless_items(batch), keep


def _without_weightless_items(batch: Batch) -> Batch:
    if batch.item_weights is None:
        return batch
    has_weight = batch.item_weights.flatten().to_numpy() != 0
    if has_weight.all():
        return batch
    columns = [filter_items(one, has_weight) if is_lists(one) else one for one in batch.columns]
    item_weights = filter_items(batch.item_weights, has_weight)
    return dataclasses.replace(batch, columns=tuple(columns), item_weights=item_weights)


def _row_numbers(
    records: Records, keep: NDArray[np.bool_] | None, first_row: int
) -> tuple[NDArray[np.int64], int]:
    """The numbers of the records that stay, and that of the next. A blank line has none."""
    rows = np.arange(first_row, first_row + records.count)
    end = first_row + records.count
    if records.blank is not None:
        rows -= np.cumsum(records.blank)
        end -= int(records.blank.sum())
    return (rows if keep is None else rows[keep]), end


def _selected_columns(
    reader: Reader, selection: ColumnPlaces, widenings: Sequence[Widening], records: Records
) -> list[tuple[pa.Array, Kind]]:
    """Each column of the selection, spelled in the type that all the input's files share."""
    stored = dict(zip(selection.stored, records.columns, strict=True))
    spelled = [
        stored[place] if isinstance(place, str) else _repeat(place, records.count)
        for place in selection.columns
    ]
    for widening in widenings:
        name = selection.columns[widening.column]
        if isinstance(name, str):
            spelled[widening.column] = _widened(reader, name, stored[name], widening)
    return spelled


def _settled_mark(reader: Reader, place: Place, weights: pa.Array) -> int | None:
    """The decimal mark of the weights, if the user gave one."""
    if reader.files.decimal_mark is None:
        return None
    return _decimal_mark(reader, place, weights.flatten() if is_lists(weights) else weights)


def _decimal_mark(reader: Reader, place: Place, column: pa.Array) -> int:
    """What is known of the mark in a spelled column. We spell any number with a point."""
    if not isinstance(place, str):
        return MARKS.get(reader.files.decimal_mark or "", LIKELY_POINT)
    if reader.value_type(place) or not has_marks(plain(column)):
        return POINT
    return reader.decimal_mark(place)


def _with_folder_columns(reader: Reader, whole: WholeRecords | None) -> WholeRecords | None:
    if whole is None:
        return None
    given = constants(reader)
    if not given:
        return whole
    return dataclasses.replace(whole, shape=dataclasses.replace(whole.shape, constants=given))


class _Sifted(NamedTuple):
    """Which records stay, or None if all do, and what became of the others."""

    keep: NDArray[np.bool_] | None
    dropped: dict[str, int]
    malformed: tuple[Malformed, ...]


def _sift(
    reader: Reader, records: Records, faults: dict[int, str], weights: NDArray[np.uint64] | None
) -> _Sifted:
    """Leaves out blank lines and rejected records, then malformed ones, then any of no weight."""
    absent = {BLANK_LINE: records.blank, REJECTED: records.rejected}
    has_zero_weight = weights is not None and not weights.all()
    if not faults and not has_zero_weight and all(rows is None for rows in absent.values()):
        return _Sifted(None, {}, ())
    keep = np.ones(records.count, np.bool_)
    dropped = {}
    for reason, rows in absent.items():
        if rows is not None:
            dropped[reason] = int(np.count_nonzero(rows))
            keep &= ~rows
    faulty = sorted(row for row in faults if keep[row])
    malformed = tuple(_set_aside(reader, records, row, faults[row]) for row in faulty)
    keep[faulty] = False
    dropped[MALFORMED] = len(malformed)
    if weights is not None:
        dropped[ZERO_WEIGHT] = int((keep & (weights == 0)).sum())
        keep &= weights != 0
    return _Sifted(keep, add_up([dropped]), malformed)


def _widened(
    reader: Reader, name: str, spelled: tuple[pa.Array, Kind], widening: Widening
) -> tuple[pa.Array, Kind]:
    own = reader.value_type(name)
    if own is None or own == widening.to or own.name == "bytes":
        return spelled
    values, _ = spelled
    try:
        if not is_lists(values):
            return widen(values, own, widening.to)
        items, kind = widen(values.flatten(), own, widening.to)
        return as_lists(offsets_of(values), items), kind
    except ValueError as error:
        raise InputError(
            f"the column {name!r} is of type {own.name} in {reader.listed.path} and float in "
            f"{widening.path}, and no float equals {error}; rewrite one of them"
        ) from None


def _gaps(
    places: Sequence[Place], records: Records, keep: NDArray[np.bool_] | None
) -> dict[tuple[Gap, int], int]:
    """How many of the kept records lack each of these columns, by how they lack it."""
    gaps = {}
    for index, place in enumerate(places):
        if isinstance(place, Lacking):
            gaps[Gap.NO_COLUMN, index] = records.count if keep is None else int(keep.sum())
        for (gap, name), rows in records.gaps.items():
            if name == place:
                gaps[gap, index] = int((rows if keep is None else rows & keep).sum())
    return gaps


def _repeat(constant: Constant | Lacking, count: int) -> tuple[pa.Array, Kind]:
    if isinstance(constant, Lacking) and constant.is_list:
        return as_lists(np.zeros(count + 1), pa.array([], pa.binary())), Kind.NULL
    if isinstance(constant, Lacking):
        return pa.nulls(count, pa.binary()), Kind.NULL
    value, kind = canonicalise(pa.array([constant.value], pa.binary()).view(pa.string()))
    return pa.repeat(value[0], count), kind


def _set_aside(reader: Reader, records: Records, row: int, cause: str) -> Malformed:
    position, raw = records.locate(row)
    if reader.files.skip_malformed:
        return Malformed(reader.listed.path, position, cause, raw)
    raise InputError(
        f"{reader.listed.path}, {reader.elaborate(position)}: {cause} "
        "(`skip_malformed=True` sets such records aside)"
    )
