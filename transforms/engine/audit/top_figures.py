"""The figures that keep only the best few of something: top counts, top keys and top changes."""

import dataclasses
import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

from freqbeam.algorithms.encoding import structs, wire
from freqbeam.algorithms.exact.layers import TopCandidate, best_candidates

CountAndKey = tuple[int, bytes | None]
_TOP_KEYS_FIELDS = tuple[int, Sequence[CountAndKey]]


@dataclasses.dataclass(frozen=True)
class TopCandidates:
    """The largest counts, each with the block that can name its key."""

    limit: int = 0
    best: Sequence[TopCandidate] = ()

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        limit = max(part.limit for part in parts)
        candidates = [candidate for part in parts for candidate in part.best]
        return cls(limit, best_candidates(candidates, limit))


@dataclasses.dataclass(frozen=True)
class GuessedTop(TopCandidates):
    """The largest totals after pass 1, when a cell may still hide a second key."""


@dataclasses.dataclass(frozen=True)
class LargestCollision:
    """The greatest total of a cell that held several keys."""

    records: int = 0

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        return cls(max(part.records for part in parts))


@dataclasses.dataclass(frozen=True)
class TopKeys:
    """Counts with their canonical keys. Ties go by the keys' bytes, with null last."""

    limit: int = 0
    best: Sequence[CountAndKey] = ()

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        limit = max(part.limit for part in parts)
        found = {entry for part in parts for entry in part.best}
        ranked = sorted(found, key=lambda entry: _largest_first(*entry))
        return cls(limit, ranked[:limit])

    def to_bytes(self) -> bytes:
        """Compressed, since every block sends its own if all counts tie, and keys look alike."""
        packed = structs.pack((self.limit, self.best), _TOP_KEYS_FIELDS)
        return wire.blob(zlib.compress(packed))

    @classmethod
    def read(cls, cursor: wire.Cursor) -> Self:
        packed = zlib.decompress(cursor.blob())
        return cls(*structs.unpack(_TOP_KEYS_FIELDS, packed))


class Change(NamedTuple):
    """A canonical key, with its counts in the first input and in the second."""

    key: bytes | None
    before: int
    after: int

    @property
    def size(self) -> int:
        return abs(self.after - self.before)


@dataclasses.dataclass(frozen=True)
class TopChanges:
    """The keys whose counts differ most. Ties go by the keys' bytes, with null last."""

    limit: int = 0
    best: Sequence[Change] = ()

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        limit = max(part.limit for part in parts)
        found = {change for part in parts for change in part.best}
        ranked = sorted(found, key=lambda change: _largest_first(change.size, change.key))
        return cls(limit, ranked[:limit])


def _largest_first(size: int, key: bytes | None) -> tuple[int, bool, bytes]:
    return -size, key is None, key or b""
