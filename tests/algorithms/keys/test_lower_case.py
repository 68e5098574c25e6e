"""Long stretches of ASCII, which go eight bytes at a time, against `str.lower`."""

import itertools
import random

from freqbeam.algorithms.keys.canonical import key_buffer
from freqbeam.algorithms.keys.lower_case import lower_case


def test_ascii_of_any_length_between_other_letters():
    rng = random.Random(0)
    letters = [*map(chr, range(128)), "É", "Σ", "İ", "Ⱥ"]
    texts = ["".join(rng.choices(letters, k=rng.randrange(40))) for _ in range(2000)]
    data, offsets, _ = lower_case(key_buffer(texts))
    found = [data[start:end].tobytes().decode() for start, end in itertools.pairwise(offsets)]
    assert found == [text.lower() for text in texts]
