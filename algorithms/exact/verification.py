"""The paper's Verify: one sum Σw·h(id) per node, which is zero where Δ is.

A *node* holds the ids that agree on their top bits. One without a collision always passes. One
with a collision passes with chance about 1 / modulus, or always if the modulus divides its
coefficients; LARGE_PRIME divides none.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from freqbeam.algorithms.arrays import Integers, Word, Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.encoding.packing import PackedSorted
from freqbeam.algorithms.exact.discrepancy import Discrepancy
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.field import LARGE_PRIME, add, check_hash, multiply, residue
from freqbeam.algorithms.kernels.words import u64
from freqbeam.algorithms.table.sorted_counts import prefix

_LARGE = u64(LARGE_PRIME)


@dataclasses.dataclass(frozen=True, eq=False)
class NodeSums:
    """A residue for each node of one partition."""

    modulus: int
    sums: Words

    @classmethod
    def of(cls, delta: Discrepancy, *, width: int, nodes: int, modulus: int, level: int) -> Self:
        """`width` bits name a node, and a partition has a power of two of them."""
        sums = np.zeros(nodes, np.uint64)
        within = prefix(delta.high, width) & u64(nodes - 1)
        _accumulate(sums, within, *delta.columns, u64(modulus), u64(level + 1))
        return cls(modulus, sums)

    @property
    def failed(self) -> Words:
        return np.flatnonzero(self.sums).astype(np.uint64)

    def to_bytes(self) -> bytes:
        """Every sum, or just those that are not zero, whichever is smaller."""
        stored = self.sums.astype(np.min_scalar_type(self.modulus))
        used = self.failed
        sparse = PackedSorted.of(used).to_bytes() + stored[used].tobytes()
        is_sparse = len(sparse) < stored.nbytes
        header = wire.numbers(self.modulus, len(stored), is_sparse)
        return header + (sparse if is_sparse else stored.tobytes())

    @classmethod
    def total(cls, encoded: Sequence[bytes]) -> Self:
        """The sum of one or more encoded ones of one partition."""
        total = None
        for cursor in map(wire.Cursor, encoded):
            modulus, nodes, is_sparse = (cursor.number() for _ in range(3))
            total = total or cls(modulus, np.zeros(nodes, np.uint64))
            used = PackedSorted.read(cursor).unpack() if is_sparse else np.arange(nodes, dtype=u64)
            dtype = np.min_scalar_type(modulus)
            values = np.frombuffer(cursor.take(len(used) * dtype.itemsize), dtype)
            _add_at(total.sums, used, values.astype(np.uint64), u64(modulus))
        assert total is not None
        return total


@kernel
def _add_at(sums: Words, nodes: Words, values: Words, modulus: Word) -> None:
    for index in range(len(nodes)):
        sums[nodes[index]] = add(sums[nodes[index]], values[index], modulus)


@kernel
def _accumulate(
    sums: Words, nodes: Words, high: Words, low: Words, weight: Integers, modulus: Word, salt: Word
) -> None:
    for index in range(len(weight)):
        value = check_hash(high[index], low[index], salt)
        if modulus == _LARGE:
            term = multiply(residue(weight[index]), value)
        else:
            term = u64(abs(weight[index])) % modulus * (value >> 32) % modulus
            if weight[index] < 0 and term:
                term = modulus - term
        sums[nodes[index]] = add(sums[nodes[index]], term, modulus)
