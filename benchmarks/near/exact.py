"""Exact Jaccard indexes of documents' word 5-grams. It shares no code with freqbeam."""

import re
from collections.abc import Sequence

import numba
import numpy as np
from numpy.typing import NDArray

NGRAM = 5
Integers = NDArray[np.int64]
Floats = NDArray[np.float64]


def shingles(text: str) -> set[tuple[str, ...]]:
    """A text that is too short for one n-gram stands for itself."""
    words = re.findall(r"\w+", text.lower())
    runs = zip(*(words[start:] for start in range(NGRAM)), strict=False)
    return set(runs) or {(text.lower(),)}


def jaccard(one: str, other: str) -> float:
    ours = shingles(one)
    theirs = shingles(other)
    return len(ours & theirs) / len(ours | theirs)


def nearest(texts: Sequence[str]) -> tuple[Floats, Floats]:
    """Each text's highest index with an earlier text, and its highest with any other."""
    hashes = [np.fromiter(map(hash, shingles(text)), np.int64) for text in texts]
    sizes = np.array([len(some) for some in hashes])
    _, numbers, frequencies = np.unique(
        np.concatenate(hashes), return_inverse=True, return_counts=True
    )
    holders = np.repeat(np.arange(len(texts)), sizes)[np.argsort(numbers, kind="stable")]
    return _compare_all(sizes, numbers, np.cumsum(frequencies) - frequencies, holders)


@numba.njit
def _compare_all(
    sizes: Integers, numbers: Integers, first_holder: Integers, holders: Integers
) -> tuple[Floats, Floats]:
    """`numbers` has each text's shingles in turn, and `holders` each shingle's texts in order."""
    with_earlier = np.zeros(len(sizes))
    with_any = np.zeros(len(sizes))
    start = 0
    for text, size in enumerate(sizes):
        shared = np.zeros(text, np.int32)
        for shingle in numbers[start : start + size]:
            at = first_holder[shingle]
            while holders[at] < text:
                shared[holders[at]] += 1
                at += 1
        start += size
        for earlier, common in enumerate(shared):
            if common:
                index = common / (size + sizes[earlier] - common)
                with_earlier[text] = max(with_earlier[text], index)
                with_any[earlier] = max(with_any[earlier], index)
    return with_earlier, np.maximum(with_earlier, with_any)
