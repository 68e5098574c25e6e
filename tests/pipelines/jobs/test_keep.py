"""Which record of a key `dedup` keeps, and what counts as equal, against plain loops."""

import collections
import datetime
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import error_of, freqbeam, read_counts, result_of, write_lines
from record_support import CROWDED, FORMATS, rows_of, write

from freqbeam.algorithms.cost import sizing


def scored_rows(seed, size=500):
    rng = random.Random(seed)
    scores = [None, -2.5, 0.0, 9.0, 10.0, 1e21]
    return [
        {"id": n, "k": f"key {rng.randrange(size // 3)}", "score": rng.choice(scores)}
        for n in range(size)
    ]


def winners(rows, keep, key=lambda row: row["k"]):
    """The rows that stay, in input order."""
    how, _, column = keep.partition(":")
    best = {}
    for place, row in enumerate(rows):
        value = row.get(column)
        rank = {"first": (place,), "last": (-place,)}.get(how)
        if rank is None:
            is_missing = value in (None, "")
            rank = (
                is_missing,
                0 if is_missing else float(value) * (1 if how == "min" else -1),
                place,
            )
        best[key(row)] = min(best.get(key(row), (rank, place)), (rank, place))
    return [rows[place] for place in sorted(place for _, place in best.values())]


@pytest.mark.parametrize(
    ("extension", "keep", "passes", "exchange"),
    [
        ("csv", "max:score", 2, "routed"),
        ("jsonl", "min:score", 2, "broadcast"),
        ("parquet", "last", 2, "routed"),
        ("avro", "max:score", 3, "broadcast"),
        ("arrow", "last", 1, "broadcast"),
        ("orc", "min:score", 5, "routed"),
        ("csv", "max:score", "repair", "routed"),
    ],
)
def test_the_best_record_stays_though_keys_collide(
    tmp_path, monkeypatch, extension, keep, passes, exchange
):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 100)
    if passes == "repair":
        monkeypatch.setattr(sizing, "recovery_slots", lambda colliding, tables: 5)
    source, out = tmp_path / f"in.{extension}", tmp_path / "out"
    rows = write(source, scored_rows(len(keep) + len(extension)))
    summary = result_of(
        *("dedup", source, "--key", "k", "--keep", keep, "--output", out, "--count-column", "n"),
        *(*CROWDED, "--block-size", 1500, "--exchange", exchange),
        *("--passes", 2 if passes == "repair" else passes),
    )
    counts, kept = collections.Counter(row["k"] for row in rows), rows_of(out)
    assert [int(row.pop("n")) for row in kept] == [counts[row["k"]] for row in kept]
    assert kept == winners(rows, keep)
    assert summary["keep"] == keep
    if passes == 2:
        assert summary["output_stage"]["blocks_read"] > summary["per_pass"][0]["blocks_read"] > 2
    elif passes != 1:
        assert summary["per_pass"][2]["blocks_read"]


def test_the_best_record_costs_no_further_read_and_a_reference_still_applies(tmp_path):
    rows = write(tmp_path / "in.jsonl", scored_rows(0))
    seen = write_lines(tmp_path / "seen.txt", ["key 1", "key 2"])
    summary = result_of(
        *("dedup", tmp_path / "in.jsonl", "--key", "k", "--keep", "max:score", "--against", seen),
        *(
            "--block-size",
            3000,
            "--seed",
            1,
            "--fingerprint-bits",
            20,
            "--output",
            tmp_path / "out",
        ),
    )
    expected = [row for row in winners(rows, "max:score") if row["k"] not in ("key 1", "key 2")]
    assert rows_of(tmp_path / "out") == expected
    assert summary["output_stage"]["blocks_read"] == 0


def test_typed_times_compare_as_times(tmp_path):
    noon = datetime.datetime(2026, 3, 1, 12, tzinfo=datetime.UTC)
    times = [noon, noon + datetime.timedelta(microseconds=500), None, noon.replace(year=1969)]
    pq.write_table(pa.table({"k": [1] * 4, "at": times}), tmp_path / "in.parquet")
    result_of(
        "dedup",
        tmp_path / "in.parquet",
        "--except",
        "at",
        "--keep",
        "max:at",
        "--output",
        tmp_path / "out",
    )
    assert rows_of(tmp_path / "out") == [{"k": 1, "at": times[1]}]


def test_kinds_that_differ_between_blocks_are_an_error(tmp_path):
    write_lines(tmp_path / "in" / "a.csv", ["k,v", *["x,1"] * 300])
    write_lines(tmp_path / "in" / "b.csv", ["k,v", *["x,2026-03-01"] * 300])
    job = "dedup", tmp_path / "in", "--key", "k", "--output", tmp_path / "out", "--block-size", 1000
    message = error_of(*job, "--keep", "max:v")
    assert "numbers such as '1'" in message and "'2026-03-01'" in message
    assert "no column 'w'" in error_of(*job, "--keep", "max:w")
    assert "max:COL" in error_of(*job, "--keep", "newest", status=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("extension", ["csv", "jsonl"])
def test_records_with_no_key_can_all_be_kept(tmp_path, extension):
    keys = ["a", None, "", "a", None, "", "b"]
    rows = write(tmp_path / f"in.{extension}", [{"id": n, "k": k} for n, k in enumerate(keys)])
    job = (
        "dedup",
        tmp_path / f"in.{extension}",
        "--key",
        "k",
        "--overwrite",
        "--output",
        tmp_path / "out",
    )
    assert "a blank key" in freqbeam(*job).err
    summary = result_of(*job, "--keep-missing")
    assert rows_of(tmp_path / "out") == rows[:3] + rows[4:]
    assert (summary["kept"], summary["removed"]["duplicate"], summary["notes"]) == (6, 1, [])


@pytest.mark.parametrize("extension", FORMATS)
def test_some_columns_can_be_left_out_of_the_comparison(tmp_path, extension):
    source, out = tmp_path / f"in.{extension}", tmp_path / "out"
    rows = write(source, scored_rows(1, 60))
    summary = result_of("dedup", source, "--except", "id", "--keep", "last", "--output", out)
    assert rows_of(out) == winners(rows, "last", lambda row: (row["k"], row["score"]))
    assert summary["key_rules"] == {"except_columns": ["id"]}


def test_a_count_can_leave_columns_out_too(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["id,a,b", "1,x,y", "2,x,y", "3,x,z"])
    result_of("count", source, "--except", "id", "--output", tmp_path / "out")
    assert read_counts(tmp_path / "out") == {("x", "y"): 2, ("x", "z"): 1}
    assert "no column 'di'" in error_of("count", source, "--except", "di")
    roll_up = "count", tmp_path / "out", "--weight", "count", "--except"
    assert result_of(*roll_up, "id")["f2"] == 5
    assert "differ in key rules" in error_of(*roll_up, "a")


def test_numbers_as_spreadsheets_save_them(tmp_path):
    def greatest(*values, flags=()):
        rows = [f"a;{value}" for value in values]
        source = write_lines(tmp_path / "a.csv", ["k;v", *rows])
        job = "dedup", source, "--key", "k", "--keep", "max:v", "--output", "-", *flags
        outcome = freqbeam(*job)
        return outcome.err if outcome.status else outcome.out.split(";")[-1].strip()

    assert greatest("950", "1.200", "12,50") == "1.200"
    assert greatest("950", "1,200", "1,200.5") == "1,200.5"
    assert "'1.200' could be 1.200 or 1200; say --decimal-mark point" in greatest("950", "1.200")
    assert greatest("950", "1.200", flags=["--decimal-mark", "comma"]) == "1.200"
    doubled = "--decimal-mark", "comma", "--define", "v=v / 1000"  # whose own mark is a point
    assert greatest("950", "1.125", "2.000", flags=doubled) == "2.000"
