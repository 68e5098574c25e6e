import bz2
import gzip
import io
import lzma
from dataclasses import replace

import pyarrow as pa
import pytest
import zstandard
from read_support import read, read_spec, write

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.record_writers import record_writer
from freqbeam.dataio.formats.to_arrow import to_arrow
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec

COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstandard.compress]
NUMBERS = b"".join(b"%d\n" % (number * 7919 % 100003) for number in range(30000))


@pytest.mark.parametrize("block_size", [20_000, 1 << 27])
def test_moby_dick(public_data, block_size):
    path = public_data / "gutenberg" / "2701-0.txt"
    with open(path, encoding="utf-8-sig") as file:
        expected = [line.removesuffix("\n").encode() for line in file]
    assert read(path, block_size=block_size).keys == expected


@pytest.mark.parametrize("block_size", [3, 10**6])
@pytest.mark.parametrize("store", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("data", "keys", "copied"),
    [
        (b"one\rsame\ntwo\rsame\n", [b"one\rsame", b"two\rsame"], b""),
        (b"a\r\r\n\rb\r\nc\r", [b"a\r", b"\rb", b"c"], b"\n"),
        (b"a\r\rb", [b"a", b"", b"b"], b"\r"),
    ],
)
def test_a_lone_cr_is_text_where_lf_ends_lines(tmp_path, data, keys, copied, store, block_size):
    files = Files(write(tmp_path / "in", store(data)), block_size=block_size)
    found = read_spec(ReadSpec(files, Purpose.RECORDS), whole=True)
    records = [batch.records for batch in found.batches]
    assert found.keys == keys
    assert [key.encode() for some in records for key in to_arrow(some)["key"].to_pylist()] == keys
    with record_writer(copy := io.BytesIO(), replace(records[0].shape, compression=None)) as add:
        for some in records:
            add(some)
    assert copy.getvalue() == data + copied


def test_a_long_first_line_does_not_make_cr_the_line_end(tmp_path):
    progress = b"50%\r" * 50_000 + b"done"
    path = write(tmp_path / "in", progress + b"\n\xff\n")
    assert read(path, block_size=60_000, skip_malformed=True).keys == [progress]
    with pytest.raises(InputError, match="line 2: not valid UTF-8"):
        read(path)
    assert read(write(path, progress), block_size=60_000).keys == progress.split(b"\r")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_byte_order_mark_names_the_encoding(tmp_path, encoding, compress):
    path = write(tmp_path / "in", compress(("\ufeff" + "é\r\n😀\n" * 20000).encode(encoding)))
    expected = ["é".encode(), "😀".encode()] * 20000
    assert read(path, block_size=50000, encoding="cp1252").keys == expected


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis", "utf-16-le"])
def test_other_encodings_must_be_named(tmp_path, encoding):
    path = write(tmp_path / "in.txt", "first\nЖ\nЯ".encode(encoding))
    with pytest.raises(InputError, match="`encoding"):
        read(path)
    assert read(path, encoding=encoding).keys == [b"first", "Ж".encode(), "Я".encode()]


def test_invalid_text_is_located_or_set_aside(tmp_path):
    path = write(tmp_path / "in.txt", b"a\r\n\xe9\r\n\xe8\r\nb")
    with pytest.raises(InputError, match=r"in\.txt, line 2: not valid UTF-8"):
        read(path)
    found = read(path, skip_malformed=True)
    assert (found.keys, found.dropped) == ([b"a", b"b"], {"malformed": 2})
    assert [(bad.position, bad.raw) for bad in found.malformed] == [
        ("byte 3", b"\xe9"),
        ("byte 6", b"\xe8"),
    ]


def test_bytes_outside_the_named_encoding_are_an_error(tmp_path):
    with pytest.raises(InputError, match="byte 2: not valid cp1252"):
        read(write(tmp_path / "in.txt", b"a\n\x81\n"), encoding="cp1252")


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_every_member_of_a_compressed_file_is_read(tmp_path, compress):
    path = write(
        tmp_path / "in", compress(NUMBERS[:1001]) + compress(b"") + compress(NUMBERS[1001:])
    )
    assert read(path, block_size=64).keys == NUMBERS.splitlines()


@pytest.mark.parametrize("compress", COMPRESSORS)
@pytest.mark.parametrize("kept", [12, 5000, -1])
@pytest.mark.parametrize("whole_members", [0, 1])
def test_a_truncated_file_is_never_skipped(tmp_path, compress, kept, whole_members):
    member = compress(NUMBERS)
    path = write(tmp_path / "in", member * whole_members + member[:kept])
    with pytest.raises(InputError, match="truncated or damaged"):
        read(path, skip_malformed=True)


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_member_with_a_damaged_start_is_not_taken_for_the_end(tmp_path, compress):
    member = compress(b"a\n")
    with pytest.raises(InputError, match="truncated or damaged"):
        read(write(tmp_path / "in", member + b"?" + member[1:]))


@pytest.mark.parametrize("compress", [*COMPRESSORS, lambda data: pa.compress(data, "lz4", True)])
def test_members_that_end_where_a_buffer_does(tmp_path, compress):
    sizes = [1 << 16, 0, 1 << 18, 0, 0, 1 << 20, 64, 1 << 21, 0]
    path = write(
        tmp_path / "in", b"".join(compress((b"x" * 63 + b"\n") * (size // 64)) for size in sizes)
    )
    assert sum(map(len, read(path).batches)) == sum(sizes) // 64


def test_text_that_begins_like_a_binary_format(tmp_path):
    for opening in (b"PAR1", b"BZh9", b"ORC", b"Obj"):
        assert read(write(tmp_path / "in.gz", opening + b"\nx")).keys == [opening, b"x"]


def test_an_archive_is_refused(tmp_path):
    with pytest.raises(InputError, match="ZIP archive or a spreadsheet"):
        read(write(tmp_path / "book.xlsx", b"PK\x03\x04rest"))


@pytest.mark.parametrize("block_size", [16, 10**6])
def test_a_long_line_stops_the_job_even_when_skipping(tmp_path, block_size):
    path = write(tmp_path / "in.txt", b"a\n" + b"x" * 100 + b"\nb\n")
    with pytest.raises(InputError, match=r"line 2: .* raise `max_record_size`"):
        read(path, max_record_size=100, block_size=block_size, skip_malformed=True)
    assert len(read(path, max_record_size=101, block_size=block_size).keys) == 3


def test_a_paragraph_is_one_key_in_plain_text_and_in_a_field_however_its_lines_end(tmp_path):
    write(tmp_path / "a.txt", "one\ntwo\n\nthree\n")
    write(tmp_path / "b.txt", "\r\none\r\ntwo\r\n \r\n\r\nthree")
    field = write(tmp_path / "c.jsonl", r'{"t": "one\r\ntwo\r\n\r\nthree"}')
    assert read(tmp_path / "*.txt", unit="paragraphs").keys == [b"one\ntwo", b"three"] * 2
    assert read(field, key="t", unit="paragraphs").keys == [b"one\ntwo", b"three"]


def test_text_with_no_blank_line_is_too_long_a_paragraph(tmp_path):
    path = write(tmp_path / "in.txt", NUMBERS)
    with pytest.raises(InputError, match="a paragraph at a time"):
        read(path, unit="paragraphs", max_record_size=1000, block_size=50_000)


@pytest.mark.parametrize(
    ("content", "format"),
    [
        (b">sp|P69905 alpha\r\nMVLSPADKTNVKAAWGKVGA\r\nHAGEYGAEAL\r\n", "FASTA"),
        (gzip.compress(b">chr1\nNNNNacgtACGT\n", mtime=0), "FASTA"),
        (b"@read 1\nGATTTGGGGTTC\n+\n!''*((((***+\n", "FASTQ"),
        (b"> a quotation\nThanks\n", None),
        (b"@ada\nhello\n@bo\nhello\n", None),
    ],
)
def test_biological_sequences_get_a_note(tmp_path, content, format):
    path = write(tmp_path / "in", content)
    assert [f"looks like {format}" in note for note in read(path).notes] == (
        [True] if format else []
    )
    assert read(path, format="lines").notes == []
