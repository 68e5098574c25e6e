"""The most that a read may take: of memory for a huge file or record, and of its file's bytes."""

import gzip
import io
import subprocess
import sys
import zlib

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from read_support import read, write

from freqbeam.dataio.model.block_source import Cutting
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


def bytes_of_a_pass(source, keys):
    """The bytes that a job's pass reads, and its number of splits."""
    splits = source.plan()
    if source.has_short_splits:
        splits = [source.recut(split, Cutting.GUESSED) for split in splits]
    meter = ReadMeter()
    assert sum(len(batch) for split in splits for batch in source.read(split, meter=meter)) == keys
    assert meter.began_at == meter.ended_at
    return meter.fetched, len(splits)


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("in.txt", "", "{},some text\n"),
        ("in.jsonl", "", '{{"k": "{}"}}\n'),
        ("plain.csv", '"k","v"\n', "{},some text\n"),
        ("empties.csv", "k,v\n", '{},""\n'),
        ("quoted.csv", "k,v\n", '{},"some\ntext"\n'),
    ],
)
def test_a_pass_reads_little_more_than_its_input(tmp_path, name, header, row):
    keys = [f"{key:0100}" for key in range(30_000)]
    path = write(tmp_path / name, header + "".join(map(row.format, keys)))
    size = path.stat().st_size
    files = Files(path, key=() if name == "in.txt" else "k", block_size=16_000)
    fetched, splits = bytes_of_a_pass(FileSource.open(files), len(keys))
    assert splits > 180
    assert fetched <= 1.1 * size


@pytest.mark.parametrize("files", [1, 200])
def test_a_pass_over_parquet_in_many_blocks_reads_little_more_than_its_input(tmp_path, files):
    table = pa.table({"k": np.random.default_rng(0).integers(0, 2**62, 200_000)})
    rows = len(table) // files
    for number in range(files):
        some = table.slice(number * rows, rows)
        pq.write_table(some, tmp_path / f"{number}.parquet", row_group_size=1000)
    size = sum(path.stat().st_size for path in tmp_path.iterdir())
    source = FileSource.open(Files(tmp_path, key="k", block_size=8000))
    fetched, splits = bytes_of_a_pass(source, len(table))
    assert splits >= 200
    assert fetched <= 1.1 * size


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
