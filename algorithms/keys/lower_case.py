"""`str.lower()` for many keys at once. Arrow's own knows neither a final sigma nor a dotted I."""

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Offsets, Word
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import i64, load_word, store_word, u64
from freqbeam.algorithms.keys.canonical import KeyBuffer
from freqbeam.algorithms.keys.characters import (
    ASCII_END,
    CAPITAL_SIGMA,
    CASE_IGNORABLE,
    CASED,
    COMBINING_DOT,
    DOTTED_I,
    FINAL_SIGMA,
    characters_for,
    decode,
    encode,
)

_EACH_BYTE = 0x0101010101010101
_HIGH_BITS = u64(0x80 * _EACH_BYTE)
# Adding one of these sets the high bit of each ASCII byte that is at least A, or that is past Z.
_FROM_A = u64((0x80 - ord("A")) * _EACH_BYTE)
_PAST_Z = u64((0x7F - ord("Z")) * _EACH_BYTE)


def lower_case(keys: KeyBuffer) -> KeyBuffer:
    used = keys.data[keys.offsets[0] : keys.offsets[-1]]
    out = np.empty(len(used) * 3 // 2, np.uint8)  # at worst, a letter of two bytes gets three
    ends = np.zeros(len(keys.offsets), np.int64)
    _lower(keys.data, keys.offsets, *characters_for(used), out, ends)
    return KeyBuffer(out[: ends[-1]], ends, keys.nulls)


@kernel
def _lower(
    data: Bytes,
    offsets: Offsets,
    classes: Bytes,
    lower: NDArray[np.uint32],
    out: Bytes,
    ends: Offsets,
) -> None:
    written = 0
    for row in range(len(offsets) - 1):
        start = offsets[row]
        stop = offsets[row + 1]
        at = start
        while at < stop:
            byte = data[u64(at)]
            if byte < ASCII_END and at + 8 <= stop and not load_word(data, at) & _HIGH_BITS:
                store_word(out, written, _lower_ascii(load_word(data, at)))
                at += 8
                written += 8
                continue
            if byte < ASCII_END:
                out[u64(written)] = lower[byte]
                at += 1
                written += 1
                continue
            code, size = decode(data, at, stop)
            if size == 1:
                out[written] = byte
                written += 1
            elif code == CAPITAL_SIGMA and _is_final(data, start, at, stop, classes):
                written = encode(FINAL_SIGMA, out, written)
            else:
                written = encode(i64(lower[code]), out, written)
                if code == DOTTED_I:
                    written = encode(COMBINING_DOT, out, written)
            at += size
        ends[row + 1] = written


@helper
def _lower_ascii(word: Word) -> Word:
    """Eight ASCII characters at once. A capital lacks only the bit 0x20."""
    capitals = (word + _FROM_A) & ~(word + _PAST_Z) & _HIGH_BITS
    return word | (capitals >> 2)


@helper
def _is_final(data: Bytes, start: int, sigma: int, stop: int, classes: Bytes) -> bool:
    """Whether a cased character comes before a sigma and none after it, ignorable ones aside."""
    before = CASE_IGNORABLE
    end = sigma
    while before & CASE_IGNORABLE and end > start:
        at = end - 1
        while at > max(start, end - 4) and data[at] >> 6 == 2:
            at -= 1
        code, size = decode(data, at, end)
        before = i64(classes[code]) if at + size == end else 0
        end = at
    after = CASE_IGNORABLE
    at = sigma + 2
    while after & CASE_IGNORABLE and at < stop:
        code, size = decode(data, at, stop)
        after = i64(classes[code])
        at += size
    return (before & CASED) != 0 and (after & CASED) == 0
