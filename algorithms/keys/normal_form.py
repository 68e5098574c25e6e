"""Unicode normal forms and squeezed white space, for many keys at once.

Python normalises, and not Arrow, so that a look-up needs no Arrow and has the same Unicode version.
It gets all that a batch has beyond ASCII as one string. That is sound because no character combines
with a later ASCII one, or moves across it.
"""

import unicodedata

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Offsets
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import i64, load_word, u64
from freqbeam.algorithms.keys.canonical import KeyBuffer
from freqbeam.algorithms.keys.characters import ASCII_END, NOT_SPACE, characters_for, decode
from freqbeam.algorithms.keys.rules import NORMAL_FORMS

_SPACE = 0x20
_HIGH_BITS = u64(0x8080_8080_8080_8080)


def normalized(keys: KeyBuffer, form: str) -> KeyBuffer:
    """`unicodedata.normalize` of each key, for "nfc" or "nfkc"."""
    size = int(keys.offsets[-1] - keys.offsets[0])
    room = np.empty(2 * size, np.uint8)
    before = room[: _take_stretches(keys.data, keys.offsets, room)].tobytes()
    text = before.decode(errors="surrogateescape")
    after = unicodedata.normalize(NORMAL_FORMS[form], text).encode(errors="surrogateescape")
    if after == before:
        return keys
    out = np.empty(size + len(after) - len(before), np.uint8)
    ends = np.zeros(len(keys.offsets), np.int64)
    _put_stretches(keys.data, keys.offsets, np.frombuffer(after, np.uint8), out, ends)
    return KeyBuffer(out, ends, keys.nulls)


def squeezed(keys: KeyBuffer) -> KeyBuffer:
    """`" ".join(key.split())` of each key."""
    used = keys.data[keys.offsets[0] : keys.offsets[-1]]
    out = np.empty(len(used), np.uint8)
    ends = np.zeros(len(keys.offsets), np.int64)
    _squeeze(keys.data, keys.offsets, characters_for(used).classes, out, ends)
    return KeyBuffer(out[: ends[-1]], ends, keys.nulls)


@helper
def _next_stretch(data: Bytes, at: int, stop: int) -> tuple[int, int]:
    """The next run of bytes beyond ASCII, after any letter that it may combine with."""
    start = at
    while start + 8 <= stop and not load_word(data, start) & _HIGH_BITS:
        start += 8
    while start < stop and data[u64(start)] < ASCII_END:
        start += 1
    end = start
    while end < stop and data[u64(end)] >= ASCII_END:
        end += 1
    if at < start < end and data[start - 1] > _SPACE:
        start -= 1
    return start, end


@kernel
def _take_stretches(data: Bytes, offsets: Offsets, out: Bytes) -> int:
    """Writes each stretch with a zero byte after it, and gives the size of all that."""
    written = 0
    for row in range(len(offsets) - 1):
        start, end = _next_stretch(data, offsets[row], offsets[row + 1])
        while start < end:
            for at in range(start, end):
                out[u64(written)] = data[u64(at)]
                written += 1
            out[written] = 0
            written += 1
            start, end = _next_stretch(data, end, offsets[row + 1])
    return written


@kernel
def _put_stretches(
    data: Bytes, offsets: Offsets, stretches: Bytes, out: Bytes, ends: Offsets
) -> None:
    """Copies the keys, with `stretches` in place of those that were taken from them."""
    written = taken = 0
    for row in range(len(offsets) - 1):
        at = offsets[row]
        stop = offsets[row + 1]
        while at < stop:
            start, end = _next_stretch(data, at, stop)
            for kept in range(at, start):
                out[u64(written)] = data[u64(kept)]
                written += 1
            if start < end:
                while stretches[u64(taken)]:
                    out[u64(written)] = stretches[u64(taken)]
                    written += 1
                    taken += 1
                taken += 1
            at = end
        ends[row + 1] = written


@kernel
def _squeeze(data: Bytes, offsets: Offsets, classes: Bytes, out: Bytes, ends: Offsets) -> None:
    written = 0
    for row in range(len(offsets) - 1):
        at = offsets[row]
        stop = offsets[row + 1]
        was_text = 0
        while at < stop:
            # The edges of words cannot be predicted, so they are added up and not branched on.
            byte = i64(data[u64(at)])
            code, size = (byte, 1) if byte < ASCII_END else decode(data, at, stop)
            is_text = i64(classes[u64(code)] & NOT_SPACE != 0)
            out[u64(written)] = _SPACE ^ ((byte ^ _SPACE) & -is_text)  # the byte, or a space
            written += is_text | was_text
            if size > 1 and is_text:
                for later in range(at + 1, at + size):
                    out[u64(written)] = data[u64(later)]
                    written += 1
            at += size
            was_text = is_text
        if written > ends[row] and not was_text:
            written -= 1
        ends[row + 1] = written
