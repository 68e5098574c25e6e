"""Lets a split with few keys be read only once.

If its distinct keys are a small share of its bytes, pass 1 *keeps* them, with their counts, on the
Split. They travel with it on any runner, and stand in for its records in every later step.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Positions
from freqbeam.algorithms.cost import sizing
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.exact.blocks import Ids, block_number, count_ids
from freqbeam.algorithms.table.sorted_counts import SortedCounts
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.model.batch import NO_RECORDS, Malformed
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.transforms.engine.audit.read_figures import BlocksRead
from freqbeam.transforms.engine.passes.groupings import Grouping, Keys
from freqbeam.transforms.engine.passes.scan import (
    Block,
    BlockReader,
    FirstRead,
    HashedBatch,
    Scan,
    Watch,
    checksum_of_ids,
)
from freqbeam.transforms.engine.passes.splits import KeptBlock, Split

# Keys wait until there are enough to show at once that most blocks have too many.
_MOST_WAITING_BYTES = 2 * sizing.MOST_KEPT_BYTES_PER_BLOCK


class KeyKeeper:
    """Gathers the distinct keys of a split's blocks in pass 1, and gives up if they are many.

    Attributes:
      kept: one for each block so far, or none once it has given up.
    """

    def __init__(self, meter: ReadMeter, *, is_wanted: bool) -> None:
        self.kept: list[KeptBlock] = []
        self._meter = meter
        self._is_keeping = is_wanted
        self._seen_bytes = 0  # of the keys of all the split's records
        self._kept_bytes = 0
        self._waiting_bytes = 0
        self._keys: dict[int, list[Keys]] = {}  # of the present block, by grouping
        self._malformed: list[Malformed] = []

    def add(self, hashed: HashedBatch) -> None:
        """Takes the next batch."""
        if hashed.batch.ids:  # stored ids have no text
            self._give_up()
        if not self._is_keeping:
            return
        self._malformed += hashed.batch.malformed
        self._waiting_bytes += _bytes_of_malformed(hashed.batch.malformed)
        self._waiting_bytes += _bytes_of(hashed.keys.values())
        for grouping, keys in hashed.keys.items():
            self._keys.setdefault(grouping, []).append(keys)
        self._seen_bytes += sum(map(_decoded_bytes, (*hashed.batch.columns, *hashed.batch.carried)))
        if self._waiting_bytes >= _MOST_WAITING_BYTES:
            self._drop_repeats(sizing.MOST_KEPT_BYTES_PER_BLOCK)

    def end_block(self, block: Block) -> None:
        """Keeps the block whose batches were just added.

        The share is that of the whole split, so that a short last block does not spoil it.
        """
        if not self._is_keeping:
            return
        split_bytes = max(self._seen_bytes, self._meter.fetched + self._meter.cached)
        room = sizing.room_for_kept_keys(split_bytes, self._kept_bytes)
        likely = sum(_likely_bytes(self._keys[g], len(ids)) for g, ids in block.ids.items())
        if likely > room:
            self._give_up()
            return
        self._kept_bytes += self._drop_repeats(room)
        if self._is_keeping:
            encoded = {grouping: _encode(keys) for grouping, (keys,) in self._keys.items()}
            self.kept.append(KeptBlock(encoded, self._malformed))
            self._keys = {}
            self._malformed = []

    def _drop_repeats(self, room: int) -> int:
        """Leaves each key once, and returns their bytes. It gives up if those exceed `room`."""
        self._waiting_bytes = 0
        size = _bytes_of_malformed(self._malformed)
        for parts in self._keys.values():
            distinct = _distinct(parts, room - size)
            if distinct is None:
                self._give_up()
                return 0
            parts[:] = [distinct]
            size += _bytes_of(parts)
        if size > room:
            self._give_up()
        return size

    def _give_up(self) -> None:
        self._is_keeping = False
        self.kept = []
        self._keys = {}
        self._malformed = []


def _distinct(parts: Sequence[Keys], room: int) -> Keys | None:
    """Each key once, in order, with its count as its weight. None if they are unlikely to fit."""
    if len({len(part.columns) for part in parts}) > 1:  # tuples of several lengths
        return None
    starts = np.cumsum([0, *(len(part.ids.high) for part in parts)])
    counted = SortedCounts.sum(list(map(_owned_by_rows, parts, starts)))
    if _likely_bytes(parts, len(counted)) > room:
        return None
    counted = counted[np.argsort(counted.owner)]
    rows = counted.owner.astype(np.int64)
    by_part = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    taken = list(map(_take, parts, by_part, starts))
    columns = [pa.concat_arrays(pieces) for pieces in zip(*taken, strict=True)]
    assert counted.low is not None
    ids = Ids(counted.high, counted.low, counted.count)
    width = len(parts[0].columns)
    return Keys(columns[:width], ids, max(part.longest for part in parts), columns[width:])


def _owned_by_rows(keys: Keys, first_row: int) -> SortedCounts:
    """Entries whose owner is their row, so that a sum of them has each key's first row."""
    high, low, weights = keys.ids
    rows = np.arange(first_row, first_row + len(high), dtype=np.uint64)
    return SortedCounts(high, low, np.ones_like(high) if weights is None else weights, 2 * rows)


def _take(keys: Keys, rows: Positions, first_row: int) -> list[pa.Array]:
    own_rows = pa.array(rows - first_row)
    return [plain(column.take(own_rows)) for column in (*keys.columns, *keys.groups)]


def _bytes_of(parts: Iterable[Keys]) -> int:
    return sum(column.nbytes for keys in parts for column in (*keys.columns, *keys.groups))


def _likely_bytes(parts: Sequence[Keys], distinct: int) -> int:
    """The bytes of so many of these keys, if they are of the mean length."""
    rows = sum(len(part.ids.high) for part in parts)
    return _bytes_of(parts) * distinct // max(rows, 1)


def _decoded_bytes(column: pa.Array) -> int:
    """About the bytes of a column with each value spelled out."""
    if pa.types.is_dictionary(column.type):
        return column.dictionary.nbytes * len(column) // max(len(column.dictionary), 1)
    return column.nbytes


def _bytes_of_malformed(records: Iterable[Malformed]) -> int:
    return sum(len(record.raw) + len(record.path) + len(record.reason) for record in records)


def _encode(keys: Keys) -> bytes:
    """An Arrow stream of the key's columns, any of the group's, and the counts."""
    names = ["key"] * len(keys.columns) + ["group"] * len(keys.groups) + ["count"]
    batch = pa.record_batch([*keys.columns, *keys.groups, keys.ids.weights], names=names)
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_stream(sink, batch.schema, options=options) as stream:
        stream.write_batch(batch)
    return sink.getvalue().to_pybytes()


def _decode(encoded: bytes, grouping: Grouping, seed: int) -> Keys:
    batch = pa.ipc.open_stream(encoded).read_next_batch()
    *columns, counts = batch.columns
    width = batch.schema.names.count("key")
    weights = counts.to_numpy().copy()  # kernels are compiled for arrays that can be written
    return grouping.hashed(columns[:width], columns[width:], weights, seed)


@dataclasses.dataclass(frozen=True)
class KeptKeysReader:
    """The BlockReader that uses a split's kept keys. One with none is left to `otherwise`."""

    scan: Scan
    otherwise: BlockReader

    def first_read(self, split: Split, meter: ReadMeter, watch: Watch) -> Iterator[FirstRead]:
        return self.otherwise.first_read(split, meter, watch)

    def ids(self, split: Split, positions: Sequence[int], meter: ReadMeter) -> Iterator[Block]:
        if not split.kept:
            return self.otherwise.ids(split, positions, meter)
        return (block for block, _ in self._recall(split, positions))

    def records(
        self, split: Split, positions: Sequence[int], meter: ReadMeter
    ) -> Iterator[tuple[Block, Iterable[HashedBatch]]]:
        if not split.kept:
            return self.otherwise.records(split, positions, meter)
        return self._recall(split, positions)

    def _recall(
        self, split: Split, positions: Sequence[int]
    ) -> Iterator[tuple[Block, Iterable[HashedBatch]]]:
        """Each block, with one batch in which every key occurs once."""
        self.scan.sources[split.source].check_unchanged(split.description)
        for position in positions:
            keys = self._keys(split, position)
            ids = {grouping: count_ids([one.ids]) for grouping, one in keys.items()}
            block = Block(block_number(split.number, position), ids, BlocksRead(from_memory=1))
            batch = dataclasses.replace(NO_RECORDS, malformed=tuple(split.kept[position].malformed))
            yield block, [HashedBatch(batch, dict(keys))]

    def _keys(self, split: Split, position: int) -> Mapping[int, Keys]:
        """A block's kept keys by grouping. They must have the checksum of its records."""
        keys = {
            grouping: _decode(encoded, self.scan.groupings[grouping], self.scan.seed)
            for grouping, encoded in split.kept[position].keys.items()
        }
        if not split.blocks[position].has_checksum(checksum_of_ids(keys)):
            raise AccountingError.because(
                f"the keys that split {split.number} kept are not those that it read"
            )
        return keys
