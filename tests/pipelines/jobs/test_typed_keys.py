"""`typed_keys` gives rows their input's types, against Arrow's own grouping."""

import collections
import datetime as dt
import decimal

import apache_beam as beam
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, result_of
from record_support import read

import freqbeam
from freqbeam.algorithms import OptionError, OutputError
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import CompareKeys, CountGroups, ExactHistogram, Files

MOMENTS = [0, 1, 1, -(10**9), None]
COLUMNS = {
    "seconds": pa.array(MOMENTS, pa.timestamp("s")),
    "zoned": pa.array(MOMENTS, pa.timestamp("ns", "Asia/Tokyo")),
    "day": pa.array([0, 1, 1, -9999, None], pa.date32()),
    "time": pa.array([0, 1, 1, 10**9, None], pa.time64("us")),
    "price": pa.array([*map(decimal.Decimal, ["1.50", "0", "0", "-7"]), None], pa.decimal128(9, 2)),
    "huge": pa.array([2**64 - 1, 0, 0, 1, None], pa.uint64()),
    "narrow": pa.array([0.1, 1e30, 1e30, float("inf"), None], pa.float32()),
    "text": pa.array(["1", "2026-01-01", "2026-01-01", "", None]),
}


def test_keys_come_back_in_their_input_s_types():
    table = pa.table(COLUMNS)
    rows = freqbeam.count(table, key=list(COLUMNS), typed_keys=True).to_arrow()
    grouped = table.group_by(list(COLUMNS)).aggregate([([], "count_all")])
    expected = grouped.rename_columns([*COLUMNS, "count"]).sort_by("seconds")
    assert rows.schema.types == expected.schema.types
    assert rows.sort_by("seconds").columns == expected.columns


def test_groups_of_avro_and_parquet_files_get_a_common_type(tmp_path, engine):
    noon = dt.datetime(2026, 1, 2, 12, tzinfo=dt.UTC)
    at = {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}}
    schema = {"type": "record", "name": "r", "fields": [at, {"name": "k", "type": "string"}]}
    with (tmp_path / "a.avro").open("wb") as file:
        fastavro.writer(file, schema, [{"at": noon, "k": "x"}])
    at = pa.array([noon], pa.timestamp("ms", "UTC"))
    pq.write_table(pa.table({"at": at, "k": ["y"]}), tmp_path / "b.parquet")
    flags = "--key", "k", "--by", "at", "--typed-keys", "--runner", engine
    result_of("count", *tmp_path.iterdir(), *flags, "--output", tmp_path / "out")
    groups = freqbeam.open_result(tmp_path / "out").to_arrow()
    assert groups.select(["at", "distinct"]).to_pylist() == [{"at": noon, "distinct": 2}]


def test_avro_rows_have_the_nearest_types_that_avro_has(tmp_path):
    numbers = [-128, 127, 127, 0, None]
    wide = [*map(decimal.Decimal, ["-1e45", "0.01", "0.01", "1"]), None]
    columns = COLUMNS | {
        "zoned": pa.array(MOMENTS, pa.timestamp("us", "Asia/Tokyo")),
        "clock": pa.array([0, 1, 1, 86399, None], pa.time32("s")),
        "small": pa.array(numbers, pa.int8()),
        "wide": pa.array(wide, pa.decimal256(50, 2)),
    }
    table = pa.table(columns)
    options = {"typed_keys": True, "format": "avro"}
    result = freqbeam.count(table, key=list(columns), output=tmp_path / "out", **options)
    expected = collections.Counter(tuple(row.values()) for row in table.to_pylist())
    written = [row for path in (tmp_path / "out").glob("*.avro") for row in read(path)]
    assert {tuple(row.values())[:-1]: row["count"] for row in written} == expected
    rows = result.to_arrow()
    assert {tuple(row.values())[:-1]: row["count"] for row in rows.to_pylist()} == expected
    assert dict(zip(columns, rows.schema.types, strict=False)) == {
        **{name: column.type for name, column in columns.items()},
        "seconds": pa.timestamp("ms"),
        "zoned": pa.timestamp("us", "UTC"),
        "huge": pa.decimal128(20, 0),
        "clock": pa.time32("ms"),
        "small": pa.int32(),
    }
    # Read as an input, the rows spell their keys as the table did.
    added = freqbeam.count(tmp_path / "out", weight="count")
    assert added.summary["top_keys"] == result.summary["top_keys"]

    fine = pa.table({"at": pa.array([1], pa.time64("ns"))})
    with pytest.raises(OutputError, match=r"does not fit its type, time64\[us\]"):
        freqbeam.count(fine, passes=1, output=tmp_path / "fine", **options)


def test_what_cannot_hold_the_types_is_refused(tmp_path):
    flags = "--typed-keys", "--format", "csv", "--output", tmp_path
    assert "--format parquet" in error_of("count", "in", *flags, status=2)
    distant = pa.table({"at": pa.array([2**40], pa.timestamp("s"))})
    with pytest.raises(OutputError, match="column 'at' does not fit its type"):
        freqbeam.count(distant, typed_keys=True, passes=1)


def test_top_keys_of_groups_defined_keys_and_differences_are_typed_too(tmp_path):
    table = pa.table({name: COLUMNS[name] for name in ("zoned", "price")})
    top = freqbeam.count(table, key="zoned", by="price", per_group=1, typed_keys=True).to_arrow()
    assert top.select(table.column_names).schema.types == table.schema.types
    hours = pa.table({"at": pa.array([0, 60], pa.timestamp("s"))})
    hourly = {"define": {"hour": "date_trunc('hour', \"at\")"}, "key": "hour", "typed_keys": True}
    rows = freqbeam.count(hours, **hourly).to_arrow().to_pylist()
    assert rows == [{"hour": dt.datetime(1970, 1, 1), "count": 2}]
    options = {"exact": True, "only": "added", "typed_keys": True, "output": tmp_path / "out"}
    moved = freqbeam.compare(table[:1], table[:2], key="zoned", **options).to_arrow()
    assert moved["zoned"].combine_chunks() == COLUMNS["zoned"][1:2]


def test_the_transforms_give_typed_keys(tmp_path):
    record = {"at": dt.datetime(2026, 1, 2, 12), "price": decimal.Decimal("1.50")}
    pq.write_table(pa.Table.from_pylist([record] * 2), tmp_path / "in.parquet")
    both = Files(tmp_path / "in.parquet", key=["at", "price"])
    prices = Files(tmp_path / "in.parquet", key="price")
    typed = {"typed_keys": True, "elements": "dicts"}
    with beam.Pipeline(LocalRunner(workers=1)) as pipeline:
        counts = (pipeline | ExactHistogram.FromFiles(both, **typed)).rows
        top = pipeline | CountGroups(prices, by="at", per_group=1, **typed)
        moved = pipeline | CompareKeys(both, both, **typed)
        expected = [record | {"count": 2}] * 2 + [record | {"before": 2, "after": 2}]
        assert_that((counts, top, moved) | beam.Flatten(), equal_to(expected))
    with pytest.raises(OptionError, match="batches, tables or dicts"):
        CompareKeys(both, both, typed_keys=True, elements="rows")
