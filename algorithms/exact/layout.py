"""How wide the cells are and how many partitions there are, from a rough size of the input."""

import dataclasses
import math
import secrets
from typing import Self

from freqbeam.algorithms.cost.sizing import partition_bits_for, recovery_fingerprint_bits
from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.options import SEED, Values, check_options, integer, number, one_of, option

MAX_KEYS = 2**40
_SPARING_BITS = 6  # so that about one block in 64, at the most, holds a key that collides
_PASS_COUNTS = (2, *range(1, 22, 2))
_PASSES = Values(
    "1, 2 or an odd number up to 21", lambda n: type(n) is int and n in _PASS_COUNTS, "integer"
)


# The usual absent-key error is 2^-bits. More passes exist to send shorter fingerprints.
_USUAL_ERROR_BITS = {1: 10, 2: 10, 3: 10, 5: 7, 7: 5}
_LEAST_ERROR_BITS = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """How to count exactly. Every method gives the same counts.

    Attributes:
      passes: 1 counts full ids. 2 recovers collisions. 3 verifies nodes and recounts those that
        fail. 5, 7, ... start with shorter fingerprints and verify a tree.
      seed: of the hash; a fresh one by default.
      absent_error: the largest chance that a key never seen gets a non-zero count from the table.
      fingerprint_bits: forces the passes to use cells of this many bits beyond what the number of
        keys needs. It also means an `absent_error` of 2^-bits.
      expected_keys: an upper estimate of the distinct keys, in place of the one made from the
        input. A wrong one costs time, never correctness.
      exchange: "broadcast", "routed", or "auto" for the one that is predicted to move less.
    """

    passes: int = option(2, _PASSES, "1, 2, 3, 5, 7, ... (default: 2)")
    seed: int | None = option(None, SEED, "of the hash (default: a fresh one)")
    absent_error: float | None = option(
        None,
        number("from 2^-32 to 0.5", lambda error: 2**-32 <= error <= 0.5),
        "the largest chance that a key never seen gets a count from the table",
        metavar="P",
    )
    fingerprint_bits: int | None = option(
        None,
        integer(1, 32),
        "force fingerprints of R bits in the passes and the table",
        metavar="R",
    )
    expected_keys: int | None = option(
        None,
        number("from 1 to 2^40", lambda keys: 1 <= keys <= MAX_KEYS)._replace(kind="integer"),
        "overrides the estimate of distinct keys",
    )
    exchange: str = option(
        "auto",
        one_of("auto", "broadcast", "routed"),
        "how blocks hear from partitions (default: whichever moves less)",
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.fingerprint_bits is not None and self.absent_error is not None:
            raise OptionError("give `absent_error` or `fingerprint_bits`, not both")


@dataclasses.dataclass(frozen=True)
class Layout:
    """What every block and partition must agree on before the first pass.

    Attributes:
      passes: as in Method.
      seed: of the hash.
      partition_bits: the top bits of an id that name its partition.
      first_width: of the cells that blocks send in pass 1, before the number of keys is known.
      fingerprint_bits: what a partition shortens them to, beyond the bits that its keys need.
      absent_error: of the stored table.
    """

    passes: int
    seed: int
    partition_bits: int
    first_width: int
    fingerprint_bits: float
    absent_error: float

    @classmethod
    def choose(cls, method: Method, *, records: int, blocks: int, sensitive: int = 0) -> Self:
        """A layout for at most about so many records.

        Args:
          sensitive: the number of histograms in which a collision costs another read to each block
            that holds one of its keys. Their cells are long enough for few blocks to hold one.
        """
        records = max(1, min(records, MAX_KEYS))
        blocks = max(1, blocks)
        keys = math.ceil(method.expected_keys or records)
        partition_bits = partition_bits_for(max(keys, min(records, keys * blocks)))
        forced = method.fingerprint_bits and int(method.fingerprint_bits)
        usual = _USUAL_ERROR_BITS.get(method.passes, _LEAST_ERROR_BITS)
        absent_error = method.absent_error or 2.0 ** -(forced or usual)

        mean = keys / 2**partition_bits
        bits = -math.log2(absent_error)
        fullest = mean + 6 * math.sqrt(mean) + 8  # the keys of one partition
        width = partition_bits + math.ceil(math.log2(fullest) + bits)
        if method.passes == 2 and not forced:
            shared = min(keys, records / 2)  # only keys that repeat fill a block's recovery table
            wanted = recovery_fingerprint_bits(blocks)
            width = max(width, round(math.log2(shared) + wanted))
            bits = max(bits, wanted + 2)
            if sensitive:
                # A block with e of the k keys meets a collision with chance e k / 2^width. The
                # estimates of both err high, so a partition leaves a wider margin once it knows k.
                entries = math.log2(sensitive * min(keys, records / blocks))
                width = max(width, round(math.log2(keys) + entries + _SPARING_BITS))
                bits = max(bits, entries + _SPARING_BITS + 1)
        # A fresh seed is small enough for JSON readers that hold every number as a double.
        seed = secrets.randbits(53) if method.seed is None else int(method.seed)
        first_width = 128 if method.passes == 1 else min(64, width)
        return cls(method.passes, seed, partition_bits, first_width, bits, absent_error)

    @property
    def last_round(self) -> int:
        """Rounds count from 0, so this is also the number of checks."""
        return self.passes // 2

    def kept_width(self, cells: int) -> int:
        """For the passes after the first, in a partition with so many cells."""
        needed = self.partition_bits + math.ceil(math.log2(cells) + self.fingerprint_bits)
        return self.first_width if self.passes == 1 else min(self.first_width, needed)

    def stored_width(self, keys: float) -> int:
        """The shortest cells that keep the absent-key error in a partition of so many keys."""
        return min(64, self.partition_bits + math.ceil(math.log2(keys / self.absent_error)))
