"""The check: how near a record is to another of which only a sketch is at hand.

The n-grams that just one of two records has are the F2 of the difference of their sets. So a large
set is sketched as for F2: each n-gram adds 1 or -1 to one of SKETCH_CELLS cells. The error is a
share of that difference, and so is least for the pairs that matter. In a small set one collision
would weigh too much. Its sketch lists a fingerprint of each n-gram, which is all but exact.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Floats, Integers, Mask, Offsets, Positions, Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.encoding.packing import PackedSmall
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import ONE, i64, u64
from freqbeam.algorithms.near.ngram_sets import NgramSets
from freqbeam.algorithms.near.settings import SKETCH_CELLS

LONGEST_LIST = 256
_FINGERPRINT_BYTES = 3
_FINGERPRINTS = 2 ** (8 * _FINGERPRINT_BYTES)
# MinHashes use the low half of an n-gram's hash, and sketches the high half.
_FINGERPRINT_SHIFT = u64(64 - 8 * _FINGERPRINT_BYTES)
_CELL_SHIFT = u64(33)
_SIGN_SHIFT = u64(32)

Values = NDArray[np.int32]


@dataclasses.dataclass(frozen=True, eq=False)
class SetSketches:
    """The sketches of some records.

    Attributes:
      sizes: the number of distinct n-grams in each.
      values: the fingerprints or the cells of each, end to end.
    """

    sizes: Integers
    values: Values

    @classmethod
    def of(cls, sets: NgramSets) -> Self:
        hashes, offsets = sets.distinct()
        sizes = np.diff(offsets)
        sketches = cls(sizes, np.empty(_lengths(sizes).sum(), np.int32))
        _sketch(hashes, offsets, sketches.offsets, sketches.values)
        return sketches

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        sizes = np.concatenate([np.empty(0, np.int64), *(part.sizes for part in parts)])
        values = np.concatenate([np.empty(0, np.int32), *(part.values for part in parts)])
        return cls(sizes, values)

    @functools.cached_property
    def offsets(self) -> Offsets:
        return np.append(0, np.cumsum(_lengths(self.sizes)))

    def take(self, rows: Positions) -> Self:
        sizes = self.sizes[rows]
        lengths = _lengths(sizes)
        moves = self.offsets[rows] - (np.cumsum(lengths) - lengths)
        return type(self)(sizes, self.values[np.repeat(moves, lengths) + np.arange(lengths.sum())])

    def similarities(self, which: Positions, sets: NgramSets, records: Positions) -> Floats:
        """The Jaccard index of each pair of a sketch and a set. `records` must not decrease."""
        hashes, offsets = sets.distinct()
        estimates = np.empty(len(which), np.int64)
        room = np.zeros(_FINGERPRINTS // 8, np.uint8), np.empty(SKETCH_CELLS, np.int32)
        theirs = self.sizes, self.offsets, self.values
        _differences(theirs, which, (hashes, offsets), records, room, estimates)

        own = np.diff(offsets)[records]
        other = self.sizes[which]
        both = own + other
        differences = np.clip(estimates, np.abs(own - other), both)
        return (both - differences) / np.maximum(1, both + differences)

    def to_bytes(self) -> bytes:
        is_cell = _are_cells(self.sizes)
        cells = self.values[is_cell].astype(np.int64)
        unsigned = (cells << 1) ^ (cells >> 63)  # 0, -1, 1, -2, ... become 0, 1, 2, 3, ...
        digits = self.values[~is_cell].view(np.uint8).reshape(-1, 4)[:, :_FINGERPRINT_BYTES]
        packed = [PackedSmall.of(column.view(np.uint64)) for column in (self.sizes, unsigned)]
        return b"".join(column.to_bytes() for column in packed) + digits.tobytes()

    @classmethod
    def read(cls, cursor: wire.Cursor) -> Self:
        sizes = PackedSmall.read(cursor).unpack().view(np.int64)
        unsigned = PackedSmall.read(cursor).unpack().view(np.int64)
        is_cell = _are_cells(sizes)
        digits = np.zeros((len(is_cell) - len(unsigned), 4), np.uint8)
        stored = np.frombuffer(cursor.take(len(digits) * _FINGERPRINT_BYTES), np.uint8)
        digits[:, :_FINGERPRINT_BYTES] = stored.reshape(-1, _FINGERPRINT_BYTES)
        values = np.empty(len(is_cell), np.int32)
        values[is_cell] = (unsigned >> 1) ^ -(unsigned & 1)
        values[~is_cell] = digits.view(np.int32).ravel()
        return cls(sizes, values)


def _lengths(sizes: Integers) -> Integers:
    return np.where(sizes > LONGEST_LIST, SKETCH_CELLS, sizes)


def _are_cells(sizes: Integers) -> Mask:
    """For each value of the sketches of sets of these sizes."""
    return np.repeat(sizes > LONGEST_LIST, _lengths(sizes))


@helper
def _count_in_cells(hashes: Words, cells: Values) -> None:
    cells[:] = 0
    for value in hashes:
        sign = 1 - 2 * i64((value >> _SIGN_SHIFT) & ONE)
        cells[(value >> _CELL_SHIFT) % u64(SKETCH_CELLS)] += sign


@kernel
def _sketch(hashes: Words, offsets: Offsets, starts: Offsets, values: Values) -> None:
    for record in range(len(offsets) - 1):
        own = hashes[offsets[record] : offsets[record + 1]]
        sketch = values[starts[record] : starts[record + 1]]
        if len(own) > LONGEST_LIST:
            _count_in_cells(own, sketch)
        else:
            for index in range(len(own)):
                sketch[index] = own[index] >> _FINGERPRINT_SHIFT


@helper
def _mark(hashes: Words, marks: Bytes) -> None:
    """Sets the bit of each fingerprint."""
    for value in hashes:
        fingerprint = value >> _FINGERPRINT_SHIFT
        marks[fingerprint >> u64(3)] |= ONE << (fingerprint & u64(7))


@helper
def _unmark(hashes: Words, marks: Bytes) -> None:
    for value in hashes:
        marks[value >> _FINGERPRINT_SHIFT >> u64(3)] = 0


@helper
def _count_marked(fingerprints: Values, marks: Bytes) -> int:
    marked = 0
    for fingerprint in fingerprints:
        marked += (i64(marks[fingerprint >> 3]) >> (fingerprint & 7)) & 1
    return marked


@helper
def _squared_distance(a: Values, b: Values) -> int:
    total = 0
    for cell in range(len(a)):
        total += (a[cell] - b[cell]) * (a[cell] - b[cell])
    return total


@kernel
def _differences(
    sketches: tuple[Integers, Offsets, Values],
    which: Positions,
    sets: tuple[Words, Offsets],
    records: Positions,
    room: tuple[Bytes, Values],
    estimates: Integers,
) -> None:
    """Estimates how many n-grams just one record of each pair has."""
    sizes, starts, values = sketches
    hashes, offsets = sets
    marks, cells = room
    pair = 0
    for record in range(len(offsets) - 1):
        own = hashes[offsets[record] : offsets[record + 1]]
        _mark(own, marks)
        _count_in_cells(own, cells)
        while pair < len(records) and records[pair] == record:
            other = which[pair]
            sketch = values[starts[other] : starts[other + 1]]
            if sizes[other] > LONGEST_LIST:
                estimates[pair] = _squared_distance(sketch, cells)
            else:
                estimates[pair] = len(own) + len(sketch) - 2 * _count_marked(sketch, marks)
            pair += 1
        _unmark(own, marks)
