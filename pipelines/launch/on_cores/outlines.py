"""What a count needs of a block's records in a later read: their keys, without most repeats.

That is the block's *outline*. It has a part for each batch, with the keys' ids and any groups.
Cached beside the block's sorted ids, it spares the job its second read.
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.exact.blocks import Ids
from freqbeam.algorithms.kernels.repeats import rows_stood_for
from freqbeam.dataio.model.batch import NO_RECORDS
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.transforms.engine.passes.groupings import Keys, holding_null
from freqbeam.transforms.engine.passes.scan import HashedBatch

Outline = list[bytes]  # the locator of each part

# Rough costs, in that of decoding or hashing one byte.
_COST_OF_A_CACHED_BYTE = 6  # to write it to new pages of the file, and read it back
_COST_OF_A_KEY = 32
_COST_OF_A_FILE = 160_000  # to load one more small file, check it, and tell its format
_GROUPING = b"grouping"


class Outliner:
    """Makes the outlines of a split's blocks during their first read, for as long as that pays.

    Args:
      store: takes a part and gives its locator, or None if there is no room.
      only_groups: whether all that is needed of a key's text is whether it is null.
    """

    def __init__(
        self, store: Callable[[memoryview], bytes | None], meter: ReadMeter, *, only_groups: bool
    ) -> None:
        self._store = store
        self._meter = meter
        self._only_groups = only_groups
        self._outline: Outline | None = []
        self._cost_of_hashing = 0
        self._cached_bytes = 0.0

    def add(self, hashed: HashedBatch) -> None:
        """Takes the next batch."""
        if self._outline is None:
            return
        locator = self._cache(hashed)
        if locator is None:
            self._outline = None
        else:
            self._outline.append(locator)

    def drain(self) -> Outline | None:
        """The outline of the block whose batches were just added, or None once it has given up."""
        outline = self._outline
        if outline is not None:
            self._outline = []
        return outline

    def _cache(self, hashed: HashedBatch) -> bytes | None:
        batch = hashed.batch
        if batch.malformed or batch.ids:  # only a read can give those
            return None
        self._cost_of_hashing += _COST_OF_A_KEY * len(batch)
        self._cost_of_hashing += sum(column.nbytes for column in batch.columns)
        if not self._only_groups:
            self._cached_bytes += sum(map(_size_without_repeats, hashed.keys.values()))
            if _COST_OF_A_CACHED_BYTE * self._cached_bytes > self._cost_of_reading_again():
                return None
        sink = pa.BufferOutputStream()
        for grouping, all_keys in hashed.keys.items():
            keys = _as_arrow(grouping, self._needed(all_keys))
            with pa.ipc.new_stream(sink, keys.schema) as stream:
                stream.write_batch(keys)
        return self._store(memoryview(sink.getvalue()))

    def _cost_of_reading_again(self) -> int:
        meter = self._meter
        decompressed = max(meter.decoded - meter.fetched, 0)
        further_files = max(meter.small_files - 1, 0)
        cost_of_records = meter.decoded + decompressed + _COST_OF_A_FILE * further_files
        return cost_of_records + self._cost_of_hashing

    def _needed(self, keys: Keys) -> Keys:
        if self._only_groups:
            is_null = holding_null(keys.columns)
            keys = keys._replace(columns=[pa.array(is_null, mask=is_null)])
        return keys.with_few_repeats() if keys.ids.weights is None else keys


def batch_of(part: bytes) -> HashedBatch:
    """A part of an outline, as a batch in which a key may stand for many."""
    by_grouping = {}
    streams = pa.BufferReader(part)
    while streams.tell() < len(part):
        (keys,) = pa.ipc.open_stream(streams)
        high, low, *columns = keys.columns
        ids = Ids(high.to_numpy(), low.to_numpy())
        width = keys.schema.names.count("key")
        grouping = int(keys.schema.metadata[_GROUPING])
        by_grouping[grouping] = Keys(columns[:width], ids, 0, columns[width:])
    return HashedBatch(NO_RECORDS, by_grouping)


def _size_without_repeats(keys: Keys) -> float:
    """About the bytes of these keys in a part."""
    high, low, _ = keys.ids
    share = np.count_nonzero(rows_stood_for(high, low)) / max(len(high), 1)
    return share * sum(column.nbytes for column in (high, low, *keys.columns, *keys.groups))


def _as_arrow(grouping: int, keys: Keys) -> pa.RecordBatch:
    names = ["high", "low"] + ["key"] * len(keys.columns) + ["group"] * len(keys.groups)
    columns = [keys.ids.high, keys.ids.low, *keys.columns, *keys.groups]
    return pa.record_batch(columns, names=names, metadata={_GROUPING: str(grouping)})
