"""Whole jobs under expressions, against DuckDB's answer to the whole query."""

import csv
import io
import json
import random

import duckdb
import pytest
from harness import error_of, freqbeam, read_counts, read_rows, result_of, write_lines

import freqbeam as library

SMALL = "--block-size", "8k", "--fingerprint-bits", 2, "--seed", 1
PAGE = "--define", "page=lower(split_part(url, '?', 1))"
PAGE_SQL = "lower(split_part(url, '?', 1))"


def write_log(path, seed, count=1500):
    rng = random.Random(seed)
    with open(path, "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["id", "ts", "user", "url", "status", "text"])
        for number in range(count):
            ts = f"2026-03-0{rng.randint(1, 3)} {rng.randrange(24):02}:00:00"
            url = f"/{rng.choice('pP')}{rng.randrange(400)}?q={rng.randrange(9)}"
            status = rng.choice([99, 200, 500, 1000, ""])
            writer.writerow(
                [number, ts, f"u{rng.randrange(300)}", url, status, "x" * (number % 17)]
            )
    return path


@pytest.fixture
def log(tmp_path):
    return write_log(tmp_path / "log.csv", 0)


def sql(query):
    with duckdb.connect(config={"threads": 1}) as database:
        return database.execute(query).fetchall()


def ids_of(*argv):
    outcome = freqbeam(*argv, "--output", "-")
    assert outcome.status == 0, outcome.err
    rows = list(csv.DictReader(io.StringIO(outcome.out)))
    assert list(rows[0]) == ["id", "ts", "user", "url", "status", "text"]
    return sorted(int(row["id"]) for row in rows)


def test_count(log, tmp_path, engine):
    options = "--where", "status >= 500", "--define", "n=status // 100", "--weight", "n"
    out = tmp_path / "out"
    summary = result_of(
        "count", log, *PAGE, "--key", "page", *options, *SMALL, "--output", out, "--runner", engine
    )
    query = f"select {PAGE_SQL}, sum(status // 100) from '{log}' where status >= 500 group by 1"
    assert read_counts(out) == dict(sql(query))
    assert summary["exceptions"] > 0
    ((kept,),) = sql(f"select count(*) from '{log}' where status >= 500")
    assert (summary["input"]["read"], summary["input"]["dropped"]) == (1500, {"where": 1500 - kept})
    assert summary["expressions"] == {
        "where": "status >= 500",
        "define": [["page", PAGE_SQL], ["n", "status // 100"]],
        "key": ["page"],
    }


def test_groups_and_each_column(log, tmp_path):
    day = "--define", "day=ts::date", "--where", "status >= 500", "--where", "id > 9"
    where = "status >= 500 and id > 9"
    outcome = freqbeam("count", log, *day, "--key", "user", "--by", "day", *SMALL, "--output", "-")
    found = [(row["day"], int(row["distinct"])) for row in csv.DictReader(io.StringIO(outcome.out))]
    query = f"select ts::date::varchar, count(distinct user) from '{log}' where {where} group by 1"
    assert sorted(found) == sorted(sql(query))

    summary = result_of("count", log, *day, "--each", "*", "--output", tmp_path / "out")
    query = f"select ts::date, count(*) from '{log}' where {where} group by 1"
    assert read_counts(tmp_path / "out" / summary["columns"]["day"]["folder"]) == dict(sql(query))
    assert summary["expressions"]["where"] == "(status >= 500) AND (id > 9)"


def test_dedup_keeps_by_a_defined_column(log):
    size = "--define", "size=coalesce(length(text), 0)", "--keep", "max:size"
    found = ids_of("dedup", log, *PAGE, "--key", "page", *size, "--where", "status > 99", *SMALL)
    best = f"partition by {PAGE_SQL} order by coalesce(length(text), 0) desc, id"
    query = f"select id from '{log}' where status > 99 qualify row_number() over ({best}) = 1"
    assert found == sorted(id_ for (id_,) in sql(query))


def test_a_reference_takes_the_definitions_and_not_the_predicate(log, tmp_path):
    other = write_log(tmp_path / "other.csv", 1, 200)
    options = *PAGE, "--key", "page", "--where", "status = 200", *SMALL
    query = f"select id from '{log}' where status = 200 and {PAGE_SQL} not in "
    expected = sorted(id_ for (id_,) in sql(f"{query}(select {PAGE_SQL} from '{other}')"))
    assert ids_of("filter", log, *options, "--against", other) == expected
    sql(f"copy (select {PAGE_SQL} as page from '{other}') to '{tmp_path}/pages.csv'")
    assert ids_of("filter", log, *options, "--against", tmp_path / "pages.csv") == expected


def test_stored_ids_serve_only_the_same_definition(log, tmp_path):
    first = tmp_path / "first"
    result_of("dedup", log, *PAGE, "--key", "page", "--keep-ids", "--output", first)
    again = "dedup", log, "--key", "page", "--against", first, "--output", tmp_path / "second"
    assert "page=lower(url)" in error_of(*again, "--define", "page=lower(url)")
    for path in first.glob("records-*"):
        path.unlink()
    assert result_of(*again, *PAGE, "--define", "x=1", "--where", "id > x")["kept"] == 0


def test_results_roll_up(log, tmp_path):
    def count(name, *argv):
        return result_of("count", *argv, "--output", tmp_path / name)

    count("low", log, *PAGE, "--key", "page", "--where", "id < 700")
    count("high", log, *PAGE, "--key", "page", "--where", "id >= 700")
    parts = tmp_path / "low", tmp_path / "high", "--weight", "count"
    assert count("all", *parts)["expressions"] == {
        "where": None,
        "define": [["page", PAGE_SQL]],
        "key": ["page"],
    }
    assert read_counts(tmp_path / "all") == dict(
        sql(f"select {PAGE_SQL}, count(*) from '{log}' group by 1")
    )

    assert freqbeam("report", tmp_path / "low", "--output", tmp_path / "low.html").status == 0
    assert "only the records where id &lt; 700" in (tmp_path / "low.html").read_text()

    count("sizes", *parts, "--define", "n=length(page)", "--key", "n", "--where", "page <> '/p1'")
    query = f"select length({PAGE_SQL}), count(*) from '{log}' where {PAGE_SQL} <> '/p1' group by 1"
    assert read_counts(tmp_path / "sizes") == dict(sql(query))

    count("other", log, "--define", "page=url", "--key", "page")
    mixed = "count", tmp_path / "low", tmp_path / "other", "--weight", "count"
    assert "differ in how --define makes the key" in error_of(*mixed)

    options = "--exact", *PAGE, "--key", "page", "--where", "id < 700"
    assert result_of("compare", tmp_path / "low", log, *options)["l2_distance"]["estimate"] == 0


def test_sketches_remember(log, tmp_path):
    a, b, c = (tmp_path / f"{name}.sketch" for name in "abc")
    result_of("sketch", log, *PAGE, "--key", "page", "--where", "id < 700", "--output", a)
    assert "id < 700" in freqbeam("info", a).out
    outcome = freqbeam("compare", a, log, "--json")
    assert json.loads(outcome.out)["l2_distance"]["estimate"] == 0
    assert "under the sketch's --where, id < 700" in outcome.err

    result_of("sketch", log, *PAGE, "--key", "page", "--where", "id >= 700", "--output", b)
    result_of("merge", a, b, "--output", c)
    assert result_of("compare", c, log)["l2_distance"]["estimate"] == 0
    assert "page=url" in error_of("compare", c, log, "--define", "page=url")
    result_of("sketch", log, "--define", "page=url", "--key", "page", "--output", b, "--overwrite")
    assert "page=url" in error_of("merge", a, b, "--output", tmp_path / "d.sketch")


def test_every_file_is_skipped(tmp_path):
    (tmp_path / "in" / "day=2026-03-01").mkdir(parents=True)
    write_log(tmp_path / "in" / "day=2026-03-01" / "a.csv", 0, 5)
    options = tmp_path / "in", "--key", "user", "--where", "day > '2026-03-01'"
    summary = result_of("count", *options, "--output", tmp_path / "out")
    assert (summary["distinct"], summary["input"]["skipped_files"]) == (0, 1)
    assert read_rows(tmp_path / "out") == []
    assert result_of("dedup", *options, "--output", tmp_path / "records")["kept"] == 0


def test_a_frame():
    import pandas as pd

    frame = pd.DataFrame({"url": ["/A", "/a", "/b", "/c"], "n": [1, 2, 3, None], "other": "x"})
    options = {"key": "page", "define": {"page": "lower(url)"}, "where": "n > 0"}
    kept = library.dedup(frame, keep="max:n", **options).to_pandas()
    assert kept.to_dict("list") == frame[1:3].to_dict("list")
    counts = library.count(frame, **options).to_arrow().to_pylist()
    assert {row["page"]: row["count"] for row in counts} == {"/a": 2, "/b": 1}


def test_a_defined_id_names_the_matches_on_both_sides(tmp_path):
    source = write_lines(tmp_path / "a.csv", ["n,text", "1,a", "2,b"])
    reference = write_lines(tmp_path / "b.csv", ["n,text", "2,b"])
    options = "--define", "name=text || n", "--id", "name", "--write-matches"
    result_of("filter", source, "--against", reference, *options, "--output", tmp_path / "out")
    (match,) = library.open_result(tmp_path / "out").to_arrow("matches").to_pylist()
    assert list(match.values()).count("b2") == 2


def test_a_defined_key_is_never_written_into_a_record(log):
    options = "--define", "text=upper(text)", "--key", "text", "--unit", "lines", "--output", "-"
    assert "made by --define" in error_of("dedup", log, *options, status=2)


def test_an_unsafe_expression_is_a_usage_error():
    message = error_of("count", "absent.csv", "--where", "random() < 0.5", status=2)
    assert "--where cannot be 'random() < 0.5'" in message
