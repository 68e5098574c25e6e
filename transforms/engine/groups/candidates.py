"""The most frequent keys of each group.

A pair's total is known to the one block that has its first record. So a pair that is not among a
group's best N in that block cannot be among the best N of all, and need not leave the block.

Candidates are an Arrow table of the group's columns, the key's columns, and the count.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Integers, Positions
from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.exact.ranking import GroupRanking
from freqbeam.dataio.keys.spelling import plain
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch
from freqbeam.transforms.engine.outputs.row_sinks import row_table


def candidates_of(annotated: AnnotatedBatch, grouping: int, ranking: GroupRanking) -> pa.Table:
    """The best pairs of each group, among those whose first record is in this batch."""
    keys, annotation, groups = annotated.keys[grouping]
    is_first = annotation.place == Place.FIRST.value
    rows = np.flatnonzero(is_first & ranking.admits(annotation.total))
    columns = [plain(column.take(rows)).cast(pa.large_binary()) for column in (*groups, *keys)]
    return best_of_each_group(row_table(columns, annotation.total[rows]), ranking)


def best_of_each_group(candidates: pa.Table, ranking: GroupRanking) -> pa.Table:
    """Each group's `per_group` most frequent keys. Ties go by the keys' bytes, with null last."""
    assert ranking.per_group is not None
    limit = min(ranking.per_group, len(candidates))
    if len(candidates) == limit:
        return candidates
    width = len(ranking.by)
    groups = _numbered(candidates.columns[:width])
    # Comparing text is slow, so the counts alone first rule out what they can.
    contenders = _reaching_the_top(groups, candidates.columns[-1].to_numpy(), limit)
    candidates = candidates.take(contenders)
    groups = groups[contenders]

    *names, count = candidates.column_names
    by_rank = [(count, "descending"), *((key, "ascending") for key in names[width:])]
    numbered = candidates.append_column("group", pa.array(groups))
    order = pc.sort_indices(numbered, [("group", "ascending"), *by_rank]).to_numpy()
    return candidates.take(order[_rank_in_run(groups[order]) < limit])


def in_rank_order(candidates: pa.Table, ranking: GroupRanking) -> pa.Table:
    """By the groups' bytes, and within a group from the most frequent key."""
    *names, count = candidates.column_names
    order = [(name, "ascending") for name in names]
    order.insert(len(ranking.by), (count, "descending"))
    return candidates.sort_by(order)


def _numbered(columns: Sequence[pa.ChunkedArray]) -> Integers:
    """A number for each row, which rows share if they are equal in all these columns."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for at, column in enumerate(columns):
        if at > 1:  # so that the product below cannot overflow
            _, numbers = np.unique(numbers, return_inverse=True)
        encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
        numbers = numbers * len(encoded.dictionary) + encoded.indices.to_numpy()
    return numbers


def _reaching_the_top(groups: Integers, counts: Integers, limit: int) -> Positions:
    """The rows whose count is at least the `limit`-th largest of their group."""
    order = np.lexsort((-counts, groups))
    ordered_counts = counts[order]
    rank = _rank_in_run(groups[order])
    places_past_the_last = np.maximum(rank - (limit - 1), 0)
    least = ordered_counts[np.arange(len(order)) - places_past_the_last]
    return order[ordered_counts == least]


def _rank_in_run(values: Integers) -> Integers:
    """How many equal values come just before each."""
    places = np.arange(len(values))
    begins_run = np.append(True, values[1:] != values[:-1])
    return places - np.maximum.accumulate(np.where(begins_run, places, 0))
