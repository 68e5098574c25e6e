"""Exact statistics of a histogram, all of which follow from its count-of-counts."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from freqbeam.algorithms.arrays import Integers, Positions, Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.table.shard import Shard


def largest(values: Words | Integers, top: int) -> Positions:
    """Where the `top` largest values are, with all that tie with them. `top` is at least 1."""
    if len(values) <= top:
        return np.arange(len(values))
    # Each of `top` stretches has a value as large as this, which rules out most others cheaply.
    floor = values[: len(values) // top * top].reshape(top, -1).max(axis=1).min()
    above = values[values > floor]
    return np.flatnonzero(values >= (np.sort(above)[-top] if len(above) >= top else floor))


@dataclasses.dataclass(frozen=True)
class Statistics:
    """The exact figures of a histogram: `records`, `distinct`, `f2` and `entropy`.

    Attributes:
      count_of_counts: for each count, how many keys have it. All the figures follow from this.

    Example:
      >>> found = count_exactly(["a", "b", "a"]).statistics
      >>> found.count_of_counts, found.records, found.distinct, found.f2
      ({1: 1, 2: 1}, 3, 2, 5)
    """

    count_of_counts: Mapping[int, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, shard: Shard) -> Self:
        return cls.of_counts(np.concatenate([part.count.unpack() for part in shard.parts]))

    @classmethod
    def of_counts(cls, counts: Words) -> Self:
        if len(counts) and counts.max() < 8 * len(counts):  # several times faster than sorting
            keys = np.bincount(counts.view(np.int64))
            values = np.flatnonzero(keys)
            keys = keys[values]
        else:
            values, keys = np.unique(counts.view(np.int64), return_counts=True)
        return cls(dict(zip(values.tolist(), keys.tolist(), strict=True)))

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        """The statistics of disjoint sets of keys, taken together."""
        total: collections.Counter[int] = collections.Counter()
        for part in parts:
            total.update(part.count_of_counts)
        return cls(dict(sorted(total.items())))

    @property
    def records(self) -> int:
        """The sum of all counts: with weights, the total weight."""
        return sum(count * keys for count, keys in self.count_of_counts.items())

    @property
    def distinct(self) -> int:
        return sum(self.count_of_counts.values())

    @property
    def repeated(self) -> int:
        """The number of keys that occur more than once."""
        return self.distinct - self.count_of_counts.get(1, 0)

    @property
    def f2(self) -> int:
        """The sum of squared counts: the size of the self-join."""
        return sum(count * count * keys for count, keys in self.count_of_counts.items())

    @property
    def entropy(self) -> float:
        """The entropy of a random record's key, in bits."""
        records = self.records
        return math.fsum(
            keys * count / records * math.log2(records / count)
            for count, keys in self.count_of_counts.items()
            if count  # a key's weights can add up to 0
        )

    def as_dict(self) -> dict[str, Any]:
        return {
            "records": self.records,
            "distinct": self.distinct,
            "f2": self.f2,
            "entropy": self.entropy,
            "count_of_counts": [list(pair) for pair in sorted(self.count_of_counts.items())],
        }

    def to_bytes(self) -> bytes:
        return wire.sequence(wire.numbers(*pair) for pair in sorted(self.count_of_counts.items()))

    @classmethod
    def read(cls, cursor: wire.Cursor) -> Self:
        return cls({cursor.number(): cursor.number() for _ in cursor.items()})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls.read(wire.Cursor(data))
