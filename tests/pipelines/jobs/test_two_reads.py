"""Output is drafted in pass 2, and made again only by the blocks that a collision touched."""

import collections
import os
import random

import pytest
from harness import freqbeam_process, read_counts, result_of, write_lines

from freqbeam.algorithms.cost import sizing
from freqbeam.transforms.engine.outputs import drafts

KEYS = [f"key {key:05}" for key in random.Random(0).choices(range(6000), k=4000)]
COUNTS = collections.Counter(KEYS)
IN_BLOCKS = "--block-size", 2000, "--no-cache", "--seed", 1


@pytest.fixture
def source(tmp_path):
    return write_lines(tmp_path / "in.txt", KEYS)


def blocks_read(summary):
    return [stage["blocks_read"] for stage in (*summary["per_pass"], summary["output_stage"])]


def published(folder, summary):
    """The lines of the result's records. The folder must hold nothing that it does not list."""
    listed = {name for names in summary["files"].values() for name in names}
    assert set(os.listdir(folder)) == {"summary.json", *listed}
    return "".join(path.read_text() for path in sorted(folder.glob("records-*"))).splitlines()


def test_blocks_that_no_collision_touches_are_read_twice(tmp_path, source):
    summary = result_of("count", source, "--output", tmp_path / "out", *IN_BLOCKS)
    first, second, repair, again = blocks_read(summary)
    assert first == second >= 20 and repair == 0 and again <= 0.15 * first
    assert read_counts(tmp_path / "out") == COUNTS
    reads = [stage["read_bytes"] for stage in summary["per_pass"]]
    assert reads[0] == reads[1] >= source.stat().st_size
    assert summary["read_bytes"] == sum(reads) + summary["output_stage"]["read_bytes"]


@pytest.mark.parametrize("exchange", ["broadcast", "routed"])
@pytest.mark.parametrize(("bits", "share"), [(2, (1, 1)), (9, (0.05, 0.8))], ids=["all", "some"])
@pytest.mark.parametrize("command", ["count", "dedup"])
def test_no_draft_of_a_touched_block_is_published(tmp_path, source, command, bits, share, exchange):
    out, flags = tmp_path / "out", ("--fingerprint-bits", bits, "--exchange", exchange)
    summary = result_of(command, source, "--output", out, *IN_BLOCKS, *flags)
    first, _, _, again = blocks_read(summary)
    records = published(out, summary)
    if command == "count":
        assert share[0] <= again / first <= share[1]
        assert read_counts(out) == COUNTS
    else:
        assert again / first >= share[0]  # a block with an exception may be read once more
        assert records == list(COUNTS)
    best = sorted(COUNTS, key=lambda key: (-COUNTS[key], key))[:10]
    assert summary["top_keys"] == [{"key": key, "count": COUNTS[key]} for key in best]


def test_a_repair_drops_every_draft(tmp_path, source, monkeypatch):
    monkeypatch.setattr(sizing, "recovery_slots", lambda colliding, tables: 5)
    flags = "--output", tmp_path / "out", "--fingerprint-bits", 6
    summary = result_of("count", source, *IN_BLOCKS, *flags)
    assert len(set(blocks_read(summary))) == 1
    assert read_counts(tmp_path / "out") == COUNTS


def test_top_keys_alone_are_named_in_pass_2_unless_a_collision_reaches_them(tmp_path):
    rare = [f"rare {number}" for number in range(3000)]
    flags = *IN_BLOCKS, "--top", 2, "--fingerprint-bits", 5
    for times, is_read_again in ((10, False), (1, True)):
        frequent = ["a", "a", "a", "b", "b"] * times
        source = write_lines(tmp_path / "in.txt", [*rare, *frequent])
        summary = result_of("count", source, *flags)
        counts = collections.Counter(frequent).most_common()
        assert [(top["key"], top["count"]) for top in summary["top_keys"]] == counts
        assert summary["per_pass"][1]["broadcast_bytes"] > 200, "some keys did collide"
        assert bool(summary["output_stage"]["blocks_read"]) == is_read_again


@pytest.mark.parametrize("is_too_high", [False, True])
def test_drafts_rank_only_keys_above_a_floor_and_fall_if_it_was_too_high(
    tmp_path, monkeypatch, is_too_high
):
    if is_too_high:  # as if three keys had shared the cell of the second guess
        monkeypatch.setattr(drafts, "_floor", lambda guessed: 25)
    source = write_lines(tmp_path / "in.txt", ["a"] * 30 + KEYS + ["b"] * 20)
    summary = result_of("count", source, "--output", tmp_path / "out", *IN_BLOCKS, "--top", 2)
    assert [(top["key"], top["count"]) for top in summary["top_keys"]] == [("a", 30), ("b", 20)]
    first, _, _, again = blocks_read(summary)
    again += summary["output_stage"]["blocks_cached"]
    assert (again == first) == is_too_high


def test_a_kill_between_the_two_writes_publishes_nothing(tmp_path, source):
    out = tmp_path / "out"
    result_of("count", write_lines(tmp_path / "old.txt", "aab"), "--output", out)
    job = "count", source, "--output", out, "--overwrite", *IN_BLOCKS, "--fingerprint-bits", 2
    die = (
        "import os, freqbeam.transforms.engine.outputs.reread as reread\n"
        "reread.annotated = lambda *_: os.kill(os.getpid(), 9)"
    )
    assert freqbeam_process(*job, prelude=die).returncode == -9
    assert len(list(out.glob(".*/**/*.part"))) >= 20, "the drafts were staged"
    assert read_counts(out) == {"a": 2, "b": 1}
    published(out, result_of(*job))
    assert read_counts(out) == COUNTS
