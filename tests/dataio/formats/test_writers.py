import base64
import csv
import datetime
import errno
import io
import json
import random
import struct

import duckdb
import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from freqbeam.algorithms.errors import OptionError, OutputError
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.dataio.formats.avro import row_writer as avro_writer
from freqbeam.dataio.formats.columnar import parquet_writer as parquet_writer
from freqbeam.dataio.formats.common.rows import Rows, count_column
from freqbeam.dataio.formats.row_writers import row_writer, write_malformed
from freqbeam.dataio.formats.text import row_writer as text_writer
from freqbeam.dataio.model.batch import Kind, Malformed

ROW_FORMATS = ("avro", "parquet", "csv", "jsonl")
every_format = pytest.mark.parametrize("format", ROW_FORMATS)

NASTY = [*"\"\\,;|\t\r\n \0\x1f\x7f\x85\u2028\ufeff='é😀a", "\r\n", "sep=", "null", "x" * 130]
FLOATS = [0.0, 1.0, 1e16, 1e-7, 5e-324, 1.7976931348623157e308, *map(float, ("nan", "inf", "-inf"))]


def random_value(rng, kind):
    if kind == Kind.NULL or rng.random() < 0.1:
        return None
    match kind:
        case Kind.TEXT | Kind.BYTES:
            return "".join(rng.choices(NASTY, k=rng.randrange(4)))
        case Kind.INTEGER:
            return rng.choice([-(2**63), 2**63 - 1, rng.getrandbits(rng.randrange(64)) - 64])
        case Kind.FLOAT:
            return rng.choice([rng.choice(FLOATS), *struct.unpack("d", rng.randbytes(8))])
        case Kind.BOOLEAN:
            return rng.random() < 0.5
        case Kind.DATE:
            return datetime.date.fromordinal(rng.randint(1, datetime.date.max.toordinal()))


def write_rows(file, format, names, kinds, keys, counts, **options):
    """In two steps, as a block's rows come."""
    with row_writer(file, format, Rows.none(names, kinds), **options) as write:
        for half in (slice(len(counts) // 2), slice(len(counts) // 2, None)):
            write(Rows(names, kinds, [column[half] for column in keys], counts[half]))


def written(format, names, kinds, columns, counts=None, **options):
    keys = [
        column if isinstance(column, pa.Array) else pa.array(map(canonical, column), pa.binary())
        for column in columns
    ]
    counts = np.array([1] * len(keys[0]) if counts is None else counts, np.int64)
    file = io.BytesIO()
    write_rows(file, format, names, kinds, keys, counts, **options)
    return file.getvalue()


def read_back(format, data):
    """The rows as dictionaries, by a reader that is not freqbeam's."""
    match format:
        case "avro":
            return list(fastavro.reader(io.BytesIO(data)))
        case "parquet":
            return pq.ParquetFile(io.BytesIO(data)).read().to_pylist()
        case "jsonl":
            return [json.loads(line, parse_constant=pytest.fail) for line in data.splitlines()]
    names = next(csv.reader(io.StringIO(data.decode(), newline="")))
    return pa.csv.read_csv(
        io.BytesIO(data),
        parse_options=pa.csv.ParseOptions(newlines_in_values=True),
        convert_options=pa.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        ),
    ).to_pylist()


def spelled(rows):
    return [[canonical(value) for value in row] for row in rows]


@pytest.fixture
def tiny_slices(monkeypatch):
    monkeypatch.setattr(avro_writer, "_BLOCK_BYTES", 700)
    monkeypatch.setattr(parquet_writer, "_ROW_GROUP_BYTES", 700)
    monkeypatch.setattr(text_writer, "_SLICE_BYTES", 700)


@every_format
@pytest.mark.usefixtures("tiny_slices")
def test_random_rows_read_back_as_the_same_keys(format):
    for seed in range(120):
        rng = random.Random(seed)
        kinds = rng.choices(list(Kind), k=rng.randint(1, 3))
        names = [f"k{position}" for position in range(len(kinds))]
        size = rng.choice([0, 1, 9, 90])
        skipped = rng.randrange(11)
        columns = [[random_value(rng, kind) for _ in range(skipped + size)] for kind in kinds]
        width = rng.choice([pa.binary(), pa.large_binary()])
        arrays = [pa.array(map(canonical, column), width)[skipped:] for column in columns]
        counts = [rng.getrandbits(rng.randint(1, 63)) for _ in range(size)]

        rows = read_back(format, written(format, names, kinds, arrays, counts))

        expected = zip(*(column[skipped:] for column in columns), counts, strict=True)
        assert spelled(row.values() for row in rows) == spelled(expected), seed


@every_format
def test_bytes_behind_a_null_are_ignored(format):
    buffers = [b"\x05", np.array([0, 1, 3, 4], np.int32), b"a\xff\xfeb"]
    column = pa.Array.from_buffers(pa.binary(), 3, list(map(pa.py_buffer, buffers)))
    rows = read_back(format, written(format, ["k"], [Kind.TEXT], [column]))
    assert [row["k"] for row in rows] == ["a", None, "b"]


@every_format
def test_a_key_may_be_longer_than_a_slice(format, tiny_slices):
    keys = ["a", "é" * 20_000, "b"]
    rows = read_back(format, written(format, ["k"], [Kind.TEXT], [keys]))
    assert [row["k"] for row in rows] == keys


@every_format
def test_columns_keep_their_names(format):
    names = ["\ufeffid", "Wildlife Species", "a.b", "count", '"é",\n', "1", ""]
    [row] = read_back(format, written(format, names, [Kind.TEXT] * 7, [["x"]] * 7))
    assert list(row) == [*names, "count_1"]


def test_the_count_column_takes_the_first_free_name():
    assert count_column(["key"]) == "count"
    assert count_column(["count_1", "count"]) == "count_2"


def test_an_empty_file_has_the_schema_and_the_version():
    names = [kind.value for kind in Kind]
    kinds = list(Kind)
    empty = [[]] * len(Kind)
    date = {"type": "int", "logicalType": "date"}

    avro = fastavro.reader(io.BytesIO(written("avro", names, kinds, empty)))
    parquet = pq.read_metadata(io.BytesIO(written("parquet", names, kinds, empty)))

    assert [field["type"] for field in avro.writer_schema["fields"]] == [
        *(["null", t] for t in ("string", "string", "bytes", "long", "double", "boolean", date)),
        "long",
    ]
    assert " ".join(map(str, parquet.schema.to_arrow_schema().types)) == (
        "string string binary int64 double bool date32[day] int64"
    )
    assert avro.metadata["freqbeam.format_version"] == "1"
    assert parquet.metadata[b"freqbeam.format_version"] == b"1"
    assert written("csv", ["key"], [Kind.TEXT], [[]]) == b"key,count\n"


@pytest.mark.parametrize(
    ("format", "reader"),
    [
        ("parquet", "read_parquet(?)"),
        ("jsonl", "read_json(?)"),
        ("csv", "read_csv(?, header = true, allow_quoted_nulls = false)"),
    ],
)
def test_duckdb_reads_the_same_rows(tmp_path, format, reader):
    keys = [None, "", *NASTY, *(f"a{text}b" for text in NASTY)]
    path = tmp_path / f"counts.{format}"
    path.write_bytes(written(format, ["key"], [Kind.TEXT], [keys], range(len(keys))))
    with duckdb.connect() as database:
        rows = database.execute(f"select count, key from {reader}", [str(path)]).fetchall()
    assert rows == list(enumerate(keys))


def test_bytes_that_are_not_text_need_a_binary_format():
    keys = [b"\xc3", b"\xa9", b"ok"]  # the first two are valid UTF-8 only when joined
    for format in ("avro", "parquet"):
        rows = read_back(format, written(format, ["k"], [Kind.BYTES], [keys]))
        assert [row["k"] for row in rows] == keys
    for format in ("csv", "jsonl"):
        with pytest.raises(OutputError, match=r"'k'.*avro.*parquet"):
            written(format, ["k"], [Kind.BYTES], [keys])


def test_dates_far_from_our_era_stay_dates():
    days = [-800_000, 3_000_000, None, 0]
    keys = [None if day is None else np.datetime64(day, "D") for day in days]
    table = pq.read_table(io.BytesIO(written("parquet", ["k"], [Kind.DATE], [keys])))
    assert table["k"].cast(pa.int32()).to_pylist() == days


def test_csv_quotes_only_what_a_reader_could_mistake():
    keys = ["plain", None, "", 'a"b', "a\rb", " a", "\ufeffa", "=1"]
    assert written("csv", ["SEP="], [Kind.TEXT], [keys]).decode() == (
        '"SEP=",count\nplain,1\n,1\n"",1\n"a""b",1\n"a\rb",1\n" a",1\n"\ufeffa",1\n=1,1\n'
    )


def test_spreadsheet_safe_csv_marks_formulas_and_keeps_keys_apart():
    risky = ["=1", "+1", "-1", "@a", "\ta", "\ra", "\na", "\0a", " =1", "＝1", "'=1", '=A("b")']
    keys = [*risky, "a=1", " a", ""]
    columns = [keys, [-5] * len(keys)]

    data = written("csv", ["=k", "n"], [Kind.TEXT, Kind.INTEGER], columns, spreadsheet_safe=True)

    assert list(csv.reader(io.StringIO(data.decode(), newline=""))) == [
        ["'=k", "n", "count"],
        *([f"'{key}" if key in risky else key, "-5", "1"] for key in keys),
    ]


def test_json_lines_hold_json_types_and_one_row_per_line():
    kinds = [Kind.INTEGER, Kind.FLOAT, Kind.BOOLEAN, Kind.TEXT]
    columns = [[1, None], [0.5, float("-inf")], [True, False], ["é\u2028", "7"]]
    assert written("jsonl", "ifbt", kinds, columns).decode().splitlines() == [
        '{"i":1,"f":0.5,"b":true,"t":"é\\u2028","count":1}',
        '{"i":null,"f":"-inf","b":false,"t":"7","count":1}',
    ]


@every_format
def test_a_full_disk_is_not_swallowed(format):
    class FullDisk(io.BytesIO):
        def write(self, data):
            if self.tell() + len(data) > 1000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    keys = pa.array([b"%d" % n for n in range(2000)])
    with pytest.raises(OSError, match="No space left"):
        write_rows(FullDisk(), format, ["k"], [Kind.TEXT], [keys], np.arange(2000))


def test_unusable_options_are_refused():
    with pytest.raises(OptionError, match="avro, parquet, csv, jsonl"):
        written("xml", ["k"], [Kind.TEXT], [["a"]])
    with pytest.raises(OptionError, match="different names"):
        written("jsonl", ["k", "k"], [Kind.TEXT] * 2, [["a"], ["b"]])
    with pytest.raises(ValueError, match="one value per count"):
        written("avro", ["k"], [Kind.TEXT], [["a"]], [1, 2])


def test_malformed_records_keep_their_bytes():
    file = io.BytesIO()
    records = [Malformed("caf\udce9", "line 2", "why", raw) for raw in (b'"a\n', b"\xff\0")]
    write_malformed(file, records)
    text, binary = map(json.loads, file.getvalue().splitlines())
    assert text == {"path": "caf\udce9", "position": "line 2", "reason": "why", "raw": '"a\n'}
    assert base64.b64decode(binary["raw_base64"]) == b"\xff\0"
