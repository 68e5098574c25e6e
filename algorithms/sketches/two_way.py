"""Algorithm 2's exchange: the exact intersection of two samples, at a few bits for each key.

In each round Alice sends short fingerprints, and Bob answers which of them he has. Both drop the
other keys. Checksums then confirm the rest in groups, and a group that holds a false match goes
on to the next round with fresh hashes. Each round leaves a small part of the one before, so the
bytes are linear in the sample.
"""

import itertools
from typing import NamedTuple

import numpy as np

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.encoding.packing import PackedSorted
from freqbeam.algorithms.kernels.words import u64
from freqbeam.algorithms.sketches.four_wise import four_wise
from freqbeam.algorithms.table.sorted_counts import SortedCounts

FINGERPRINTS_PER_KEY = 256
GROUP = 16


class Intersection(NamedTuple):
    """How many keys two samples share, and the bytes that it took to find that out."""

    common: int
    bytes_sent: int


def intersect(alice: SortedCounts, bob: SortedCounts, seed: int) -> Intersection:
    """Plays both sides, on cells with fine bits, and counts the messages of both."""
    common = 0
    sent = len(wire.numbers(len(alice), len(bob)))
    for turn in itertools.count():
        if not len(alice) or not len(bob):
            break
        size = FINGERPRINTS_PER_KEY * max(len(alice), len(bob))
        hers, his = (_hashed(side, size, seed, f"fingerprint {turn}") for side in (alice, bob))
        offer = np.unique(hers)
        answer = np.isin(offer, his)
        matched = offer[answer]
        alice, her_groups, her_sums = _grouped(alice, hers, matched, seed, turn)
        bob, his_groups, his_sums = _grouped(bob, his, matched, seed, turn)
        verdict = her_sums == his_sums
        messages = PackedSorted.of(offer).to_bytes(), np.packbits(answer), np.packbits(verdict)
        sent += sum(map(len, messages)) + her_sums.nbytes
        common += int(verdict[her_groups].sum())
        alice = alice[~verdict[her_groups]]
        bob = bob[~verdict[his_groups]]
    return Intersection(common, sent)


def _hashed(side: SortedCounts, size: int, seed: int, purpose: str) -> Words:
    assert side.low is not None
    return four_wise(side.high << u64(3), side.low << u64(3), size, seed, purpose)


def _grouped(
    side: SortedCounts, fingerprints: Words, matched: Words, seed: int, turn: int
) -> tuple[SortedCounts, np.ndarray, Words]:
    """The cells whose fingerprint matched, the group of each, and the checksum of each group."""
    kept = np.isin(fingerprints, matched)
    side = side[kept]
    groups = matched.searchsorted(fingerprints[kept]) // GROUP
    sums = np.zeros(-(-len(matched) // GROUP), np.uint64)
    np.add.at(sums, groups, _hashed(side, 2**61, seed, f"checksum {turn}"))
    return side, groups, sums
