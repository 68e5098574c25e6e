"""The histograms that one job takes from its reads, and a batch's keys for each of them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Mask, Words
from freqbeam.algorithms.exact.blocks import Ids
from freqbeam.algorithms.kernels.repeats import rows_stood_for
from freqbeam.algorithms.keys.canonical import KeyBuffer
from freqbeam.algorithms.keys.hashing import hash_keys
from freqbeam.algorithms.table.sorted_counts import exact_sum
from freqbeam.dataio.keys.gather import take
from freqbeam.dataio.keys.spelling import plain, to_key_buffer
from freqbeam.dataio.model.batch import Batch

_ID_BYTES = 16
_TRIAL_ROWS = 4096  # so many show whether a batch's keys repeat much


class Keys(NamedTuple):
    """Canonical key columns, their ids, the bytes of the longest key, and any group columns.

    Only the keys of a grouping by group can be dictionary arrays.
    """

    columns: list[pa.Array]
    ids: Ids
    longest: int
    groups: Sequence[pa.Array] = ()

    @property
    def null_weight(self) -> int:
        """The total weight of the keys that are null in any column."""
        if not any(column.null_count for column in self.columns):
            return 0
        nulls = holding_null(self.columns)
        if self.ids.weights is None:
            return int(np.count_nonzero(nulls))
        return exact_sum(self.ids.weights[nulls])

    def with_few_repeats(self) -> "Keys":
        """Most keys once, each weighing as much as the number of rows that it stands for."""
        high, low, _ = self.ids
        counts = rows_stood_for(high, low)
        rows = np.flatnonzero(counts != 0)
        columns = [take(column, rows) for column in self.columns]
        groups = [take(column, rows) for column in self.groups]
        return Keys(columns, Ids(high[rows], low[rows], counts[rows]), self.longest, groups)


def holding_null(columns: Sequence[pa.Array]) -> Mask:
    """Which keys are null in any of their columns."""
    nulls = np.zeros(len(columns[0]), np.bool_)
    for column in columns:
        if column.null_count:
            nulls |= column.is_null().to_numpy(zero_copy_only=False)
    return nulls


@dataclasses.dataclass(frozen=True)
class Grouping:
    """One histogram.

    Attributes:
      columns: which of the key columns make its key; all of them if it is empty.
      source: the one source that it counts; None for all.
      with_null: counts only the keys that hold a null, or only those that do not; None for all.
      by_group: counts each key apart for each group: the values of the carried columns.
    """

    columns: tuple[int, ...] = ()
    source: int | None = None
    with_null: bool | None = None
    by_group: bool = False

    def counts(self, source: int, batch: Batch) -> bool:
        """Whether a batch of this source is for this histogram."""
        is_of_column = batch.only_column is None or self.columns == (batch.only_column,)
        return is_of_column and self.source in (None, source)

    def keys(self, batch: Batch, seed: int, *, per_record: bool = False) -> Keys:
        """The batch's keys for this histogram.

        Unless `per_record`, one key may stand for many equal ones, with a weight.
        """
        if batch.ids:
            return Keys([], Ids(*batch.ids), 0)
        keys = self._all_keys(batch, seed, per_record)
        if not per_record and _are_mostly_repeats(keys.ids):
            return keys.with_few_repeats()
        return keys

    def _all_keys(self, batch: Batch, seed: int, per_record: bool) -> Keys:
        """A key for each record or, unless `per_record`, for each value of a dictionary."""
        columns = list(batch.columns)
        if self.columns and batch.only_column is None:
            columns = [columns[at] for at in self.columns]
        if self.by_group:
            return self.hashed(columns, batch.carried, batch.weights, seed)
        weights = batch.weights
        is_dictionary = len(columns) == 1 and pa.types.is_dictionary(columns[0].type)
        if is_dictionary and weights is None and not per_record:
            values, weights = _values_and_counts(columns[0])
            columns = [values]
        columns = [plain(column) for column in columns]
        if self.with_null is not None:
            wanted = holding_null(columns) == self.with_null
            columns = [column.filter(wanted) for column in columns]
            if weights is not None:
                weights = weights[wanted]
        return self.hashed(columns, (), weights, seed)

    def hashed(
        self, columns: list[pa.Array], groups: Sequence[pa.Array], weights: Words | None, seed: int
    ) -> Keys:
        """Keys that have already been chosen for this histogram, with their ids."""
        if self.by_group:
            return _pairs(columns, groups, weights, seed)
        buffer = to_key_buffer(columns)
        high, low = hash_keys(buffer, seed)
        return Keys(columns, Ids(high, low, weights), _longest(buffer))


def _are_mostly_repeats(ids: Ids) -> bool:
    """Whether it pays to add up equal keys at once, and so spare all later steps their repeats."""
    if ids.weights is not None or len(ids.high) < _TRIAL_ROWS:
        return False
    counts = rows_stood_for(ids.high[:_TRIAL_ROWS], ids.low[:_TRIAL_ROWS])
    return int(np.count_nonzero(counts)) <= _TRIAL_ROWS // 2


def _values_and_counts(column: pa.DictionaryArray) -> tuple[pa.Array, Words]:
    """The values that a dictionary array uses, with any null, and how many rows have each."""
    null_index = len(column.dictionary)
    indices = column.indices
    if column.null_count:
        indices = indices.fill_null(null_index)
    counts = np.bincount(indices.to_numpy())
    used = np.flatnonzero(counts)
    values = column.dictionary.take(pa.array(used, mask=used == null_index))
    return values, counts[used].astype(np.uint64)


def _pairs(
    columns: list[pa.Array], groups: Sequence[pa.Array], weights: Words | None, seed: int
) -> Keys:
    """The keys of a grouping by group. A pair's id is the hash of its columns' ids end to end.

    That way no text is joined.
    """
    words = []
    longest = 0
    for column in (*columns, *groups):
        is_dictionary = pa.types.is_dictionary(column.type) and not column.null_count
        buffer = to_key_buffer([column.dictionary if is_dictionary else column])
        rows = column.indices.to_numpy() if is_dictionary else slice(None)
        high, low = hash_keys(buffer, seed)
        words += [high[rows], low[rows]]
        longest += _longest(buffer) + _ID_BYTES
    joined = np.stack(words, axis=1).view(np.uint8).ravel()
    offsets = np.arange(len(columns[0]) + 1) * (_ID_BYTES * len(words) // 2)
    high, low = hash_keys(KeyBuffer(joined, offsets, None), seed)
    return Keys(columns, Ids(high, low, weights), longest, groups)


def _longest(buffer: KeyBuffer) -> int:
    return int(np.diff(buffer.offsets).max(initial=0))
