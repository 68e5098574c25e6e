"""An input with columns and no records gives a result with the same columns."""

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import freqbeam, result_of
from record_support import avro_schema, bytes_of, files_of

SCHEMA = pa.schema({"user": pa.string(), "items": pa.int64()})


def write_empty(path):
    if path.suffix == ".parquet":
        pq.write_table(SCHEMA.empty_table(), path)
    elif path.suffix == ".avro":
        with path.open("wb") as file:
            fastavro.writer(file, avro_schema(SCHEMA), [])
    else:
        path.write_text("user,items\n")
    return path


@pytest.mark.parametrize("extension", ["csv", "parquet", "avro"])
def test_the_header_is_printed(tmp_path, extension):
    source = write_empty(tmp_path / f"in.{extension}")
    printed = freqbeam("dedup", source, "--output", "-")
    assert (printed.status, printed.out.splitlines()) == (0, ["user,items"])


def test_the_files_have_the_added_columns_and_the_format(tmp_path):
    (tmp_path / "in" / "day=1").mkdir(parents=True)
    write_empty(tmp_path / "in" / "day=1" / "a.csv")
    job = ["filter", tmp_path / "in", "--key", "user", "--count-column", "n", "--write-dropped"]
    result_of(*job, "--output", tmp_path / "own")
    for role in ("records", "dropped"):
        assert bytes_of(tmp_path / "own", role) == b"user,items,day,n\n"
    result_of(*job, "--output", tmp_path / "converted", "--format", "parquet")
    (path,) = files_of(tmp_path / "converted")
    assert pq.read_schema(path).names == ["user", "items", "day", "n"]
