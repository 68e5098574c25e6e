"""Our decoder of Parquet strings gives what Arrow's does, or lets Arrow take over."""

import itertools

import duckdb
import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from read_support import decode_all_strings, read, read_spec, write, write_table

from freqbeam.algorithms.errors import FormatError, InputError
from freqbeam.dataio.formats.columnar import parquet, parquet_strings
from freqbeam.dataio.formats.columnar import reader as columnar
from freqbeam.dataio.formats.columnar.parquet_headers import DATA_PAGE, PageHeader
from freqbeam.dataio.formats.columnar.parquet_pages import Page
from freqbeam.dataio.formats.columnar.parquet_values import layout_of
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec


@pytest.fixture
def decoded(monkeypatch):
    return decode_all_strings(monkeypatch)


def strings(count, null_share=0.0, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, count, count).tolist()
    nulls = np.repeat(rng.random(count) < null_share, rng.integers(1, 30, count))[:count]
    return [
        None if is_null else b"%d/" % value * (value % 37)
        for value, is_null in zip(values, nulls, strict=True)
    ]


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("dictionary", [0, 20_000, 10**8], ids=["plain", "outgrown", "dictionary"])
@pytest.mark.parametrize("nulls", ["required", 0.0, 0.4])
def test_every_layout_of_pages(tmp_path, decoded, monkeypatch, version, dictionary, nulls):
    monkeypatch.setattr(parquet_strings, "_STRETCH_BYTES", 30_000)
    keys = strings(70_000, 0.0 if nulls == "required" else nulls)
    schema = pa.schema([pa.field("k", pa.string(), nullable=nulls != "required")])
    pq.write_table(
        pa.table({"k": keys}, schema),
        tmp_path / "a.parquet",
        data_page_version=version,
        use_dictionary=bool(dictionary),
        dictionary_pagesize_limit=dictionary or None,
        data_page_size=50_000,
        write_page_checksum=True,
        row_group_size=45_000,
    )
    assert read(tmp_path / "a.parquet", key="k").keys == keys
    assert decoded == {"rows": len(keys)}


@pytest.mark.parametrize("writer", ["duckdb", "polars"])
@pytest.mark.parametrize("codec", ["snappy", "zstd"])
def test_files_of_other_writers(tmp_path, decoded, writer, codec):
    keys = strings(50_000, 0.1)
    path = tmp_path / "a.parquet"
    table = pa.table({"k": pa.array(keys, pa.string())})
    if writer == "duckdb":
        duckdb.from_arrow(table).write_parquet(str(path), compression=codec)
    else:
        polars.from_arrow(table).write_parquet(path, compression=codec)
    assert read(path, key="k").keys == keys
    assert decoded == {"rows": len(keys)}


def mixed_table(rows):
    return pa.table(
        {
            "number": range(rows),
            "a": pa.array(strings(rows, 0.2, seed=1), pa.large_string()),
            "struct": [{"x": str(row)} for row in range(rows)],
            "few": ["even", "odd"] * (rows // 2),
            "b": pa.array(strings(rows, seed=2), pa.binary()),
        }
    ).replace_schema_metadata({"origin": "test"})


def test_beside_columns_that_arrow_decodes(tmp_path, decoded):
    table = mixed_table(80_000)
    pq.write_table(table, path := tmp_path / "a.parquet")
    expected = [
        (row["b"], row["few"].encode(), row["struct"]["x"].encode(), row["a"] and row["a"].encode())
        for row in table.to_pylist()
    ]
    found = read(path, key=["b", "few", "struct.x", "a"]).keys
    assert found == [(*row[:3], b"" if row[3] == "" else row[3]) for row in expected]
    assert decoded == {"rows": 2 * len(table)}


@pytest.mark.parametrize("names", [None, ["b", "a"]])
def test_whole_records_keep_their_schema(tmp_path, decoded, names):
    table = mixed_table(20_000)
    pq.write_table(table.select(names or table.column_names), path := tmp_path / "a.parquet")
    batches = read_spec(ReadSpec(Files(path, key="b"), Purpose.RECORDS), whole=True).batches
    found = pa.Table.from_batches([batch.records.as_declared() for batch in batches])
    assert found.equals(pq.ParquetFile(path).read(), check_metadata=True)
    assert decoded == {"rows": 2 * len(table)}


@pytest.mark.parametrize("name", ["struct.x", "list[]"])
def test_a_column_named_like_a_part_of_another_is_left_to_arrow(tmp_path, decoded, name):
    rows = range(5000)
    columns = {"k": strings(5000), "struct": [{"x": 1}] * 5000, "list": [[1]] * 5000, name: rows}
    path = write_table(tmp_path / "a.parquet", columns)
    batches = read_spec(ReadSpec(Files(path, key="k"), Purpose.RECORDS), whole=True).batches
    assert pa.Table.from_batches([batch.records.as_declared() for batch in batches]) == pa.table(
        columns
    )
    assert not decoded


def test_arrow_takes_over_at_another_encoding(tmp_path, decoded):
    keys = strings(5000)
    options = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    assert read(write_table(tmp_path / "a.parquet", {"k": keys}, **options), key="k").keys == keys
    assert decoded == {"handed over": 1}


def test_arrow_takes_over_in_the_middle_once_pages_are_small(tmp_path, decoded, monkeypatch):
    monkeypatch.setattr(parquet_strings, "_LEAST_MEAN_PAGE", 32 << 10)
    monkeypatch.setattr(parquet_strings, "_STRETCH_BYTES", 50_000)
    monkeypatch.setattr(columnar, "_BATCH_OF_KEYS", (5000, 1 << 20))
    keys = [b"%0300d" % n for n in range(8192)] + [b"%d" % n for n in range(150_000)]
    options = {"use_dictionary": False, "data_page_size": 1, "write_batch_size": 1024}
    assert read(write_table(tmp_path / "a.parquet", {"k": keys}, **options), key="k").keys == keys
    assert decoded["handed over"] == 1 and 0 < decoded["rows"] < len(keys)


def test_a_wrong_page_checksum_is_an_error(tmp_path, decoded):
    path = write_table(
        tmp_path / "a.parquet",
        {"k": [b"a key", b"one more"]},
        write_page_checksum=True,
        write_statistics=False,
    )
    write(path, path.read_bytes().replace(b"one more", b"one mare"))
    with pytest.raises(InputError, match="damaged"):
        read(path, key="k")


def test_a_size_that_a_page_could_not_hold_is_not_allocated():
    def layout(decoded_size):
        header = PageHeader(DATA_PAGE, {1: 5, 2: 0}, decoded_size, stored_size=100, crc=None)
        return layout_of(Page(header, 0), has_levels=False)

    assert layout(2000).decoded_size == 2000
    with pytest.raises(FormatError):
        layout(2**30)


def test_public_files(public_data, decoded, monkeypatch):
    monkeypatch.setattr(parquet, "_is_repetitive", lambda chunk: False)
    for path in sorted(public_data.rglob("*.parquet")):
        try:
            file = pq.ParquetFile(path)
            if file.metadata.num_rows == 0 or "large_string_map" in path.name:
                continue
            table = file.read()
        except (pa.ArrowException, OSError):
            continue
        names = [field.name for field in table.schema if field.type in parquet._STRINGS]
        for name in itertools.islice(names, 3):
            if table.column_names.count(name) == 1 and "checksum" not in path.name:
                expected = table[name].cast(pa.large_binary()).to_pylist()
                assert read(path, key=name).keys == expected, path
    assert decoded["rows"]
