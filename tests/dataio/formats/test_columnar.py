"""Arrow and ORC, and the logical types of every typed format."""

import datetime
import io
import random

import duckdb
import fastavro
import numpy as np
import pandas as pd
import polars
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from read_support import read, read_spec, write, write_table

from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.dataio.formats.record_writers import record_writer
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec

ROWS = [
    {"n": n, "user": {"id": f"u{n % 7}" if n % 5 else None}, "day": datetime.date(2025, 1, 31)}
    | {"tags": ["a"] * (n % 3)}
    for n in range(3000)
]
TABLE = pa.Table.from_pylist(ROWS)


@pytest.mark.parametrize(
    ("name", "compression"),
    [
        ("in.arrow", None),
        ("in.arrow", "lz4"),
        ("in.arrows", "zstd"),
        ("in.orc", None),
        ("in.orc", "zlib"),
    ],
)
def test_arrow_and_orc(tmp_path, name, compression):
    options = {"compression": compression} if compression else {}
    path = write_table(tmp_path / "p=1" / name, TABLE, 500, **options)
    path = path.rename(path.with_name("no-extension"))
    found = read(path, key=["day", "user.id"], block_size=2000)
    assert found.keys == [(b"2025-01-31", canonical(row["user"]["id"])) for row in ROWS]
    if name != "in.arrows" and compression != "zlib":  # each of those is one group
        assert len(found.source.plan()) > 1
    assert read(path, key="p").keys == [b"1"] * len(ROWS)

    files = ReadSpec(Files(path, key="n", block_size=2000), Purpose.RECORDS)
    whole = read_spec(files, whole=True).batches
    keys = read_spec(files).batches
    assert [row for batch in whole for row in batch.records.batch.to_pylist()] == ROWS
    assert [(b.columns, b.record_bytes) for b in whole] == [
        (b.columns, b.record_bytes) for b in keys
    ]
    shape = whole[0].records.shape
    assert (shape.format, shape.compression) == (name[3:].rstrip("s"), compression)


@pytest.mark.parametrize("name", ["in.arrow", "in.arrows", "in.orc"])
def test_empty_and_truncated_files(tmp_path, name):
    assert read(write_table(tmp_path / name, TABLE[:0]), key="n", block_size=1).keys == []
    whole = write_table(tmp_path / name, TABLE).read_bytes()
    for size in [2, *random.Random(1).sample(range(len(whole) - 8), 8)]:
        with pytest.raises(InputError, match="truncated, damaged or not"):
            read(write(tmp_path / name, whole[:size]), key="n")


def test_damage_to_an_orc_footer_is_refused_or_loses_no_record(tmp_path):
    path = write_table(tmp_path / "in.orc", {"k": ["a", None, "b"] * 3})
    whole = path.read_bytes()
    counts = set()
    for at in range(len(whole) - pa.orc.ORCFile(path).file_footer_length - 30, len(whole)):
        write(path, whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            counts.add(len(read(path, key="k").keys))
        except InputError:
            counts.add("refused")
    assert counts == {9, "refused"}


def test_what_polars_writes(tmp_path):
    frame = pl.DataFrame({"k": ["a", None, "a"], "c": pl.Series(["x"] * 3, dtype=pl.Categorical)})
    frame.write_ipc(tmp_path / "a", compression="zstd")
    frame.write_ipc_stream(tmp_path / "b")
    assert read(tmp_path, key=["k", "c"]).keys == [(b"a", b"x"), (None, b"x"), (b"a", b"x")] * 2


def test_a_column_that_arrow_cannot_read_stops_only_those_who_ask_for_it(tmp_path):
    big = pl.Series([2**100], dtype=pl.Int128)
    frame = pl.DataFrame({"k": ["a"], "big": big, "d": [datetime.timedelta(1)]})
    frame.write_parquet(tmp_path / "in")
    assert read(tmp_path, key="k").keys == [b"a"]
    with pytest.raises(InputError, match=r"column 'big': .* more than 64 bits"):
        read(tmp_path, key="big")
    with pytest.raises(InputError, match=r"duration.* cannot be a key"):
        read(tmp_path, key="d")
    frame.write_ipc(tmp_path / "in")
    with pytest.raises(InputError, match="a feature that pyarrow does not read"):
        read(tmp_path, key="k")


def test_times_and_intervals(tmp_path):
    rows = "values (time '24:00:00', interval 1 day), (time '09:30:00.5', interval 2 day)"
    duckdb.sql(f"copy (from ({rows}) as v(t, i)) to '{tmp_path}/in.parquet'")
    assert read(tmp_path, key="t").keys == [b"24:00:00", b"09:30:00.5"]
    with pytest.raises(InputError, match=r"column 'i': .*INTERVAL cannot be a key"):
        read(tmp_path, key="i")
    assert len({row[1] for row in read_spec(ReadSpec(Files(tmp_path), Purpose.RECORDS)).keys}) == 2
    write_table(tmp_path / "in.parquet", {"t": pa.array([-1], pa.time32("ms"))})
    with pytest.raises(InputError, match="column 't': a time of day lies outside"):
        read(tmp_path)


def test_a_pandas_period_is_refused(tmp_path):
    for frequency in "MD":
        frame = pd.DataFrame({"p": pd.period_range("2025-01-01", periods=2, freq=frequency)})
        frame.to_parquet(tmp_path / frequency)
    with pytest.raises(InputError, match=r"pandas\.period cannot be a key"):
        read(tmp_path / "M")
    with pytest.raises(InputError, match="no type holds both"):
        read_spec(ReadSpec(Files(tmp_path), Purpose.RECORDS))


def test_an_extension_type_that_no_library_registered_is_refused(tmp_path):
    field = pa.field("k", pa.int64(), metadata={"ARROW:extension:name": "some.code"})
    pq.write_table(pa.table([[1]], pa.schema([field])), tmp_path / "in")
    with pytest.raises(InputError, match=r"some\.code cannot be a key"):
        read(tmp_path)


def test_an_avro_duration_is_refused(tmp_path):
    with open(tmp_path / "in", "wb") as file:
        schema = {"type": "fixed", "name": "D", "size": 12, "logicalType": "duration"}
        fastavro.writer(file, schema, [bytes(12)])
    with pytest.raises(InputError, match="duration cannot be a key"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("name", "open_"), [("a.arrows", pa.ipc.open_stream), ("a.arrow", pa.ipc.open_file)]
)
def test_an_arrow_stream_is_written_back_as_one(tmp_path, name, open_):
    path = write_table(tmp_path / name, {"k": ["a"]})
    (batch,) = read_spec(ReadSpec(Files(path), Purpose.RECORDS), whole=True).batches
    with record_writer(copy := io.BytesIO(), batch.records.shape) as add:
        add(batch.records)
    assert open_(copy.getvalue()).read_all().to_pydict() == {"k": ["a"]}


def test_records_that_polars_wrote_with_string_views_can_be_picked(tmp_path):
    columns = {"k": ["a", "b"], "l": [["c"], None], "s": [{"x": b"d"}] * 2, "f": [["e"], ["f"]]}
    frame = polars.DataFrame(columns, schema_overrides={"f": polars.Array(polars.String, 1)})
    frame = frame.with_columns(c=polars.col("k").cast(polars.Categorical))
    frame.write_ipc(path := tmp_path / "a.arrow")
    assert pa.ipc.open_file(path).schema.field("k").type == pa.string_view()
    (batch,) = read_spec(ReadSpec(Files(path), Purpose.RECORDS), whole=True).batches
    assert batch.records.filter(np.array([False, True])).batch.to_pylist() == frame[1:].to_dicts()
