import collections

import numpy as np
import pytest

from freqbeam.algorithms.kernels.repeats import rows_stood_for


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("slots_in_use", [3, 2**16])
def test_the_rows_that_stay_add_up_to_the_counts(seed, slots_in_use):
    rng = np.random.default_rng(seed)
    keys = rng.zipf(1.3, 5000).astype(np.uint64)
    high = keys % np.uint64(slots_in_use) + (keys % np.uint64(2) << np.uint64(40))
    counts = rows_stood_for(high, keys)

    added = collections.Counter()
    for key, count in zip(keys.tolist(), counts.tolist(), strict=True):
        added[key] += count
        assert added[key], "a key's first row stays"
    assert added == collections.Counter(keys.tolist())
    staying = np.count_nonzero(counts)
    if slots_in_use == 3:
        assert staying > 2 * len(added), "ids did share slots"
    else:
        assert staying < 1.1 * len(added)


def test_no_rows():
    assert not len(rows_stood_for(*np.empty((2, 0), np.uint64)))
