"""Which columns of a new Parquet file get dictionaries, and what those hold."""

import math
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

_WORTH_A_SAMPLE = 1024
_SAMPLE_PER_ROOT = 8  # such a sample has about 32 repeats if each value has one twin
_INDEX_BYTES = 2
_SAMPLED_TYPES = (pa.float32(), pa.float64(), pa.string(), pa.binary(), pa.large_string())


def dictionary_columns(rows: pa.Table, options: Mapping[str, object]) -> list[str] | bool:
    """The writer's `use_dictionary` for row groups like this one, given its other options.

    Arrow would try a dictionary on every column. Where values seldom repeat, that takes up to three
    times as long, and its indices add more bytes than it saves.
    """
    if len(rows) < _WORTH_A_SAMPLE:
        return True
    chance = _SAMPLE_PER_ROOT / math.sqrt(len(rows))
    sample = rows.filter(np.random.default_rng(0).random(len(rows)) < chance)
    sizes = _plain_sizes(sample, options)
    needless = set()
    for name, column in zip(sample.column_names, sample.columns, strict=True):
        share = _share_of_repeats(column, len(rows))
        if share is not None and share * sizes[name] < _INDEX_BYTES * len(sample):
            needless.add(name)
    return [path for path in sizes if path not in needless]


def with_one_dictionary(column: pa.ChunkedArray) -> pa.DictionaryArray:
    """The column with a dictionary of just the values that it uses.

    Arrow stores a dictionary as it is given, even with the values of records that were left out.
    """
    joined = column.combine_chunks()
    is_used = np.zeros(len(joined.dictionary), np.bool_)
    is_used[joined.indices.drop_null().to_numpy()] = True
    if is_used.all():
        return joined
    new_indices = pa.array(np.cumsum(is_used) - 1, joined.type.index_type).take(joined.indices)
    return pa.DictionaryArray.from_arrays(new_indices, joined.dictionary.filter(is_used))


def _plain_sizes(rows: pa.Table, options: Mapping[str, object]) -> dict[str, int]:
    """The stored bytes of each column if it has no dictionary, by its path in the file."""
    file = pa.BufferOutputStream()
    pq.write_table(rows, file, use_dictionary=False, **options)
    group = pq.read_metadata(pa.BufferReader(file.getvalue())).row_group(0)
    chunks = map(group.column, range(group.num_columns))
    return {chunk.path_in_schema: chunk.total_compressed_size for chunk in chunks}


def _share_of_repeats(sample: pa.ChunkedArray, rows: int) -> float | None:
    """About the share of all the rows that repeat an earlier value. None if it may be most."""
    type_ = sample.type
    if not (pa.types.is_integer(type_) or pa.types.is_timestamp(type_) or type_ in _SAMPLED_TYPES):
        return None
    repeats = len(sample) - pc.count_distinct(sample).as_py()
    if 2 * repeats > len(sample):
        return None
    if not repeats:
        return 0.0
    # As with birthdays, pairs grow with the square of a sample's size.
    twins_of_a_row = 2 * repeats * rows / len(sample) ** 2
    return 1 + math.expm1(-twins_of_a_row) / twins_of_a_row
