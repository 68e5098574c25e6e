"""The figures that describe a run: what it read, and the bytes that it moved."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Self

from freqbeam.dataio.storage.meter import ReadMeter, Seam
from freqbeam.transforms.engine.audit.figures import Sums


@dataclasses.dataclass(frozen=True)
class Run:
    """One run of a pipeline. Its id is drawn when it starts, not when the pipeline is built."""

    id: str = ""

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        return parts[0]


@dataclasses.dataclass(frozen=True)
class BlocksRead(Sums):
    """How many blocks came from the input, and how many from cached ids or kept keys."""

    from_source: int = 0
    from_memory: int = 0


@dataclasses.dataclass(frozen=True)
class BytesRead(Sums):
    """Stored bytes of the input that came from its source, and from a worker's own copy."""

    fetched: int = 0
    cached: int = 0

    @classmethod
    def of(cls, meter: ReadMeter) -> Self:
        return cls(meter.fetched, meter.cached)


@dataclasses.dataclass(frozen=True)
class Seams(Sums):
    """Where the parts of CSV files began and ended, in so many reads.

    Attributes:
      balance: the hashes of the seams at which one began, less those at which one ended.
    """

    reads: int = 0
    balance: int = 0

    @classmethod
    def of(cls, meter: ReadMeter) -> Self:
        return cls(1, sum(map(_hash, meter.began_at)) - sum(map(_hash, meter.ended_at)))

    @property
    def do_meet(self) -> bool:
        """Whether each part began where another ended."""
        return self.balance == 0


def _hash(seam: Seam) -> int:
    return int.from_bytes(hashlib.blake2b(ascii(seam).encode(), digest_size=16).digest())


@dataclasses.dataclass(frozen=True)
class PassMetrics(Sums):
    """Encoded bytes: in shuffles, in side inputs, and otherwise `held` from a stage to the next."""

    shuffled: int = 0
    broadcast: int = 0
    held: int = 0


@dataclasses.dataclass(frozen=True)
class Bookkeeping(Sums):
    """The bytes moved to hand out splits, and to collect tallies."""

    bytes: int = 0


@dataclasses.dataclass(frozen=True)
class KeysRead:
    """The keys of the first read.

    Attributes:
      weight: of them all.
      longest: the bytes of the longest.
      nulls: the weight of those that are null in any column.
    """

    weight: int = 0
    longest: int = 0
    nulls: int = 0

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        weight = sum(part.weight for part in parts)
        longest = max(part.longest for part in parts)
        return cls(weight, longest, sum(part.nulls for part in parts))


@dataclasses.dataclass(frozen=True)
class KeysKept(Sums):
    """The blocks that kept their keys in pass 1, and the encoded bytes of those."""

    blocks: int = 0
    bytes: int = 0


@dataclasses.dataclass(frozen=True)
class KeysLookedUp(Sums):
    """The keys that were looked up in a small reference, and how many of those it had."""

    keys: int = 0
    found: int = 0


@dataclasses.dataclass(frozen=True)
class RankKinds:
    """The kinds of value in a column that ranks the records, each with an example."""

    examples: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        examples = [example for part in parts for example in part.examples.items()]
        return cls(dict(sorted(examples)))
