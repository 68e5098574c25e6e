import base64
import datetime
import decimal
import random
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow.parquet import encryption
from read_support import read, read_spec, write

from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec
from freqbeam.dataio.source.opening import key_columns


def parquet(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)
    return path


def test_every_column_of_the_public_files(public_data):
    paths = sorted(public_data.rglob("*.parquet"))
    assert paths
    for path in paths:
        table = pq.read_table(path, coerce_int96_timestamp_unit="us").flatten().flatten()
        for name, column in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_nested(column.type):
                with pytest.raises(InputError, match=rf"column '{name}': .* cannot be a key"):
                    read(path, key=name)
            else:
                expected = [canonical(value) for value in column.to_pylist()]
                assert read(path, key=name, block_size=64).keys == expected, (path.name, name)


@pytest.mark.parametrize("block_size", [64, 3000, 1 << 27])
def test_row_groups_are_read_once_each(tmp_path, block_size):
    path = parquet(tmp_path / "in", {"n": range(2000)}, row_group_size=37)
    assert read(path, block_size=block_size).keys == [b"%d" % n for n in range(2000)]


def test_only_a_repetitive_column_stays_a_dictionary(tmp_path):
    rows = [(None if n % 9 == 0 else f"k{n % 7}", f"url-{n}") for n in range(20000)]
    few, many = zip(*rows, strict=True)
    found = read(parquet(tmp_path / "in", {"few": few, "many": many}), key=["few", "many"])
    assert [pa.types.is_dictionary(column.type) for column in found.batches[0].columns] == [1, 0]
    assert found.keys == [tuple(map(canonical, row)) for row in rows]


@pytest.mark.parametrize("rows", [1000, 100_000])
def test_one_long_value_repeated_comes_in_bounded_batches(tmp_path, rows):
    column = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * 50_000])
    path = parquet(tmp_path / "in", {"k": column}, store_schema=False, write_statistics=False)
    sizes = [len(batch) for batch in read(path).batches]
    assert sum(sizes) == rows
    assert max(sizes) * 50_000 < 20 << 20


@pytest.mark.parametrize("job", ["keys", "items", "records", "outgrown"])
def test_a_dictionary_of_long_values_comes_in_bounded_batches(tmp_path, job):
    rows = 8192
    values = [f"{n:015000}" for n in range(300)]
    indices = np.random.default_rng(0).integers(300, size=rows, dtype=np.int32)
    column = pa.DictionaryArray.from_arrays(indices, values)
    options = {"dictionary_pagesize_limit": 1 << 30}
    if job == "items":
        column = pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32), column)
    elif job == "outgrown":  # later pages are plain
        column = pa.array([values[0]] * (rows - 2000) + [f"{n:0200}" for n in range(2000)])
        options = {
            "dictionary_pagesize_limit": 10_000,
            "write_batch_size": 4,
            "compression": "none",
        }
    path = parquet(tmp_path / "in", {"k": column}, store_schema=False, **options)
    files = Files(path, key="k[]" if job == "items" else "k")
    found = read_spec(ReadSpec(files, Purpose.RECORDS if job == "records" else Purpose.KEYS))
    assert sum(map(len, found.batches)) == rows
    assert max(plain(batch.columns[0]).nbytes for batch in found.batches) < 32 << 20


def test_a_damaged_page_size_takes_no_memory(tmp_path):
    whole = parquet(tmp_path / "in", {"k": range(9000)}, use_dictionary=False).read_bytes()
    header = wire.Cursor(whole)
    header.take(7), header.number(), header.take(1)  # up to the first page's stored size
    start = header.position
    _ = header.number()
    write(tmp_path / "in", whole[:start] + wire.numbers(2 * 10**9) + whole[header.position :])
    script = """if True:
        import sys, pyarrow
        from freqbeam.dataio.model.files import Files
        from freqbeam.dataio.source.file_source import FileSource
        source = FileSource.open(Files(sys.argv[1]))
        try:
            list(source.read(source.plan()[0]))
        finally:
            print(pyarrow.default_memory_pool().max_memory())
    """
    ran = subprocess.run([sys.executable, "-c", script, tmp_path / "in"], capture_output=True)
    assert b"truncated, damaged" in ran.stderr
    assert int(ran.stdout) < 10**7


@pytest.mark.parametrize("secret", ["a", "b"])
def test_the_columns_beside_an_encrypted_one_are_read(tmp_path, secret):
    class Vault(encryption.KmsClient):
        def wrap_key(self, key, master):
            return base64.b64encode(key)

    settings = encryption.EncryptionConfiguration(
        footer_key="f", column_keys={"c": [secret]}, plaintext_footer=True, double_wrapping=False
    )
    factory = encryption.CryptoFactory(lambda _: Vault())
    connection = encryption.KmsConnectionConfig()
    properties = factory.file_encryption_properties(connection, settings)
    path = tmp_path / "in.parquet"
    parquet(path, {"a": ["x"], "b": ["x"]}, encryption_properties=properties)
    other = "ab".replace(secret, "")
    assert read(path, key=other).keys == [b"x"]
    assert key_columns(Files(path)) == ([other], [secret])
    for spec in (
        ReadSpec(Files(path, key=["a", "b"])),
        ReadSpec(Files(path, key=other), Purpose.RECORDS),
    ):
        with pytest.raises(InputError, match=f"column '{secret}': it is encrypted"):
            read_spec(spec)


def test_files_may_differ_in_order_width_and_format(tmp_path):
    parquet(tmp_path / "a.parquet", {"id": pa.array([1], pa.int8()), "x": [0]})
    parquet(tmp_path / "b.parquet", {"x": [0], "ID": pa.array([1], pa.uint64())})
    assert read(tmp_path, key="id").batches[0].kinds == (Kind.INTEGER,)
    write(tmp_path / "c.csv", "x,id\n0,1\n0,01\n")
    found = read(tmp_path, key="id")
    assert (found.keys, found.batches[0].kinds) == ([b"1", b"1", b"1", b"01"], (Kind.TEXT,))


def test_old_timestamps_keep_both_range_and_precision(tmp_path):
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    ends = [datetime.datetime(1, 1, 1), None, datetime.datetime(9999, 12, 31)]
    parquet(tmp_path / "a", {"t": ends}, **options)
    parquet(tmp_path / "b", {"t": pa.array([1], pa.timestamp("ns"))}, **options)
    assert read(tmp_path).keys == [*map(canonical, ends), b"1970-01-01T00:00:00.000000001"]


def test_hive_folders_give_columns(tmp_path):
    parquet(tmp_path / "day=1" / "city=S%C3%A3o" / "part", {"k": ["a", "b"]})
    parquet(tmp_path / "day=2" / "city=__HIVE_DEFAULT_PARTITION__" / "part", {"k": ["a"]})
    assert read(tmp_path, key=["k", "day"]).keys == [(b"a", b"1"), (b"b", b"1"), (b"a", b"2")]
    assert read(tmp_path, key="city").keys == ["São".encode(), "São".encode(), None]
    with pytest.raises(InputError, match="the columns are 'k', 'day', 'city'"):
        read(tmp_path, key="month")


@pytest.mark.parametrize("number", [int, float, lambda n: decimal.Decimal(f"{n}.000")])
def test_weights_of_any_numeric_type(tmp_path, number):
    weights = [number(2), number(0), number(5), None, number(-1)]
    path = parquet(tmp_path / "in", {"k": list("abcde"), "n": weights}, row_group_size=2)
    with pytest.raises(InputError, match="row 4: the weight is missing"):
        read(path, weight="n", block_size=1)
    found = read(path, weight="n", skip_malformed=True)
    assert (found.keys, found.weights) == ([b"a", b"c"], [2, 5])
    assert found.dropped == {"zero_weight": 1, "malformed": 2}


def test_a_file_with_no_rows(tmp_path):
    path = parquet(tmp_path / "in", {"k": pa.array([], pa.string())})
    assert read(path, block_size=1).keys == []


def test_damage_is_an_error_that_names_the_file(tmp_path):
    rng = random.Random(1)
    columns = {"k": [f"key-{n}" for n in range(3000)]}
    whole = parquet(tmp_path / "whole", columns, write_page_checksum=True).read_bytes()
    flipped = (whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in (100, 5000))
    for damaged in (*flipped, *(whole[: rng.randrange(1, len(whole))] for _ in range(10))):
        with pytest.raises(InputError, match=r"in\.parquet: truncated, damaged or not Parquet"):
            read(write(tmp_path / "in.parquet", damaged), skip_malformed=True)
