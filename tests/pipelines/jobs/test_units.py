"""Removing lines and paragraphs, and records that overlap a reference, against plain loops."""

import collections
import gzip
import json
import random

import pytest
from harness import error_of, freqbeam, result_of, write_lines
from record_support import CROWDED, FORMATS, bytes_of, lines_of, rows_of, write

from freqbeam.algorithms.cost import sizing
from freqbeam.dataio.keys import record_keys

SEPARATORS = {"lines": "\n", "paragraphs": "\n\n"}


def documents(unit, size=200):
    rng = random.Random(0)
    units = [f'unit "{n}", é' + "\nmore" * (unit == "paragraphs") for n in range(size * 2)]
    texts = (SEPARATORS[unit].join(rng.choices(units, k=rng.randint(1, 5))) for _ in range(size))
    return [{"id": n, "text": text} for n, text in enumerate(texts)]


def with_units_that(stay, rows, unit):
    kept = ([one for one in row["text"].split(SEPARATORS[unit]) if stay(one)] for row in rows)
    pairs = zip(rows, kept, strict=True)
    return [row | {"text": SEPARATORS[unit].join(units)} for row, units in pairs if units]


@pytest.mark.parametrize(("extension", "unit"), list(zip(FORMATS, [*SEPARATORS] * 3, strict=True)))
def test_each_unit_that_came_earlier_is_removed(tmp_path, monkeypatch, extension, unit):
    monkeypatch.setattr(record_keys, "BATCH_ROWS", 50)  # a batch's units then fill several
    source, out = tmp_path / f"in.{extension}", tmp_path / "out"
    rows, seen = write(source, documents(unit)), set()
    flags = "--key", "text", "--unit", unit, "--block-size", 2000, *CROWDED
    summary = result_of("dedup", source, "--output", out, *flags)
    expected = with_units_that(lambda one: one not in seen and not seen.add(one), rows, unit)
    assert rows_of(out) == expected
    units = sum(len(row["text"].split(SEPARATORS[unit])) for row in rows)
    before, after = (sum(len(row["text"].encode()) for row in some) for some in (rows, expected))
    assert summary["units"] == {
        "kept": len(seen),
        "removed": units - len(seen),
        "bytes_removed": before - after,
    }
    assert (summary["records"], summary["kept"]) == (len(rows), len(expected))
    assert summary["removed"]["no_unit_left"] == len(rows) - len(expected) > 0
    assert summary["output_stage"]["blocks_read"], "some keys collided"


def test_boilerplate_and_a_references_units_go_wherever_they_occur(tmp_path):
    rows = write(tmp_path / "in.parquet", documents("lines"))
    write(tmp_path / "known.jsonl", rows[:10])
    counts = collections.Counter(line for row in rows for line in row["text"].split("\n"))
    known = {line for row in rows[:10] for line in row["text"].split("\n")}
    result_of(
        *("filter", tmp_path / "in.parquet", "--key", "text", "--unit", "lines", *CROWDED),
        *("--max-count", 2, "--against", tmp_path / "known.jsonl", "--output", tmp_path / "out"),
    )
    expected = with_units_that(lambda line: counts[line] <= 2 and line not in known, rows, "lines")
    assert rows_of(tmp_path / "out") == expected


def test_a_stream_is_cut_into_blocks_only_between_records(tmp_path, monkeypatch):
    monkeypatch.setattr(record_keys, "BATCH_ROWS", 700)
    rows = [{"text": f"{n}\n{n // 2}\n{'x' * 1000}"} for n in range(5000)]
    source, seen = tmp_path / "in.jsonl.gz", set()
    source.write_bytes(gzip.compress("\n".join(map(json.dumps, rows)).encode(), 1))
    flags = "--key", "text", "--unit", "lines", "--block-size", "100k", "--no-cache", *CROWDED
    summary = result_of("dedup", source, "--output", tmp_path / "out", *flags)
    kept = list(map(json.loads, gzip.decompress(bytes_of(tmp_path / "out")).splitlines()))
    assert kept == with_units_that(lambda one: one not in seen and not seen.add(one), rows, "lines")
    assert summary["per_pass"][0]["blocks_read"] > 1


def test_other_fields_keep_their_bytes_and_a_record_with_no_unit_can_be_kept(tmp_path):
    lines = [
        '{"n": 1.50, "t":"a\\n\\nB"}',
        '{ "t" : "b\\nc" ,"u":"\\u00e9"}',
        '{"t":null}',
        '{"t":"A"}',
    ]
    source, out = write_lines(tmp_path / "in.jsonl", lines), tmp_path / "out"
    job = (
        "dedup",
        source,
        "--key",
        "t",
        "--unit",
        "lines",
        "--lower",
        "--output",
        out,
        "--overwrite",
    )
    shown = freqbeam(*job, "--write-dropped").out
    assert lines_of(out) == [lines[0], '{ "t" : "c" ,"u":"\\u00e9"}']
    assert lines_of(out, "dropped") == lines[2:]
    assert "3 kept, 2 removed (3 B)" in shown and "2 with no unit left" in shown
    assert freqbeam("report", out).status == 0
    result_of(*job, "--keep-missing")
    assert lines_of(out)[2:] == [lines[2]]


def ngrams(text, n=3):
    words = text.lower().split()
    return [tuple(words[at : at + n]) for at in range(len(words) - n + 1)]


@pytest.mark.parametrize(
    ("extension", "is_small"), list(zip(FORMATS, [True, False] * 3, strict=True))
)
def test_records_that_overlap_a_reference_are_dropped(tmp_path, monkeypatch, extension, is_small):
    if not is_small:
        monkeypatch.setattr(sizing, "SHARED_CELLS_LIMIT", 0)
    monkeypatch.setattr(record_keys, "BATCH_ROWS", 100)
    rng = random.Random(1)
    texts = [" ".join(rng.choices("abcdefGHIJKL", k=rng.randint(1, 12))) for _ in range(260)]
    source, out = tmp_path / f"in.{extension}", tmp_path / "out"
    rows = write(source, [{"id": n, "text": text} for n, text in enumerate(texts[:200])])
    write(tmp_path / "test.jsonl", [{"text": text.upper()} for text in texts[200:]])
    most = 0 if extension in ("csv", "jsonl") else 0.25
    summary = result_of(
        *("filter", source, "--key", "text", "--against", tmp_path / "test.jsonl", "--lower"),
        *("--tokens", "words", "--ngrams", 3, "--max-overlap", most, "--overlap-column", "share"),
        *("--block-size", 2000, "--output", out, *CROWDED),
    )
    known = {ngram for text in texts[200:] for ngram in ngrams(text)}
    shares = [
        sum(one in known for one in ngrams(row["text"])) / max(1, len(ngrams(row["text"])))
        for row in rows
    ]
    kept = [row | {"share": float(row["share"])} for row in rows_of(out)]
    pairs = zip(rows, shares, strict=True)
    assert kept == [row | {"share": share} for row, share in pairs if share <= most]
    assert summary["removed"]["in_reference"] == summary["records"] - len(kept) > 0
    short = sum(not ngrams(text) for text in texts[200:])
    assert f"{short} of the reference's records are too short" in summary["notes"][-1]
    if is_small:
        assert summary["shuffle_bytes"] == summary["bookkeeping_bytes"] and summary["passes"] == 1
    else:
        assert summary["output_stage"]["blocks_read"], "some keys collided"
    assert freqbeam("info", out).status == freqbeam("report", out).status == 0


def test_repeated_paragraphs_of_plain_text_are_removed(tmp_path, engine):
    rng = random.Random(0)
    pool = [f"paragraph {n}" + "\nmore" * (n % 2) for n in range(300)]
    paragraphs = []
    (tmp_path / "in").mkdir()
    for number, ending in enumerate(["", "\n", "\n\n", "\n ", "\n\n\n"] * 2):
        own = rng.choices(pool, k=60)
        paragraphs += own
        text = "".join(one + rng.choice(["\n\n", "\n \n\n"]) for one in own[:-1])
        (tmp_path / "in" / f"{number}.txt").write_text(text + own[-1] + ending)
    flags = "--unit", "paragraphs", "--block-size", 2500, *CROWDED, "--runner", engine
    summary = result_of("dedup", tmp_path / "in", *flags, "--output", tmp_path / "out")
    kept = bytes_of(tmp_path / "out").decode().replace("\n \n", "\n\n")
    assert kept == "".join(f"{one}\n\n" for one in dict.fromkeys(paragraphs))
    assert summary["output_stage"]["blocks_read"], "some keys collided"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_paragraphs_of_plain_text_keep_their_line_ends(tmp_path, end):
    def written(text):
        return text.replace("\n", end).encode()

    # A line with a form feed is blank, but does not end a record.
    (tmp_path / "in.txt").write_bytes(written("a\nb\n\nc\nd\n\f\ne\n\nf\ng"))
    (tmp_path / "known.txt").write_text("e\n\na\nb\n")
    job = "filter", tmp_path / "in.txt", "--unit", "paragraphs", "--against", tmp_path / "known.txt"
    result_of(*job, "--output", tmp_path / "text")
    assert bytes_of(tmp_path / "text") == written("c\nd\n\nf\ng\n\n")
    result_of(*job, "--format", "jsonl", "--output", tmp_path / "json")
    assert rows_of(tmp_path / "json") == [{"key": f"c{end}d"}, {"key": f"f{end}g"}]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("dedup", "--key", "k", "--tokens", "words"), "only a filter by --against"),
        (("filter", "--key", "k", "--tokens", "words", "--max-count", 1), "only a filter"),
        (("filter", "--key", "k", "--max-count", 1, "--max-overlap", 0.5), "need --tokens"),
        (("dedup", "--unit", "lines"), "name it with --key"),
        (("dedup", "--key", "k", "--unit", "lines", "--tokens", "words"), "only a filter"),
        (("dedup", "--key", "k", "--unit", "lines", "--count-column", "n"), "gives it several"),
    ],
)
def test_mistakes_are_named(tmp_path, flags, cause):
    source = write_lines(tmp_path / "in.csv", ["k,v", "a,1"])
    assert cause in error_of(flags[0], source, *flags[1:], "--output", tmp_path / "out", status=2)
