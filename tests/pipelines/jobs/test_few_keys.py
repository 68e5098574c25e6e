"""A split whose distinct keys are a small share of its bytes is read once."""

import collections
import gzip
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import error_of, read_counts, result_of, write_lines

from freqbeam.transforms.engine.passes import kept_keys, scan

KEYS = [f"agent {key:03}" for key in random.Random(0).choices(range(200), k=40_000)]
COUNTS = collections.Counter(KEYS)
IN_BLOCKS = "--block-size", 100_000, "--no-cache", "--seed", 1


@pytest.fixture
def source(tmp_path):
    return write_lines(tmp_path / "in.txt", KEYS)


def read_once(*argv):
    """The summary of a job that must read nothing after pass 1."""
    summary = result_of(*argv, *IN_BLOCKS)
    first = summary["per_pass"][0]
    assert summary["read_bytes"] == first["read_bytes"] > 0
    assert summary["kept_keys"]["blocks"] == first["blocks_read"]
    return summary


def test_few_keys_take_one_read(tmp_path, source, engine):
    out = tmp_path / "out"
    summary = read_once("count", source, "--output", out, "--runner", engine)
    assert read_counts(out) == COUNTS
    assert summary["top_keys"][0]["count"] == max(COUNTS.values())
    assert summary["kept_keys"]["bytes"] < summary["per_pass"][0]["shuffle_bytes"]

    plan = result_of("plan", "--like", out)["methods"][-1]
    assert plan["read_bytes"] == summary["read_bytes"]
    assert plan["held_bytes"] == pytest.approx(summary["held_bytes"], rel=0.3)


@pytest.mark.parametrize(
    "flags",
    [("--exchange", "routed"), ("--exchange", "broadcast"), ("--passes", 3), ("--sort", "count")],
)
def test_collisions_are_mended_from_the_kept_keys(tmp_path, source, flags):
    out = tmp_path / "out"
    summary = read_once("count", source, "--output", out, "--fingerprint-bits", 2, *flags)
    assert read_counts(out) == COUNTS
    check = summary["per_pass"][1]
    assert check["failed"] or check["broadcast_bytes"] > 200, "some keys did collide"
    assert summary["output_stage"]["blocks_cached"]


def test_a_repair_reads_nothing(tmp_path, source, monkeypatch):
    monkeypatch.setattr(kept_keys.sizing, "recovery_slots", lambda colliding, tables: 5)
    summary = read_once("count", source, "--output", tmp_path / "out", "--fingerprint-bits", 2)
    assert summary["per_pass"][2]["blocks_cached"]
    assert read_counts(tmp_path / "out") == COUNTS


def test_hot_keys_in_a_long_tail_keep_nothing(tmp_path):
    keys = [f"rare {row}" if row % 5 == 0 else "the hot key" for row in range(40_000)]
    source = write_lines(tmp_path / "in.txt", keys)
    summary = result_of("count", source, "--output", tmp_path / "out", *IN_BLOCKS)
    assert summary["kept_keys"] == {"blocks": 0, "bytes": 0}
    assert read_counts(tmp_path / "out") == collections.Counter(keys)


def test_only_the_splits_with_many_keys_are_read_again(tmp_path):
    keys = [*KEYS, *(f"rare {row}" for row in range(20_000))]
    source = write_lines(tmp_path / "in.txt", keys)
    summary = result_of("count", source, "--output", tmp_path / "out", *IN_BLOCKS)
    second = summary["per_pass"][1]
    assert second["blocks_read"] and second["blocks_cached"] == summary["kept_keys"]["blocks"] > 0
    assert read_counts(tmp_path / "out") == collections.Counter(keys)


def test_a_compressed_file_with_weights_nulls_and_bad_records(tmp_path, monkeypatch):
    monkeypatch.setattr(kept_keys, "_MOST_WAITING_BYTES", 1)
    records = [{"key": key if row % 7 else None, "n": row % 3} for row, key in enumerate(KEYS * 5)]
    lines = [*map(json.dumps, records), "{broken"]
    source = tmp_path / "in.jsonl.gz"
    source.write_bytes(gzip.compress("\n".join(lines).encode(), 1))
    out = tmp_path / "out"
    flags = "--key", "key", "--weight", "n", "--skip-malformed", "--format", "parquet"
    summary = read_once("count", source, "--output", out, *flags)
    expected = collections.Counter()
    for record in records:
        expected[record["key"]] += record["n"]
    assert summary["kept_keys"]["blocks"] > 1
    assert summary["read_bytes"] <= 1.1 * source.stat().st_size
    assert read_counts(out) == expected
    (set_aside,) = out.glob("malformed-*")
    assert "{broken" in set_aside.read_text()


def test_each_column_and_each_group(tmp_path):
    rows = range(len(KEYS))
    columns = {"a": KEYS, "b": [f"b{row % 199}" for row in rows], "g": [row % 2 for row in rows]}
    source = tmp_path / "in.parquet"
    pq.write_table(pa.table(columns), source, row_group_size=len(KEYS))
    flags = "--each", "a", "--each", "b", "--format", "parquet", "--block-size", 10**8
    out = tmp_path / "each"
    summary = result_of("count", source, "--output", out, "--no-cache", *flags)
    for name in "ab":
        folder = out / summary["columns"][name]["folder"]
        assert read_counts(folder) == collections.Counter(columns[name])
        assert json.loads((folder / "summary.json").read_text())["kept_keys"]["blocks"]

    out = tmp_path / "groups"
    flags = "--key", "a", "--by", "g", "--per-group", 200, "--format", "parquet", "--no-cache"
    summary = result_of("count", source, "--output", out, *flags, "--block-size", 10**8)
    assert summary["kept_keys"]["blocks"]
    written = pq.read_table(list(out.glob("*.parquet"))).to_pylist()
    counted = {(int(row["g"]), row["a"]): row["count"] for row in written}
    assert counted == collections.Counter(zip(columns["g"], KEYS, strict=True))


def test_kept_keys_that_differ_from_the_records_fail_the_job(tmp_path, source, monkeypatch):
    encode = kept_keys._encode

    def reversed_keys(keys):
        return encode(keys._replace(columns=[keys.columns[0][::-1]]))

    monkeypatch.setattr(kept_keys, "_encode", reversed_keys)
    error = error_of("count", source, "--output", tmp_path / "out", *IN_BLOCKS)
    assert "are not those that it read" in error
    assert not (tmp_path / "out" / "summary.json").exists()


@pytest.mark.parametrize("by", [(), ("--by", "half", "--per-group", 1000)])
def test_a_batch_of_repeats_is_added_up_at_once(tmp_path, monkeypatch, by):
    monkeypatch.setattr(kept_keys.sizing, "room_for_kept_keys", lambda *sizes: 0)
    sorted_ids = []
    count_ids = scan.count_ids

    def spy(batches):
        sorted_ids.append(sum(len(ids.high) for ids in batches))
        return count_ids(batches)

    monkeypatch.setattr(scan, "count_ids", spy)
    keys = [None if key.endswith("7") else key for key in KEYS]
    halves = [str(key)[-1] < "5" for key in keys]
    pq.write_table(
        pa.table({"k": keys, "half": halves}), tmp_path / "in.parquet", use_dictionary=False
    )
    out = tmp_path / "out"
    flags = "--key", "k", "--format", "parquet", "--no-cache", "--fingerprint-bits", 2
    result_of("count", tmp_path / "in.parquet", "--output", out, *flags, *by)
    rows = pq.read_table(sorted(out.glob("*-*.parquet"))).to_pylist()
    assert {row["k"]: row["count"] for row in rows} == collections.Counter(keys)
    assert 0 < max(sorted_ids) < len(keys) / 10
