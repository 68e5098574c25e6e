"""The most that a read may take: of memory for a huge file or record, and of its file's bytes."""

import gzip
import io
import subprocess
import sys
import zlib

import fastavro
import pytest
from read_support import read, write

from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.storage.meter import ReadMeter

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's RLIMIT_DATA")

MEBIBYTE = 1 << 20
CAPPED_READ = """
import re, resource, sys
from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.source.reading import read_split
from freqbeam.dataio.source.planning import plan_splits

def count(path):
    files = Files(path, skip_malformed=True)
    spec = ReadSpec(files)
    return sum(len(batch) for split in plan_splits(spec) for batch in read_split(spec, split))

warm_up, *paths = sys.argv[1:]
count(warm_up)
used = int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
resource.setrlimit(resource.RLIMIT_DATA, (used + (400 << 20),) * 2)
for path in paths:
    try:
        print(count(path))
    except InputError as error:
        print(error)
"""


def repeated(opening, mebibyte, times):
    return gzip.compress(opening) + gzip.compress(mebibyte) * times


def avro_bomb():
    deflater = zlib.compressobj(wbits=-15)
    mebibyte = deflater.compress(bytes(MEBIBYTE)) + deflater.flush(zlib.Z_FULL_FLUSH)
    file = io.BytesIO()
    fastavro.writer(file, "string", [], codec="deflate", sync_marker=b"s" * 16)
    fastavro.schemaless_writer(file, "long", 1)
    fastavro.schemaless_writer(file, "bytes", mebibyte * 4096)
    return file.getvalue() + b"s" * 16


def test_a_record_as_long_as_a_large_source_file_is_read(tmp_path):
    text = "#define A 1\\n" * (2 * MEBIBYTE)
    path = write(tmp_path / "in.jsonl", f'{{"id": 1}}\n{{"text": "{text}", "id": 2}}\n{{"id": 3}}')
    assert read(path, key="id").keys == [b"1", b"2", b"3"]


@pytest.mark.parametrize("block_size", [128 << 10, 1 << 20])
@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("in.txt", "", "{},some text\n"),
        ("in.jsonl", "", '{{"k": {}}}\n'),
        ("plain.csv", '"k","v"\n', "{},some text\n"),
        ("quoted.csv", "k,v\n", '{},"some\ntext"\n'),
    ],
)
def test_a_pass_reads_little_more_than_its_input(
    tmp_path, monkeypatch, name, header, row, block_size
):
    # A split of the default size is longer than its look ahead for quotes, and so are these.
    monkeypatch.setattr("freqbeam.dataio.formats.csv.cutting.REACH", 64 << 10)
    path = write(tmp_path / name, header + "".join(map(row.format, range(200_000))))
    source = FileSource.open(
        Files(path, key=() if name == "in.txt" else "k", block_size=block_size)
    )
    meter = ReadMeter()
    splits = source.plan()
    keys = sum(len(batch) for split in splits for batch in source.read(split, meter=meter))
    assert keys == 200_000 and len(splits) >= 7
    assert meter.fetched <= 1.1 * path.stat().st_size


def test_huge_files_stream_and_huge_records_are_refused(tmp_path):
    lines = (b"x" * 1023 + b"\n") * 1024
    contents = {
        "warm-up/a.csv": b"k\na\n",
        "warm-up/b.jsonl": b'{"k": 1}\n',
        "warm-up/c.txt.gz": gzip.compress(b"a\n"),
        "many.txt.gz": repeated(b"", lines, 600),
        "line.txt.gz": repeated(b"a\n", b"x" * MEBIBYTE, 4096),
        "quote.csv.gz": repeated(b'k\na\n"', lines, 4096),
        "deep.jsonl.gz": repeated(b'{"k": 1}\n{"x":', b"[" * MEBIBYTE, 4096),
        "block.avro": avro_bomb(),
    }
    paths = [write(tmp_path / name, content) for name, content in contents.items()]
    command = [sys.executable, "-c", CAPPED_READ, tmp_path / "warm-up", *paths[3:]]
    count, *refusals = subprocess.check_output(command, text=True).splitlines()
    assert int(count) == 600 * 1024
    assert ["raise `max_record_size`" in refusal for refusal in refusals] == [True] * 4
