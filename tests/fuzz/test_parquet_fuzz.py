"""Our decoder of Parquet strings against Arrow's, on generated files and on damaged ones."""

import collections
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from read_support import decode_all_strings, write

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.columnar import parquet, parquet_pages, parquet_strings
from freqbeam.dataio.formats.columnar import reader as columnar
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.listed_file import ListedFile
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec


@pytest.fixture
def decoded(monkeypatch):
    monkeypatch.setattr(parquet, "_is_repetitive", lambda chunk: False)
    monkeypatch.setattr(columnar, "_BATCH_OF_KEYS", (97, 1 << 20))  # batches end inside pages
    monkeypatch.setattr(parquet_pages, "_LONGEST_HEADER", 1000)  # and so do stretches
    monkeypatch.setattr(parquet_strings, "_STRETCH_BYTES", 500)
    monkeypatch.setattr(parquet_strings, "_RUN_BYTES", 2000)
    return decode_all_strings(monkeypatch)


def any_file(rng, path):
    """Writes a column of strings in some layout, and returns its values."""
    words = [
        rng.randbytes(rng.randrange(rng.choice([2, 9, 200]))) for _ in range(rng.randint(1, 300))
    ]
    null_share = rng.choice([0, 0, 0.05, 0.5, 1])
    keys = []
    for _ in range(rng.randint(1, 150)):
        keys += [None if rng.random() < null_share else rng.choice(words)] * rng.choice(
            [1, 1, 1, 20]
        )
    type_ = rng.choice([pa.binary(), pa.large_binary()])
    pq.write_table(
        pa.table({"k": keys}, pa.schema([pa.field("k", type_, null_share or rng.random() < 0.5)])),
        path,
        compression=rng.choice(["snappy", "zstd"]),
        data_page_version=rng.choice(["1.0", "2.0"]),
        use_dictionary=rng.random() < 0.7,
        dictionary_pagesize_limit=rng.choice([50, 600, 1 << 20]),
        data_page_size=rng.choice([1, 300, 1 << 20]),
        write_batch_size=rng.choice([7, 32, 1024]),
        write_statistics=rng.random() < 0.5,
        write_page_checksum=rng.random() < 0.2,
        row_group_size=rng.choice([200, 10_000]),
    )
    return keys


def ours(path, names=("k",), purpose=Purpose.KEYS):
    """The values of the first of these columns."""
    file = InputFile(ListedFile(str(path), path.stat().st_size, 0))
    reader = parquet.ParquetReader(ReadSpec(Files(path, key=list(names)), purpose), file)
    if not set(names) <= {*reader.columns, *reader.item_columns}:
        raise InputError("a name is damaged")
    reader.extent(names)
    found = reader.read(names, None, whole=purpose is Purpose.RECORDS)
    return [key for records in found for key in records.columns[0][0].to_pylist()]


def test_any_layout_gives_what_was_written(tmp_path, decoded, rounds):
    rng = random.Random(1)
    rows = 0
    for _ in range(120 * rounds):
        keys = any_file(rng, tmp_path / "a")
        assert (
            ours(tmp_path / "a") == keys == pq.ParquetFile(tmp_path / "a").read()["k"].to_pylist()
        )
        rows += len(keys)
    assert decoded["rows"] > 0.8 * rows


def test_damaged_pages_give_what_arrow_gives(tmp_path, decoded, rounds):
    rng = random.Random(2)
    outcomes = collections.Counter()
    path = tmp_path / "a"
    for _ in range(30 * rounds):
        keys = any_file(rng, path)
        content = path.read_bytes()
        end = len(content) - pq.read_metadata(path).serialized_size - 8
        for _ in range(20):
            damaged = bytearray(content)
            damaged[rng.randrange(4, min(end, rng.choice([40, end])))] ^= rng.choice(
                [1, 4, 128, 255]
            )
            write(path, bytes(damaged))
            try:
                expected = pq.ParquetFile(path).read(use_threads=False)["k"].to_pylist()
            except (pa.ArrowException, OSError):
                expected = keys  # we may pass over damage to a field that we have no use for
            try:
                assert ours(path) == expected
                outcomes[expected == keys] += 1
            except InputError:
                outcomes["refused"] += 1
    assert min(outcomes[True], outcomes[False], outcomes["refused"], decoded["handed over"]) > 10


@pytest.mark.parametrize("purpose", [Purpose.KEYS, Purpose.RECORDS])
def test_a_damaged_footer_is_refused_or_loses_no_record(tmp_path, decoded, rounds, purpose):
    columns = {"k": ["a", None] * 5, "n": [1, None] * 5, "s": [{"x": "b"}] * 10, "l": [["c"]] * 10}
    pq.write_table(pa.table(columns), path := tmp_path / "a", store_schema=False)
    content = path.read_bytes()
    rng = random.Random(3)
    outcomes = set()
    start = len(content) - pq.read_metadata(path).serialized_size - 8
    for at in [*range(start, len(content))] * rounds:
        damaged = bytearray(content)
        damaged[at] ^= rng.choice([0x01, 0x10, 0x30, rng.randrange(1, 256)])
        try:
            outcomes.add(len(ours(write(path, bytes(damaged)), ["k", "n", "s.x"], purpose)))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {10, "refused"}
