"""Reads splits as numbered blocks of ids, the same in every pass."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from freqbeam.algorithms.errors import InputChangedError
from freqbeam.algorithms.exact.blocks import Ids, block_number, count_ids
from freqbeam.algorithms.exact.reference import as_reference
from freqbeam.algorithms.exact.selection import FIRST, Keep
from freqbeam.algorithms.keys.hashing import hash_keys
from freqbeam.algorithms.ranks.ranks import Ranks
from freqbeam.algorithms.table.sorted_counts import SortedCounts, exact_sum
from freqbeam.dataio.keys.ranks import RankedValues, rank_records
from freqbeam.dataio.keys.spelling import to_key_buffer
from freqbeam.dataio.model.batch import Batch
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.transforms.engine.audit.read_figures import BlocksRead, KeysRead, RankKinds
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.passes.groupings import Grouping, Keys
from freqbeam.transforms.engine.passes.splits import BlockSummary, Split


class Block(NamedTuple):
    """A block's number, its ids by grouping, what it took to get them, and any ranks of theirs."""

    number: int
    ids: dict[int, SortedCounts]
    cost: BlocksRead = BlocksRead(from_source=1)
    ranks: Ranks | None = None


class HashedBatch(NamedTuple):
    """A batch with its keys by grouping, and their ranks if a column gives those."""

    batch: Batch
    keys: dict[int, Keys]
    ranks: RankedValues | None = None


# A function that is shown each batch of the first read.
Watch = Callable[[HashedBatch], None]


def watch_nothing(hashed: HashedBatch) -> None:
    pass


class FirstRead(NamedTuple):
    """A block as pass 1 finds it, with what later reads must agree with, and what it held."""

    block: Block
    summary: BlockSummary
    tally: Tally


class BlockReader(Protocol):
    """The three ways in which steps read a split.

    A block that differs from its first read is an InputChangedError.
    """

    def first_read(self, split: Split, meter: ReadMeter, watch: Watch) -> Iterator[FirstRead]:
        """Cuts the split into one or more blocks, and shows each batch to `watch`."""

    def ids(self, split: Split, positions: Sequence[int], meter: ReadMeter) -> Iterator[Block]:
        """These blocks of it, in rising order."""

    def records(
        self, split: Split, positions: Sequence[int], meter: ReadMeter
    ) -> Iterator[tuple[Block, Iterable[HashedBatch]]]:
        """The same, each with its batches. They can be taken until the next block is."""


@dataclasses.dataclass(frozen=True)
class Scan:
    """The BlockReader that goes to the sources every time.

    Attributes:
      sources: in input order.
      groupings: the histograms to take from them.
      seed: of the hash.
      per_record: whether the job gives records back, so that each has an id and a place.
      reference: the source that is a reference and no part of the input, if any.
      keep: which record of a key counts as its first.
      rereads_all_keys: whether a later read wants every distinct key, and no record.
      only_groups: whether it needs only each key's group, and whether the key is null.
    """

    sources: tuple[BlockSource, ...]
    groupings: tuple[Grouping, ...]
    seed: int
    per_record: bool = False
    reference: int | None = None
    keep: Keep = FIRST
    rereads_all_keys: bool = False
    only_groups: bool = False

    def first_read(self, split: Split, meter: ReadMeter, watch: Watch) -> Iterator[FirstRead]:
        batches = self.sources[split.source].read(split.description, meter=meter)
        ahead = list(itertools.islice(batches, 1))
        for position in itertools.count():
            summariser = _Summariser(self.per_record)
            tally = Tally()
            cut = self._cut(split, itertools.chain(ahead, batches), summariser, tally, watch)
            block = self._block(split, position, cut)
            if not self.is_reference(split):
                for grouping in block.ids:
                    tally.add(KeysRead(weight=exact_sum(block.ids[grouping].count)), grouping)
            yield FirstRead(block, summariser.summary(), tally)
            block.ids.clear()  # or the caller's loop would hold them while the next are read
            ahead = list(itertools.islice(batches, 1))
            if not ahead:
                return

    def ids(self, split: Split, positions: Sequence[int], meter: ReadMeter) -> Iterator[Block]:
        stream = BatchStream(self, split, meter, whole=False)
        return (self._block(split, position, stream.block(position)) for position in positions)

    def records(
        self, split: Split, positions: Sequence[int], meter: ReadMeter
    ) -> Iterator[tuple[Block, Iterable[HashedBatch]]]:
        stream = BatchStream(self, split, meter, whole=self.per_record)
        for position in positions:
            # Replies follow the order of a block's ids, so it is held until all of those are known.
            held = list(stream.block(position))
            yield self._block(split, position, held), _draining(held)
            held.clear()

    def hashed(self, split: Split, batch: Batch) -> HashedBatch:
        keys = {
            number: grouping.keys(batch, self.seed, per_record=self.per_record)
            for number, grouping in enumerate(self.groupings)
            if grouping.counts(split.source, batch)
        }
        if not self.keep.criteria or self.is_reference(split):
            return HashedBatch(batch, keys)
        ranks = rank_records(batch.carried, self.keep.criteria, batch.decimal_marks)
        return HashedBatch(batch, keys, ranks)

    def is_reference(self, split: Split) -> bool:
        return split.source == self.reference

    def changed(self, split: Split) -> InputChangedError:
        name = self.sources[split.source].describe(split.description)
        return InputChangedError(f"{name} changed between two reads of the job")

    def _cut(
        self,
        split: Split,
        batches: Iterable[Batch],
        summariser: "_Summariser",
        tally: Tally,
        watch: Watch,
    ) -> Iterator[HashedBatch]:
        """The next batches, until they fill a block."""
        size = 0
        limit = self.sources[split.source].block_limit
        for batch in batches:
            hashed = self.hashed(split, batch)
            summariser.add(hashed)
            watch(hashed)
            _note_batch(hashed, split.source, tally)
            yield hashed
            size += _bytes_of(batch)
            is_full = limit and (summariser.rows >= limit.records or size >= limit.bytes)
            # A later read finds the block's end by its rows, so the last batch must have some.
            if is_full and _rows_of(batch) and not batch.continues:
                return

    def _block(self, split: Split, position: int, batches: Iterable[HashedBatch]) -> Block:
        """The block that these batches make. Their keys need not stay in memory meanwhile."""
        unsorted: dict[int, list[Ids]] = collections.defaultdict(list)
        values = []
        for hashed in batches:
            for grouping, keys in hashed.keys.items():
                unsorted[grouping].append(keys.ids)
            if hashed.ranks:
                values.append((hashed.keys[0].ids, hashed.ranks.as_ranks()))
        in_order = unsorted.get(0, []) if self.keep.prefers_last else []
        ids = {grouping: count_ids(unsorted.pop(grouping)) for grouping in list(unsorted)}
        if self.is_reference(split):
            ids = {grouping: as_reference(counts) for grouping, counts in ids.items()}
        block = Block(block_number(split.number, position), ids)
        if not self.keep.is_ranked or not ids:
            return block
        if self.is_reference(split):
            return block._replace(ranks=Ranks.worst(len(ids[0])))
        if self.keep.criteria:
            last_of = block.number if self.keep.prefers_last else None
            return block._replace(ranks=Ranks.of_values(ids[0], values, last_of=last_of))
        return block._replace(ranks=Ranks.of_last(ids[0], in_order, block.number))


class BatchStream:
    """A split that is read again, as far as its blocks are asked for and no further."""

    def __init__(self, scan: Scan, split: Split, meter: ReadMeter, *, whole: bool) -> None:
        self._scan = scan
        self._split = split
        self._batches = self._read(whole and not scan.is_reference(split), meter)
        self._rows = 0

    def block(self, position: int) -> Iterator[HashedBatch]:
        """The batches of a block that comes after any that were asked for before."""
        scan = self._scan
        blocks = self._split.blocks
        start = sum(block.rows for block in blocks[:position])
        while self._rows < start:
            if next(self._batches, None) is None:
                raise scan.changed(self._split)
        summariser = _Summariser(scan.per_record)
        for batch in self._batches:
            hashed = scan.hashed(self._split, batch)
            summariser.add(hashed)
            yield hashed
            if summariser.rows >= blocks[position].rows and position + 1 < len(blocks):
                break
        if summariser.summary() != blocks[position]:
            raise scan.changed(self._split)

    def _read(self, whole: bool, meter: ReadMeter) -> Iterator[Batch]:
        source = self._scan.sources[self._split.source]
        for batch in source.read(self._split.description, whole=whole, meter=meter):
            self._rows += _rows_of(batch)
            yield batch


class _Summariser:
    """Makes a BlockSummary, a batch at a time."""

    def __init__(self, is_ordered: bool) -> None:
        self._is_ordered = is_ordered
        self._checksum = 0
        self._malformed = 0
        self._keys = 0
        self.rows = 0

    def add(self, hashed: HashedBatch) -> None:
        self._checksum += checksum_of_ids(hashed.keys, self._keys if self._is_ordered else None)
        if hashed.ranks:
            self._checksum += _checksum_of_ranks(hashed.ranks, self._keys)
        self._keys += len(hashed.batch)
        self._malformed += len(hashed.batch.malformed)
        self.rows += _rows_of(hashed.batch)

    def summary(self) -> BlockSummary:
        return BlockSummary(self.rows, (self._checksum % 2**64).to_bytes(8), self._malformed)


def checksum_of_ids(keys: Mapping[int, Keys], first_row: int | None = None) -> int:
    """A sum over the records and groupings. Given where they start, it changes with their order."""
    return sum((2 * grouping + 1) * one.ids.checksum(first_row) for grouping, one in keys.items())


def _note_batch(hashed: HashedBatch, source: int, tally: Tally) -> None:
    tally.add(ReadStatistics.of(hashed.batch), source)
    for grouping, keys in hashed.keys.items():
        tally.add(KeysRead(longest=keys.longest, nulls=keys.null_weight), grouping)
    if hashed.ranks:
        for criterion, examples in enumerate(hashed.ranks.examples):
            tally.add(RankKinds(examples), criterion)


def _checksum_of_ranks(ranks: RankedValues, first_row: int) -> int:
    checksum = Ids(ranks.high, ranks.low).checksum(first_row)
    if ranks.tails is not None:
        checksum += Ids(*hash_keys(to_key_buffer([ranks.tails]), 0)).checksum(first_row)
    return checksum


def _bytes_of(batch: Batch) -> int:
    readable = batch.record_bytes or sum(column.nbytes for column in batch.columns)
    return readable + sum(len(record.raw) for record in batch.malformed)


def _rows_of(batch: Batch) -> int:
    return len(batch) + sum(batch.dropped.values())


def _draining(batches: list[HashedBatch]) -> Iterator[HashedBatch]:
    """Lets each batch go once it is used."""
    batches.reverse()
    while batches:
        yield batches.pop()
