"""`expect_unique` and the overview of a profile, against DuckDB."""

import json
import random

import apache_beam as beam
import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import error_of, freqbeam, result_of, write_lines

from freqbeam import count
from freqbeam.algorithms import NotUniqueError
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import ExactHistogram

CROWDED = "--block-size", 2000, "--fingerprint-bits", 2, "--seed", 1


@pytest.fixture
def orders(tmp_path):
    rng, rows = random.Random(1), range(1200)
    columns = {
        "id": list(rows),
        "email": [None if row % 100 == 0 else f"u{row}@shop" for row in rows],
        "item": [rng.choice([None, *range(3000), 7, 7]) for _ in rows],
        "shop": pa.array(rng.choices(["<a>", "b", None], [5, 2, 1], k=1200)).dictionary_encode(),
        "pieces": [1 + row % 3 for row in rows],
    }
    pq.write_table(pa.table(columns), tmp_path / "orders.parquet", row_group_size=200)
    return tmp_path / "orders.parquet"


def test_repeated_keys_are_counted_and_the_worst_are_named(orders):
    key = "--key", "item", "--key", "shop"
    outcome = freqbeam("count", orders, *key, "--expect-unique", "--top", 1000, *CROWDED, "--json")
    summary = json.loads(outcome.out)
    query = f"SELECT item::TEXT, shop, count() FROM '{orders}' GROUP BY ALL HAVING count() > 1"
    expected = {(item, shop): n for item, shop, n in duckdb.sql(query).fetchall()}
    assert (outcome.status, summary["unique"], summary["repeated"]) == (3, False, len(expected))
    assert {tuple(top["key"]): top["count"] for top in summary["top_keys"]} == expected
    assert summary["per_pass"][0]["blocks_read"] > 1 and "null repeats" in outcome.err


def test_a_unique_key_passes_and_no_block_is_read_to_name_it(orders):
    summary = result_of("count", orders, "--key", "id", "--expect-unique", *CROWDED)
    assert (summary["unique"], summary["top_keys"]) == (True, [])
    assert summary["output_stage"]["blocks_read"] == 0
    detached = "--no-wait", "--output", orders.parent / "out"
    assert "--no-wait" in error_of("count", orders, "--expect-unique", *detached, status=2)


def test_a_key_can_be_unique_within_each_group(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["day,id", "1,a", "2,a"])
    outcome = freqbeam("count", source, "--key", "id", "--by", "day", "--expect-unique")
    assert (outcome.status, outcome.out[-37:]) == (0, "unique within groups: no key repeats\n")


def test_the_worst_repeats_within_groups_are_named(orders):
    flags = "--key", "item", "--by", "shop", "--expect-unique", "--top", 1000
    outcome = freqbeam("count", orders, *flags, *CROWDED, "--json")
    query = f"SELECT shop, item::TEXT, count() FROM '{orders}' GROUP BY ALL HAVING count() > 1"
    expected = {(shop, item): n for shop, item, n in duckdb.sql(query).fetchall()}
    named = json.loads(outcome.out)["top_repeats"]
    assert (outcome.status, {tuple(top["key"]): top["count"] for top in named}) == (3, expected)


def test_the_call_raises_with_its_result():
    with pytest.raises(NotUniqueError, match="1 key repeats, in 3 records; b occurs 3") as raised:
        count(pa.table({"k": list("abbb")}), expect_unique=True)
    assert raised.value.result.lookup("b") == 3


def test_the_transforms_fail_their_pipeline(tmp_path):
    def run(build):
        with beam.Pipeline(LocalRunner(workers=1)) as pipeline:
            build(pipeline)

    def globally(keys):
        return lambda p: p | beam.Create(keys) | ExactHistogram.Globally(expect_unique=True)

    run(globally(["a", "b"]))
    source = write_lines(tmp_path / "in.txt", "abb")
    from_files = ExactHistogram.FromFiles(source, rows=False, passes=1, expect_unique=True)
    for build in (globally(["a", None, None]), lambda pipeline: pipeline | from_files):
        with pytest.raises(Exception, match="not unique: 1 of the 2 keys"):
            run(build)


def test_a_night_alerts_without_counting_the_day_again(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text('input = "{date}.txt"\noutput = "counts/{date}"\n')
    write_lines(tmp_path / "2026-03-01.txt", "abb")
    night = "nightly", "--config", job, "--date", "2026-03-01"
    result_of(*night)
    job.write_text(job.read_text() + "expect_unique = true")
    outcome = freqbeam(*night)
    assert outcome.status == 3 and "skipped" in outcome.out
    assert outcome.out.endswith(
        "ALERT: 1 key repeats, in 2 records\n    count  key\n        2  b\n"
    )
    freqbeam("report", tmp_path / "counts")
    assert "the keys that repeat most" in (tmp_path / "counts/report.html").read_text()


def test_the_overview_has_a_line_for_each_column(tmp_path, orders):
    out = tmp_path / "out"
    columns = result_of("count", orders, "--each", "*", "--output", out, *CROWDED)["columns"]
    for name, column in columns.items():
        counts = dict(duckdb.sql(f"SELECT {name}, count() FROM '{orders}' GROUP BY 1").fetchall())
        repeated = sum(n > 1 for n in counts.values())
        expected = len(counts), counts.get(None, 0), repeated, not repeated, max(counts.values())
        figures = [column[figure] for figure in ("distinct", "nulls", "repeated", "unique")]
        assert (*figures, column["top_keys"][0]["count"]) == expected
    lines = [" ".join(line.split()) for line in freqbeam("info", out).out.splitlines()]
    assert lines[:3] == [
        "column distinct nulls unique top count top value",
        "id 1,200 0 yes",
        r"email 1,189 12 but for nulls 12 \N",
    ]
    freqbeam("report", out)
    page = (out / "report.html").read_text()
    assert "<td>email</td><td>1,189</td><td>12</td><td>but for nulls</td>" in page
    assert "<a>" not in page


def test_nulls_are_weighed_and_each_column_can_be_checked(orders, engine):
    flags = "--each", "email", "--each", "id", "--weight", "pieces", "--runner", engine
    outcome = freqbeam("count", orders, *flags, "--expect-unique", "--json")
    ((nulls,),) = duckdb.sql(f"SELECT sum(pieces) FROM '{orders}' WHERE email IS NULL").fetchall()
    assert (outcome.status, json.loads(outcome.out)["columns"]["email"]["nulls"]) == (3, nulls)
