"""Files of one input that disagree about a column."""

import datetime
from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest
from read_support import Read, read, write, write_table

from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.source.file_source import FileSource, comparable

DAY = datetime.date(2025, 1, 31)
MIDNIGHT = datetime.datetime(2025, 1, 31)


@pytest.mark.parametrize("extension", ["parquet", "avro", "orc", "arrow"])
@pytest.mark.parametrize(
    ("older", "newer"),
    [
        ([1, None, -(2**53), 10**17], [1.0, 2.5]),
        ([1, 0], [Decimal("1.00")]),
        ([Decimal("1.5"), None], [Decimal("1.500")]),
        ([Decimal("0.10"), Decimal("100.00")], [0.1]),
        ([True, False], [1]),
        ([DAY], [MIDNIGHT]),
        ([1], ["1"]),
    ],
    ids=str,
)
def test_equal_values_are_one_key_as_in_duckdb(tmp_path, extension, older, newer):
    for suffix in {"parquet", extension}:
        write_table(tmp_path / suffix / f"a.{suffix}", {"k": older})
        write_table(tmp_path / suffix / f"b.{suffix}", {"k": newer})
    united = duckdb.sql(f"from read_parquet('{tmp_path}/parquet/*', union_by_name=true)")
    assert read(tmp_path / extension).keys == [canonical(value) for (value,) in united.fetchall()]


def test_the_odd_file_need_not_be_in_the_sample(tmp_path):
    for number in range(60):
        write_table(tmp_path / f"{number:02}.parquet", {"k": [1], "padding": ["x" * 100]})
    plain = FileSource.open(Files(tmp_path, key="k"))
    assert read(tmp_path, key="k").keys == [b"1"] * 60
    assert plain.plan()[0].endswith(b"\0")  # agreement costs one byte a split
    write_table(tmp_path / "01.parquet", {"k": [1.0], "new": ["a"]}).rename(tmp_path / "01.csv")
    assert read(tmp_path, key="k").keys == [b"1.0"] * 60
    found = read(tmp_path, key="new")
    assert found.keys == [None, b"a", *[None] * 58]
    assert found.notes == [
        "some files lack the column 'new', so it is null in 59 records",
        "the key is null in 59 of 60 records",
    ]


@pytest.mark.parametrize(
    ("older", "newer"),
    [
        ([2**53 + 1], [0.5]),
        ([Decimal("0.1000000000000000000001")], [0.5]),
        ([MIDNIGHT], pa.array([MIDNIGHT], pa.timestamp("us", "UTC"))),
        ([DAY], [20250131]),
        (pa.array([bytes(16)], pa.uuid()), [bytes(16)]),
    ],
)
def test_with_no_lossless_type_both_files_are_named(tmp_path, older, newer):
    write_table(tmp_path / "a.parquet", {"k": older})
    write_table(tmp_path / "b.parquet", {"k": newer})
    with pytest.raises(InputError, match=r"'k' is of type .*a\.parquet and .*b\.parquet"):
        read(tmp_path, skip_malformed=True)


def test_an_older_csv_file_may_lack_a_column_but_a_stray_file_may_not(tmp_path):
    write(tmp_path / "a.csv", "id\n1\n")
    write(tmp_path / "b.csv", "id,city\n2,Rome\n")
    assert read(tmp_path, key="city").keys == [None, b"Rome"]
    with pytest.raises(InputError, match="no column 'town'"):
        read(tmp_path, key=["city", "town"])
    with pytest.raises(InputError, match=r"a\.csv: no column 'city'"):
        read(tmp_path, key="id", weight="city")
    write(tmp_path / "c.md", "About these files\nThey are made up.\n")
    with pytest.raises(InputError, match=r"c\.md: no column 'city'"):
        read(tmp_path, key="city")


def test_a_column_that_became_a_struct_is_not_null(tmp_path):
    write_table(tmp_path / "a.parquet", {"k": [1]})
    write_table(tmp_path / "b.parquet", {"k": [{"id": 1}]})
    with pytest.raises(InputError, match=r"b\.parquet: no column 'k'"):
        read(tmp_path, key="k")


def test_only_columns_of_different_names_are_pooled_with_a_note(tmp_path):
    write(tmp_path / "a.csv", "u\n1\n")
    write(tmp_path / "b.csv", "v\n1\n")
    assert read(tmp_path).notes == ["the columns 'u' and 'v' are counted as one"]


def test_two_inputs_are_made_comparable(tmp_path):
    paths = [
        write_table(tmp_path / "a.parquet", {"x": [1], "y": ["a"]}),
        write_table(tmp_path / "b.orc", {"z": pa.nulls(1, pa.string()), "Y": ["a"], "x": [1.0]}),
    ]
    for source in comparable(*(FileSource.open(Files(one), Purpose.RECORDS) for one in paths)):
        assert source.columns == ("x", "y", "z")
        assert Read(list(source.read(*source.plan())), source).keys == [(b"1.0", b"a", None)]


def test_statistics_stay_small_and_survive_packing(tmp_path):
    path = write(tmp_path / "in.jsonl", '{"k": 1}\n{}\n{"K": 2}\n\n')
    statistics = ReadStatistics.of(*read(path, key="k").batches)
    total = ReadStatistics.total([structs.unpack(ReadStatistics, structs.pack(statistics))] * 2)
    assert total.review(["k"]) == [
        "'k' is null in 2 records where the field has another letter case",
        "the key is null in 4 of 6 records",
    ]
    ordinary = ReadStatistics.of(*read(write(path, '{"k": "a"}')).batches)
    assert len(structs.pack(ordinary)) <= 11
