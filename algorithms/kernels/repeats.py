"""Finds most of the repeats among a batch's ids, in a fraction of the time that a sort takes."""

import numpy as np
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.words import ONE, choose, u64

_SLOTS = 1 << 16  # they stay in the processor's cache


def rows_stood_for(high: Words, low: Words) -> Words:
    """For each row, how many rows with its id it stands for: 0 if an earlier one stands for it.

    An id's first row always stands for itself. A few later ones do too, as ids share slots.
    """
    counts = np.zeros(len(high), np.uint64)
    _count_repeats(high, low, np.zeros(_SLOTS, np.uint32), counts)
    return counts


@kernel
def _count_repeats(high: Words, low: Words, slots: NDArray[np.uint32], counts: Words) -> None:
    """Each slot holds the row that stands for the latest id that fell into it."""
    for row in range(u64(len(high))):
        slot = high[row] % u64(_SLOTS)
        earlier = u64(slots[slot])
        is_repeat = (high[earlier] == high[row]) & (low[earlier] == low[row])
        chosen = choose(is_repeat, earlier, u64(row))
        slots[slot] = chosen
        counts[chosen] += ONE
