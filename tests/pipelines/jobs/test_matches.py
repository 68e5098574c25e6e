"""`--write-matches` against plain loops, with small blocks and keys that collide."""

import collections
import itertools
import json
import random

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, freqbeam, result_of, write_lines
from record_support import CROWDED, files_of, rows_of, write

import freqbeam as calls
from freqbeam.algorithms.cost import sizing
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import Deduplicate, Files, FilterRecords
from freqbeam.transforms.engine.matches import collecting, joining

SMALL = [*CROWDED, "--block-size", 1200]
NOWHERE = {"file": None, "row": None, "id": None}


@pytest.fixture(autouse=True)
def several_shards(monkeypatch):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 100)
    monkeypatch.setattr(collecting, "REQUESTS_PER_SHARD", 50)


def corpus(folder, extension, texts, sizes):
    """Writes the texts to files of these sizes. Returns each one's place, text and score."""
    records = []
    for number, size in enumerate(sizes):
        path = folder / f"{number}.{extension}"
        ids = range(len(records), len(records) + size)
        rows = [{"url": f"{folder.name}/{n}", "text": texts[n], "score": n * 7 % 5} for n in ids]
        write(path, rows)
        records += [
            {"place": {"file": str(path), "row": at, "id": row["url"]}, **row}
            for at, row in enumerate(rows)
        ]
    return records


def keys(seed, size, distinct):
    rng = random.Random(seed)
    return [f"key {rng.randrange(distinct)}" for _ in range(size)]


def match(place, reason, other=NOWHERE, similarity=None):
    matched = {f"match_{name}": value for name, value in other.items()}
    return {**place, "reason": reason, **matched, "similarity": similarity}


def first_places(records):
    return {record["text"]: record["place"] for record in reversed(records)}


def duplicates(records, reference=(), order=lambda record: 0):
    referenced = first_places(reference)
    kept = first_places(sorted(records, key=order))
    expected = []
    for record in records:
        if record["text"] in referenced:
            expected.append(match(record["place"], "reference", referenced[record["text"]], 1.0))
        elif kept[record["text"]] != record["place"]:
            expected.append(match(record["place"], "duplicate", kept[record["text"]], 1.0))
    return expected


def matches_of(tmp_path, command, *flags):
    out = tmp_path / "out"
    job = [command, tmp_path / "in", "--key", "text", "--write-matches", "--id", "url"]
    summary = result_of(*job, "--output", out, "--overwrite", *flags)
    found = calls.open_result(out).to_arrow("matches").to_pylist()
    assert summary["matches"] == len(found)
    return found, summary


@pytest.mark.parametrize(
    ("extension", "flags"),
    [
        ("csv", ["--exchange", "routed"]),
        ("parquet", ["--exchange", "broadcast", "--no-cache"]),
        ("avro", ["--passes", 3]),
    ],
)
def test_each_duplicate_names_the_record_that_was_kept(tmp_path, extension, flags):
    records = corpus(tmp_path / "in", extension, keys(0, 600, 250), [350, 2, 3, 245])
    reference = corpus(tmp_path / "old", extension, keys(1, 250, 1000), [1, 249])
    found, summary = matches_of(tmp_path, "dedup", "--against", tmp_path / "old", *SMALL, *flags)
    assert found == duplicates(records, reference)
    assert summary["output_stage"]["blocks_read"] > 2
    kept = {row["url"] for row in rows_of(tmp_path / "out")}
    assert kept == {record["url"] for record in records} - {row["id"] for row in found}


def test_matches_follow_keep_and_need_no_records(tmp_path, engine):
    records = corpus(tmp_path / "in", "jsonl", keys(2, 300, 100), [200, 100])
    flags = ["--keep", "max:score", "--format", "none", "--runner", engine]
    found, summary = matches_of(tmp_path, "dedup", *flags, *CROWDED[:4], "--block-size", 3000)
    assert found == duplicates(records, order=lambda record: -record["score"])
    assert list(summary["files"]) == ["matches"]
    assert summary["kept"] == len(first_places(records))


def test_drafts_have_matches_and_unique_keys_cost_nothing(tmp_path):
    texts = keys(3, 400, 300)
    records = corpus(tmp_path / "in", "jsonl", texts, [400])
    flags = ["--block-size", 3000, "--seed", 1, "--fingerprint-bits", 20]
    found, summary = matches_of(tmp_path, "dedup", *flags)
    assert found == duplicates(records)
    assert summary["output_stage"]["blocks_read"] == 0 < summary["output_stage"]["shuffle_bytes"]

    corpus(tmp_path / "in", "jsonl", list(map(str, range(400))), [400])
    found, summary = matches_of(tmp_path, "dedup", *flags)
    assert found == []
    assert summary["output_stage"]["shuffle_bytes"] == 0
    assert len(files_of(tmp_path / "out", "matches")) == 1


def test_a_filter_says_which_counts_were_out_of_bounds(tmp_path):
    texts = [*keys(4, 200, 80), "no digits"]
    records = corpus(tmp_path / "in", "csv", texts, [201])
    flags = ["--min-count", 2, "--max-count", 4, "--match", r"\d+", "--format", "jsonl"]
    found, summary = matches_of(tmp_path, "filter", *flags, "--block-size", 1200, "--seed", 1)
    assert summary["output_stage"]["shuffle_bytes"] == 0, "no block waits for an answer"
    counts = collections.Counter(texts)
    expected = [match(r["place"], "count") for r in records if not 2 <= counts[r["text"]] <= 4]
    expected[-1]["reason"] = "no_key"
    assert rows_of(tmp_path / "out", "matches") == found == expected


def test_each_removed_unit_has_a_row(tmp_path):
    rng = random.Random(5)
    texts = ["\n\n".join(keys(n, rng.randrange(4), 200)) for n in range(180)]
    records = corpus(tmp_path / "in", "jsonl", texts, [100, 50])
    reference = corpus(tmp_path / "old", "jsonl", texts[150:], [30])
    found, summary = matches_of(
        tmp_path,
        "dedup",
        "--unit",
        "lines",
        "--against",
        tmp_path / "old",
        *SMALL,
        "--write-dropped",
    )

    def units(record):
        lines = filter(None, record["text"].split("\n"))
        return [(line, record["place"] | {"unit": n}) for n, line in enumerate(lines)]

    seen = {}
    for record in reference:
        for line, place in units(record):
            seen.setdefault(line, ("reference", place))
    expected = []
    shortened = {}
    for record in records:
        removed = []
        for line, place in units(record):
            reason, first = seen.setdefault(line, ("duplicate", place))
            if first != place:
                expected.append(match(place, reason, first, 1.0))
                removed.append(line)
        if len(removed) == len(units(record)):
            whole = {"unit": None}
            expected.append(match(record["place"] | whole, "no_unit_left", NOWHERE | whole))
        elif removed:
            shortened[record["url"]] = removed
    assert found == expected
    written = rows_of(tmp_path / "out", "removed")
    assert {row["url"]: list(filter(None, row["text"].split("\n"))) for row in written} == shortened
    assert len(found) == summary["units"]["removed"] + summary["removed"]["no_unit_left"]


@pytest.mark.parametrize("is_small", [True, False])
def test_an_overlap_names_the_reference_record_and_the_share(tmp_path, monkeypatch, is_small):
    if not is_small:
        monkeypatch.setattr(sizing, "SHARED_CELLS_LIMIT", 0)
    rng = random.Random(6)
    texts = [" ".join(f"w{rng.randrange(25)}" for _ in range(rng.randrange(9))) for _ in range(160)]
    records = corpus(tmp_path / "in", "jsonl", texts, [100])
    reference = corpus(tmp_path / "old", "jsonl", texts[100:], [50, 10])
    flags = ["--tokens", "words", "--ngrams", 2, "--max-overlap", 0.2]
    found, summary = matches_of(tmp_path, "filter", *flags, "--against", tmp_path / "old", *SMALL)

    def pairs(record):
        return list(itertools.pairwise(record["text"].split()))

    having = {pair: record["place"] for record in reversed(reference) for pair in pairs(record)}
    expected = []
    for record in records:
        shared = [pair for pair in pairs(record) if pair in having]
        share = len(shared) / max(1, len(pairs(record)))
        if share > 0.2:
            expected.append(match(record["place"], "reference", having[shared[0]], share))
    assert found == expected
    assert (summary["passes"] == 1) == is_small


def test_rows_count_the_records_that_were_left_out(tmp_path):
    lines = [
        '{"k": 1, "n": 0}',
        "",
        "{oops",
        '{"k": 1, "n": 2}',
        '{"k": 1, "n": 3}',
        "",
        '{"k": 1}',
    ]
    source = write_lines(tmp_path / "in.jsonl", lines)
    outcome = freqbeam(
        *("dedup", source, "--key", "k", "--skip-malformed", "--where", "n IS DISTINCT FROM 2"),
        *("--write-matches", "--id", "n", "--format", "none", "--output", "-"),
    )
    assert outcome.out.splitlines() == [
        "file,row,id,reason,match_file,match_row,match_id,similarity",
        f"{source},3,3,duplicate,{source},0,0,1.0",
        f"{source},4,,duplicate,{source},0,0,1.0",
    ]


def test_a_reference_may_have_no_ids_or_nothing_else(tmp_path):
    source = write_lines(tmp_path / "in.jsonl", [json.dumps({"k": k, "n": 7}) for k in "abc"])
    listed = write_lines(tmp_path / "seen.txt", ["x", "b"])
    stored = calls.dedup(pa.table({"k": ["c"]}), key="k", keep_ids=True, format="none")
    result = calls.dedup(source, key="k", against=[listed, stored], write_matches=True, id="n")
    own = {"file": str(source), "id": 7}
    assert result.to_arrow("matches").to_pylist() == [
        match(own | {"row": 1}, "reference", {"file": str(listed), "row": 1, "id": None}, 1.0),
        match(own | {"row": 2}, "reference", NOWHERE, 1.0),
    ]
    assert "no records" in error_of("count", stored.path, "--key", "k")


def test_the_transforms_give_matches(tmp_path):
    records = corpus(tmp_path / "in", "parquet", keys(7, 300, 150), [300])
    reference = corpus(tmp_path / "old", "parquet", keys(8, 20, 150), [20])
    files = Files(tmp_path / "in", key="text", block_size=1500)
    options = {"matches": True, "id": "url", "fingerprint_bits": 2}
    blocks = [pa.table({"k": ["a", "b"], "n": [1, 2]}), pa.table({"k": ["c", "b"], "n": [3, 4]})]
    with beam.Pipeline(LocalRunner()) as pipeline:
        last = pipeline | Deduplicate(files, keep="last", elements="dicts", **options)
        expected = duplicates(records, order=lambda record: -record["place"]["row"])
        assert_that(last.matches, equal_to(expected), label="last")
        kept = last.records | beam.combiners.Count.Globally()
        assert_that(kept, equal_to([len(records) - len(expected)]), label="kept")

        new = pipeline | FilterRecords(files, against=tmp_path / "old", elements="rows", **options)
        expected = [row for row in duplicates(records, reference) if row["reason"] == "reference"]
        assert_that(new.matches | beam.Map(lambda row: row._asdict()), equal_to(expected))

        own = Deduplicate.FromBlocks(
            blocks, lambda block: block, key="k", matches=True, id="n", elements="dicts"
        )
        places = [{"file": "1", "row": 1, "id": 4}, {"file": "0", "row": 1, "id": 2}]
        expected = [match(places[0], "duplicate", places[1], 1.0)]
        assert_that((pipeline | own).matches, equal_to(expected), label="blocks")


@pytest.mark.parametrize(
    ("name", "complaint"), [("match_batches", "number of matches"), ("_answers", "not found")]
)
def test_a_lost_match_stops_the_job(tmp_path, monkeypatch, name, complaint):
    corpus(tmp_path / "in", "jsonl", keys(9, 60, 20), [60])
    right = getattr(joining, name)
    monkeypatch.setattr(joining, name, lambda *arguments: list(right(*arguments))[1:])
    job = ["dedup", tmp_path / "in", "--key", "text", "--output", tmp_path / "out", *SMALL]
    assert complaint in error_of(*job, "--write-matches")


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (["--id", "n"], "--write-matches"),
        (["--write-matches"], "--format none"),
        (["--format", "none"], "--write-matches"),
        (["--format", "none", "--write-matches", "--count-column", "n"], "--count-column"),
    ],
)
def test_options_that_would_be_ignored_are_refused(flags, remedy):
    assert remedy in error_of("dedup", "in.csv", "--output", "-", *flags, status=2)


def test_frames_are_named_and_a_reference_frame_gives_its_ids():
    frame = pa.table({"id": [1, 2, 3], "k": ["a", "a", "b"]})
    options = {"key": "k", "write_matches": True, "id": "id"}
    result = calls.dedup(frame, against=[frame[2:], pa.table({"k": ["c"]})], **options)
    assert result.to_arrow("matches").select(["file", "match_file", "match_id"]).to_pydict() == {
        "file": ["<frame 1>", "<frame 1>"],
        "match_file": ["<frame 1>", "<reference frame 1>"],
        "match_id": [1, 3],
    }


@pytest.mark.parametrize("options", [{}, {"format": "parquet"}])
def test_an_empty_frame_gets_its_count_column(options):
    empty = pa.table({"k": ["a"], "v": [1.5]})[:0]
    kept = calls.dedup(empty, key="k", count_column="n", **options).to_arrow()
    assert kept.schema == empty.schema.append(pa.field("n", pa.int64()))


def test_the_removed_units_of_a_frame_have_its_own_columns():
    frame = pa.table({"t": ["x\ny", "y\nz"], "other": [1, 2]})
    result = calls.dedup(frame, key="t", unit="lines", write_dropped=True)
    assert result.to_arrow("removed").to_pylist() == [{"t": "y", "other": 2}]
