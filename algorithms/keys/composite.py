"""Keys of several parts, for whole columns: the twin of what `canonical` does for one tuple."""

from collections.abc import Sequence

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Mask, Offsets, Positions
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.memory import copy
from freqbeam.algorithms.kernels.words import u64
from freqbeam.algorithms.keys.canonical import NULL_PART_MARK, PART_MARK, KeyBuffer

_PREFIX = 5  # a mark, and a length of four bytes
_NO_NULLS = np.empty(0, np.bool_)


def compose(parts: Sequence[KeyBuffer]) -> KeyBuffer:
    """Each part after a mark and its length, and a null part as another mark alone."""
    offsets = np.zeros(len(parts[0].offsets), np.int64)
    for part in parts:
        sizes = np.diff(part.offsets) + _PREFIX
        if part.nulls is not None:
            sizes[part.nulls] = 1
        offsets[1:] += sizes
    np.cumsum(offsets, out=offsets)
    data = np.empty(offsets[-1], np.uint8)
    ends = offsets[:-1].copy()
    for part in parts:
        nulls = _NO_NULLS if part.nulls is None else part.nulls
        _append(part.data, part.offsets, nulls, data, ends)
    return KeyBuffer(data, offsets)


@kernel
def _append(values: Bytes, offsets: Offsets, nulls: Mask, data: Bytes, ends: Positions) -> None:
    """Adds one part to every key. `ends` says how far each key has been written."""
    for row in range(len(ends)):
        at = ends[row]
        if len(nulls) and nulls[row]:
            data[at] = NULL_PART_MARK
            ends[row] = at + 1
            continue
        size = offsets[row + 1] - offsets[row]
        data[u64(at)] = PART_MARK
        for byte in range(4):
            data[u64(at + 1 + byte)] = (size >> (8 * byte)) & 0xFF
        copy(data, at + _PREFIX, values, offsets[row], size)
        ends[row] = at + _PREFIX + size
