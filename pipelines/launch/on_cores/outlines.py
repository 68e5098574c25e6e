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

# To write a byte and read it back costs about as much as to decode or hash three.
_COST_OF_A_CACHED_BYTE = 3
_COST_OF_A_FILE = 80_000  # likewise: to load one more small file, check it, and tell its format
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
        self._hashed_bytes = 0
        self._cached_bytes = 0

    def add(self, hashed: HashedBatch) -> None:
        """Takes the next batch."""
        if hashed.batch.malformed or hashed.batch.ids:  # only a read can give those
            self._outline = None
        self._hashed_bytes += sum(column.nbytes for column in hashed.batch.columns)
        for grouping, keys in hashed.keys.items():
            if self._outline is None or not len(keys.ids.high):
                continue
            locator = self._cache(grouping, keys)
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

    def _cache(self, grouping: int, keys: Keys) -> bytes | None:
        if self._only_groups:
            is_null = holding_null(keys.columns)
            keys = keys._replace(columns=[pa.array(is_null, mask=is_null)])
        if keys.ids.weights is None:
            if not self._cached_bytes and not self._pays(_size_without_repeats(keys)):
                return None  # most splits that give up do so here, before anything is copied
            keys = keys.with_few_repeats()
        part = _as_arrow(grouping, keys)
        self._cached_bytes += part.nbytes
        if not self._pays(self._cached_bytes):
            return None
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, part.schema) as stream:
            stream.write_batch(part)
        return self._store(memoryview(sink.getvalue()))

    def _pays(self, cached_bytes: float) -> bool:
        further_files = max(self._meter.small_files - 1, 0)
        cost_of_a_read = self._meter.decoded + self._hashed_bytes + further_files * _COST_OF_A_FILE
        return self._only_groups or _COST_OF_A_CACHED_BYTE * cached_bytes <= cost_of_a_read


def _size_without_repeats(keys: Keys) -> float:
    """About the bytes of a part for these keys."""
    high, low, _ = keys.ids
    share = np.count_nonzero(rows_stood_for(high, low)) / len(high)
    return share * sum(column.nbytes for column in (high, low, *keys.columns))


def batch_of(encoded: bytes) -> HashedBatch:
    """A part of an outline, as a batch in which a key may stand for many."""
    part = pa.ipc.open_stream(encoded).read_next_batch()
    high, low, *columns = part.columns
    width = part.schema.names.count("key")
    keys = Keys(columns[:width], Ids(high.to_numpy(), low.to_numpy()), 0, columns[width:])
    return HashedBatch(NO_RECORDS, {int(part.schema.metadata[_GROUPING]): keys})


def _as_arrow(grouping: int, keys: Keys) -> pa.RecordBatch:
    names = ["high", "low"] + ["key"] * len(keys.columns) + ["group"] * len(keys.groups)
    columns = [keys.ids.high, keys.ids.low, *keys.columns, *keys.groups]
    return pa.record_batch(columns, names=names, metadata={_GROUPING: str(grouping)})
