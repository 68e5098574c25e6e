"""Variable-length codes for kernels that write a bit stream, and read it back in the same order.

Each `put_` takes the position to write at and returns the next one. Each `get_` returns a value
and the next position.
"""

from freqbeam.algorithms.arrays import Integers, Word, Words
from freqbeam.algorithms.kernels.bits import lowest, peek, put
from freqbeam.algorithms.kernels.compilation import helper
from freqbeam.algorithms.kernels.words import ONE, ZERO, i64, leading_zeros, trailing_zeros, u64

# A count's bits from here up are coded apart, if any is set, so that a huge round one is short.
LOW_COUNT_BITS = 40


@helper
def put_number(words: Words, at: int, value: Word, order: int) -> int:
    """Exponential Golomb, for values below 2^63."""
    value = u64(value) + (ONE << order)
    size = 63 - leading_zeros(value)
    at += size - order
    put(words, at, lowest(value, size) << 1 | ONE)
    return at + size + 1


@helper
def get_number(words: Words, at: int, order: int) -> tuple[Word, int]:
    zeros = trailing_zeros(peek(words, at))
    at = at + zeros + 1
    size = order + zeros
    return lowest(peek(words, at), size) + (ONE << size) - (ONE << order), at + size


@helper
def put_header(words: Words, at: int, fields: tuple[int, ...]) -> int:
    for field in fields:
        at = put_number(words, at, field, 1)
    return at


@helper
def get_header(words: Words, at: int, fields: Integers) -> int:
    """Fills `fields`, and returns only the next position."""
    for index in range(len(fields)):
        value, at = get_number(words, at, 1)
        fields[index] = i64(value)
    return at


@helper
def put_gap(words: Words, at: int, gap: Word, order: int) -> int:
    """Rice, which is within 0.1 bits of the entropy for gaps between sorted uniform values."""
    at += i64(gap >> order)
    put(words, at, lowest(gap, order) << 1 | ONE)
    return at + order + 1


@helper
def get_gap(words: Words, at: int, order: int) -> tuple[Word, int]:
    start = at
    while peek(words, at) == ZERO:
        at += 64
    at += trailing_zeros(peek(words, at))
    return u64(at - start) << order | lowest(peek(words, at + 1), order), at + order + 1


@helper
def put_count(words: Words, at: int, value: Word, order: int, is_wide: int) -> int:
    if is_wide:
        at = put_number(words, at, value >> LOW_COUNT_BITS, 0)
    return put_number(words, at, lowest(value, LOW_COUNT_BITS), order)


@helper
def get_count(words: Words, at: int, order: int, is_wide: int) -> tuple[Word, int]:
    upper = ZERO
    if is_wide:
        upper, at = get_number(words, at, 0)
    lower, at = get_number(words, at, order)
    return upper << LOW_COUNT_BITS | lower, at


@helper
def count_length(value: Word) -> int:
    """The bits of a count's low part. Their mean gives a good order."""
    return 64 - leading_zeros(lowest(value, LOW_COUNT_BITS))


@helper
def order_for(total_length: int, counts: int) -> int:
    return max(0, (4 * total_length - 2 * counts) // max(1, 4 * counts))


def count_bound(largest: int) -> int:
    """The most bits that `put_count` takes for a value up to this."""
    return 2 * largest.bit_length() + 2
