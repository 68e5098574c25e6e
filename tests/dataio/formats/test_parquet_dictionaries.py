"""Dictionaries make Parquet files quicker to copy, and change nothing that a reader sees."""

import io

import duckdb
import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from read_support import read_spec

from freqbeam.dataio.formats.columnar import parquet_writer
from freqbeam.dataio.formats.record_writers import prepared, record_writer
from freqbeam.dataio.formats.to_arrow import to_arrow
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec


def whole_records(path):
    batches = read_spec(ReadSpec(Files(path, key="id"), Purpose.RECORDS), whole=True).batches
    return [batch.records for batch in batches]


def copy(parts, path, count_column=None):
    parts = [prepared(one, None, count_column, np.ones(len(one.batch), int)) for one in parts]
    assert all(one.shape == parts[0].shape for one in parts)
    with path.open("wb") as file, record_writer(file, parts[0].shape) as add:
        for one in parts:
            add(one)
    return path


@pytest.mark.parametrize("type_", [pa.string(), pa.large_string(), pa.binary()])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)], ids=["few first", "many first"])
def test_a_copy_has_the_schema_and_rows_of_its_source(tmp_path, monkeypatch, type_, order):
    monkeypatch.setattr(parquet_writer, "_ROW_GROUP_BYTES", 300_000)
    groups = [["a", "b", None] * 3000, ["c", "a", "a"] * 3000, [f"{n}" * 3 for n in range(9000)]]
    field = pa.field("v", type_, metadata={"PARQUET:field_id": "7"})
    schema = pa.schema([pa.field("id", pa.int64(), False), field], {"origin": "test"})
    values = [value for at in order for value in groups[at]]
    source = tmp_path / "a.parquet"
    pq.write_table(pa.table([range(27_000), values], schema=schema), source, row_group_size=9000)
    expected = pq.read_table(source)

    parts = whole_records(source)
    assert {pa.types.is_dictionary(one.batch["v"].type) for one in parts} == {True, False}
    assert pa.Table.from_batches(map(to_arrow, parts)).equals(expected, check_metadata=True)
    path = copy(parts, tmp_path / "b.parquet")
    assert pq.read_table(path).equals(expected, check_metadata=True)
    assert pq.read_metadata(path).schema.equals(pq.read_metadata(source).schema)
    assert polars.read_parquet(path).equals(polars.read_parquet(source))
    assert duckdb.read_parquet(str(path)).fetchall() == duckdb.read_parquet(str(source)).fetchall()
    counted = pq.read_schema(copy(parts, tmp_path / "c.parquet", "n"))
    assert counted.equals(expected.schema.append(pa.field("n", pa.int64())), check_metadata=True)


@pytest.mark.parametrize("kept", ["public", None])
def test_no_value_of_a_dropped_record_is_left_in_the_file(tmp_path, kept):
    table = pa.table({"id": range(300), "v": ["secret", "public", None] * 100})
    pq.write_table(table, tmp_path / "a.parquet", compression="none")
    (records,) = whole_records(tmp_path / "a.parquet")
    assert pa.types.is_dictionary(records.batch["v"].type)
    stays = np.array([value == kept for value in table["v"].to_pylist()])
    path = copy([records.filter(stays)], tmp_path / "b.parquet")
    assert pq.read_table(path) == table.filter(stays)
    assert b"secret" not in path.read_bytes()


def test_only_columns_that_gain_get_a_dictionary():
    rng = np.random.default_rng(0)
    rows = 40_000
    words = np.array([rng.bytes(16).hex() for _ in range(rows)])
    columns = {
        "unique": rng.integers(0, 2**40, rows),
        "unique_text": words,
        "few": rng.integers(0, 9, rows),
        "cycle": words[np.arange(rows) % 10_000],  # whose first rows never repeat
        "sparse": pa.array(rng.random(rows), mask=rng.random(rows) < 0.9),
        "nested": pa.StructArray.from_arrays([rng.integers(0, 9, rows)], ["few"]),
    }
    batch = pa.record_batch(columns)
    file = io.BytesIO()
    with parquet_writer.row_groups(file, batch.schema) as add:
        add(batch)
    assert pq.read_table(file) == pa.table(batch)
    chunks = map(pq.read_metadata(file).row_group(0).column, range(len(columns)))
    plain = [chunk.path_in_schema for chunk in chunks if not chunk.has_dictionary_page]
    assert plain == ["unique", "unique_text"]
