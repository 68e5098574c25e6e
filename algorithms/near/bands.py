"""The bands of records. Each is a number of BAND_BITS bits that near records are likely to share.

Besides its bands of MinHashes, a record has two more. One is a hash of all its n-grams, so that
records with the very same tokens always meet. The other is of its key, and is the only one that is
odd. A record that is not the first with that one is an exact duplicate, and needs no check.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Mask, Offsets, Word, Words
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import ONE, ZERO, mix, u64
from freqbeam.algorithms.keys.hashing import seeded_numbers
from freqbeam.algorithms.near.ngram_sets import NgramSets
from freqbeam.algorithms.near.settings import Nearness

# The same for every input, so that the few bands that agree by chance do not depend on its blocks.
BAND_BITS = 48
_SHIFT = u64(64 - BAND_BITS)
_FURTHER_BANDS = 2
_LANES = 32  # MinHashes are made in whole vectors
_BASE = u64(0xD1B54A32D192ED03)

HalfWords = NDArray[np.uint32]


def bands_per_record(nearness: Nearness) -> int:
    return nearness.bands + _FURTHER_BANDS


def bands_of(sets: NgramSets, key_hashes: Words, nearness: Nearness, seed: int) -> Words:
    """A row of bands for each record. That of a record with no n-gram means nothing."""
    length = nearness.hashes_per_band
    factors = _factors(seed, -(-nearness.bands * length // _LANES) * _LANES)
    bands = np.empty((len(key_hashes), bands_per_record(nearness)), np.uint64)
    _fill(sets.hashes, sets.offsets, key_hashes, factors, length, np.empty_like(factors), bands)
    return bands


def are_of_keys(bands: Words) -> Mask:
    return (bands & ONE).astype(np.bool_)


@functools.lru_cache(maxsize=16)
def _factors(seed: int, count: int) -> HalfWords:
    """Odd numbers. Multiplying by one shuffles the n-grams' hashes, which are random already."""
    return np.array(seeded_numbers(seed, "minhash", count, 2**32), np.uint32) | np.uint32(1)


@helper
def _even_band(value: Word) -> Word:
    return (mix(value) >> _SHIFT) & ~ONE


@helper
def _minhashes(hashes: Words, start: int, stop: int, factors: HalfWords, least: HalfWords) -> None:
    """Takes four n-grams at a time, so that `least` is loaded and stored less often."""
    least[:] = 2**32 - 1
    last = stop - 1
    for index in range(start, stop, 4):
        a = np.uint32(hashes[u64(index)])
        b = np.uint32(hashes[u64(min(index + 1, last))])
        c = np.uint32(hashes[u64(min(index + 2, last))])
        d = np.uint32(hashes[u64(min(index + 3, last))])
        for lane in range(len(factors)):
            factor = factors[lane]
            of_two = min(np.uint32(a * factor), np.uint32(b * factor))
            of_other_two = min(np.uint32(c * factor), np.uint32(d * factor))
            least[lane] = min(least[lane], of_two, of_other_two)


@kernel
def _fill(
    hashes: Words,
    offsets: Offsets,
    key_hashes: Words,
    factors: HalfWords,
    length: int,
    least: HalfWords,
    bands: Words,
) -> None:
    count = bands.shape[1] - _FURTHER_BANDS
    for record in range(len(bands)):
        start = offsets[record]
        stop = offsets[record + 1]
        _minhashes(hashes, start, stop, factors, least)
        for band in range(count):
            value = u64(band + 1)
            for lane in range(band * length, (band + 1) * length):
                value = value * _BASE + least[u64(lane)]
            bands[record, band] = _even_band(value)

        total = ZERO
        for index in range(start, stop):
            total += hashes[u64(index)]
        bands[record, count] = _even_band(total)
        bands[record, count + 1] = (key_hashes[record] >> _SHIFT) | ONE
