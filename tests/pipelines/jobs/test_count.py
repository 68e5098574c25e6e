"""`freqbeam count` against Counter and DuckDB."""

import collections
import csv
import gzip
import itertools
import json
import math
import random

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import execution
from harness import freqbeam, line_counts, read_counts, read_rows, result_of, write_lines
from workloads import SHAPES, keys_of

from freqbeam.algorithms.cost import sizing
from freqbeam.pipelines import open_table

EXCHANGES = ["broadcast", "routed"]
PLAIN_BEAM = "--runner=DirectRunner", "--direct_num_workers=1", "--no-cache"


@pytest.fixture(autouse=True)
def several_partitions(monkeypatch):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 2000)


def count_exactly(tmp_path, source, expected, *flags):
    """Counts, and checks the rows, the table and the statistics."""
    summary = result_of("count", source, "--output", tmp_path / "out", "--overwrite", *flags)
    counts = sorted(expected.values(), reverse=True)
    total = sum(counts)
    if summary["row_format"] != "none":
        assert read_counts(tmp_path / "out") == expected
    assert open_table(tmp_path / "out").counts(expected).tolist() == list(expected.values())
    assert (summary["records"], summary["distinct"]) == (total, len(counts))
    assert summary["f2"] == sum(count**2 for count in counts)
    assert summary["entropy"] == pytest.approx(
        sum(c / total * math.log2(total / c) for c in counts)
    )
    assert dict(summary["count_of_counts"]) == collections.Counter(counts)
    assert [entry["count"] for entry in summary["top_keys"]] == counts[:10]
    assert summary["remainder"] == {"distinct": len(counts[10:]), "records": sum(counts[10:])}
    assert summary == json.loads((tmp_path / "out" / "summary.json").read_text())
    return summary


def count_lines(tmp_path, keys, *flags):
    source, expected = write_lines(tmp_path / "in.txt", keys), line_counts(keys)
    summary = count_exactly(tmp_path, source, expected, "--block-size", 3000, *flags)
    assert all(expected[entry["key"]] == entry["count"] for entry in summary["top_keys"])
    return summary


@pytest.mark.parametrize("row_format", ["avro", "parquet", "csv", "jsonl", "none"])
def test_birdstrikes(tmp_path, public_data, row_format):
    path = public_data / "vega-datasets" / "birdstrikes.csv"
    with path.open(newline="") as file:
        expected = collections.Counter(row["Wildlife Species"] for row in csv.DictReader(file))
    flags = "--key", "Wildlife Species", "--format", row_format, "--block-size", "200k"
    count_exactly(tmp_path, path, expected, *flags)
    if row_format == "none":
        assert not list(tmp_path.glob("out/counts-*"))
    else:
        assert list(read_rows(tmp_path / "out")[0]) == ["Wildlife Species", "count"]


def test_moby_dick(tmp_path, public_data):
    path = public_data / "gutenberg" / "2701-0.txt"
    lines = path.read_text("utf-8-sig").removesuffix("\n").split("\n")
    count_exactly(tmp_path, path, collections.Counter(lines), "--block-size", "100k")


@pytest.mark.parametrize("exchange", EXCHANGES)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape(tmp_path, shape, exchange):
    assert count_lines(tmp_path, keys_of(shape), "--exchange", exchange)["exchange"] == exchange


@pytest.mark.parametrize(
    ("passes", "exchange", "engine"),
    [
        *itertools.product([1, 2, 3, 5, 7], EXCHANGES, ["cores"]),
        (2, "broadcast", "DirectRunner"),
        (2, "routed", "DirectRunner"),
        (3, "routed", "DirectRunner"),
    ],
)
def test_every_method_with_crowded_cells(tmp_path, passes, exchange, engine):
    flags = "--passes", passes, "--fingerprint-bits", 1, "--exchange", exchange, "--seed", 1
    summary = count_lines(tmp_path, keys_of("uniform", 12_000), *flags, "--runner", engine)
    stages = summary["per_pass"]
    assert summary["passes"] == passes == sum(bool(s["shuffle_bytes"]) for s in stages)
    assert summary["exceptions"] > 0
    assert all(stage["failed"] for stage in stages if stage["name"] == "verify")
    verdicts = sum(stage["broadcast_bytes"] for stage in stages[1::2])
    assert exchange == "broadcast" or summary["broadcast_bytes"] == verdicts
    assert 0 < summary["failure_probability"] < 1e-9
    if passes == 2:
        assert list(tmp_path.glob("out/counts-*-x*")), "no exception went through the shuffle"


@pytest.mark.parametrize("seed", range(8))
def test_random_settings(tmp_path, seed):
    rng = random.Random(seed)
    count_lines(
        tmp_path,
        keys_of(rng.choice(SHAPES[2:]), rng.randint(50, 3000), seed),
        *("--passes", rng.choice([1, 2, 2, 3, 5]), "--fingerprint-bits", rng.randint(1, 5)),
        *("--exchange", rng.choice(EXCHANGES), "--block-size", rng.choice([300, 2000, 10**6])),
        *("--format", rng.choice(["none", "parquet"]), "--seed", seed),
    )


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_the_repair_reads_only_after_a_failed_recovery(tmp_path, monkeypatch, exchange):
    keys, flags = keys_of("uniform"), ("--fingerprint-bits", 3, "--exchange", exchange, "--seed", 1)
    _, recover, repair = count_lines(tmp_path, keys, *flags, "--no-cache")["per_pass"]
    assert recover["blocks_read"] > 1
    assert recover["failed"] == repair["blocks_read"] == repair["shuffle_bytes"] == 0

    monkeypatch.setattr(sizing, "recovery_slots", lambda colliding, tables: 5)
    _, recover, repair = count_lines(tmp_path, keys, *flags, "--no-cache")["per_pass"]
    assert recover["failed"] == recover["checked"] > 0
    assert repair["blocks_read"] == recover["blocks_read"]


@pytest.mark.parametrize("exchange", EXCHANGES)
@pytest.mark.parametrize("expected_keys", [3, 3_000_000])
def test_an_estimate_1000_times_off(tmp_path, monkeypatch, expected_keys, exchange):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 2**20)
    flags = "--expected-keys", expected_keys, "--absent-error", 0.001, "--exchange", exchange
    summary = count_lines(tmp_path, keys_of("all distinct"), *flags, "--seed", 1)
    assert summary["absent_error"] <= 0.001
    assert summary["per_pass"][1]["failed"] == (expected_keys == 3)


def test_auto_broadcasts_only_what_is_smaller_and_safe(tmp_path, monkeypatch):
    few_keys = np.arange(6000) % 3, "--expected-keys", 3
    assert count_lines(tmp_path, keys_of("uniform", 6000))["exchange"] == "routed"
    assert count_lines(tmp_path, *few_keys)["exchange"] == "broadcast"
    monkeypatch.setattr(sizing, "SHARED_CELLS_LIMIT", 10_000)
    assert count_lines(tmp_path, *few_keys)["exchange"] == "routed"


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_a_file_that_cannot_be_split_is_cut_as_it_is_read(tmp_path, monkeypatch, exchange):
    monkeypatch.setattr("freqbeam.dataio.model.files.RECORDS_PER_BLOCK", 1)
    keys = [f"{key:0400}" for key in keys_of("uniform", 30_000)]
    (tmp_path / "in.gz").write_bytes(gzip.compress("\n".join(keys).encode(), 1))
    flags = "--exchange", exchange, "--fingerprint-bits", 4
    summary = count_exactly(tmp_path, tmp_path / "in.gz", line_counts(keys), *flags)
    assert summary["per_pass"][0]["blocks_read"] > 1


@pytest.mark.parametrize("dictionary", [False, True])
@pytest.mark.parametrize("columns", [["name"], ["number"], ["name", "number", "flag"]])
def test_typed_null_and_composite_keys_equal_duckdb(tmp_path, columns, dictionary):
    rng = random.Random(0)
    table = pa.table(
        {
            "name": rng.choices([None, "", "null", "a", "a,b", "é\n"], k=5000),
            "number": rng.choices([None, *range(-5, 20), 2**63 - 1], k=5000),
            "flag": rng.choices([None, True, False], k=5000),
        }
    )
    path = tmp_path / "in.parquet"
    pq.write_table(table, path, row_group_size=1000, use_dictionary=dictionary)
    rows = duckdb.from_parquet(str(path)).aggregate(f"{', '.join(columns)}, count(*)").fetchall()
    expected = {row[0] if len(columns) == 1 else row[:-1]: row[-1] for row in rows}
    keys = [word for column in columns for word in ("--key", column)]
    count_exactly(tmp_path, path, expected, *keys, "--block-size", 1000, "--fingerprint-bits", 2)


def test_a_key_is_the_same_in_every_format(tmp_path):
    pq.write_table(pa.table({"id": pa.array([42, 7], pa.int16())}), tmp_path / "a.parquet")
    (tmp_path / "b.csv").write_text("x,id\n1,42\n2,042\n")
    (tmp_path / "c.jsonl").write_text('{"id": 42}\n{"id": "7"}\n{}\n')
    expected = {"42": 3, "7": 2, "042": 1, None: 1}
    count_exactly(tmp_path, tmp_path / "?.*", expected, "--key", "id")


def test_counts_and_f2_pass_32_and_63_bits(tmp_path):
    rows = [(key % 40, 2**55 + key) for key in range(100)] + [("zero", 0)]
    write_lines(tmp_path / "in.csv", ["k,w", *(f"{key},{weight}" for key, weight in rows)])
    expected = collections.Counter()
    for key, weight in rows[:-1]:
        expected[str(key)] += weight
    flags = "--key", "k", "--weight", "w", "--block-size", 400, "--fingerprint-bits", 1
    summary = count_exactly(tmp_path, tmp_path / "in.csv", expected, *flags)
    assert summary["f2"] > 2**115
    assert [summary["input"][name] for name in ("read", "counted")] == [101, 100]
    assert summary["input"]["dropped"] == {"zero_weight": 1}


@pytest.mark.parametrize("row_format", ["avro", "parquet", "csv", "jsonl"])
def test_days_roll_up_exactly(tmp_path, row_format):
    days = [keys_of("zipf", 500, seed) for seed in range(2)]
    for number, keys in enumerate(days):
        source = write_lines(tmp_path / f"{number}.txt", keys)
        result_of("count", source, "--output", tmp_path / f"day{number}", "--format", row_format)
    expected = line_counts(np.concatenate(days))
    count_exactly(tmp_path, tmp_path / "day?", expected, "--key", "key", "--weight", "count")


@pytest.mark.parametrize("row_format", ["avro", "none"])
def test_min_count_names_no_rarer_key_and_keeps_the_statistics(tmp_path, row_format):
    keys = keys_of("zipf")
    expected, source = line_counts(keys), write_lines(tmp_path / "in.txt", keys)
    summary = result_of(
        *("count", source, "--output", tmp_path / "out", "--min-count", 60, "--top", 50),
        *("--block-size", 2000, "--fingerprint-bits", 1, "--format", row_format),
    )
    frequent = {key: count for key, count in expected.items() if count >= 60}
    assert {entry["key"]: entry["count"] for entry in summary["top_keys"]} == frequent
    assert summary["distinct"] == len(expected) > len(frequent) > 1
    if row_format != "none":
        assert read_counts(tmp_path / "out") == frequent


def test_top_keys_tie_in_byte_order_and_need_few_reads(tmp_path):
    keys = ["b", "a", "c"] * 2 + [f"k{number}" for number in range(5000)]
    names = [entry["key"] for entry in count_lines(tmp_path, keys)["top_keys"]]
    assert names == ["a", "b", "c", *sorted(keys[6:])[:7]]
    summary = count_lines(tmp_path, keys, "--format", "none", "--passes", 3)
    assert summary["output_stage"]["blocks_read"] == 1 < summary["per_pass"][0]["blocks_read"]


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_several_columns_in_the_same_reads(tmp_path, exchange):
    columns = {"user": keys_of("uniform"), "../page": keys_of("zipf")}
    path = tmp_path / "in.parquet"
    pq.write_table(pa.table(columns), path, row_group_size=1000)
    summary = result_of(
        *("count", path, "--each", "user", "--each", "../page", "--output", tmp_path / "out"),
        *("--block-size", 1000, "--fingerprint-bits", 3, "--exchange", exchange),
    )
    for name, keys in columns.items():
        folder = tmp_path / "out" / summary["columns"][name]["folder"]
        expected = collections.Counter(keys.tolist())
        assert folder.resolve().parent == tmp_path / "out"
        assert read_counts(folder) == expected
        assert open_table(folder).counts(expected).tolist() == list(expected.values())
        assert result_of("info", folder)["per_pass"][0]["blocks_read"] == 3
    assert "../page (in ___page/)" in freqbeam("info", tmp_path / "out").out


def test_malformed_records_are_counted_and_set_aside(tmp_path):
    (tmp_path / "in.jsonl").write_text('{"k": "a"}\n{"k": \n{"k": "a"}\n')
    flags = "--key", "k", "--skip-malformed"
    summary = count_exactly(tmp_path, tmp_path / "in.jsonl", {"a": 2}, *flags)
    assert (summary["input"]["read"], summary["input"]["dropped"]) == (3, {"malformed": 1})
    (aside,) = summary["files"]["malformed"]
    assert json.loads((tmp_path / "out" / aside).read_text())["raw"].startswith('{"k": ')


@pytest.mark.parametrize("exchange", EXCHANGES)
@pytest.mark.parametrize("passes", [2, 3])
def test_reported_bytes_are_those_that_the_runner_shuffles(tmp_path, monkeypatch, exchange, passes):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 2**20)
    sizes, append = [], execution.GroupingBuffer.append
    monkeypatch.setattr(
        execution.GroupingBuffer,
        "append",
        lambda b, data: sizes.append(len(data)) or append(b, data),
    )
    flags = "--exchange", exchange, "--passes", passes, "--block-size", "300k"
    summary = count_lines(tmp_path, keys_of("uniform", 200_000), *flags, *PLAIN_BEAM)
    assert summary["shuffle_bytes"] == pytest.approx(sum(sizes), rel=0.02)
    assert summary["table_bytes"] == sum(p.stat().st_size for p in tmp_path.glob("out/table-*"))


def test_routed_bytes_do_not_grow_with_the_workers(tmp_path):
    flags = "--exchange", "routed", "--seed", 1, "--fingerprint-bits", 5, "--direct_num_workers"
    few, many = (count_lines(tmp_path, keys_of("uniform"), *flags, n) for n in (1, 6))
    assert few["per_pass"][1]["shuffle_bytes"] > 0
    for field in ("per_pass", "output_stage", "shuffle_bytes", "broadcast_bytes", "held_bytes"):
        assert many[field] == few[field]


def test_held_bytes_are_those_that_the_runner_keeps_between_stages(tmp_path, monkeypatch):
    sizes, append = [], execution.ListBuffer.append
    monkeypatch.setattr(
        execution.ListBuffer, "append", lambda b, data: sizes.append(len(data)) or append(b, data)
    )
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 2**20)
    flags = "--exchange", "routed", "--block-size", "300k"
    summary = count_lines(tmp_path, keys_of("uniform", 400_000), *flags, *PLAIN_BEAM)
    assert summary["held_bytes"] == pytest.approx(sum(sizes), rel=0.05)
