"""`dedup` and `filter` with `--weight`, against DuckDB's own answer."""

import collections
import random

import apache_beam as beam
import duckdb
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, freqbeam, result_of, write_lines
from record_support import CROWDED, lines_of, rows_of, write

import freqbeam as calls
from freqbeam.algorithms.cost import sizing
from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import Deduplicate, Files, FilterRecords
from freqbeam.transforms.engine.outputs import key_weights

SMALL = [*CROWDED, "--block-size", 1500, "--expected-keys", 30]
WEIGHTED = ["--key", "k", "--weight", "w"]
HUGE = 2**45  # past the bit at which a reference is counted
TOTAL = "sum(w) OVER (PARTITION BY k)"


@pytest.fixture(autouse=True)
def several_partitions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 100)


def sample(path, seed=1, size=600):
    """Many keys weigh 0, in a block or in all, and a few are huge."""
    draw = random.Random(seed)
    weights = [0] * 20 + [1, 2, 3, 7] * 5 + [HUGE]
    rows = [
        {"id": n, "k": f"key {draw.randrange(size // 3)}", "w": draw.choice(weights), "s": n % 7}
        for n in range(size)
    ]
    write(path, rows)
    return pa.Table.from_pylist(rows)


def ask(table, query):
    return duckdb.from_arrow(table).query("t", query).fetchall()


def ids_and_totals(folder, role="records"):
    return [(int(row["id"]), int(row["total"])) for row in rows_of(folder, role)]


def assert_collided(summary):
    assert summary["output_stage"]["blocks_read"] > 2, "keys collided"


def test_filter_goes_by_the_sum(tmp_path, engine):
    table = sample(tmp_path / "in.csv")
    summary = result_of(
        *("filter", "in.csv", *WEIGHTED, "--max-count", 4, "--count-column", "total", *SMALL),
        *("--write-dropped", "--output", "out", "--runner", engine, "--top", 5),
    )
    query = f"SELECT id, {TOTAL} AS total FROM t QUALIFY total {{}} 4 ORDER BY id"
    assert ids_and_totals(tmp_path / "out") == ask(table, query.format("<="))
    assert ids_and_totals(tmp_path / "out", "dropped") == ask(table, query.format(">"))
    assert_collided(summary)

    sums = ask(table, "SELECT k, sum(w) AS total FROM t GROUP BY k ORDER BY total DESC, k")
    spread = collections.Counter(total for _, total in sums)
    assert spread[0] and summary["count_of_counts"] == sorted(map(list, spread.items()))
    assert [(top["key"], top["count"]) for top in summary["top_keys"]] == sums[:5]
    assert (summary["records"], summary["distinct"]) == (600, len(sums))
    assert (summary["weight_column"], summary["weight"]) == ("w", sum(table["w"].to_pylist()))
    assert summary["remainder"]["records"] == sum(total for _, total in sums[5:])
    assert summary["input"]["dropped"] == {}
    by_step = sum(step["shuffle_bytes"] for step in [*summary["per_pass"], summary["output_stage"]])
    assert by_step + summary["bookkeeping_bytes"] == summary["shuffle_bytes"]


@pytest.mark.parametrize(
    ("extension", "keep", "order", "flags"),
    [
        ("jsonl", "first", "id", ["--exchange", "routed"]),
        ("parquet", "max:s", "s DESC, id", ["--exchange", "broadcast"]),
        ("avro", "last", "id DESC", ["--passes", 3]),
    ],
)
def test_dedup_keeps_the_same_record_of_a_key(tmp_path, extension, keep, order, flags):
    table = sample(tmp_path / f"in.{extension}", seed=len(keep))
    write(tmp_path / "seen.csv", [{"k": f"key {n}"} for n in range(0, 400, 9)])
    summary = result_of(
        *("dedup", f"in.{extension}", "--key", "k", "--define", "twice=2 * w", "--weight", "twice"),
        *("--where", "s > 0", "--keep", keep, "--against", "seen.csv", "--min-count", 3),
        *("--count-column", "total", "--write-matches", "--id", "id", "--output", "out"),
        *(*SMALL, *flags),
    )
    unseen = "s > 0 AND k NOT IN (SELECT k FROM 'seen.csv')"
    window = f"OVER (PARTITION BY k ORDER BY {order})"
    judged = f"SELECT id, 2 * {TOTAL} AS total, first(id) {window} AS best FROM t WHERE {unseen}"
    kept = ask(table, f"SELECT id, total FROM ({judged}) WHERE id = best AND total > 2 ORDER BY id")
    assert ids_and_totals(tmp_path / "out") == kept
    matches = [row for row in rows_of(tmp_path / "out", "matches") if row["reason"] == "duplicate"]
    expected = ask(table, f"SELECT id, best FROM ({judged}) WHERE id != best ORDER BY id")
    assert sorted((int(row["id"]), int(row["match_id"])) for row in matches) == expected
    if summary["passes"] == 2:
        assert_collided(summary)


def test_a_night_stores_the_ids_of_the_keys_that_weigh_enough(tmp_path):
    config = 'input = "in/{date}"\noutput = "counts/{date}"\nkey = "k"\n[dedup]\n'
    config += 'output = "fresh/{date}"\nweight = "w"\n'
    (tmp_path / "job.toml").write_text(config)
    nightly = ["nightly", "--config", "job.toml", "--date=2026-03-01", "--until=2026-03-02"]
    assert "nothing here reads" in error_of(*nightly, status=2)

    (tmp_path / "job.toml").write_text(config + "min_count = 5\n")
    write_lines(tmp_path / "in/2026-03-01/a.csv", ["k,w", "a,0", "b,4", "a,5"])
    write_lines(tmp_path / "in/2026-03-02/a.csv", ["k,w", "a,9", "b,9", "c,1"])
    assert freqbeam(*nightly).status == 0
    assert lines_of(tmp_path / "fresh/2026-03-01") == ["k,w", "a,0"]
    assert lines_of(tmp_path / "fresh/2026-03-02") == ["k,w", "b,9"]


def test_each_unit_has_its_records_weight():
    pages = pa.table({"text": ["a\nb", "b\nc", "c\nd"], "w": [0, 3, 2]})
    result = calls.filter(pages, key="text", unit="lines", weight="w", max_count=2)
    assert result.to_arrow().to_pydict() == {"text": ["a", "d"], "w": [0, 2]}
    assert (result.summary["records"], result.summary["weight"]) == (3, 10)


def test_near_adds_up_the_weights_of_exact_copies(tmp_path):
    first, near = (" ".join(map(str, range(start, start + 94))) for start in (0, 3))
    texts = [(first, 0), (near, 50), (near, 0), (first, 7)]
    write(tmp_path / "in.jsonl", [{"id": n, "k": k, "w": w} for n, (k, w) in enumerate(texts)])
    job = ["dedup", "in.jsonl", *WEIGHTED, "--near", 0.8, "--count-column", "total"]
    summary = result_of(*job, "--output", "out")
    assert ids_and_totals(tmp_path / "out") == [(0, 7)]
    assert (summary["removed"]["near"], summary["near"]["match_went"]) == (1, 1)


@pytest.mark.parametrize("extension", ["csv", "jsonl"])
def test_a_weight_does_not_change_what_a_whole_record_is(tmp_path, extension):
    source = tmp_path / f"in.{extension}"
    write(source, [{"id": 1, "w": 2}, {"id": 1, "w": 0}, {"id": 1, "w": 2}])
    job = ["dedup", source, "--weight", "w", "--count-column", "total"]
    assert "--except the value 'w'" in freqbeam(*job, "--output", "whole").err
    assert ids_and_totals(tmp_path / "whole") == [(1, 4), (1, 0)]
    assert not freqbeam(*job, "--except", "w", "--output", "rest").err
    assert ids_and_totals(tmp_path / "rest") == [(1, 4)]


def test_keys_that_all_weigh_nothing_are_described(tmp_path):
    write_lines(tmp_path / "in.csv", ["k,w", "a,0", "a,0", "b,"])
    job = ["filter", "in.csv", *WEIGHTED, "--max-count", 0, "--output", "out"]
    assert "the weight is missing" in error_of(*job)
    assert "weight        0\n" in freqbeam(*job, "--skip-malformed").out
    assert lines_of(tmp_path / "out") == ["k,w", "a,0", "a,0"]
    assert freqbeam("report", "out", "--output", "page.html").status == 0
    write_lines(tmp_path / "in.csv", ["k,w", f"a,{2**63 - 1}"])
    assert "below 2^63 - 1" in error_of(*job, "--overwrite")


def test_the_transforms(tmp_path):
    table = sample(tmp_path / "in.parquet", size=90)
    files = Files("in.parquet", key="k", weight="w")
    counted = f"SELECT id, {TOTAL} AS total, min(id) OVER (PARTITION BY k) AS first FROM t"
    form = {"count_column": "total", "elements": "dicts"}
    read = [table[:30], table[30:]].__getitem__
    with beam.Pipeline(LocalRunner()) as pipeline:
        filtered = pipeline | FilterRecords(files, min_count=3, top=2, **form)
        top = "SELECT k, sum(w) AS total FROM t GROUP BY k ORDER BY total DESC, k LIMIT 2"
        assert_that(filtered.top_keys, equal_to([ask(table, top)]))
        firsts = pipeline | Deduplicate.FromBlocks([0, 1], read, key="k", weight="w", **form)
        for condition, records in [("total > 2", filtered.records), ("id = first", firsts)]:
            pairs = records | f"{condition}: pairs" >> beam.Map(lambda r: (r["id"], r["total"]))
            expected = ask(table, f"SELECT id, total FROM ({counted}) WHERE {condition}")
            assert_that(pairs, equal_to(expected), label=f"{condition}: check")


def test_a_weight_that_nothing_reads_is_refused(tmp_path):
    sample(tmp_path / "in.csv", size=9)
    job = ["in.csv", *WEIGHTED, "--against", "in.csv", "--output", "out"]
    for command in ("dedup", "filter"):
        assert "nothing here reads" in error_of(command, *job, status=2)
    assert "overlap alone" in error_of("filter", *job, "--tokens", "words", "--top", 3, status=2)
    files = Files("in.csv", key="k", weight="w")
    with pytest.raises(OptionError, match="nothing here reads"):
        beam.Pipeline(LocalRunner()) | Deduplicate(files)
    with pytest.raises(OptionError, match="takes no `weight`"):
        Deduplicate("in.csv", against=files)


def test_a_wrong_fate_or_weight_stops_the_job(tmp_path, monkeypatch):
    sample(tmp_path / "in.csv", size=30)
    job = ["filter", "in.csv", *WEIGHTED, "--max-count", 0, "--output", "out"]
    job += ["--direct_num_workers", 1]
    fates = Selection.fates
    note = key_weights._note_firsts

    def note_more(parts, *rest):
        note([part._replace(weights=np.maximum(part.weights, 1)) for part in parts], *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Selection, "fates", lambda *given: np.maximum(fates(*given), 1))
        assert "keys kept" in error_of(*job)
    with monkeypatch.context() as patch:
        patch.setattr(key_weights, "_note_firsts", note_more)
        assert "the weight of all keys" in error_of(*job)
    assert not (tmp_path / "out" / "summary.json").exists()
