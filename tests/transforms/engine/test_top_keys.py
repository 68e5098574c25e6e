"""A block's top keys, against Python's `sorted` on the canonical keys."""

import random
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from freqbeam.algorithms.exact.annotation import Annotation, Place
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopKeys
from freqbeam.transforms.engine.outputs import top_keys
from freqbeam.transforms.engine.outputs.consumer import AnnotatedKeys

# A composite key spells a length from its lowest byte, so 256 bytes come before 1.
PARTS = [None, b"", b"\0", b"a", b"b", b"\xfe", b"\xff", b"aa", b"a" * 256, b"b" * 256, b"a" * 257]


def as_batch(rows, encode=False):
    """Rows are pairs of a key's parts and its count."""
    keys, counts = zip(*rows, strict=True)
    columns = [pa.array(parts, pa.binary()) for parts in zip(*keys, strict=True)]
    if encode:
        columns = [column.dictionary_encode() for column in columns]
    annotation = Annotation(np.full(len(rows), Place.FIRST, np.uint8), np.array(counts), None)
    return SimpleNamespace(keys={0: AnnotatedKeys(columns, annotation)})


def noted(batches, limit):
    top = SimpleNamespace(size=limit, ceiling=10**9)
    block = SimpleNamespace(batches=batches, annotators=[0], top=top, totals=Tally(), tally=Tally())
    assert list(top_keys.noting_top_keys(block)) == batches
    return block.tally.get(TopKeys, 0).best


@pytest.mark.parametrize("widths", [[1], [2], [3], [1, 2, 3]], ids=str)
def test_ties_go_by_the_canonical_keys(widths, monkeypatch):
    monkeypatch.setattr(top_keys, "_SAMPLE_STRIDE", 3)
    rng = random.Random(0)
    for _ in range(60):
        counts = {}
        batches = []
        for _ in range(4):
            width = rng.choice(widths)
            keys = dict.fromkeys(tuple(rng.choices(PARTS, k=width)) for _ in range(30))
            rows = [(key, counts.setdefault(key, 1 + (rng.random() < 0.02))) for key in keys]
            batches.append(as_batch(rows, encode=rng.random() < 0.3))
        limit = rng.choice([1, 3, 10])
        expected = sorted(
            {(count, canonical(key)) for key, count in counts.items()},
            key=lambda entry: (-entry[0], entry[1] is None, entry[1] or b""),
        )
        assert noted(batches, limit) == expected[:limit]


@pytest.mark.parametrize("prefix", [(), (b"the same",)], ids=["one part", "two parts"])
def test_few_of_many_ties_are_ranked(prefix, monkeypatch):
    ranked = []
    rank = top_keys.ranked_keys

    def counting(columns, counts, limit):
        ranked.append(len(counts))
        return rank(columns, counts, limit)

    monkeypatch.setattr(top_keys, "ranked_keys", counting)
    rng = random.Random(0)
    rows = [((*prefix, rng.randbytes(8)), 1) for _ in range(20_000)]
    best = noted([as_batch(rows[:10_000]), as_batch(rows[10_000:])], limit=3)
    assert best == sorted((1, canonical(key)) for key, _ in rows)[:3]
    assert sum(ranked) < 2000
