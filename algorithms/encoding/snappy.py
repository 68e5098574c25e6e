"""Decodes raw Snappy, over twice as fast as Arrow does on keys.

A stream is its decoded size and then *elements*: literal bytes, or a copy of earlier output. On
keys they are short and their kinds alternate at random, so the usual ones share a path with no
branch to mispredict.
"""

import numpy as np

from freqbeam.algorithms.arrays import Bytes
from freqbeam.algorithms.kernels.bits import lowest
from freqbeam.algorithms.kernels.compilation import helper
from freqbeam.algorithms.kernels.memory import (
    CHUNK,
    SLACK,
    address,
    copy_bytes,
    copy_chunk,
)
from freqbeam.algorithms.kernels.words import choose, i64, load_varint, load_word, u64

_LITERAL, _NEAR_COPY, _COPY, _FAR_COPY = range(4)  # the low two bits of an element's first byte
_LONGEST_SHORT_LITERAL = 60
MOST_EXPANSION = 22  # three bytes can stand for 64
_UNUSUAL = 1 << 20


def _meaning(tag: int) -> tuple[int, int, int]:
    """An element's length, the mask of its distance in the next bytes, and the rest of that."""
    kind = tag & 3
    length = (tag >> 2) + 1
    if kind == _NEAR_COPY:
        return ((tag >> 2) & 7) + 4, 0xFF, (tag >> 5) << 8
    if kind == _COPY:
        return length, 0xFFFF, 0
    if kind == _LITERAL and length <= _LONGEST_SHORT_LITERAL:
        return length, 0, 0
    return _UNUSUAL, 0, 0


_LENGTH, _MASK, _DISTANCE = np.array([*map(_meaning, range(256))], np.int32).T.copy()


@helper
def decompress(stored: Bytes, decoded: Bytes) -> bool:
    """Returns whether the stream is sound and fills `decoded`. Both end with SLACK more bytes."""
    end = len(stored) - SLACK
    size = len(decoded) - SLACK
    stated, at = load_varint(stored, 0)
    if stated != size:
        return False
    done = 0
    while at < end and done < size:
        word = i64(load_word(stored, at))
        tag = u64(word & 0xFF)
        is_literal = word & 3 == _LITERAL
        length = i64(_LENGTH[tag])
        distance = ((word >> 8) & _MASK[tag]) | _DISTANCE[tag]
        if choose(is_literal, CHUNK, distance) < length or distance > done:
            at, done = _decode_unusual(stored, at, end, decoded, done)
            if at < 0:
                return False
        else:
            target = address(decoded, done)
            copy_chunk(target, choose(is_literal, address(stored, at + 1), target - distance))
            at += 1 + choose(is_literal, i64(tag >> u64(2)) + 1, word & 3)
            done += length
    return at == end and done == size


@helper
def _decode_unusual(stored: Bytes, at: int, end: int, decoded: Bytes, done: int) -> tuple[int, int]:
    """A long literal, or a copy that is far or overlaps itself. Returns -1 for a damaged one."""
    tag = i64(stored[u64(at)])
    following = load_word(stored, at + 1)
    kind = tag & 3
    length = (tag >> 2) + 1
    target = address(decoded, done)
    if kind == _LITERAL:
        extra = length - _LONGEST_SHORT_LITERAL
        at = at + 1 + extra
        length = i64(lowest(following, 8 * extra)) + 1
        if at + length > end or done + length > len(decoded) - SLACK:
            return -1, done
        copy_bytes(target, address(stored, at), length)
        return at + length, done + length

    extra = 4 if kind == _FAR_COPY else kind
    distance = i64(lowest(following, 8 * extra)) | _DISTANCE[u64(tag)]
    length = length if kind == _FAR_COPY else i64(_LENGTH[u64(tag)])
    if not 0 < distance <= done:
        return -1, done
    copied = 0
    while copied < length:  # each copy doubles the stretch that repeats
        copy_chunk(target + copied, target - distance)
        copied += copied + distance
    return at + 1 + extra, done + length
