"""From a batch with a row for each record to batches with a row for each key."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio.keys.lists import as_lists, is_lists, rows_of_items
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.model.batch import (
    BATCH_BYTES,
    BATCH_ROWS,
    NO_KEY,
    NO_MATCH,
    Batch,
    Cut,
    Gap,
    Kind,
    common_kind,
)
from freqbeam.dataio.model.read_statistics import add_up


class _Keys(NamedTuple):
    """Key columns, and for each of their rows the record that it came from."""

    columns: list[pa.Array]
    records: NDArray[np.int64]


def _lists_of(batch: Batch) -> list[pa.Array]:
    """Its columns that hold a list for each record: of the key, the groups or the weight."""
    columns = (*batch.columns, *batch.carried, batch.item_weights)
    return [column for column in columns if is_lists(column)]


def pooled(batch: Batch) -> Batch:
    """The batch with one key column, which lists each record's values and items from them all."""
    values = [plain(one.flatten() if is_lists(one) else one) for one in batch.columns]
    records = np.concatenate(
        [rows_of_items(one) if is_lists(one) else np.arange(len(one)) for one in batch.columns]
    )
    order = np.argsort(records, stable=True)
    offsets = np.searchsorted(records[order], np.arange(len(batch) + 1))
    lists = as_lists(offsets, pa.concat_arrays(values).take(order))
    width = len(batch.columns)
    kinds = (common_kind(batch.kinds[:width]), *batch.kinds[width:])
    return dataclasses.replace(batch, columns=(lists,), kinds=kinds)


def keys_of_records(batch: Batch, rules: KeyRules, subject: int = -1) -> Iterator[Batch]:
    """Batches of a few megabytes. The last one accounts for the records.

    The items of a list come first, and then the rules. Those that cut a value apply to the column
    `subject`, and the others to all. The remaining columns are repeated beside what that gives.
    """
    is_one_each = rules.one_key_at_most and not _lists_of(batch)
    if is_one_each and not rules.changes_values:
        yield batch
        return
    subject %= len(batch.columns)
    kinds = list(batch.kinds)
    kinds[subject] = _kind(kinds[subject], rules)
    tells_origins = batch.provenance is not None and bool(rules.cutting or not is_one_each)
    has_key = np.zeros(len(batch), np.bool_)
    lacks_match = np.zeros(len(batch), np.bool_)

    # Each batch is held back until there is another, since the last has more to say.
    held: Batch | None = None
    too_short = 0
    first_item = 0
    for items in _items(batch):
        gives_key = np.zeros(len(items.records), np.bool_)
        for columns, rows in _ruled(items, rules, subject, lacks_match):
            if held is not None and not len(rows):
                continue
            if held is not None and len(held):
                yield held
            gives_key[rows] = True
            keys = _Keys(columns, items.records[rows])
            held = _batch_of(keys, first_item + rows, batch, tuple(kinds), tells_origins)
        has_key[items.records[gives_key]] = True
        first_item += len(items.records)
        if rules.tokens and is_lists(batch.columns[subject]):
            too_short += int((~gives_key).sum()) - items.columns[subject].null_count
    assert held is not None

    counted = int(has_key.sum())
    unmatched = int((lacks_match & ~has_key).sum())
    keyless = {NO_MATCH: unmatched, NO_KEY: len(batch) - counted - unmatched}
    yield dataclasses.replace(
        batch,
        columns=held.columns,
        kinds=held.kinds,
        weights=held.weights,
        dropped=add_up([batch.dropped, keyless]),
        gaps=add_up([batch.gaps, {(Gap.TOO_SHORT, subject): too_short}]),
        counted=None if is_one_each else counted,
        carried=held.carried,
        item_weights=None,
        cut=None if held.cut is None else Cut(held.cut.origins, batch.columns[subject]),
    )


def keys_of_each_column(batch: Batch, rules: KeyRules) -> Iterator[Batch]:
    """The keys that each column would give if it were the only one.

    Columns share their batches as long as every record gives one key in each. Otherwise each has
    batches of its own, and a last one with no keys accounts for the records.
    """
    if not rules.cutting and not _lists_of(batch):
        yield from keys_of_records(batch, rules)
        return
    gaps = dict(batch.gaps)
    for at, column in enumerate(batch.columns):
        alone = dataclasses.replace(batch, columns=(column,), kinds=(batch.kinds[at],))
        for keys in keys_of_records(alone, rules):
            gaps[Gap.UNMATCHED, at] = keys.dropped.get(NO_MATCH, 0)  # only the last has any
            gaps[Gap.KEYLESS, at] = keys.dropped.get(NO_KEY, 0)
            if len(keys):
                yield Batch(
                    keys.columns, (), keys.weights, counted=0, carried=keys.carried, only_column=at
                )

    width = len(batch.columns)
    key_kinds = [_kind(kind, rules) for kind in batch.kinds[:width]]
    no_values = pa.array([], pa.binary())
    yield dataclasses.replace(
        batch,
        columns=(no_values,) * width,
        kinds=(*key_kinds, *batch.kinds[width:]),
        weights=None,
        item_weights=None,
        gaps=add_up([gaps]),
        counted=len(batch),
        carried=(no_values,) * len(batch.carried),
    )


def _batch_of(
    keys: _Keys,
    items: NDArray[np.int64],
    source: Batch,
    kinds: tuple[Kind, ...],
    tells_origins: bool,
) -> Batch:
    """Some keys, each with the weight and the carried values of its record or item in `source`."""

    def beside_keys(column: pa.Array) -> pa.Array:
        return column.flatten().take(items) if is_lists(column) else column.take(keys.records)

    weights = None
    if source.item_weights is not None:
        weights = beside_keys(source.item_weights).to_numpy().copy()  # kernels need it writable
    elif source.weights is not None:
        weights = source.weights[keys.records]
    return Batch(
        tuple(keys.columns),
        kinds,
        weights,
        counted=0,
        carried=tuple(map(beside_keys, source.carried)),
        cut=Cut(keys.records) if tells_origins else None,
    )


def _kind(kind: Kind, rules: KeyRules) -> Kind:
    """The kind of a column's keys. A part of a number or a date is text, and a whole one stays."""
    if not rules.cutting or kind in (Kind.NULL, Kind.BYTES):
        return kind
    return Kind.BYTES if r"\C" in (rules.match or "") else Kind.TEXT  # it matches a single byte


def _items(batch: Batch) -> Iterator[_Keys]:
    """A row for each item, in order. The batch has only one list, so its items go together."""
    lists = _lists_of(batch)
    columns = batch.columns
    if not lists:
        yield _Keys(list(columns), np.arange(len(batch)))
        return
    items = {at: column.flatten() for at, column in enumerate(columns) if is_lists(column)}
    yield from _beside(items, columns, rows_of_items(lists[0]))


def _ruled(
    items: _Keys, rules: KeyRules, subject: int, lacks_match: NDArray[np.bool_]
) -> Iterator[tuple[list[pa.Array], NDArray[np.int64]]]:
    """The key columns that the rules make, and for each of their rows the item that it came from.

    Also marks the records of the values that have no match.
    """
    if not rules.changes_values:
        yield items.columns, np.arange(len(items.records))
        return
    from freqbeam.dataio.keys.extraction import extract_keys, respelled  # it loads LLVM

    columns = [
        column if at == subject else respelled(column, rules)
        for at, column in enumerate(items.columns)
    ]
    for keys, rows, unmatched in extract_keys(columns[subject], rules):
        lacks_match[items.records[unmatched]] = True
        if rules.one_key_at_most:  # all at once, so that whole records stay beside their keys
            taken = [keys if at == subject else one.take(rows) for at, one in enumerate(columns)]
            yield taken, rows
        else:
            yield from _beside({subject: keys}, columns, rows)


def _beside(
    made: dict[int, pa.Array], columns: Sequence[pa.Array], rows: NDArray[np.int64]
) -> Iterator[_Keys]:
    """The columns that were `made` of these rows, with the others repeated to fit.

    A long value beside many keys would fill the memory, so they may come in several batches.
    """
    others = {at: plain(column) for at, column in enumerate(columns) if at not in made}
    starts = set(range(0, max(len(rows), 1), BATCH_ROWS))
    if others:
        sizes = sum(pc.binary_length(one).fill_null(0).to_numpy() for one in others.values())
        batch_of_key = np.cumsum(np.asarray(sizes)[rows], dtype=np.int64) // BATCH_BYTES
        starts.update((np.flatnonzero(np.diff(batch_of_key)) + 1).tolist())
    for start, stop in itertools.pairwise([*sorted(starts), len(rows)]):
        some = rows[start:stop]
        by_place = {at: column[start:stop] for at, column in made.items()}
        by_place |= {at: column.take(some) for at, column in others.items()}
        yield _Keys([by_place[at] for at in range(len(columns))], some)
