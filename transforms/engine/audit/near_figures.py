"""The figures of a search for near-duplicates."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

from freqbeam.transforms.engine.audit.figures import Sums


@dataclasses.dataclass(frozen=True)
class NearChecks(Sums):
    """What the search did. Its scope is the source.

    Attributes:
      texts: the records or units that it looked at.
      too_short: the records that have some text, and no n-gram.
      pairs: that were checked.
      to_reference: the records that went for being near one of the reference.
      in_families: the records that went for being near any, as the blocks of those count them.
      match_went: the records that went, and whose match went too.
    """

    texts: int = 0
    too_short: int = 0
    pairs: int = 0
    to_reference: int = 0
    in_families: int = 0
    match_went: int = 0


@dataclasses.dataclass(frozen=True)
class Similarities:
    """How many near matches have each similarity, in whole percent, rounded down."""

    by_percent: Mapping[int, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        total: collections.Counter[int] = collections.Counter()
        for part in parts:
            total.update(part.by_percent)
        return cls(dict(sorted(total.items())))


class Family(NamedTuple):
    """A record, as its block, its row there and its encoded place, and how many went for it."""

    records: int
    block: int
    row: int
    place: bytes


@dataclasses.dataclass(frozen=True)
class LargestFamilies:
    """Ties go to the earlier record."""

    limit: int = 0
    best: Sequence[Family] = ()

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        limit = max(part.limit for part in parts)
        found = [family for part in parts for family in part.best]
        found.sort(key=lambda family: (-family.records, family.block, family.row))
        return cls(limit, found[:limit])
