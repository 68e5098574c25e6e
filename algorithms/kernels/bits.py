"""Bit streams held in 64-bit words, least significant bit first."""

import numpy as np

from freqbeam.algorithms.arrays import Word, Words
from freqbeam.algorithms.kernels.compilation import helper
from freqbeam.algorithms.kernels.words import ONE, count_ones, i64, u64

_BYTES = u64(0x0101010101010101)
# For each byte, the positions of its ones, then those of its zeros.
_IS_ZERO_BIT = (~np.arange(256)[:, None] >> np.arange(8)) & 1
_ONES_OF_BYTE = np.argsort(_IS_ZERO_BIT, stable=True).astype(np.uint8)


def blank(size: int) -> Words:
    """Room for `size` bits. Spare words let `put` and `peek` run without bounds checks."""
    return np.zeros(size // 64 + 2, np.uint64)


def to_bytes(words: Words, size: int) -> bytes:
    """The first `size` bits, in whole bytes."""
    return words.view(np.uint8)[: -(-size // 8)].tobytes()


def from_bytes(data: bytes | memoryview) -> Words:
    words = blank(8 * len(data))
    words.view(np.uint8)[: len(data)] = np.frombuffer(data, np.uint8)
    return words


@helper
def put(words: Words, at: int, value: Word) -> None:
    """Sets the bits of `value` from bit `at` on, where the stream must still be blank."""
    word = u64(at) >> u64(6)
    bit = u64(at) & u64(63)
    words[word] |= u64(value) << bit
    words[word + ONE] |= u64(value) >> ONE >> (bit ^ u64(63))


@helper
def peek(words: Words, at: int) -> Word:
    """The 64 bits that start at bit `at`."""
    word = u64(at) >> u64(6)
    bit = u64(at) & u64(63)
    return words[word] >> bit | words[word + ONE] << ONE << (bit ^ u64(63))


@helper
def next_byte(at: int) -> int:
    """The first bit from `at` on that begins a byte."""
    return (at + 7) & ~7


@helper
def lowest(word: Word, size: int) -> Word:
    """The low `size` bits of a word, for sizes below 64."""
    return word & ((ONE << size) - ONE)


@helper
def after_mark(words: Words, flip: Word, rank: int, word: int, passed: int) -> tuple[int, int, int]:
    """The position just after the `rank`-th one (or zero, if `flip` is all ones); 0 for rank 0.

    Ranks must not decrease from call to call: the search resumes at `word`, before which
    `passed` marks lie, and returns both for the next call. Sorted queries thus cross a stream
    once, 64 bits a step, and need no index.
    """
    if rank == 0:
        return 0, word, passed
    while passed + count_ones(words[word] ^ flip) < rank:
        passed += count_ones(words[word] ^ flip)
        word += 1
    return 64 * word + _select(words[word] ^ flip, u64(rank - passed - 1)) + 1, word, passed


@helper
def _select(marks: Word, skipped: Word) -> int:
    """Where the first one lies after skipping so many. All eight bytes are counted at once."""
    pairs = marks - (marks >> 1 & u64(0x55) * _BYTES)
    nibbles = (pairs & u64(0x33) * _BYTES) + (pairs >> 2 & u64(0x33) * _BYTES)
    running = ((nibbles + (nibbles >> 4)) & u64(0x0F) * _BYTES) * _BYTES
    at = 8 * count_ones(((skipped | u64(0x80)) * _BYTES - running) & u64(0x80) * _BYTES)
    before = lowest(running << 8 >> at, 8)
    return at + i64(_ONES_OF_BYTE[lowest(marks >> at, 8), skipped - before])
