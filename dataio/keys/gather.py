"""Copies stretches of bytes into an Arrow array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.memory import CHUNK, address, copy_bytes, with_slack
from freqbeam.algorithms.kernels.words import u64
from freqbeam.dataio.keys.spelling import value_offsets

ABSENT = -1  # the end of a span that stands for null
_BINARY_TYPES = (pa.binary(), pa.large_binary())


class Spans(NamedTuple):
    """The values `data[start:end]`."""

    data: NDArray[np.uint8]
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]

    def pick(self, rows: slice | NDArray[np.integer] | NDArray[np.bool_]) -> "Spans":
        return Spans(self.data, self.starts[rows], self.ends[rows])


def gather(data: NDArray[np.uint8], starts: NDArray[np.int64], ends: NDArray[np.int64]) -> pa.Array:
    """The values `data[start:end]`, as a binary array."""
    return gather_all([Spans(data, starts, ends)])


def take(column: pa.Array, rows: NDArray[np.int64]) -> pa.Array:
    """`column.take(rows)`, which for a binary array with no nulls takes Arrow twice as long."""
    if column.type not in _BINARY_TYPES or column.null_count or column.nbytes >= 2**31:
        return column.take(rows)
    data = np.frombuffer(column.buffers()[2] or b"", np.uint8)
    offsets = value_offsets(column)
    starts = offsets[rows].astype(np.int64, copy=False)
    ends = offsets[rows + 1].astype(np.int64, copy=False)
    return gather(data, starts, ends).cast(column.type)


def gather_all(parts: Sequence[Spans]) -> pa.Array:
    """A binary array that shares no memory with the parts. 2 GB of them are an OverflowError."""
    rows = sum(len(part.ends) for part in parts)
    offsets = np.zeros(rows + 1, np.int32)
    row = nulls = size = 0
    for _, starts, ends in parts:
        nulls, size = _measure(starts, ends, nulls, size, offsets[row:])
        row += len(ends)
    if size >= 2**31:
        raise OverflowError("the values are too many bytes for one array")

    values = with_slack(size)
    row = 0
    for data, starts, _ in parts:
        _copy(data, starts, offsets[row:], values)
        row += len(starts)

    validity = None
    if nulls:
        is_valid = np.concatenate([part.ends != ABSENT for part in parts])
        validity = pa.py_buffer(np.packbits(is_valid, bitorder="little"))
    buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(values[:size])]
    return pa.Array.from_buffers(pa.binary(), rows, buffers, nulls)


@kernel
def _measure(
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
    nulls: int,
    size: int,
    offsets: NDArray[np.int32],
) -> tuple[int, int]:
    """Fills in where each value will end, and adds to the counts of nulls and bytes so far."""
    for row in range(len(ends)):
        nulls += ends[row] == ABSENT
        size += (ends[row] - starts[row]) * (ends[row] != ABSENT)  # with no branch to mispredict
        offsets[row + 1] = size
    return nulls, size


@kernel
def _copy(
    data: NDArray[np.uint8],
    starts: NDArray[np.int64],
    offsets: NDArray[np.int32],
    values: NDArray[np.uint8],
) -> None:
    for row in range(len(starts)):
        start = starts[row]
        size = offsets[row + 1] - offsets[row]
        if 0 <= start <= len(data) - size - CHUNK:
            copy_bytes(address(values, offsets[row]), address(data, start), size)
        else:  # whole chunks would read past the end
            for byte in range(size):
                values[u64(offsets[row] + byte)] = data[u64(start + byte)]
