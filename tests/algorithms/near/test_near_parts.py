"""The parts of the search for near-duplicates, each against Python's own sets."""

import collections
import random

import numpy as np
import pytest

from freqbeam.algorithms.encoding import structs, wire
from freqbeam.algorithms.exact.blocks import block_number
from freqbeam.algorithms.keys.canonical import key_buffer
from freqbeam.algorithms.near.bands import BAND_BITS, bands_of
from freqbeam.algorithms.near.candidates import (
    BandPartial,
    Candidates,
    PartitionBands,
    band_partials,
)
from freqbeam.algorithms.near.ngram_sets import NgramSets
from freqbeam.algorithms.near.settings import Nearness
from freqbeam.algorithms.near.sketches import LONGEST_LIST, SetSketches

WORDS = Nearness(0.8, "words", 1)


def sets_of(texts, nearness=WORDS, seed=0):
    return NgramSets.of(key_buffer(texts), nearness, seed, np.zeros(len(texts), np.uint64))


def pairs_with(common, own, pairs):
    """Two lists of sets. Each pair has `common` n-grams, and each side `own` more."""
    hashes = np.random.default_rng(common).integers(0, 2**64, (pairs, common + 2 * own), np.uint64)
    offsets = np.arange(pairs + 1) * (common + own)
    return NgramSets(hashes[:, own:].ravel(), offsets), NgramSets(hashes[:, :-own].ravel(), offsets)


def similarities(a, b):
    each = np.arange(len(a.sizes))
    sent = SetSketches.of(a).to_bytes()
    return SetSketches.read(wire.Cursor(sent)).similarities(each, b, each)


@pytest.mark.parametrize(("tokens", "n"), [("words", 1), ("whitespace", 3), ("chars", 4)])
def test_equal_ngrams_and_no_others_have_equal_hashes(tokens, n):
    draw = random.Random(n)
    texts = ["".join(draw.choices("ab中 ", k=draw.randrange(30))) for _ in range(300)]
    sets = sets_of(texts, Nearness(0.8, tokens, n))
    cut = [list(text) if tokens == "chars" else text.split() for text in texts]
    ngrams = [[tuple(one[at : at + n]) for at in range(len(one) - n + 1)] for one in cut]
    assert sets.sizes.tolist() == [len(own) for own in ngrams]
    flat = [ngram for own in ngrams for ngram in own]
    named = set(zip(flat, sets.hashes.tolist(), strict=True))
    assert len(named) == len(set(flat)) == len(set(sets.hashes.tolist()))
    assert sets.distinct().sizes.tolist() == [len(set(own)) for own in ngrams]


@pytest.mark.parametrize("threshold", [0.5, 0.8, 0.95])
def test_a_pair_at_the_threshold_shares_bands_as_often_as_the_theory_says(threshold):
    nearness = Nearness(threshold)
    own = round(100 * (1 - threshold))
    sides = pairs_with(200 - 2 * own, own, 3000)
    a, b = (bands_of(side, np.zeros(3000, np.uint64), nearness, seed=1) for side in sides)
    shared = (a == b)[:, : nearness.bands]
    assert shared.mean() == pytest.approx(threshold**nearness.hashes_per_band, abs=0.01)
    assert (~shared.any(axis=1)).mean() < 0.006


@pytest.mark.parametrize(("common", "own"), [(0, 1), (2, 1), (40, 5), (LONGEST_LIST - 20, 20)])
def test_small_sets_are_compared_all_but_exactly(common, own):
    found = similarities(*pairs_with(common, own, 500))
    exact = common / (common + 2 * own)
    assert (found == exact).mean() > 0.99
    assert np.abs(found - exact).max() < 0.01


@pytest.mark.parametrize("scale", [1, 4])
def test_large_sets_pass_the_check_as_often_as_the_settings_say(scale):
    nearness = Nearness(0.8)
    below = similarities(*pairs_with(312 * scale, 44 * scale, 2000))
    above = similarities(*pairs_with(328 * scale, 36 * scale, 2000))
    assert (below >= 0.8).mean() == pytest.approx(nearness.chance_of_false_match(0.78), abs=0.02)
    assert (above < 0.8).mean() == pytest.approx(nearness.chance_of_miss(0.82), abs=0.02)
    assert below.mean() == pytest.approx(0.78, abs=0.002)


def test_sketches_of_both_forms_can_be_picked_in_any_order():
    texts = [" ".join(map(str, range(size))) for size in (3, 900, LONGEST_LIST, 300, 0)]
    picked = SetSketches.of(sets_of(texts)).take(np.array([3, 0, 1, 2]))
    each = np.arange(4)
    others = sets_of([texts[3], texts[0], texts[1], texts[3]])
    assert picked.similarities(each, others, each).tolist() == [1, 1, 1, LONGEST_LIST / 300]


@pytest.mark.parametrize("partition_bits", [0, 3])
def test_candidates_are_the_first_records_of_shared_bands(partition_bits):
    draw = np.random.default_rng(partition_bits)
    values = draw.integers(0, 2**BAND_BITS, 900, np.uint64)
    runs = [(block_number(0, 0), 0), (block_number(0, 0), 200), (block_number(7, 2), 0)]
    sent = collections.defaultdict(list)
    firsts = {}
    expected = collections.defaultdict(set)
    for block, start in runs:
        rows = start + np.flatnonzero(draw.random(200) < 0.8)
        bands = draw.choice(values, (len(rows), 4)) & ~np.uint64(1)
        bands[:, 3] |= np.uint64(1)
        for partition, partial, _ in band_partials(bands, rows, block, partition_bits):
            sent[partition].append(structs.unpack(BandPartial, structs.pack(partial)))
        for row, own in zip(rows.tolist(), bands.tolist(), strict=True):
            earlier = [firsts.setdefault(band, (block, row)) for band in own]
            if earlier[3] == (block, row):  # no exact duplicate
                expected[block] |= {(row, *first) for first in earlier if first != (block, row)}

    received = collections.defaultdict(list)
    for partials in sent.values():
        entries = PartitionBands(partials)
        for block, links in entries.links(entries.firsts()):
            received[block].append(links)
    assert received.keys() == expected.keys()
    for block, links in received.items():
        candidates = Candidates.from_bytes(Candidates.of(block, links).to_bytes())
        assert list(zip(*np.array(candidates).tolist(), strict=True)) == sorted(expected[block])
