"""Proves that a runner lost and repeated nothing: what one step sent, the next must have received.

Each step writes receipts for what it handles. They travel as data, with the rest of its outputs,
because some runners' metrics count attempts that failed.
"""

import dataclasses
import enum
import zlib
from collections.abc import Iterable, Sequence
from typing import Self


@dataclasses.dataclass(frozen=True)
class Receipt:
    """Stands for a multiset of messages, in any order."""

    count: int = 0
    digest: int = 0

    @classmethod
    def of(cls, messages: Sequence[bytes]) -> Self:
        return cls(len(messages), sum(map(zlib.crc32, messages)) % 2**32)

    @classmethod
    def of_numbers(cls, *numbers: int) -> Self:
        return cls.of([b"%d" % number for number in numbers])

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        listed = list(parts)
        count = sum(part.count for part in listed)
        digest = sum(part.digest for part in listed) % 2**32
        return cls(count, digest)


class Account(enum.IntEnum):
    """What a receipt is for. There is one of each for every step of a job."""

    SPLITS_PLANNED = enum.auto()
    SPLITS_READ = enum.auto()
    SENT = enum.auto()
    RECEIVED = enum.auto()
    LAYERS_MADE = enum.auto()
    LAYERS_USED = enum.auto()
    # These two take in every message of the search for near-duplicates, whatever its step.
    NEAR_SENT = enum.auto()
    NEAR_RECEIVED = enum.auto()
