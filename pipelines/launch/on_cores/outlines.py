"""What a count by group needs of a block's records, if it names no keys.

An *outline* has one row for each of the block's ids: its position among them, whether its key holds
a null, and its group. Cached beside the ids, it spares the job its second read.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Mask, Positions
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.exact.blocks import Ids
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.search import Directory
from freqbeam.algorithms.kernels.words import u64
from freqbeam.dataio.model.batch import NO_RECORDS
from freqbeam.transforms.engine.passes.groupings import Keys, holding_null
from freqbeam.transforms.engine.passes.scan import Block, HashedBatch


class _Pairs(NamedTuple):
    """One batch's keys for one grouping, without their text."""

    ids: Ids
    is_null: Mask
    groups: list[pa.Array]


class Outliner:
    """Makes the outlines of a split's blocks during their first read."""

    def __init__(self) -> None:
        self._pairs: dict[int, list[_Pairs]] = {}  # by grouping

    def add(self, hashed: HashedBatch) -> None:
        """Takes the next batch."""
        for grouping, keys in hashed.keys.items():
            pairs = _Pairs(keys.ids, holding_null(keys.columns), list(keys.groups))
            self._pairs.setdefault(grouping, []).append(pairs)

    def drain(self, block: Block) -> bytes:
        """The outline of the block whose batches were just added."""
        parts = []
        for grouping, ids in block.ids.items():
            directory = Directory(ids.high, ids.low)
            is_seen = np.zeros(len(ids), np.bool_)
            for pairs in self._pairs.pop(grouping):
                positions = directory.locate(pairs.ids.high, pairs.ids.low)
                rows = np.empty_like(positions)
                found = _list_unseen(positions, is_seen, rows)
                if found:
                    encoded = _encode(pairs, positions, rows[:found])
                    parts.append(wire.numbers(grouping) + wire.blob(encoded))
        return wire.sequence(parts)


def batches_of(outline: bytes, block: Block) -> Iterator[HashedBatch]:
    """Batches that have each of the block's ids once. Their key column only says which are null."""
    cursor = wire.Cursor(outline)
    for _ in cursor.items():
        grouping = cursor.number()
        stream = pa.ipc.open_stream(cursor.blob())
        positions, key, *groups = stream.read_next_batch().columns
        chosen = block.ids[grouping][positions.to_numpy()]
        assert chosen.low is not None
        ids = Ids(chosen.high, chosen.low, chosen.count)
        yield HashedBatch(NO_RECORDS, {grouping: Keys([key], ids, 0, groups)})


def _encode(pairs: _Pairs, positions: Positions, rows: Positions) -> bytes:
    is_null = pairs.is_null[rows]
    columns = [
        pa.array(positions[rows].astype(np.uint32)),
        pa.array(is_null, mask=is_null),
        *(group.take(rows) for group in pairs.groups),
    ]
    batch = pa.record_batch(columns, names=[str(number) for number in range(len(columns))])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return sink.getvalue().to_pybytes()


@kernel
def _list_unseen(positions: Positions, is_seen: Mask, rows: Positions) -> int:
    """Lists the rows that are the first with their position, and returns their number."""
    found = 0
    for row in range(len(positions)):
        position = u64(positions[row])
        rows[u64(found)] = row
        found += not is_seen[position]
        is_seen[position] = True
    return found
