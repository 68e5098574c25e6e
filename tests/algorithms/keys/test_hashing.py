import datetime
import decimal
import hashlib
import random

import numpy as np
import pytest

from freqbeam.algorithms.keys.canonical import canonical, key_buffer, split_composite
from freqbeam.algorithms.keys.escaping import escape, unescape
from freqbeam.algorithms.keys.hashing import collision_bound, hash_keys

P = 2**61 - 1


def reference_id(key, seed):
    """The hash as docs/formats.md states it, in Python integers."""
    stream = hashlib.shake_256(f"freqbeam id {seed}".encode()).digest(128)
    numbers = [int.from_bytes(stream[at : at + 32], "little") % P for at in (0, 32, 64, 96)]

    def polynomial(x, offset):
        if key is None:
            return offset
        limbs = [int.from_bytes(key[at : at + 7], "little") for at in range(0, len(key), 7)]
        terms = (limb * pow(x, i, P) for i, limb in enumerate(limbs, start=1))
        return (offset + len(key) + 1 + sum(terms)) % P

    def mix(word):
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        return word ^ word >> 31

    low = mix(polynomial(*numbers[2:]))
    return mix((polynomial(*numbers[:2]) + low) % 2**64), low


def ids(keys, seed=0):
    high, low = hash_keys(key_buffer(keys), seed)
    return list(zip(high.tolist(), low.tolist(), strict=True))


@pytest.mark.parametrize("seed", [0, 1, 2**64 - 1])
def test_hash_is_the_documented_polynomial(seed):
    rng = random.Random(seed)
    lengths = [*range(300), 839, 840, 841, 1679, 1680, 1681, 5000]
    keys = [None, *(rng.randbytes(n) for n in lengths), *(b"\xff" * n for n in lengths), b"end"]
    assert ids(keys, seed) == [reference_id(key, seed) for key in keys]


@pytest.mark.parametrize("length", [48, 224, 840, 841, 2000])
def test_a_key_at_the_end_of_its_buffer_has_the_same_id(length):
    """Vectors would read past the end there, so the plain loop takes it."""
    key = b"\xff" * length
    assert ids([key, key]) == [reference_id(key, 0)] * 2


def test_keys_that_are_easily_confused_differ():
    keys = [None, "", "null", "\0", "\0\0", "42", "042", "42 ", 42.0, True, 1]
    keys += [("a", "bc"), ("ab", "c"), ("a", None), ("a", ""), (None, "a"), (None, None), "abc"]
    assert len(set(ids(keys))) == len(keys)


@pytest.mark.parametrize(
    "same",
    [
        [42, "42", b"42", np.int8(42), np.uint64(42), (42,), decimal.Decimal(42)],
        [0.5, np.float32(0.5), "0.5"],
        [0.0, -0.0, "0.0"],
        [True, np.True_, "true"],
        ["é", np.str_("é"), b"\xc3\xa9"],
        [datetime.date(2026, 1, 2), np.datetime64("2026-01-02"), "2026-01-02"],
        [datetime.datetime(2026, 1, 2, 3), np.datetime64("2026-01-02T03:00:00.000000000")],
        [(1, "a"), ("1", b"a"), (np.int32(1), "a")],
    ],
)
def test_one_value_is_one_key_in_any_type(same):
    assert len(set(ids(same))) == 1


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.uint64])
def test_integer_arrays_equal_their_values(dtype):
    values = np.array([np.iinfo(dtype).min, 0, 10, np.iinfo(dtype).max], dtype)
    assert ids(values) == ids(values.tolist())


@pytest.mark.parametrize("key", [[1], {"a": 1}, (), ((1, 2), 3), np.timedelta64(1, "s")])
def test_other_values_are_refused(key):
    with pytest.raises(TypeError, match="cannot be a key"):
        canonical(key)


def test_composite_keys_come_apart():
    parts = (b"", None, b"\xff\xfe", b"x" * 300)
    assert tuple(split_composite(canonical(parts))) == parts


def test_sequential_integers_spread_evenly():
    high, _ = hash_keys(key_buffer(np.arange(256_000)), 3)
    counts = np.bincount((high >> np.uint64(56)).astype(int))
    assert 180 < ((counts - 1000) ** 2 / 1000).sum() < 330  # chi-squared, 255 degrees of freedom


def test_collision_bound_keeps_the_promise_at_scale():
    assert 1e-12 < collision_bound(10**11, 1000) < 1e-9


def test_escaped_keys_are_printable_and_come_back():
    rng = random.Random(0)
    keys = [None, b"", rb"\N", b"a\tb\r\n", b"\x1b[2J", "\u202e\x85é".encode()]
    for key in keys + [rng.randbytes(6) for _ in range(500)]:
        text = escape(key)
        assert not any(ord(c) < 32 or 127 <= ord(c) < 160 or c == "\u202e" for c in text)
        assert unescape(text.encode()) == key
