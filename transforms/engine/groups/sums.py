"""The sums from which a group's figures follow. They add up over batches, and then over blocks.

Sums are an Arrow table of the group's columns, and then those of `_SUMS`.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Floats, Integers
from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.table.sorted_counts import exact_sum
from freqbeam.algorithms.table.statistics import largest
from freqbeam.dataio.keys.ordering import order_of
from freqbeam.dataio.keys.spelling import canonicalise
from freqbeam.transforms.engine.audit.output_figures import GroupsMade
from freqbeam.transforms.engine.audit.top_figures import TopKeys
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch
from freqbeam.transforms.engine.outputs.row_sinks import row_table
from freqbeam.transforms.engine.outputs.top_keys import ranked_keys
from freqbeam.transforms.engine.passes.groupings import holding_null

FIGURES = ("records", "distinct", "f2", "entropy", "nulls")
# What is added up over a group's pairs. `logs` is of total × log2(total), for the entropy.
_SUMS = ("records", "nulls", "distinct", "f2", "logs", "pairs")
_WIDE = pa.decimal256(60, 0)  # a square of a count has up to 38 digits


def sums_of(annotated: AnnotatedBatch, grouping: int) -> pa.Table:
    """The sums of one batch's first records, by group."""
    columns, annotation, group_columns = annotated.keys[grouping]
    rows = np.flatnonzero(annotation.place == Place.FIRST.value)
    records = annotation.total[rows]
    is_null = holding_null(columns)[rows]
    counts = np.where(is_null, 0, records)
    terms = {
        "records": records,
        "nulls": records - counts,
        "distinct": (~is_null).view(np.uint8),
        "f2": _squares(counts),
        "logs": counts * np.log2(np.maximum(counts, 1)),
        "pairs": np.ones_like(rows),
    }
    groups = {str(at): column.take(rows) for at, column in enumerate(group_columns)}
    return add_up(pa.table(groups | terms))


def _squares(counts: Integers) -> pa.Array:
    """As integers if their sum fits one, and otherwise as wide decimals."""
    if float(counts.max(initial=0)) * counts.sum(dtype=np.float64) < 2**62:
        return pa.array(counts * counts)
    wide = pa.array(counts).cast(pa.decimal256(19, 0))
    return pc.multiply(wide, wide)


def add_up(terms: pa.Table) -> pa.Table:
    """One row for each group, in types that hold the sums of any number of such results."""
    names = terms.column_names[: -len(_SUMS)]
    sums = terms.group_by(names, use_threads=False).aggregate([(name, "sum") for name in _SUMS])
    columns = {name: sums[name].cast(pa.large_binary()) for name in names}
    for name in _SUMS:
        type_ = {"f2": _WIDE, "logs": pa.float64()}.get(name, pa.int64())
        columns[name] = sums[f"{name}_sum"].cast(type_)
    return pa.table(columns)


def totals_of(sums: pa.Table) -> GroupsMade:
    """What these groups come to, for the proof."""
    records = exact_sum(sums["records"].to_numpy().view(np.uint64))
    return GroupsMade(len(sums), records, int(sums["pairs"].to_numpy().sum()))


def top_groups(sums: pa.Table, limit: int) -> TopKeys:
    """The groups with the most distinct keys."""
    distinct = sums["distinct"].to_numpy()
    rows = largest(distinct, limit)
    groups = [group.take(rows) for group in _groups_of(sums)]
    ranked = ranked_keys(groups, distinct[rows], limit)
    return TopKeys(limit, [(int(distinct[rows[at]]), group) for at, group in ranked])


def figure_rows(sums: pa.Table) -> pa.Table:
    """The groups in the order of their bytes, with their FIGURES spelled as keys are.

    The distinct keys come once more at the end, as the count by which the rows can be ranked.
    """
    sums = sums.take(order_of(_groups_of(sums)))
    records = sums["records"].to_numpy()
    nulls = sums["nulls"].to_numpy()
    distinct = sums["distinct"].to_numpy()
    entropy = _entropy(records - nulls, distinct, sums["logs"].to_numpy())
    figures = (records, distinct, sums["f2"].combine_chunks(), entropy, nulls)
    spelled = [canonicalise(pa.chunked_array([figure]))[0] for figure in figures]
    return row_table([*_groups_of(sums), *spelled], distinct)


def _groups_of(sums: pa.Table) -> list[pa.Array]:
    return [column.combine_chunks() for column in sums.columns[: -len(_SUMS)]]


def _entropy(records: Integers, distinct: Integers, logs: Floats) -> Floats:
    """Each group's entropy in bits. It is exactly 0 for one key, whatever rounding would leave."""
    records = np.maximum(records, 1)
    entropy = np.maximum(np.log2(records) - logs / records, 0)
    return np.where(distinct > 1, entropy, 0.0)
