"""Counts a reference input in the same passes as the input, and tells the two apart afterwards.

Each block of the reference adds 2^40 to each of its keys. The passes are linear, so a key's total
then holds its count in the input below that bit, and is exact about the reference above it.
"""

import dataclasses

import numpy as np

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.encoding.codes import LOW_COUNT_BITS
from freqbeam.algorithms.kernels.words import u64
from freqbeam.algorithms.table.sorted_counts import SortedCounts

REFERENCE_WEIGHT = 2**LOW_COUNT_BITS


def as_reference(ids: SortedCounts) -> SortedCounts:
    return dataclasses.replace(ids, count=np.full(len(ids), REFERENCE_WEIGHT, np.uint64))


def own_counts(totals: Words, has_reference: bool) -> Words:
    """The counts in the input alone. A key that only the reference has gets 0."""
    return totals & u64(REFERENCE_WEIGHT - 1) if has_reference else totals
