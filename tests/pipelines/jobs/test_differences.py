"""`compare --exact --output` against DuckDB's full outer join."""

import collections
import csv
import functools
import io
import random

import apache_beam as beam
import duckdb
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, freqbeam, result_of, write_lines
from record_support import files_of, rows_of, write

import freqbeam as fq
from freqbeam.algorithms.exact.layout import Method
from freqbeam.pipelines import LocalRunner
from freqbeam.pipelines.jobs import compare as compare_job
from freqbeam.transforms import CompareKeys, Files
from freqbeam.transforms.engine.comparison import differences

CONDITIONS = {
    "added": "before = 0",
    "removed": "after = 0",
    "changed": "before > 0 and after > 0 and before != after",
    "different": "before != after",
}


@pytest.fixture(scope="module")
def sides(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sides")
    rng = random.Random(1)
    for side, start in (("a", 0), ("b", 200)):
        keys = [None, "", "é", *(f"k{n}" for n in range(start, start + 500))]
        columns = {"k": keys, "j": [None, 7], "w": [0, 1, 2**41]}
        rows = [{name: rng.choice(values) for name, values in columns.items()} for _ in range(900)]
        write(folder / f"{side}.parquet", rows)
    return folder / "a.parquet", folder / "b.parquet"


@pytest.fixture
def crowded(monkeypatch):
    monkeypatch.setattr(compare_job, "Method", functools.partial(Method, fingerprint_bits=2))


def joined(sides, key="k", weight="1", only=()):
    a, b = (
        f"select {key}, sum({weight}) n from '{path}' group by all having n > 0" for path in sides
    )
    names = key.split(", ")
    query = f"""
        select {", ".join(f"coalesce(a.{name}, b.{name})" for name in names)},
            coalesce(a.n, 0) as before, coalesce(b.n, 0) as after
        from ({a}) a full join ({b}) b
        on {" and ".join(f"a.{name} is not distinct from b.{name}" for name in names)}"""
    where = " or ".join(f"({CONDITIONS[one]})" for one in only) or "true"
    return collections.Counter(duckdb.sql(f"from ({query}) where {where}").fetchall())


def written(folder):
    return collections.Counter(tuple(row.values()) for row in rows_of(folder, "differences"))


def compare(sides, out, *flags):
    options = "--exact", "--output", out, "--block-size", 2500, "--seed", 1
    return result_of("compare", *sides, *options, *flags)


def test_every_key_has_a_row_though_keys_collide(sides, tmp_path, crowded, engine):
    summary = compare(sides, tmp_path, "--key", "k", "--top", 3, "--runner", engine)
    assert written(tmp_path) == joined(sides)
    assert list(rows_of(tmp_path, "differences")[0]) == ["k", "before", "after"]
    assert any("-x." in path.name for path in files_of(tmp_path, "differences")), "no exception"
    sizes = [joined(sides, only=[one]).total() for one in ("added", "removed", "changed")]
    assert [summary["new"], summary["gone"], summary["changed"]] == sizes
    largest = sorted((abs(after - before) for _, before, after in joined(sides)), reverse=True)
    assert [abs(one["after"] - one["before"]) for one in summary["changes"]] == largest[:3]


@pytest.mark.parametrize("only", [["added"], ["removed", "changed"], ["different"]])
def test_rows_can_be_narrowed(sides, tmp_path, crowded, only):
    flags = "--key", "k", "--key", "j", "--weight", "w", "--format", "parquet"
    summary = compare(sides, tmp_path, *flags, *(f"--only={one}" for one in only))
    wanted = joined(sides, "k, j", "w", only)
    assert written(tmp_path) == wanted and summary["rows"] == wanted.total() > 0


def test_a_result_stands_for_its_counts_and_the_rows_are_a_result_too(sides, tmp_path):
    result_of("count", sides[0], "--key", "k", "--output", tmp_path / "a")
    out = tmp_path / "out"
    summary = compare([tmp_path / "a", sides[1]], out, "--key", "k")
    assert written(out) == joined(sides)
    assert f"changed keys  {summary['changed']}" in freqbeam("info", out).out
    assert freqbeam("report", out).status == 0
    assert "Differences by k" in (out / "report.html").read_text()
    assert "no table" in error_of("lookup", out, "a")
    assert result_of("count", out, "--key", "k", "--weight", "after")["records"] == 900
    job = "compare", tmp_path / "a", sides[1], "--key", "k", "--exact", "--output"
    assert "--overwrite" in error_of(*job, out)
    assert freqbeam(*job, tmp_path / "a", "--overwrite").status == 1
    assert result_of("info", tmp_path / "a")["records"] == 900


def test_standard_output_is_csv_and_names_do_not_clash(tmp_path):
    a = write_lines(tmp_path / "a.csv", ["After", "1", "1", "2"])
    b = write_lines(tmp_path / "b.jsonl", ['{"id": 2}', '{"id": 3}'])
    job = "compare", a, b, "--key", "After", "--b-key", "id", "--exact", "--output", "-"
    header, *rows = csv.reader(io.StringIO(freqbeam(*job).out))
    assert header == ["After", "before", "after_1"]
    assert sorted(rows) == [["1", "2", "0"], ["2", "1", "1"], ["3", "0", "1"]]
    assert freqbeam(*job, "--only", "changed").out.split() == ["After,before,after_1"]


def test_the_call(sides, tmp_path):
    added = fq.compare(*sides, key="k", exact=True, only="added").to_arrow().to_pylist()
    assert collections.Counter(tuple(row.values()) for row in added) == joined(
        sides, only=["added"]
    )
    as_csv = fq.compare(*sides, key="j", exact=True, output=tmp_path / "out", format="csv")
    assert sum(as_csv.to_arrow()["before"].to_pylist()) == 900


def test_the_transform(sides):
    a, b = (Files(path, key=["k", "j"], block_size=2500) for path in sides)
    with beam.Pipeline(LocalRunner(workers=1)) as pipeline:
        rows = pipeline | CompareKeys(a, b, only="different", fingerprint_bits=2, elements="rows")
        wanted = joined(sides, "k, j", only=["different"])
        assert_that(rows | beam.Map(tuple), equal_to(list(wanted.elements())))


def test_a_row_that_goes_missing_fails_the_proof(sides, tmp_path, monkeypatch):
    rows = differences._rows
    monkeypatch.setattr(differences, "_rows", lambda counts, at: rows(counts, at[1:]))
    flags = "--key", "k", "--exact", "--only", "added", "--output", tmp_path / "out"
    assert "the number of rows" in error_of("compare", *sides, *flags)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--output -", "--output needs --exact"),
        ("--exact --only added", "--only is for rows"),
        ("--exact --output - --only new", "added, removed, changed or different"),
        ("--exact --no-wait", "--no-wait needs a folder"),
    ],
)
def test_mistakes_are_named(sides, flags, cause):
    assert cause in error_of("compare", *sides, "--key", "k", *flags.split(), status=2)
