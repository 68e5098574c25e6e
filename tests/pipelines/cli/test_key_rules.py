"""Key rules through every command, against `Counter`."""

import collections
import gzip
import itertools
import json
import re
from pathlib import Path

import apache_beam as beam
import pytest
from harness import error_of, freqbeam, read_counts, result_of, write_lines

from freqbeam.algorithms import F2Sketch
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.pipelines import LocalRunner, load_sketch, save_sketch
from freqbeam.transforms import Files, SketchF2

FIXTURES = Path(__file__).parents[2] / "fixtures/v1"
OLD_NOTE = "still cut words at combining marks"
WORDS = "--lower", "--tokens", "words"
LINES = ["The ΟΔΟΣ, the Straße", "", "id=7 the END", "id=8 οδος"]
COUNTS = collections.Counter(re.findall(r"\w+", " ".join(LINES).lower()))


@pytest.fixture
def text(tmp_path):
    return write_lines(tmp_path / "in.txt", LINES)


def lines_of(folder, role):
    return "".join(path.read_text() for path in sorted(folder.glob(f"{role}-*"))).splitlines()


def test_bigrams_of_a_novel_in_blocks_that_end_inside_records(public_data, tmp_path):
    # One compressed line cannot be split, so the engine cuts its keys into blocks.
    line = " ".join((public_data / "gutenberg/2701-0.txt").read_text("utf-8-sig").split())
    (tmp_path / "in.txt.gz").write_bytes(gzip.compress(line.encode(), 1))
    flags = *WORDS, "--ngrams", 2, "--block-size", "200K", "--output", tmp_path / "out"
    summary = result_of("count", tmp_path / "in.txt.gz", *flags)
    words = re.findall(r"\w+", line.lower())
    expected = collections.Counter(map(" ".join, itertools.pairwise(words)))
    assert read_counts(tmp_path / "out") == expected
    assert (summary["records"], summary["input"]["read"]) == (expected.total(), 1)
    assert summary["per_pass"][0]["blocks_read"] > 2


def test_a_result_records_its_rules_and_is_searched_in_lower_case(text, tmp_path):
    summary = result_of("count", text, *WORDS, "--output", tmp_path / "out")
    assert read_counts(tmp_path / "out") == COUNTS
    assert summary["key_rules"] == {"lower": True, "tokens": "words"}
    read = summary["input"]
    assert (read["read"], read["counted"], read["dropped"]) == (4, 3, {"no_key": 1})
    assert freqbeam("lookup", tmp_path / "out", "THE", "ΟΔΟΣ").out == "THE\t3\nΟΔΟΣ\t2\n"


def test_every_key_column_is_respelled_and_so_is_a_look_up(tmp_path):
    rows = ["a,b", "Cafe\u0301, x  y", " CAFÉ ,ｘ\u00a0Y", "cafe,x y"]
    source, out = write_lines(tmp_path / "in.csv", rows), tmp_path / "out"
    rules = "--squeeze", "--lower", "--normalize", "nfkc"
    summary = result_of("count", source, "--key", "a", "--key", "b", *rules, "--output", out)
    assert summary["key_rules"] == {"normalize": "nfkc", "lower": True, "squeeze": True}
    assert read_counts(out) == {("café", "x y"): 2, ("cafe", "x y"): 1}
    assert freqbeam("lookup", out, "CAFE\u0301\t X   Y").out.endswith("\t2\n")
    result_of("dedup", source, *rules, "--output", tmp_path / "kept")
    assert lines_of(tmp_path / "kept", "records") == [rows[0], rows[1], rows[3]]


def test_paragraphs_are_cut_before_they_are_squeezed(tmp_path):
    texts = ["a\nb\n\nc", None, " \n", "A  b\r\n\r\nd\n"]
    source = write_lines(tmp_path / "in.jsonl", [json.dumps({"t": text}) for text in texts])
    flags = "--key", "t", "--unit", "paragraphs", "--squeeze", "--lower"
    summary = result_of("count", source, *flags, "--output", tmp_path / "out")
    assert read_counts(tmp_path / "out") == {"a b": 2, "c": 1, "d": 1}
    assert summary["input"]["dropped"] == {"no_key": 2}


def test_a_roll_up_keeps_its_rules_and_applies_them_once(text, tmp_path):
    match, (a, b, out) = ("--match", r"id=(\d)"), (tmp_path / name for name in "abo")
    result_of("count", text, *match, "--output", a)
    raw = write_lines(tmp_path / "raw.csv", ["key,count", "id=7,5"])
    adding = "--weight", "count", "--output", out, "--overwrite"
    assert result_of("count", a, *adding)["key_rules"] == {"match": match[1]}
    assert read_counts(out) == {"7": 1, "8": 1}
    result_of("count", a, raw, *match, *adding)
    assert read_counts(out) == {"7": 6, "8": 1}

    result_of("count", text, "--lower", "--output", b)
    for more in ([b], ["--lower"]):
        assert re.search("first match of .*; and lower case", error_of("count", a, *more, *adding))
    assert "whole values" in error_of("count", a, raw, *adding)
    assert "lower case" in error_of("compare", a, b, "--exact", "--weight", "count")

    whole = json.loads((b / "summary.json").read_text())
    for field in ("limit", "max_count"):
        (b / "summary.json").write_text(json.dumps(whole | {field: 2}))
        assert "cannot be counted again" in error_of("count", b, *adding)


@pytest.mark.parametrize("format", ["parquet", "avro", "csv"])
def test_list_items_can_be_rolled_up(tmp_path, format):
    source = write_lines(tmp_path / "in.jsonl", ['{"tags": ["a", "b", "a"]}'])
    result_of("count", source, "--key", "tags[]", "--format", format, "--output", tmp_path / "a")
    result_of("count", tmp_path / "a", "--weight", "count", "--output", tmp_path / "b")
    assert read_counts(tmp_path / "b") == {"a": 2, "b": 1}


def test_sketches_keep_to_their_rules(text, tmp_path):
    words, lines, like = (tmp_path / f"{name}.fqs" for name in ("words", "lines", "like"))
    assert result_of("sketch", text, *WORDS, "--output", words)["key_rules"]["lower"]
    assert load_sketch(words).runs == F2Sketch.of(list(COUNTS.elements())).runs
    assert "key_rules" not in result_of("sketch", text, "--output", lines)
    result_of("sketch", text, "--like", words, "--output", like)
    assert like.read_bytes() == words.read_bytes()
    assert result_of("compare", words, text)["l2_distance"]["estimate"] == 0
    join_size = result_of("compare", text, text, *WORDS, "--exact")["join_size"]["estimate"]
    assert join_size == sum(count**2 for count in COUNTS.values())
    for command in (
        ["merge", words, lines, "--output", tmp_path / "new.fqs"],
        ["compare", words, lines],
        ["compare", text, lines, *WORDS],
        ["sketch", text, *WORDS, "--like", lines, "--output", tmp_path / "new.fqs"],
    ):
        assert "(lower case, then words; and whole values)" in error_of(*command)


def test_a_sketch_records_the_columns_that_it_leaves_out(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["id,a,b", "1,x,y", "2,x,y", "3,x,z"])
    first, like = tmp_path / "first.fqs", tmp_path / "like.fqs"
    made = result_of("sketch", source, "--except", "id", "--output", first)
    assert (made["key_rules"], made["f2"]["estimate"]) == ({"except_columns": ["id"]}, 5)
    result_of("sketch", source, "--like", first, "--output", like)
    assert like.read_bytes() == first.read_bytes()
    keyed = "sketch", source, "--key", "a", "--like", first, "--output", tmp_path / "keyed.fqs"
    assert "(every column but 'id'; and whole values)" in error_of(*keyed)


def test_a_sketch_of_words_cut_the_old_way_merges_with_a_note(text, tmp_path):
    old, new, out = FIXTURES / "sketches/key-rules.fqs", tmp_path / "new.fqs", tmp_path / "out.fqs"
    assert load_sketch(old).to_bytes() == old.read_bytes()
    assert OLD_NOTE in freqbeam("sketch", text, "--like", old, "--output", new).err
    for pair in [(old, new), (new, old), (old, old), (new, new)]:
        run = freqbeam("merge", *pair, "--output", out, "--overwrite")
        assert (run.status, run.err.count(OLD_NOTE)) == (0, pair[0] != pair[1])
        assert load_sketch(out).settings.rules.has_old_words == (old in pair)
    assert OLD_NOTE in freqbeam("compare", old, new).err


def test_a_result_of_words_cut_the_old_way_rolls_up_with_a_note(text, tmp_path):
    new, adding = tmp_path / "new", ("--weight", "count", "--overwrite", "--output", tmp_path / "o")
    assert result_of("count", text, *WORDS, "--ngrams", 2, "--output", new)["words_version"] == 2
    assert result_of("count", new, *adding)["notes"] == []
    (note,) = result_of("count", FIXTURES / "key-rules", new, *adding)["notes"]
    assert re.search(f"key-rules: .*{OLD_NOTE}", note)


@pytest.mark.parametrize("format", ["avro", "csv", "jsonl"])
def test_counts_are_named_apart_from_a_key_column_in_any_case(tmp_path, monkeypatch, format):
    source = write_lines(tmp_path / "in.csv", ["Count,n", "7,1", "7,2", "9,3"])
    old, new, out = (tmp_path / name for name in ("old", "new", "out"))
    flags = "--key", "Count", "--format", format, "--output"
    with monkeypatch.context() as earlier:
        earlier.setattr(Rows, "count_name", "count")
        result_of("count", source, *flags, old)
    result_of("count", source, *flags, new)
    assert [b"count_1" in next(one.glob("counts-*")).read_bytes() for one in (old, new)] == [0, 1]
    for inputs, rows in [([old], ["7,2", "9,1"]), ([old, new], ["7,4", "9,2"])]:
        adding = "--weight", "count", "--format", "csv", "--sort", "key", "--overwrite"
        result_of("count", *inputs, *adding, "--output", out)
        assert lines_of(out, "counts") == ["Count,count_1", *rows]


def test_a_pipeline_s_sketch_has_the_rules_of_the_command_s(text, tmp_path):
    ours, theirs = tmp_path / "pipeline.fqs", tmp_path / "command.fqs"
    with beam.Pipeline(LocalRunner()) as pipeline:
        sketch = pipeline | SketchF2.FromFiles(Files(text, lower=True, tokens="words"))
        _ = sketch | beam.Map(lambda sketch: save_sketch(ours, sketch))
    freqbeam("sketch", text, "--lower", "--tokens", "words", "--output", theirs)
    assert ours.read_bytes() == theirs.read_bytes()


def test_records_with_no_match_are_dropped_in_place(tmp_path):
    lines = ["none"] * 40 + ["ID=a 1", "other", "ID=A 2", "ID=b 3", "ID=c 4", "last"]
    source, out = write_lines(tmp_path / "in.txt", lines), tmp_path / "out"
    reference = write_lines(tmp_path / "seen.txt", ["b", "ID=C"])
    flags = "--match", r"ID=(\w)", "--lower", "--against", reference, "--block-size", 64
    summary = result_of("dedup", source, *flags, "--write-dropped", "--output", out)
    assert lines_of(out, "records") == ["ID=a 1", "ID=b 3"]
    assert lines_of(out, "dropped") == [line for line in lines if line[-1] not in "13"]
    removed = {why: count for why, count in summary["removed"].items() if count}
    assert removed == {"duplicate": 1, "in_reference": 1, "no_match": 42}
    assert summary["kept"] + sum(removed.values()) == summary["input"]["read"] == len(lines)


def test_a_profile_takes_lower_case_and_dedup_refuses_to_cut_whole_records(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["a,b", "X,Y", "x,z"])
    each, out = ("--each", "a", "--each", "b"), ("--output", tmp_path / "out")
    assert "--tokens gives" in error_of("dedup", source, "--key", "a", *WORDS, *out, status=2)
    assert "name it with --key" in error_of("dedup", source, "--match", "x", *out, status=2)
    result_of("count", source, *each, "--lower", *out)
    assert [read_counts(out[1] / name) for name in "ab"] == [{"x": 2}, {"y": 1, "z": 1}]


def test_the_nightly_job_takes_rules(tmp_path):
    write_lines(tmp_path / "2026-03-01.txt", ["a b a b"])
    settings = ['input = "{date}.txt"', 'output = "out/{date}"', "[reading]", "ngrams = 2"]
    config = write_lines(tmp_path / "job.toml", [*settings, 'tokens = "words"'])
    assert freqbeam("nightly", "--config", config, "--date", "2026-03-01").status == 0
    assert read_counts(tmp_path / "out/2026-03-01") == {"a b": 2, "b a": 1}
    (sketch,) = (tmp_path / "out/2026-03-01").glob("*.fqs")
    assert load_sketch(sketch).settings.rules.ngrams == 2
    write_lines(config, settings)
    assert "[reading] ngrams needs" in error_of("nightly", "--config", config, status=2)
