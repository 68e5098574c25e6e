"""The exact algorithms in one process, with no Beam: the same passes, run in a loop."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any

from freqbeam.algorithms.errors import InputChangedError, OptionError
from freqbeam.algorithms.exact.blocks import Ids, block_number, count_ids
from freqbeam.algorithms.exact.findings import Occupancy, Verdict
from freqbeam.algorithms.exact.layers import FinishedPartition, Layer, first_cells
from freqbeam.algorithms.exact.layout import Layout, Method
from freqbeam.algorithms.exact.partials import unpack_partials
from freqbeam.algorithms.exact.passes import Findings, checks_of
from freqbeam.algorithms.exact.replies import Address, Answers, RoutedReplies, route_replies
from freqbeam.algorithms.keys.canonical import key_buffer
from freqbeam.algorithms.keys.foreign import is_array_of_keys, key_batches
from freqbeam.algorithms.keys.hashing import hash_keys
from freqbeam.algorithms.table.count_table import CountTable
from freqbeam.algorithms.table.shard import Cells
from freqbeam.algorithms.table.sorted_counts import SortedCounts


def count_exactly(
    source: Iterable[Any] | Callable[[], Iterable[Any]],
    *,
    passes: int = 2,
    seed: int | None = None,
    absent_error: float | None = None,
    fingerprint_bits: int | None = None,
    expected_keys: int | None = None,
    block_size: int = 2**18,
) -> CountTable:
    """Counts keys exactly, holding one block of them and a few bytes per distinct key.

    Args:
      source: keys, or arrays of keys. It is read once per pass and must give the same keys
        in the same order each time: a list, an array, or a function that returns a new iterator.
      passes: 1, 2, 3, 5, 7, ...
      seed: of the hash; a fresh one by default.
      absent_error: the largest chance that a key never seen gets a non-zero count.
      fingerprint_bits: forces short cells in the passes, and an `absent_error` of 2^-bits.
      expected_keys: an upper estimate of the distinct keys. A wrong one costs time only.
      block_size: keys hashed and sorted at a time.

    Example:
      >>> table = count_exactly(["a", "b", "a"])
      >>> table.count("a"), len(table)
      (2, 2)
    """
    method = Method(
        passes=passes,
        seed=seed,
        absent_error=absent_error,
        fingerprint_bits=fingerprint_bits,
        expected_keys=expected_keys,
    )
    if block_size < 1:
        raise OptionError(f"`block_size` must be at least 1, not {block_size}")
    if isinstance(source, str | bytes):
        raise OptionError("`source` must hold keys, not be one")
    if passes > 1 and isinstance(source, Iterator):
        raise OptionError("an iterator can be read only once: pass a function that makes a new one")
    keys = _estimate_keys(source)
    layout = Layout.choose(method, records=keys, blocks=1 + keys // block_size)
    return LocalCount(layout, _Blocks(source, layout.seed, block_size)).table()


class LocalCount:
    """Runs every pass over blocks that can be iterated again. Each block is a split of its own.

    Attributes:
      findings: of all the checks.
      replies: by block.
    """

    def __init__(self, layout: Layout, blocks: Iterable[SortedCounts]) -> None:
        self._blocks = blocks
        self._layers: dict[int, list[Layer]] = collections.defaultdict(list)
        self.findings = Findings(layout)
        self.replies: dict[int, RoutedReplies] = collections.defaultdict(RoutedReplies)
        self._count(0)
        for round, check in enumerate(checks_of(layout), start=1):
            shares = _grouped(
                self.findings.shares(ids, self.answers(ids, split))
                for split, ids in enumerate(blocks)
            )
            occupancy = self.findings.occupancy
            verdicts = [check.decide(group, sent, occupancy) for group, sent in shares.items()]
            so_far = (*self.findings.verdicts, Verdict.total([Verdict(), *verdicts]))
            self.findings = dataclasses.replace(self.findings, verdicts=so_far)
            if self.findings.region(round):
                self._count(round)

    def answers(self, ids: SortedCounts, split: int) -> Answers:
        return self.findings.answers(ids, block_number(split, 0), self.replies[split])

    def table(self) -> CountTable:
        return CountTable(
            FinishedPartition(partition, layers, self.findings).shard()
            for partition, layers in sorted(self._layers.items())
        )

    def _count(self, round: int) -> None:
        layout = self.findings.layout
        partials = _grouped(
            self.findings.partials(ids, block_number(split, 0), round)
            for split, ids in enumerate(self._blocks)
        )
        occupancies = [self.findings.occupancy]
        replies = []
        while partials:
            partition, sent = partials.popitem()
            entries = unpack_partials(sent, layout.partition_bits)
            cells = Cells(entries.width, SortedCounts.sum([entries.columns]))
            if round == 0:
                cells = first_cells(layout, cells)
                occupancies.append(Occupancy.of(layout, partition, len(cells.counts), cells.width))
            self._layers[partition].append(Layer.of(round, cells))
            address = Address(round, 0)
            replies.append(route_replies(entries, cells, address, partition, with_totals=False))
        for split, received in _grouped(replies).items():
            self.replies[split] = self.replies[split].plus(received)
        self.findings = dataclasses.replace(self.findings, occupancy=Occupancy.total(occupancies))


def _grouped(senders: Iterable[Iterable[tuple[int, bytes]]]) -> dict[int, list[bytes]]:
    groups = collections.defaultdict(list)
    for key, message in itertools.chain.from_iterable(senders):
        groups[key].append(message)
    return groups


def _estimate_keys(source: Any) -> int:
    if is_array_of_keys(source):
        return len(source)
    if isinstance(source, Sized) and isinstance(source, Iterable):
        if is_array_of_keys(next(iter(source), None)):
            return sum(len(item) if is_array_of_keys(item) else 1 for item in source)
        return len(source)
    return 2**26


@dataclasses.dataclass
class _Blocks:
    """Cuts a source into blocks, and notices if a later read differs from the first."""

    source: Iterable[Any] | Callable[[], Iterable[Any]]
    seed: int
    size: int
    checksums: list[int] | None = None

    def __iter__(self) -> Iterator[SortedCounts]:
        seen: list[int] = []
        for position, batches in enumerate(self._hashed_blocks()):
            seen.append(sum(batch.checksum() for batch in batches) % 2**64)
            if self.checksums is not None and seen[-1:] != self.checksums[position : position + 1]:
                break  # this block has changed, or is one too many
            yield count_ids(batches)
        if self.checksums is not None and self.checksums != seen:
            raise InputChangedError("the source gave other keys when it was read again")
        self.checksums = seen

    def _hashed_blocks(self) -> Iterator[list[Ids]]:
        batches: list[Ids] = []
        rows = 0
        for keys in self._batches():
            batches.append(Ids(*hash_keys(key_buffer(keys), self.seed)))
            rows += len(keys)
            if rows >= self.size:
                yield batches
                batches = []
                rows = 0
        if rows:
            yield batches

    def _batches(self) -> Iterator[Any]:
        items = self.source() if callable(self.source) else self.source
        if is_array_of_keys(items):
            items = [items]
        for are_arrays, run in itertools.groupby(items, is_array_of_keys):
            if are_arrays:
                for array in run:
                    yield from key_batches(array, self.size)
            else:
                while batch := list(itertools.islice(run, self.size)):
                    yield batch
