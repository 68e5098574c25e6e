"""The most frequent keys of each group.

A pair's total is known to the one block that has its first record. So a pair that is not among a
group's best N in that block cannot be among the best N of all, and need not leave the block.

Candidates are an Arrow table of the group's columns, the key's columns, and the count.
"""

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.exact.ranking import GroupRanking
from freqbeam.dataio.keys.ordering import order_of
from freqbeam.dataio.keys.spelling import plain
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch
from freqbeam.transforms.engine.outputs.row_sinks import row_table


def candidates_of(annotated: AnnotatedBatch, grouping: int, ranking: GroupRanking) -> pa.Table:
    """The best pairs of each group, among those whose first record is in this batch."""
    keys, annotation, groups = annotated.keys[grouping]
    is_first = annotation.place == Place.FIRST.value
    rows = np.flatnonzero(is_first & ranking.admits(annotation.total))
    best = order_of([-annotation.total, *keys], ranking.per_group, groups=groups, rows=rows)
    columns = [plain(column.take(best)).cast(pa.large_binary()) for column in (*groups, *keys)]
    return row_table(columns, annotation.total[best])


def best_of_each_group(candidates: pa.Table, ranking: GroupRanking) -> pa.Table:
    """Each group's `per_group` most frequent keys. Ties go by the keys' bytes, with null last.

    They come by the groups' bytes, and within a group from the most frequent key.
    """
    *columns, counts = candidates.columns
    groups = columns[: len(ranking.by)]
    keys = columns[len(ranking.by) :]
    return candidates.take(order_of([-counts.to_numpy(), *keys], ranking.per_group, groups=groups))
