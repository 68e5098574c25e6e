"""The finished table: exact counts by key, with no key names in it."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from freqbeam.algorithms.arrays import Integers
from freqbeam.algorithms.encoding import envelope, wire
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.keys import foreign
from freqbeam.algorithms.keys.canonical import KeyBuffer, canonical, key_buffer
from freqbeam.algorithms.keys.hashing import check_seed, hash_keys
from freqbeam.algorithms.keys.rules import KeyRules, rules_of
from freqbeam.algorithms.table.shard import Shard
from freqbeam.algorithms.table.sorted_counts import SortedCounts
from freqbeam.algorithms.table.statistics import Statistics

FAMILY = "table shard"


@dataclasses.dataclass(frozen=True, eq=False)
class TableShard:
    """One partition of a table, with all that is needed to use it. Treat it as opaque.

    Example:
      >>> stored = [shard.to_bytes() for shard in count_exactly(["a", "a"]).shards]
      >>> CountTable(map(TableShard.from_bytes, stored)).count("a")
      2
    """

    seed: int
    range_bits: int
    index: int
    shard: Shard
    rules: KeyRules = dataclasses.field(default_factory=KeyRules)

    def to_bytes(self) -> bytes:
        header = {"seed": self.seed, "range_bits": self.range_bits, "range": self.index}
        rules = self.rules.stored_if_any()
        return envelope.seal(FAMILY, header | rules, self.shard.to_bytes())

    @classmethod
    def from_bytes(cls, data: bytes, name: str = "table shard") -> Self:
        with envelope.unsealed(data, name, FAMILY) as (_, header, payload):
            seed = header["seed"]
            range_bits = header["range_bits"]
            index = header["range"]
            check_seed(seed)
            are_integers = type(range_bits) is int and type(index) is int
            if not are_integers or range_bits not in range(21):
                raise FormatError("its number of partitions is damaged")
            if index not in range(1 << range_bits):
                raise FormatError("its partition is damaged")
            cursor = wire.Cursor(payload)
            shard = Shard.read(cursor)
            cursor.finish()
            return cls(seed, range_bits, index, shard, rules_of(header))


class CountTable:
    """Counts by key, held packed at about two bytes a key.

    Every key of the input has its exact count. A key that was *not* in the input has count 0,
    except with chance `absent_error`, when it gets the count of some other key. Keys are put
    through the `normalize`, `lower` and `squeeze` that the table was counted with.

    Args:
      shards: all the TableShards of one table. `open_table` and `count_exactly` supply them.

    Example:
      >>> table = open_table("counts")
      >>> table.count("/a"), table.counts(["/a", "/b"]).tolist(), len(table)
      (2, [2, 1], 2)
    """

    def __init__(self, shards: Iterable[TableShard]) -> None:
        listed = list(shards)
        self._shards: Mapping[int, TableShard] = {shard.index: shard for shard in listed}
        layouts = {(shard.seed, shard.range_bits, shard.rules) for shard in listed}
        if len(layouts) > 1 or len(self._shards) < len(listed):
            raise FormatError("these shards do not belong to one table")
        self._seed, self._range_bits, self._rules = layouts.pop() if layouts else (0, 0, KeyRules())

    @classmethod
    def _over(cls, shards: Mapping[int, TableShard]) -> Self:
        """A table that takes shards from a mapping only when a look-up reaches them."""
        table = cls(itertools.islice(shards.values(), 1))
        table._shards = shards
        return table

    def __len__(self) -> int:
        """The number of distinct keys."""
        return sum(len(part.shard) for part in self._shards.values())

    def count(self, key: object) -> int:
        """The count of one key: a scalar, None, or a tuple for a composite key."""
        return int(self.counts([key])[0])

    def counts(self, keys: Iterable[Any]) -> Integers:
        """The count of each key in a sequence or array. Far faster than `count` in a loop."""
        buffer = keys if isinstance(keys, KeyBuffer) else key_buffer(self._respelled(keys))
        high, low = hash_keys(buffer, self._seed)
        order = np.argsort(high)
        # Sorted queries cross each packed shard once.
        queries = SortedCounts(high[order], low[order], np.ones_like(high))
        counts = np.zeros(len(order), np.int64)
        start = 0
        for index, ids in queries.partitions(self._range_bits):
            if index in self._shards:
                counts[order[start : start + len(ids)]] = self._shards[index].shard.counts(ids)
            start += len(ids)
        return counts

    def _respelled(self, keys: Iterable[Any]) -> Iterable[Any]:
        if not self._rules.respells or isinstance(keys, str | bytes):  # key_buffer refuses those
            return keys
        plain = foreign.plain_keys(keys) if foreign.is_array_of_keys(keys) else keys
        spelled = (map(canonical, foreign.key_parts(key)) for key in plain)
        return [tuple(map(self._rules.respell, parts)) for parts in spelled]

    @property
    def absent_error(self) -> float:
        """The chance that a key never seen gets a non-zero count."""
        return sum(part.shard.covered_ids for part in self._shards.values()) / 2**64

    @functools.cached_property
    def statistics(self) -> Statistics:
        return Statistics.total(Statistics.of(part.shard) for part in self._shards.values())

    @property
    def shards(self) -> list[TableShard]:
        return list(self._shards.values())
