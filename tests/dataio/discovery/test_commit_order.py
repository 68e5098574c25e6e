"""A lakehouse table's files have random names, so only its log can put them in order."""

import json

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from read_support import new_iceberg, write

import freqbeam
from freqbeam.dataio.discovery.listing import list_files

pytestmark = pytest.mark.filterwarnings("ignore")
APPENDS = 12


def row(number):
    return pa.table({"k": ["a"], "n": [number], "p": ["xy"[number % 2]]})


def delta_table(folder, appends=APPENDS):
    for number in range(appends):
        deltalake.write_deltalake(folder, row(number), mode="append", partition_by=["p"])
    return deltalake.DeltaTable(folder)


def iceberg_table(folder, version):
    table = new_iceberg(folder, row(0).schema, "p", properties={"format-version": version})
    for number in range(APPENDS):
        table.append(row(number))
    return table


def in_order(path):
    """The column `n` of each file in turn, and the notes on their order."""
    notes = []
    files = list_files([str(path)], notes.append, by_commit=True)
    columns = [pq.ParquetFile(file.path).read()["n"].to_pylist() for file in files]
    return [n for column in columns for n in column], [note for note in notes if "order" in note]


def test_a_delta_table_is_read_by_commit(tmp_path):
    table = delta_table(tmp_path)
    for path in tmp_path.glob("_delta_log/*.json"):  # the writers' clocks must have no say
        actions = [json.loads(line) for line in path.read_text().splitlines()]
        for action in actions:
            action.get("add", {})["modificationTime"] = 100 - int(path.stem)
        write(path, "\n".join(map(json.dumps, actions)))
    table.create_checkpoint()
    assert in_order(tmp_path) == (list(range(APPENDS)), [])
    assert in_order(tmp_path / "p=y/*.parquet") == (list(range(1, APPENDS, 2)), [])


def test_commits_that_delta_has_cleared_away_go_by_time_with_a_note(tmp_path):
    delta_table(tmp_path, 4).create_checkpoint()
    for version in range(3):
        (tmp_path / f"_delta_log/{version:020}.json").unlink()
    numbers, (note,) = in_order(tmp_path)
    assert numbers == [0, 1, 2, 3]
    assert "no longer tells" in note


def test_rewritten_delta_files_get_a_note(tmp_path):
    delta_table(tmp_path, 4).optimize.compact()
    assert "compaction" in in_order(tmp_path)[1][0]
    deltalake.DeltaTable(tmp_path).delete("n = 0")
    assert "keep='max:COL'" in in_order(tmp_path / "p=x")[1][0]
    deltalake.write_deltalake(tmp_path, row(7), mode="overwrite")
    assert in_order(tmp_path) == ([7], [])


@pytest.mark.parametrize("version", ["1", "2"])
def test_an_iceberg_table_is_read_by_commit(tmp_path, version):
    table = iceberg_table(tmp_path, version)
    assert in_order(tmp_path) == (list(range(APPENDS)), [])

    table.append(pa.concat_tables([row(20), row(22)]))
    table.delete("n = 20")
    numbers, (note,) = in_order(tmp_path)
    assert numbers == [*range(APPENDS), 22]
    assert "rewritten" in note


def test_keep_last_leaves_the_last_append(tmp_path):
    delta_table(tmp_path / "t")
    result = freqbeam.dedup(tmp_path / "t", key="k", keep="last", output=tmp_path / "out")
    assert result.to_arrow()["n"].to_pylist() == [APPENDS - 1]
