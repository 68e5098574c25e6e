"""Several `--keep`, and text as what orders records, against DuckDB's own answer."""

import random

import apache_beam as beam
import duckdb
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, result_of, write_lines
from record_support import CROWDED, rows_of, write

import freqbeam
from freqbeam.algorithms.cost import sizing
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import Deduplicate, Files

NAMES = [None, "ab", "a", "abc", "B", "é", "a b", "z" * 40, "z" * 40 + "a"]


def sample_rows(seed, size=600):
    rng = random.Random(seed)
    return [
        {
            "id": n,
            "k": f"key {rng.randrange(size // 4)}",
            "score": rng.choice([None, 9.0, 10.0]),
            "name": None if 100 < n < 200 else rng.choice(NAMES),  # some blocks have none
        }
        for n in range(size)
    ]


def winners(rows, keep):
    """The ids of the rows that stay."""
    terms = {"first": "id", "last": "id DESC"}
    for column in ("score", "name"):
        terms |= {f"max:{column}": f"{column} DESC NULLS LAST", f"min:{column}": column}
    order = ", ".join(terms[word] for word in [*keep, "first"])
    query = f"SELECT id FROM t QUALIFY row_number() OVER (PARTITION BY k ORDER BY {order}) = 1"
    found = duckdb.from_arrow(pa.Table.from_pylist(rows)).query("t", query).fetchall()
    return sorted(id for (id,) in found)


@pytest.mark.parametrize(
    ("extension", "keep", "flags"),
    [
        ("csv", ["max:score", "min:name"], ["--exchange", "routed"]),
        ("jsonl", ["max:name"], ["--exchange", "broadcast"]),
        ("parquet", ["max:name", "min:score", "last"], []),
        ("avro", ["min:score", "last"], ["--passes", 3]),
        ("jsonl", ["min:name", "max:score", "first"], ["--passes", 1]),
    ],
)
def test_each_keep_breaks_the_ties_of_the_last(tmp_path, monkeypatch, extension, keep, flags):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 100)
    rows = sample_rows(len(extension) + len(keep))
    source = tmp_path / f"in.{extension}"
    write(source, rows)
    reference = write_lines(tmp_path / "seen.txt", ["key 1"])
    summary = result_of(
        *("dedup", source, "--key", "k", "--output", tmp_path / "out", "--against", reference),
        *(word for one in keep for word in ("--keep", one)),
        *(*CROWDED, "--block-size", 1500, "--expected-keys", 30, *flags),
    )
    expected = winners([row for row in rows if row["k"] != "key 1"], keep)
    assert [int(row["id"]) for row in rows_of(tmp_path / "out")] == expected
    assert summary["keep"] == (keep if len(keep) > 1 else keep[0])
    if summary["passes"] == 2:
        assert summary["output_stage"]["blocks_read"] > 2, "keys collided"


def test_the_call_and_the_transform_take_a_list(tmp_path):
    rows = write(tmp_path / "in.parquet", sample_rows(0))
    keep = ["max:score", "max:name"]
    result = freqbeam.dedup(tmp_path / "in.parquet", key="k", keep=keep)
    assert result.to_arrow()["id"].to_pylist() == winners(rows, keep)
    with beam.Pipeline(LocalRunner()) as pipeline:
        files = Files(tmp_path / "in.parquet", key="k", block_size=1500)
        kept = pipeline | Deduplicate(files, keep=keep, elements="dicts", fingerprint_bits=2)
        assert_that(kept | beam.Map(lambda row: row["id"]), equal_to(winners(rows, keep)))


def test_numbers_are_never_ordered_as_text_in_silence(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["k,v,day", "x,ten,1/2/26", "x,9,", "x,10,"])
    job = ["dedup", source, "--key", "k", "--output", tmp_path / "out", "--overwrite"]
    assert "mixes numbers such as '9' and text such as 'ten'" in error_of(*job, "--keep", "min:v")
    assert result_of(*job, "--keep", "min-text:v")["notes"] == []
    assert rows_of(tmp_path / "out")[0]["v"] == "10"
    (note,) = result_of(*job, "--keep", "max:day")["notes"]
    assert "as text" in note and "'1/2/26'" in note
    assert "no tie" in error_of(*job, "--keep", "last", "--keep", "max:v", status=2)
