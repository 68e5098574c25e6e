"""Two integer codes that can be searched without unpacking.

Both split each value into a unary part and a binary part, kept in separate streams. The i-th
one of the unary stream is found by counting bits a word at a time, and says where the i-th
binary part lies.
"""

import dataclasses
from typing import Self

import numpy as np

from freqbeam.algorithms.arrays import Positions as Positions
from freqbeam.algorithms.arrays import Word, Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.kernels import bits
from freqbeam.algorithms.kernels.bits import after_mark, lowest, peek, put
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.words import ONE, ZERO, i64, leading_zeros, trailing_zeros, u64

ABSENT = -1


@dataclasses.dataclass(frozen=True, eq=False)
class _SplitCode:
    """`size` values, less `base`, with `zeros` zeros in all of their unary parts."""

    size: int
    base: int
    order: int
    zeros: int
    unary: Words
    binary: Words

    @staticmethod
    def _stream_sizes(size: int, order: int, zeros: int) -> tuple[int, int]:
        raise NotImplementedError

    @classmethod
    def _blank(cls, size: int, base: int, order: int, zeros: int) -> Self:
        unary, binary = cls._stream_sizes(size, order, zeros)
        return cls(size, base, order, zeros, bits.blank(unary), bits.blank(binary))

    def __len__(self) -> int:
        return self.size

    def to_bytes(self) -> bytes:
        unary, binary = self._stream_sizes(self.size, self.order, self.zeros)
        header = wire.numbers(self.size, self.base, self.order, self.zeros)
        return header + bits.to_bytes(self.unary, unary) + bits.to_bytes(self.binary, binary)

    @classmethod
    def read(cls, cursor: wire.Cursor) -> Self:
        """Checks all that the kernels rely on to stay inside the streams."""
        size = cursor.number(2**62)
        base = cursor.number()
        order = cursor.number(63)
        zeros = cursor.number(2**62)
        unary_size, binary_size = cls._stream_sizes(size, order, zeros)
        unary = bits.from_bytes(cursor.take((unary_size + 7) // 8))
        binary = bits.from_bytes(cursor.take((binary_size + 7) // 8))
        if unary_size:
            word, bit = divmod(unary_size - 1, 64)
            if np.bitwise_count(unary).sum() != size or int(unary[word]) >> bit != 1:
                raise FormatError("a packed sequence is damaged")
        return cls(size, base, order, zeros, unary, binary)


class PackedSorted(_SplitCode):
    """A non-decreasing sequence in the Elias-Fano code: log2(span / size) + 2 bits a value."""

    @staticmethod
    def _stream_sizes(size: int, order: int, zeros: int) -> tuple[int, int]:
        return size + zeros, size * order

    @classmethod
    def of(cls, values: Words) -> Self:
        if not len(values):
            return cls._blank(0, 0, 0, 0)
        base = int(values[0])
        span = int(values[-1]) - int(values[0])
        order = max(0, (span // len(values)).bit_length() - 1)
        packed = cls._blank(len(values), base, order, span >> order)
        _pack_sorted(values, u64(base), order, packed.unary, packed.binary)
        return packed

    def unpack(self) -> Words:
        values = np.empty(self.size, np.uint64)
        _unpack_sorted(self.unary, self.binary, u64(self.base), self.order, values)
        return values

    def locate(self, queries: Words) -> Positions:
        """Where each of the sorted queries first occurs, or ABSENT."""
        found = np.full(len(queries), ABSENT, np.int64)
        if self.size:
            base = u64(self.base)
            zeros = u64(self.zeros)
            _locate(self.unary, self.binary, base, self.order, zeros, queries, found)
        return found


class PackedSmall(_SplitCode):
    """Values below 2^63 in an exponential Golomb code. A constant sequence takes no bits."""

    @staticmethod
    def _stream_sizes(size: int, order: int, zeros: int) -> tuple[int, int]:
        if not order and not zeros:
            return 0, 0
        return size + zeros, size * order + zeros

    @classmethod
    def constant(cls, size: int, value: int) -> Self:
        return cls._blank(size, value, 0, 0)

    @classmethod
    def of(cls, values: Words) -> Self:
        if not len(values):
            return cls.constant(0, 0)
        base = int(values.min())
        top = int(values.max())
        if base == top:
            return cls.constant(len(values), base)
        order, zeros = _best_order(values, u64(base), (top - base).bit_length())
        packed = cls._blank(len(values), base, order, zeros)
        _pack_small(values, u64(base), order, packed.unary, packed.binary)
        return packed

    def unpack(self) -> Words:
        values = np.full(self.size, self.base, np.uint64)
        if self.order or self.zeros:
            _unpack_small(self.unary, self.binary, self.order, values)
        return values

    def take(self, positions: Positions) -> Words:
        """The values at these sorted positions."""
        values = np.full(len(positions), self.base, np.uint64)
        if self.order or self.zeros:
            _take_small(self.unary, self.binary, self.order, positions, values)
        return values


@kernel
def _pack_sorted(values: Words, base: Word, order: int, unary: Words, binary: Words) -> None:
    for index in range(len(values)):
        value = values[index] - base
        at = i64(value >> order) + index
        unary[at >> 6] |= ONE << (at & 63)
        put(binary, index * order, lowest(value, order))


@kernel
def _unpack_sorted(unary: Words, binary: Words, base: Word, order: int, values: Words) -> None:
    word = 0
    marks = unary[0]
    for index in range(len(values)):
        while marks == ZERO:
            word += 1
            marks = unary[word]
        upper = u64(64 * word + trailing_zeros(marks) - index)
        marks &= marks - ONE
        values[index] = base + ((upper << order) | lowest(peek(binary, index * order), order))


@kernel
def _locate(
    unary: Words,
    binary: Words,
    base: Word,
    order: int,
    zeros: Word,
    queries: Words,
    found: Positions,
) -> None:
    word = passed = 0
    for query in range(len(queries)):
        upper = (queries[query] - base) >> order
        if queries[query] >= base and upper <= zeros:
            found[query], word, passed = after_mark(unary, ~ZERO, i64(upper), word, passed)
    # A loop of its own, so that its unpredictable branches do not wait for the search above.
    for query in range(len(queries)):
        at = found[query]
        found[query] = ABSENT
        value = queries[query] - base
        upper = i64(value >> order)
        while at != ABSENT and peek(unary, at) & ONE:
            if lowest(peek(binary, (at - upper) * order) ^ value, order) == ZERO:
                found[query] = at - upper
                break
            at += 1


@kernel
def _best_order(values: Words, base: Word, highest: int) -> tuple[int, int]:
    """The order that is shortest on a sample, and the zeros it gives on all the values."""
    best = 0
    least = 1 << 62
    for order in range(highest + 1):
        cost = 0
        for index in range(0, len(values), 1 + len(values) // 256):
            cost += order + 2 * (63 - leading_zeros(((values[index] - base) >> order) + ONE))
        if cost < least:
            best = order
            least = cost
    zeros = 0
    for index in range(len(values)):
        zeros += 63 - leading_zeros(((values[index] - base) >> best) + ONE)
    return best, zeros


@kernel
def _pack_small(values: Words, base: Word, order: int, unary: Words, binary: Words) -> None:
    zeros = 0
    for index in range(len(values)):
        value = values[index] - base + (ONE << order)
        size = 63 - leading_zeros(value)
        put(binary, index * order + zeros, lowest(value, size))
        zeros += size - order
        unary[(index + zeros) >> 6] |= ONE << ((index + zeros) & 63)


@kernel
def _unpack_small(unary: Words, binary: Words, order: int, values: Words) -> None:
    word = 0
    marks = unary[0]
    zeros = 0
    for index in range(len(values)):
        while marks == ZERO:
            word += 1
            marks = unary[word]
        run = 64 * word + trailing_zeros(marks) - index - zeros
        marks &= marks - ONE
        size = min(order + run, 63)
        stored = lowest(peek(binary, index * order + zeros), size)
        values[index] += stored + (ONE << size) - (ONE << order)
        zeros += run


@kernel
def _take_small(
    unary: Words, binary: Words, order: int, positions: Positions, values: Words
) -> None:
    word = passed = 0
    for query in range(len(positions)):
        index = positions[query]
        at, word, passed = after_mark(unary, ZERO, index, word, passed)
        size = min(order + trailing_zeros(peek(unary, at)), 63)
        stored = lowest(peek(binary, index * order + at - index), size)
        values[query] += stored + (ONE << size) - (ONE << order)
