"""Our Snappy decoder, with Arrow's as the oracle."""

import numpy as np
import pyarrow as pa
import pytest

from freqbeam.algorithms.encoding import snappy, wire
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.algorithms.kernels.memory import SLACK

GUARD = 4096


@kernel
def _decompress(stored, decoded):
    return snappy.decompress(stored, decoded)


def decompress(stored):
    """The decoder, between guards: it copies by address, which bounds checks cannot see."""
    size = wire.Cursor(stored).number(snappy.MOST_EXPANSION * len(stored))
    room = np.full(size + SLACK + 2 * GUARD, 0x55, np.uint8)
    padded = np.frombuffer(bytearray(stored + b"\xfc" * SLACK), np.uint8)
    is_sound = _decompress(padded, room[GUARD:-GUARD])
    assert (room[:GUARD] == 0x55).all() and (room[-GUARD:] == 0x55).all()
    if not is_sound:
        raise FormatError("damaged")
    return room[GUARD : GUARD + size].tobytes()


def literal(data, extra=0):
    if not extra:
        return bytes([len(data) - 1 << 2]) + data
    return bytes([59 + extra << 2]) + (len(data) - 1).to_bytes(extra, "little") + data


def copy(distance, length, extra):
    if extra == 1:
        return bytes([distance >> 8 << 5 | length - 4 << 2 | 1, distance & 0xFF])
    return bytes([length - 1 << 2 | (2 if extra == 2 else 3)]) + distance.to_bytes(extra, "little")


def any_stream(rng):
    """Elements of every form, also those that no usual compressor writes."""
    elements = [literal(b"a")]
    size = 1
    for _ in range(rng.integers(60)):
        extra = int(rng.integers(5))
        if rng.random() < 0.4:
            length = int(rng.integers(1, 257 if extra else 61))
            elements.append(literal(rng.bytes(length), extra))
        else:
            extra = extra if extra in (1, 4) else 2
            length = int(rng.integers(4, 12) if extra == 1 else rng.integers(1, 65))
            distance = int(rng.integers(1, min(size, rng.choice([3, 70, 2047])) + 1))
            elements.append(copy(distance, length, extra))
        size += length
    return wire.numbers(size) + b"".join(elements)


def by_arrow(stored):
    try:
        return pa.decompress(stored, wire.Cursor(stored).number(2**20), "snappy", asbytes=True)
    except (OSError, FormatError):
        return None


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"x",
        bytes(100_000),
        b"abc" * 50_000,
        np.random.default_rng(0).bytes(200_000),
        b"".join(b"https://example.org/%d" % n**3 for n in range(20_000)),
    ],
    ids=len,
)
def test_it_undoes_a_compressor(data):
    assert decompress(pa.compress(data, "snappy", asbytes=True)) == data


def test_it_undoes_a_compressor_on_any_mix_of_repeats(rounds):
    rng = np.random.default_rng(0)
    for _ in range(200 * rounds):
        words = [rng.bytes(rng.integers(rng.choice([3, 30, 3000]))) for _ in range(20)]
        data = b"".join(words[at] for at in rng.integers(20, size=rng.integers(300)))
        assert decompress(pa.compress(data, "snappy", asbytes=True)) == data


def test_every_form_of_element(rounds):
    rng = np.random.default_rng(1)
    for stream in (any_stream(rng) for _ in range(500 * rounds)):
        assert decompress(stream) == by_arrow(stream)


def test_damaged_streams_are_refused_where_arrow_refuses_them(rounds):
    rng = np.random.default_rng(2)
    refused = 0
    for _ in range(2000 * rounds):
        stream = bytearray(any_stream(rng))
        for _ in range(rng.choice([1, 1, 4])):
            at = rng.integers(len(stream))
            stream[at : at + rng.choice([1, 1, 0, 2])] = rng.bytes(1)
        stream = bytes(stream[: len(stream) - rng.choice([0, 0, 1, 3])])
        if (expected := by_arrow(stream)) is None:
            refused += 1
            with pytest.raises(FormatError):
                decompress(stream)
        else:
            assert decompress(stream) == expected
    assert 0.1 < refused / (2000 * rounds) < 0.9


def test_a_stream_that_is_longer_than_it_says_writes_nothing_outside(rounds):
    rng = np.random.default_rng(3)
    for stream in (any_stream(rng) for _ in range(500 * rounds)):
        cursor = wire.Cursor(stream)
        size = int(rng.integers(cursor.number()))
        with pytest.raises(FormatError):
            decompress(wire.numbers(size) + stream[cursor.position :])
