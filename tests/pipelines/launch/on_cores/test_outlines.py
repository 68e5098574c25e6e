"""A local count caches its keys where they are a small part of its records, and reads once."""

import collections
import os
import random

import pytest
from harness import freqbeam, read_counts, result_of, write_lines

from freqbeam.pipelines.launch.on_cores import spill

KEYS = [f"page {key}" for key in random.Random(0).choices(range(2000), k=3000)]
COUNTS = collections.Counter(KEYS)


def count(tmp_path, *flags, padding=300, more_lines=()):
    """The summary of a count whose rows are right."""
    lines = ["key,other", *(f"{key},{'x' * padding}" for key in KEYS), *more_lines]
    source = write_lines(tmp_path / "in.csv", lines)
    out = tmp_path / "out"
    summary = result_of("count", source, "--key", "key", "--output", out, "--seed", 1, *flags)
    assert read_counts(out) == COUNTS
    return summary


@pytest.fixture(autouse=True)
def no_kept_keys(monkeypatch):
    monkeypatch.setattr("freqbeam.algorithms.cost.sizing.room_for_kept_keys", lambda *sizes: 0)


def reads(summary):
    return round(summary["read_bytes"] / summary["per_pass"][0]["read_bytes"])


@pytest.mark.parametrize("flags", [(), ("--sort", "count")])
def test_short_keys_take_one_read_even_where_they_collide(tmp_path, flags, engine):
    crowded = "--block-size", 10_000, "--fingerprint-bits", 2, "--runner", engine
    summary = count(tmp_path, *flags, *crowded)
    assert summary["exceptions"] and summary["output_stage"]["blocks_cached"] > 1
    assert summary["read_bytes"] == summary["per_pass"][0]["read_bytes"]


def test_keys_that_are_most_of_the_records_are_read_again(tmp_path):
    assert reads(count(tmp_path, padding=1)) == 2


def test_the_lines_of_many_small_files_take_one_read(tmp_path):
    keys = [f"line {number % 700}" for number in range(1000)]
    for start in range(0, 1000, 10):
        write_lines(tmp_path / f"{start}.txt", keys[start : start + 10])
    summary = result_of("count", tmp_path / "*.txt", "--output", tmp_path / "out", "--seed", 1)
    assert read_counts(tmp_path / "out") == collections.Counter(keys)
    assert summary["read_bytes"] == summary["per_pass"][0]["read_bytes"] > 0


def test_keys_leave_the_room_to_ids_when_it_is_short(tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "_SHARE_FOR_OUTLINES", 0)
    assert reads(count(tmp_path)) == 2


def test_a_block_with_a_malformed_record_is_read_again(tmp_path):
    summary = count(tmp_path, "--skip-malformed", more_lines=["one,too,many"])
    assert reads(summary) == 2 and summary["input"]["dropped"] == {"malformed": 1}


def test_damage_after_some_rows_were_written_costs_only_a_read(tmp_path, monkeypatch):
    monkeypatch.setattr("freqbeam.dataio.formats.text.window.BATCH_ROWS", 1000)
    monkeypatch.setattr("freqbeam.dataio.source.reading._SMALL_BATCH_ROWS", 1)
    monkeypatch.setattr(spill, "_WORTH_PARKING", 2**62)
    fetched = []
    pread = os.pread

    def garble_the_second(file, size, start):
        fetched.append(start)
        return bytes(size) if len(fetched) == 2 else pread(file, size, start)

    monkeypatch.setattr(os, "pread", garble_the_second)
    assert reads(count(tmp_path)) == 2
    assert len(fetched) == 2


def test_a_comparison_gets_all_its_histograms_from_one_outline(tmp_path):
    sides = [[*KEYS[:2000], ""], KEYS[1000:]]
    paths = [
        write_lines(tmp_path / name, ["key,other", *(f"{key},{'x' * 2000}" for key in keys)])
        for name, keys in zip(("a.csv", "b.csv"), sides, strict=True)
    ]
    flags = "--key", "key", "--exact", "--output", "-"
    cached, read_again = (
        freqbeam("compare", *paths, *flags, *more).out for more in ((), ["--no-cache"])
    )
    assert sorted(cached.splitlines()) == sorted(read_again.splitlines())
    assert len(cached.splitlines()) == 1 + len({*sides[0], *sides[1]})
