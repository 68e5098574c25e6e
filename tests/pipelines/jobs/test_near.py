"""`--near` against Jaccard indexes from Python's own sets, with small blocks and collisions."""

import collections
import gzip
import json
import random

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, freqbeam, result_of, write_lines
from record_support import CROWDED, write

import freqbeam as calls
from freqbeam.algorithms.cost import sizing
from freqbeam.pipelines import LocalRunner
from freqbeam.pipelines.display.records import describe_records
from freqbeam.transforms import Deduplicate, Files
from freqbeam.transforms.engine.near import finding
from freqbeam.transforms.engine.near.search import Outbox

NEAR = ["--key", "text", "--near", 0.8]
MATCHES = ["--write-matches", "--id", "url"]
SMALL = [*CROWDED, "--block-size", "20k"]


@pytest.fixture(autouse=True)
def several_partitions_and_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 2000)
    monkeypatch.setattr(finding, "_RECORDS_PER_RUN", 5)


def ngrams(text):
    words = text.split()
    return {tuple(words[at : at + 5]) for at in range(len(words) - 4)} or {text}


def jaccard(one, other):
    return len(one["ngrams"] & other["ngrams"]) / len(one["ngrams"] | other["ngrams"])


def edited_texts(seed, size):
    """Short and long texts, of which many are copies of others with a few words changed."""
    draw = random.Random(seed)
    texts = []
    for _ in range(size):
        if texts and draw.random() < 0.6:
            words = draw.choice(texts).split()
            for _ in range(draw.choice([0, 1, 1, 2, 6])):
                words[draw.randrange(len(words))] = f"w{draw.randrange(999)}"
        else:
            words = [f"w{draw.randrange(999)}" for _ in range(draw.choice([2, 60, 90, 300]))]
        texts.append(" ".join(words))
    return texts


def corpus(path, texts):
    rows = [
        {"url": f"{path.name}/{n}", "text": text, "score": n * 7 % 5}
        for n, text in enumerate(texts)
    ]
    write(path, rows)
    if path.suffix == ".gz":  # which is one split of several blocks
        path.write_bytes(gzip.compress(path.read_bytes()))
    return [row | {"ngrams": ngrams(row["text"])} for row in rows]


def matches_of(folder):
    return calls.open_result(folder).to_arrow("matches").to_pylist()


def check(folder, summary, in_order, reference=()):
    """Every match is earlier and near, every clearly near record went, and the figures agree."""
    everything = [*reference, *in_order]
    position = {record["url"]: at for at, record in enumerate(everything)}
    matches = {match["id"]: match for match in matches_of(folder)}
    for at, record in enumerate(in_order, len(reference)):
        match = matches.get(record["url"])
        if match is None:
            assert all(jaccard(record, other) < 0.9 for other in everything[:at])
            continue
        assert position[match["match_id"]] < at
        other = everything[position[match["match_id"]]]
        assert (match["reason"] == "near") == (record["text"] != other["text"])
        assert match["similarity"] >= 0.8
        assert match["similarity"] == pytest.approx(jaccard(record, other), abs=0.05)

    kept = calls.open_result(folder).to_arrow()["url"].to_pylist()
    assert sorted([*kept, *matches]) == sorted(record["url"] for record in in_order)
    near = [match for match in matches.values() if match["reason"] == "near"]
    figures = summary["near"]
    assert summary["removed"]["near"] == len(near) > 10
    assert sum(count for _, count in figures["similarities"]) == len(near)
    assert figures["match_went"] == sum(one["match_id"] in matches for one in matches.values()) > 0
    assert figures["to_reference"] == sum(
        position[one["match_id"]] < len(reference) for one in near
    )
    heads = collections.Counter((m["match_file"], m["match_row"], m["match_id"]) for m in near)
    largest = sorted(heads.values(), reverse=True)[:10]
    assert [family["records"] for family in figures["families"]] == largest
    for family in figures["families"]:
        assert heads[family["file"], family["row"], family["id"]] == family["records"]


def test_near_records_go_alike_on_any_engine_and_at_any_block_size(tmp_path, engine):
    records = corpus(tmp_path / "in.jsonl", edited_texts(0, 160))
    job = ["dedup", "in.jsonl", *NEAR, *MATCHES]
    whole = result_of(*job, "--output", "whole", "--direct_num_workers", 1)
    small = ["--fingerprint-bits", 2, "--block-size", "20k", "--runner", engine]
    cut = result_of(*job, *small, "--output", "cut")
    check("cut", cut, records)
    assert matches_of("cut") == matches_of("whole")
    assert cut["near"] == whole["near"]
    assert cut["seed"] == 0
    assert (cut["near"]["tokens"], cut["near"]["ngrams"]) == ("words", 5)


@pytest.mark.parametrize(
    ("name", "flags", "order"),
    [
        ("in.parquet", ["--keep", "last", "--passes", 1], lambda at, record: -at),
        ("in.jsonl.gz", ["--keep", "max:score", "--passes", 3], lambda _, record: -record["score"]),
        ("in.jsonl", ["--keep", "min:url", "--no-cache"], lambda _, record: record["url"]),
        ("in.csv", ["--keep", "min:score", "--keep", "last"], lambda at, one: (one["score"], -at)),
    ],
)
def test_the_reference_comes_first_and_then_what_keep_prefers(tmp_path, name, flags, order):
    texts = edited_texts(1, 200)
    reference = corpus(tmp_path / "test.jsonl", texts[::5])
    records = corpus(tmp_path / name, [text for at, text in enumerate(texts) if at % 5])
    job = ["dedup", name, *NEAR, *MATCHES, "--against", "test.jsonl", *flags, *SMALL]
    summary = result_of(*job, "--output", "out")
    ordered = sorted(enumerate(records), key=lambda pair: order(*pair))
    check("out", summary, [record for _, record in ordered], reference)
    assert summary["near"]["to_reference"] > 0


def window(start):
    """Two of these texts have a Jaccard index of 0.8 or more if they start at most 10 apart."""
    return " ".join(f"w{n}" for n in range(start, start + 94))


def test_nothing_is_joined_transitively(tmp_path):
    write_lines(tmp_path / "in.txt", [window(0), window(16), window(8), "a b", "A B", "a, b"])
    outcome = freqbeam("dedup", "in.txt", "--near", 0.8, "--lower", "--output", "-")
    assert outcome.out.splitlines() == [window(0), window(16), "a b", "a, b"]
    assert "too short for 5-grams of words in 3 of the input's records" in outcome.err


def test_a_family_of_any_size_costs_one_sketch_for_each_block(tmp_path):
    write_lines(tmp_path / "in.txt", [f"{window(0)} page{n}" for n in range(3000)])
    job = ["dedup", "in.txt", "--near", 0.8, "--block-size", "300k", "--output", "out"]
    summary = result_of(*job, "--no-cache")
    assert summary["kept"] == 1
    assert summary["near"]["families"][0]["records"] == 2999
    assert list(describe_records(summary))[-1].split()[:2] == ["2,999", "near"]
    assert summary["near"]["pairs_checked"] < 2 * 3000
    assert summary["shuffle_bytes"] < 300 * 3000
    assert summary["read_bytes"] < 4 * summary["input"]["bytes"]


def test_characters_serve_chinese_and_an_earlier_result_is_read_as_text(tmp_path):
    text = "".join(map(chr, range(0x4E00, 0x4E80)))
    options = {"key": "text", "near": 0.8, "tokens": "chars"}
    write(tmp_path / "a.jsonl", [{"text": text}, {"text": text + "的"}, {"text": None}])
    write(tmp_path / "b.jsonl", [{"text": "了" + text}, {"text": text[::-1]}])
    first = calls.dedup("a.jsonl", **options, keep_ids=True, output="first")
    assert first.to_arrow()["text"].to_pylist() == [text, None]
    assert (first.summary["ids"]["count"], first.summary["near"]["ngrams"]) == (2, 5)
    second = calls.dedup("b.jsonl", **options, against="first")
    assert second.to_arrow()["text"].to_pylist() == [text[::-1]]


def test_near_records_are_equal_in_the_other_key_columns(tmp_path):
    rows = [("en", window(0)), ("de", window(1)), ("en", window(2))]
    write(tmp_path / "in.csv", [{"lang": lang, "text": text} for lang, text in rows])
    outcome = freqbeam("dedup", "in.csv", "--key", "lang", *NEAR, "--ngrams", 2, "--output", "out")
    assert "near records must be equal in 'lang'" in outcome.err
    assert "1 near an earlier record" in outcome.out
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["near"]["ngrams"] == 2


def test_the_transforms_find_near_records(tmp_path):
    texts = [window(0), window(500), window(5)]
    corpus(tmp_path / "in.jsonl", texts)
    files = Files("in.jsonl", key="text")
    with beam.Pipeline(LocalRunner()) as pipeline:
        found = pipeline | Deduplicate(files, near=0.8, matches=True, elements="dicts")
        rows = found.matches | beam.Map(lambda m: (m["row"], m["match_row"], m["similarity"]))
        assert_that(rows, equal_to([(2, 0, 85 / 95)]), "matches")
        blocks = Deduplicate.FromBlocks(texts, lambda text: [text], near=0.8, elements="dicts")
        assert_that(pipeline | blocks, equal_to([{"key": text} for text in texts[:2]]), "blocks")


@pytest.mark.parametrize(
    ("sender", "complaint"),
    [("partials", "the messages of"), ("letter", "not those that it asked for")],
)
def test_a_lost_message_stops_the_job(tmp_path, monkeypatch, sender, complaint):
    partials = Outbox.partials
    letter = Outbox.letter
    faults = {
        "partials": lambda outbox, messages: partials(outbox, messages)[1:],
        "letter": lambda outbox, tag, block, body: letter(
            outbox, "candidates" if tag == "requests" else tag, block, body
        ),
    }
    monkeypatch.setattr(Outbox, sender, faults[sender])
    write_lines(tmp_path / "in.txt", [window(0), window(1)])
    job = ["dedup", "in.txt", "--near", 0.8, "--output", "out", "--direct_num_workers", 1]
    assert complaint in error_of(*job)
    assert not (tmp_path / "out" / "summary.json").exists()


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["in.csv", "--key", "text", "--near", 0.4], "from 0.5 to 1"),
        (["in.csv", "--near", 0.8], "name its column with --key"),
        (["in.jsonl", "--near", 0.8], "holds JSON"),
    ],
)
def test_what_has_no_meaning_is_refused(tmp_path, flags, complaint):
    for name in ("in.csv", "in.jsonl"):
        corpus(tmp_path / name, ["a b"])
    assert complaint in error_of("dedup", *flags, "--output", "out", status=2)
