"""Whole records: what the readers hand back, their keys, and their conversion to Arrow."""

import csv
import datetime
import decimal
import gzip
import io
import json
import random

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from read_support import read_spec, write

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.text import lines as text
from freqbeam.dataio.formats.to_arrow import to_arrow
from freqbeam.dataio.keys.nested import canonicalise_any
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec


def read_whole(paths, **options):
    """Also checks that a read of the keys alone gives the same batches."""
    files = ReadSpec(Files(paths, **options), Purpose.RECORDS)
    found = read_spec(files, whole=True)
    keys_only = read_spec(files)
    assert found.keys == keys_only.keys
    sizes = [(len(batch), batch.record_bytes) for batch in found.batches]
    assert sizes == [(len(batch), batch.record_bytes) for batch in keys_only.batches]
    assert all(size for count, size in sizes if count)
    assert all(batch.records is None for batch in keys_only.batches)
    return found


def raw_records(found):
    return [
        batch.records.data[start:end].tobytes()
        for batch in found.batches
        for start, end in zip(batch.records.starts, batch.records.ends, strict=True)
    ]


def rows(found):
    return [row for batch in found.batches for row in to_arrow(batch.records).to_pylist()]


def first_places(values):
    return [values.index(value) for value in values]


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("seed", range(4))
def test_csv_records_outlive_their_window(tmp_path, monkeypatch, seed, compress):
    rng = random.Random(seed)
    monkeypatch.setattr(text, "WINDOW_BYTES", 32)
    table = [["".join(rng.choices('a"\n;é', k=rng.randrange(4))) for _ in "ab"] for _ in range(60)]
    lines = []
    for row in table:
        csv.writer(line := io.StringIO(), delimiter=";").writerow(row)
        lines.append(line.getvalue().encode())
    top = '\ufeffsep=;\nA title\n\n"a\nb";c\r\n'.encode()
    content = top + b"".join(lines[:50]) + b"\nshort\n" + b"".join(lines[50:])
    path = write(tmp_path / "in.csv", compress(content))
    found = read_whole(path, key="c", block_size=100, skip_malformed=True)
    assert (raw_records(found), found.dropped) == (lines, {"blank_line": 1, "malformed": 1})
    shape = found.batches[0].records.shape
    assert (shape.header, shape.delimiter) == (b'"a\nb";c\r\n', ";")
    assert shape.compression == (None if compress is bytes else "gzip")
    assert rows(found) == [{"a\nb": a, "c": c} for a, c in table]


@pytest.mark.parametrize("title", ["Sales,,\n,,\n", "Sales\nMade today\n\n"])
def test_a_title_is_no_record(tmp_path, title):
    found = read_whole(write(tmp_path / "in.csv", f"{title}a,b,c\n1,2,3\n4,5,6\n7,8,9\n"))
    assert (found.source.columns, len(found.keys)) == (("a", "b", "c"), 3)


def test_a_header_is_not_taken_for_a_title(tmp_path):
    assert read_whole(write(tmp_path / "in.csv", ",a\n0,x\n1,y\n")).source.columns == ("", "a")
    with pytest.raises(InputError, match="if that is a title, see `skip_rows`"):
        read_whole(write(tmp_path / "in.csv", "name\nSmith, J\nDoe, J\n"))


def test_a_line_is_its_own_key(tmp_path):
    found = read_whole(write(tmp_path / "in.txt", "a\r\n\né".encode("utf-16")))
    assert raw_records(found) == [b"a\r\n", b"\n", "é".encode()]
    assert rows(found) == [{"key": "a"}, {"key": ""}, {"key": "é"}]
    path = write(tmp_path / "in.jsonl", '{"a":[1]}\n\n{"a": [1]}\n{\n{"a":[1]}')
    found = read_whole(path, skip_malformed=True)
    assert found.keys == [b'{"a":[1]}', b'{"a": [1]}', b'{"a":[1]}']
    assert (found.source.columns, rows(found)) == (("key",), [{"a": [1]}] * 3)


def test_columns_are_matched_by_name_and_partitions_differ(tmp_path):
    write(tmp_path / "run=7/day=1/a.csv", "x,y,y\n1,2,3\n")
    write(tmp_path / "run=7/day=2/a.csv", "Y,x\n2,1\n")
    found = read_whole(tmp_path / "run=7")
    assert found.source.columns == ("x", "y", "y_2", "day")
    assert found.keys == [(b"1", b"2", b"3", b"1"), (b"1", b"2", None, b"2")]
    assert rows(found)[1] == {"Y": "2", "x": "1", "run": "7", "day": "2"}


def test_lines_of_different_partitions_differ(tmp_path):
    for value in "12":
        write(tmp_path / f"key={value}" / "in.txt", "x\n")
    found = read_whole(tmp_path)
    assert found.keys == [(b"x", b"1"), (b"x", b"2")]
    assert rows(found) == [{"key": "x", "key_2": value} for value in "12"]


def test_arrow_types_that_parquet_lacks():
    codes = pa.array([0, 1, 0], pa.int8())
    offsets = pa.array([0, 0, 1], pa.int32())
    for array in (
        pa.UnionArray.from_dense(codes, offsets, [pa.array([1, 1]), pa.array(["1"])]),
        pa.UnionArray.from_sparse(codes, [pa.array([1, 1, 1]), pa.array(["1"] * 3)]),
        pa.array([[], None, []], pa.list_view(pa.int8())),
        pa.array([(1, 2, 3), (1, 2, 4), (1, 2, 3)], pa.month_day_nano_interval()),
    ):
        keys = canonicalise_any(array)[0].to_pylist()
        assert first_places(keys) == [0, 1, 0]
        assert canonicalise_any(array[1:])[0].to_pylist() == keys[1:]


def test_a_column_that_the_sample_missed_is_not_ignored(tmp_path):
    for number in range(40):
        write(tmp_path / f"{number:02}.csv", "x,y\n1,2\n" if number == 1 else "x\n123456789\n")
    with pytest.raises(InputError, match=r"01\.csv: the column 'y' is in none"):
        read_whole(tmp_path)
    assert read_whole([tmp_path / "01.csv", tmp_path], key=["x"]).keys.count(b"1") == 1


def test_lines_and_tables_are_not_compared(tmp_path):
    write(tmp_path / "a.csv", "x\n1\n")
    write(tmp_path / "b.jsonl", '{"x": 1}\n')
    with pytest.raises(InputError, match="whole records cannot be compared"):
        read_whole(tmp_path)


def random_value(rng, type_):
    if rng.random() < 0.2:
        return None
    if pa.types.is_struct(type_):
        return {field.name: random_value(rng, field.type) for field in type_}
    if pa.types.is_map(type_):
        return [(key, random_value(rng, type_.item_type)) for key in "ab"[: rng.randrange(3)]]
    if pa.types.is_nested(type_):
        return [random_value(rng, type_.value_type) for _ in range(rng.randrange(3))]
    if type_ == pa.string():
        return rng.choice(["", "null", '"', "\\", '","', "a", 'a","b":"a'])
    return rng.choice([0, 1, 10])


NESTED = [
    pa.list_(pa.string()),
    pa.large_list(pa.list_(pa.float64())),
    pa.struct([("a", pa.string()), ("b", pa.string())]),
    pa.struct([("s", pa.struct([("d", pa.duration("ms"))])), ("l", pa.list_(pa.int8()))]),
    pa.map_(pa.string(), pa.list_(pa.decimal128(5, 2))),
]


@pytest.mark.parametrize("type_", NESTED, ids=str)
def test_nested_values_are_one_key_only_if_equal(tmp_path, type_):
    rng = random.Random(1)
    table = pa.table({"v": pa.array([random_value(rng, type_) for _ in range(600)], type_)})
    table = table.replace_schema_metadata({"made by": "a test"})
    pq.write_table(table, tmp_path / "in", row_group_size=250, compression="zstd")
    found = read_whole(tmp_path / "in", block_size=500)
    assert first_places(found.keys) == first_places(table.to_pylist())
    assert canonicalise_any(table["v"].chunk(0)[7:])[0].to_pylist() == found.keys[7:]
    assert rows(found) == table.to_pylist()
    shape = found.batches[0].records.shape
    assert shape.schema.equals(pq.read_schema(tmp_path / "in"), check_metadata=True)
    assert (shape.format, shape.compression) == ("parquet", "zstd")


def test_the_public_parquet_files(public_data):
    for path in sorted(public_data.rglob("*.parquet")):
        expected = pq.read_table(path, coerce_int96_timestamp_unit="us").to_pylist()
        found = read_whole(path)
        assert repr(rows(found)) == repr(expected), path.name
        assert len(set(found.keys)) == len({repr(row).replace("-0.0", "0.0") for row in expected})


def test_parquet_is_split_by_whole_records(tmp_path):
    table = pa.table({"k": range(400), "text": [f"{n:01000}" for n in range(400)]})
    pq.write_table(table, tmp_path / "in", row_group_size=20, compression="none")
    found = read_whole(tmp_path / "in", key="k", block_size=42_000)
    assert 10 <= len(found.source.plan()) <= 12
    assert 400_000 < sum(batch.record_bytes for batch in found.batches) < 450_000


def test_old_timestamps_are_kept(tmp_path):
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    far = pa.table({"t": [datetime.datetime(9999, 12, 31)], "l": [[datetime.datetime(1, 1, 1)]]})
    fine = pa.table({"t": pa.array([1], pa.timestamp("ns"))})
    for table in (far, fine):
        pq.write_table(table, tmp_path / "in", **options)
        assert rows(read_whole(tmp_path / "in")) == table.to_pylist()


def record(name, **fields):
    listed = [{"name": field, "type": type_} for field, type_ in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def test_avro_keeps_its_types(tmp_path):
    schema = record(
        "Event",
        at={"type": "long", "logicalType": "timestamp-micros"},
        price={"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2},
        tags={"type": "map", "values": {"type": "array", "items": ["null", "int"]}},
        what=["null", record("Made", id="long"), record("Lost", id="long")],
        chain=record("Link", next=["null", "Link"]),
    )
    same = {
        "at": datetime.datetime(2025, 1, 31, tzinfo=datetime.UTC),
        "price": decimal.Decimal("1.50"),
        "tags": {"a": [1, None]},
        "chain": {"next": {"next": None}},
    }
    events = [same | {"what": (name, {"id": 1})} for name in ("Made", "Lost", "Made")]
    with open(tmp_path / "in", "wb") as file:
        fastavro.writer(file, schema, events, codec="deflate")
    found = read_whole(tmp_path / "in")
    assert (first_places(found.keys), found.source.columns[3]) == ([0, 1, 0], "what")
    shape = found.batches[0].records.shape
    decoded = fastavro.schemaless_reader(
        io.BytesIO(raw_records(found)[1]), json.loads(shape.header)
    )
    assert (shape.compression, decoded) == ("deflate", same | {"what": {"id": 1}})
    assert rows(found)[1] == same | {
        "tags": [("a", [1, None])],
        "what": {"Made": None, "Lost": {"id": 1}},
        "chain": '{"next": {"next": null}}',
    }


def test_the_public_avro_files(public_data):
    for path in sorted(public_data.rglob("*.avro")):
        with open(path, "rb") as file:
            expected = list(map(repr, fastavro.reader(file)))
        found = read_whole(path)
        assert first_places(found.keys) == first_places(expected), path.name
        assert len(rows(found)) == len(expected)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["1", "null"], [1, None]),
        (["1", "2.50"], [1.0, 2.5]),
        (['"2025-01-31"'], ["2025-01-31"]),
        (["1", '"1"', "null"], ["1", '"1"', None]),
        (["true", "1"], ["true", "1"]),
        (["9007199254740993", "0.5"], ["9007199254740993", "0.5"]),
        ([str(2**63), str(10**30)], [str(2**63), str(10**30)]),
        (["0.12345678901234567890", "1e999"], ["0.12345678901234567890", "1e999"]),
        (['{"a":[1,"é"]}', '{"b":2}'], [{"a": ["1", '"é"'], "b": None}, {"a": None, "b": 2}]),
        (["{}", "null"], ["{}", None]),
        (["[]", "null", "[[1]]"], [[], None, [[1]]]),
        ([r'"\ud800"'], [r'"\ud800"']),
    ],
)
def test_json_loses_nothing_in_arrow(tmp_path, written, expected):
    path = write(tmp_path / "in.jsonl", "".join(f'{{"v":{value}}}\n' for value in written))
    assert repr([row["v"] for row in rows(read_whole(path))]) == repr(expected)


def test_text_that_is_not_utf8_is_copied_but_not_converted(tmp_path):
    found = read_whole(write(tmp_path / "in.csv", b"k,v\na,\xe9\n"), key="k")
    assert raw_records(found) == [b"a,\xe9\n"]
    with pytest.raises(InputError, match="cp1252"):
        rows(found)
