"""Records as 64-bit hashes of their n-grams. Each token is hashed once, whatever n is."""

from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Integers, Offsets, Word, Words
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.words import ONE, ZERO, mix, u64
from freqbeam.algorithms.keys import tokens
from freqbeam.algorithms.keys.canonical import KeyBuffer
from freqbeam.algorithms.keys.hashing import hash_keys
from freqbeam.algorithms.near.settings import Nearness

_BASE = u64(0x9E3779B97F4A7C15)


class NgramSets(NamedTuple):
    """Record i has the n-grams `hashes[offsets[i]:offsets[i + 1]]`, some perhaps several times."""

    hashes: Words
    offsets: Offsets

    @classmethod
    def of(cls, texts: KeyBuffer, nearness: Nearness, seed: int, salts: Words) -> Self:
        """Hashes the n-grams of each text. Texts with different `salts` have none in common."""
        records = len(texts.offsets) - 1
        token_hashes = [np.empty(0, np.uint64)]
        token_counts = np.zeros(records, np.int64)
        for some in tokens.ngrams(texts, nearness.tokens, 1):
            high, _ = hash_keys(KeyBuffer(some.data, some.offsets.astype(np.int64)), seed)
            token_hashes.append(high)
            token_counts += np.bincount(some.rows, minlength=records)
        hashes = np.concatenate(token_hashes)
        offsets = np.zeros(records + 1, np.int64)
        leaving = u64(pow(int(_BASE), nearness.ngrams - 1, 2**64))
        _roll(hashes, token_counts, salts, nearness.ngrams, leaving, offsets)
        return cls(hashes[: offsets[-1]], offsets)

    @property
    def sizes(self) -> Integers:
        return np.diff(self.offsets)

    def distinct(self) -> Self:
        """The same records, with each of their n-grams once."""
        hashes = np.empty_like(self.hashes)
        offsets = np.zeros_like(self.offsets)
        slots = np.empty(4 * int(self.sizes.max(initial=0)) + 1, np.uint64)
        _drop_repeats(self.hashes, self.offsets, slots, hashes, offsets)
        return type(self)(hashes[: offsets[-1]], offsets)


@kernel
def _roll(
    hashes: Words, token_counts: Integers, salts: Words, n: int, leaving: Word, offsets: Offsets
) -> None:
    """Replaces the hashes of tokens by those of n-grams: a polynomial of each window of n."""
    start = 0
    written = 0
    for record in range(len(token_counts)):
        stop = start + token_counts[record]
        window = ZERO
        for token in range(start, stop):
            window = window * _BASE + hashes[u64(token)]
            if token - start >= n - 1:
                oldest = hashes[u64(token - n + 1)]  # which the next line may overwrite
                hashes[u64(written)] = mix(window + salts[record])
                written += 1
                window -= oldest * leaving
        offsets[record + 1] = written
        start = stop


@kernel
def _drop_repeats(
    hashes: Words, offsets: Offsets, slots: Words, kept: Words, kept_offsets: Offsets
) -> None:
    """Puts each record through a hash table, in which zero marks an empty slot."""
    written = 0
    for record in range(len(offsets) - 1):
        start = offsets[record]
        stop = offsets[record + 1]
        size = 1
        while size < 2 * (stop - start):
            size *= 2
        slots[:size] = ZERO
        mask = u64(size - 1)
        for index in range(start, stop):
            value = max(ONE, hashes[u64(index)])
            slot = value & mask
            while slots[slot] != ZERO and slots[slot] != value:
                slot = (slot + ONE) & mask
            if slots[slot] == ZERO:
                slots[slot] = value
                kept[u64(written)] = value
                written += 1
        kept_offsets[record + 1] = written
