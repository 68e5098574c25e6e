"""Lines against a split of the bytes, however the file is cut, buffered, stored or damaged."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import random
import re
import struct
import zlib

import zstandard
from read_support import read, write

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.common import compression
from freqbeam.dataio.formats.text import content, lines, paragraphs, window

PIECES = [b"\n", b"\r", b"\r\n", b"a", b" ", "é".encode(), b"\xe9", b"b" * 40]
CHECKSUMMED = [
    gzip.compress,
    bz2.compress,
    lambda data: lzma.compress(data, preset=0),
    zstandard.ZstdCompressor(write_checksum=True).compress,
]


def split(data):
    found = re.split(rb"\r?\n|\r\Z" if b"\n" in data else rb"\r", data)
    return found if found[-1] else found[:-1]


def test_any_cut_gives_each_line_once(tmp_path, monkeypatch, rounds):
    for seed in range(150 * rounds):
        rng = random.Random(seed)
        monkeypatch.setattr(lines, "WINDOW_BYTES", rng.choice([1, 7, 64, 4096]))
        monkeypatch.setattr(window, "BATCH_ROWS", rng.choice([1, 5, 1000]))
        for module in (content, lines):
            monkeypatch.setattr(module, "HEAD_BYTES", [16, 4096][seed % 2])
        data = b"".join(rng.choices(rng.sample(PIECES, 5), k=rng.randrange(60)))
        store = rng.choice([bytes, bytes, gzip.compress])
        path = write(tmp_path / "in.txt", store(rng.choice([b"", codecs.BOM_UTF8]) + data))
        skipped = rng.choice([0, 0, 3])
        block_size = rng.choice([5, 64, 10**6])
        found = read(path, block_size=block_size, skip_rows=skipped, skip_malformed=True)
        expected = split(data)[skipped:]
        assert found.keys == [line for line in expected if b"\xe9" not in line], seed
        assert len(found.malformed) == len(expected) - len(found.keys), seed


def test_any_cut_gives_each_paragraph_once(tmp_path, monkeypatch, rounds):
    for seed in range(150 * rounds):
        rng = random.Random(seed)
        monkeypatch.setattr(lines, "WINDOW_BYTES", rng.choice([1, 7, 64, 4096]))
        monkeypatch.setattr(window, "BATCH_ROWS", rng.choice([1, 5, 1000]))
        monkeypatch.setattr(paragraphs, "_FIRST_LOOK", rng.choice([1, 3, 4096]))
        texts = rng.choices(["", "", " \t", "\xa0", "a", " é", "b" * 40], k=rng.randrange(40))
        ends = rng.choice([["\n"], ["\r\n"], ["\n", "\r\n"], ["\r"]])
        text = "".join(one + rng.choice(ends) for one in texts)
        if rng.random() < 0.5:
            text = text.rstrip("\r\n")
        store = rng.choice([bytes, bytes, gzip.compress])
        path = write(tmp_path / "in.txt", store(rng.choice([b"", codecs.BOM_UTF8]) + text.encode()))
        skipped = rng.choice([0, 0, 3])
        found = read(path, unit="paragraphs", block_size=rng.choice([5, 64]), skip_rows=skipped)
        runs = itertools.groupby(texts[skipped:], lambda line: bool(line.strip()))
        assert found.keys == ["\n".join(run).encode() for has_text, run in runs if has_text], seed


def test_damaged_compression_is_refused_or_harmless(tmp_path, rounds):
    data = b"".join(b"%d\n" % (number * 7919 % 1009) for number in range(300))
    members = [compress(data) for compress in CHECKSUMMED]
    refused = 0
    for seed in range(300 * rounds):
        rng = random.Random(seed)
        stored = bytearray(rng.choice(members))
        at = rng.randrange(10, len(stored))  # past the signature, without which it is another file
        stored[at : at + rng.choice([1, 1, 4, 10**6])] = rng.randbytes(rng.randrange(2))
        try:
            found = read(write(tmp_path / "in", bytes(stored)), skip_malformed=True)
        except InputError:
            refused += 1
        else:
            assert found.keys == data.splitlines(), seed
    assert refused > 250 * rounds


def gzip_member(rng):
    """With any of a header's optional fields, as bgzip and web archives have some."""
    data = b"".join(b"%d\n" % rng.randrange(50) for _ in range(rng.choice([0, 1, 30, 100])))
    flags = rng.randrange(32)
    fields = {4: b"\6\0BC\2\0ab", 8: b"name.txt\0", 16: b"comment\0"}
    header = b"\x1f\x8b\x08" + bytes([flags]) + bytes(6)
    header += b"".join(field for flag, field in fields.items() if flags & flag)
    if flags & 2:
        header += struct.pack("<H", zlib.crc32(header) & 0xFFFF)
    body = zlib.compress(data, rng.choice([0, 1, 6]), wbits=-15)
    padding = bytes(rng.choice([0, 0, 5]))
    return header + body + struct.pack("<II", zlib.crc32(data), len(data)) + padding


def by_zlib(stored):
    content = b""
    while stored := stored.lstrip(b"\0"):
        member = zlib.decompressobj(31)
        content += member.decompress(stored)
        if not member.eof:
            raise EOFError
        stored = member.unused_data
    return content


def by_freqbeam(stored):
    return b"".join(compression.decompress(io.BytesIO(stored), "gzip"))


def test_gzip_is_read_or_refused_as_by_zlib_wherever_its_chunks_end(monkeypatch, rounds):
    def outcome(decompress, stored):
        try:
            return decompress(stored)
        except compression.FAILURES:
            return None

    refused = 0
    for seed in range(2000 * rounds):
        rng = random.Random(seed)
        monkeypatch.setattr(compression, "_STORED_CHUNK", rng.choice([1, 7, 37, 100, 65536]))
        monkeypatch.setattr(compression, "_DECODED_CHUNK", rng.choice([5, 100, 1 << 18]))
        stored = bytearray().join(gzip_member(rng) for _ in range(rng.randint(1, 3)))
        if seed % 2:
            at = rng.randrange(2, len(stored))
            stored[at : at + rng.choice([1, 1, 4, 999])] = rng.randbytes(rng.randrange(2))
        expected = outcome(by_zlib, bytes(stored))
        assert outcome(by_freqbeam, bytes(stored)) == expected, seed
        refused += expected is None
    assert 700 * rounds < refused <= 1000 * rounds
