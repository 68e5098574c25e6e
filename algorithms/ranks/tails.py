"""The tails of ranks: strings of bytes of any length, which compare as `bytes` do."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers, Offsets, Rows
from freqbeam.algorithms.kernels.compilation import helper, kernel


class Tails(NamedTuple):
    """The strings `data[start:end]`."""

    data: Bytes
    starts: Offsets
    ends: Offsets

    @classmethod
    def empty(cls, size: int) -> Self:
        """So many strings of no bytes."""
        return cls(np.empty(0, np.uint8), np.zeros(size, np.int64), np.zeros(size, np.int64))

    @classmethod
    def of_lengths(cls, data: bytes | Bytes, lengths: Integers) -> Self:
        """From the strings end to end."""
        ends = np.cumsum(lengths, dtype=np.int64)
        return cls(np.frombuffer(data, np.uint8).copy(), ends - lengths, ends)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        data = np.concatenate([part.end_to_end() for part in parts])
        return cls.of_lengths(data, np.concatenate([part.lengths for part in parts]))

    @property
    def lengths(self) -> Integers:
        return self.ends - self.starts

    def take(self, rows: Rows) -> Self:
        return type(self)(self.data, self.starts[rows], self.ends[rows])

    def end_to_end(self, ending: bytes = b"") -> Bytes:
        """The strings in one array, each followed by `ending`."""
        joined = np.empty(self.lengths.sum() + len(ending) * len(self.ends), np.uint8)
        _copy(*self, np.frombuffer(ending, np.uint8), joined)
        return joined

    def followed_by(self, ending: bytes) -> Self:
        return self.of_lengths(self.end_to_end(ending), self.lengths + len(ending))


@helper
def compare_tails(data: Bytes, starts: Offsets, ends: Offsets, one: int, other: int) -> int:
    """Below 0 if `one` comes before `other`, above 0 if after it, and 0 if they are equal."""
    length = ends[one] - starts[one]
    other_length = ends[other] - starts[other]
    for at in range(min(length, other_length)):
        byte = data[starts[one] + at]
        other_byte = data[starts[other] + at]
        if byte != other_byte:
            return -1 if byte < other_byte else 1
    return length - other_length


@kernel
def _copy(data: Bytes, starts: Offsets, ends: Offsets, ending: Bytes, joined: Bytes) -> None:
    to = 0
    for row in range(len(starts)):
        for at in range(starts[row], ends[row]):
            joined[to] = data[at]
            to += 1
        for byte in ending:
            joined[to] = byte
            to += 1
