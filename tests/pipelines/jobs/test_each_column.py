"""Several `each` columns that give different numbers of keys, against Counter."""

import collections
import csv
import gzip
import json
import random
import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import error_of, freqbeam, read_counts, result_of, write_lines

import freqbeam as fq

CROWDED = "--block-size", 4000, "--fingerprint-bits", 2, "--seed", 1


def sentence(rng, most_words):
    return " ".join(f"W{rng.randrange(300)}" for _ in range(rng.randint(0, most_words)))


@pytest.fixture(scope="module")
def posts():
    rng = random.Random(0)
    return [
        {
            "title": rng.choice([None, sentence(rng, 3), sentence(rng, 3)]),
            "body": "\n".join(sentence(rng, 5) for _ in range(3)),
            "tags": [sentence(rng, 2) for _ in range(rng.randrange(3))],
            "links": [{"to": f"W{rng.randrange(50)}"} for _ in range(rng.randrange(2))],
            "site": rng.choice(["a", "b"]),
            "views": rng.randrange(4),
        }
        for _ in range(400)
    ]


def write_json(path, posts):
    return write_lines(path, map(json.dumps, posts))


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def pairs_of_words(text):
    words = (text or "").lower().split()
    return [" ".join(words[at : at + 2]) for at in range(len(words) - 1)]


def test_each_column_is_cut_as_if_it_were_the_only_key(tmp_path, posts, engine):
    source = tmp_path / "posts.jsonl.gz"  # one split, whose blocks end between columns
    source.write_bytes(gzip.compress("\n".join([*map(json.dumps, posts), "{"]).encode()))
    cutters = {
        "title": lambda post: pairs_of_words(post["title"]),
        "body": lambda post: pairs_of_words(post["body"]),
        "tags[]": lambda post: [pair for tag in post["tags"] for pair in pairs_of_words(tag)],
        "site": lambda post: [],
    }
    each = [word for name in cutters for word in ("--each", name)]
    rules = "--lower", "--tokens", "words", "--ngrams", 2
    reading = "--weight", "views", "--where", "views != 2", "--skip-malformed"
    out = tmp_path / "out"
    job = result_of(
        "count", source, *each, *rules, *reading, *CROWDED, "--runner", engine, "--output", out
    )

    views = collections.Counter(post["views"] for post in posts)
    dropped = {"malformed": 1, "where": views[2], "zero_weight": views[0]}
    assert (job["input"]["read"], job["input"]["dropped"]) == (401, dropped)
    assert any(note.startswith("in 'site', no record gives a key") for note in job["notes"])
    used = [post for post in posts if post["views"] in (1, 3)]
    for name, cut in cutters.items():
        expected = collections.Counter(key for post in used for key in cut(post) * post["views"])
        column = job["columns"][name]
        assert read_counts(out / column["folder"]) == expected
        assert all(expected[top["key"]] == top["count"] for top in column["top_keys"])
        keyless = sum(not cut(post) for post in used)
        assert column["dropped"] == {"no_key": keyless}
        own = summary_in(out / column["folder"])["input"]
        assert own["counted"] == len(used) - keyless
        assert own["dropped"] == dropped | {"no_key": keyless}
    body = summary_in(out / "body")
    assert body["exceptions"] > 0
    assert body["per_pass"][0]["blocks_read"] > 1


def test_matches_are_counted_by_group_in_many_small_files(tmp_path, posts):
    for start in range(0, len(posts), 10):
        write_json(tmp_path / "in" / f"{start}.jsonl", posts[start : start + 10])
    flags = "--each", "title", "--each", "body", "--match", r"W(\d*7)\b", "--by", "site"
    out = tmp_path / "out"
    rows = "--per-group", 1000, "--format", "csv", "--output", out
    outcome = freqbeam("count", tmp_path / "in", *flags, *rows, *CROWDED, "--expect-unique")
    assert outcome.status == 3
    for name in ("title", "body"):
        found = [(post["site"], re.search(r"W(\d*7)\b", post[name] or "")) for post in posts]
        expected = collections.Counter((site, match[1]) for site, match in found if match)
        written = {
            (row["site"], row[name]): int(row["count"])
            for path in (out / name).glob("*.csv")
            for row in csv.DictReader(path.read_text().splitlines())
        }
        assert written == expected
        assert f"{len(posts) - expected.total()} no match" in outcome.out


def test_a_call_counts_the_lines_of_every_column_by_group(tmp_path, posts):
    table = pa.Table.from_pylist(posts).select(["title", "body", "views", "site"])
    pq.write_table(table, tmp_path / "posts.parquet", row_group_size=50)
    job = fq.count(tmp_path / "posts.parquet", each="*", unit="lines", by="site", block_size=4000)
    assert list(job.summary["columns"]) == ["title", "body", "views"]
    for name, column in job.summary["columns"].items():
        pairs = [
            (post["site"], line)
            for post in posts
            if post[name] is not None
            for line in str(post[name]).split("\n")
            if line
        ]
        assert (column["records"], column["distinct"]) == (len(pairs), len(set(pairs)))


def test_columns_may_be_of_different_lists_and_each_remembers_its_own_definition(tmp_path, posts):
    source = write_json(tmp_path / "posts.jsonl", posts)
    each = "--each", "tags[]", "--each", "links[].to", "--each", "loud"
    out = tmp_path / "out"
    job = result_of("count", source, *each, "--define", "loud=upper(site)", "--output", out)
    expected = {
        "tags[]": [tag for post in posts for tag in post["tags"]],
        "links[].to": [link["to"] for post in posts for link in post["links"]],
        "loud": [post["site"].upper() for post in posts],
    }
    for name, keys in expected.items():
        folder = out / job["columns"][name]["folder"]
        assert read_counts(folder) == collections.Counter(keys)
        assert summary_in(folder)["expressions"]["key"] == (["loud"] if name == "loud" else [])


def test_each_column_is_counted_within_the_items_of_a_list(tmp_path, posts):
    pq.write_table(pa.Table.from_pylist(posts), tmp_path / "posts.parquet", row_group_size=50)
    flags = "--each", "site", "--each", "title", "--by", "links[].to", "--per-group", 1000
    out = tmp_path / "out"
    result_of(
        "count", tmp_path / "posts.parquet", *flags, *CROWDED, "--format", "jsonl", "--output", out
    )
    for name in ("site", "title"):
        pairs = ((link["to"], post[name]) for post in posts for link in post["links"])
        lines = [
            line for path in (out / name).glob("*.jsonl") for line in path.read_text().splitlines()
        ]
        written = {(row["links[].to"], row[name]): row["count"] for row in map(json.loads, lines)}
        assert written == collections.Counter(pairs)


def test_columns_are_excepted_from_every_column(tmp_path):
    source = write_json(tmp_path / "in.jsonl", [{"a": 1, "b": 2, "user": {"id": 3}, "users": 4}])
    job = "count", source, "--each", "*", "--except", "User", "--except", "b"
    summary = result_of(*job)
    assert (list(summary["columns"]), summary["key_rules"]) == (["a", "users"], {})
    assert "no column 'c'" in error_of(*job, "--except", "c")
    assert "leaves no column" in error_of(*job, "--except", "a", "--by", "users", status=2)
    assert "--each" in error_of("count", source, "--each", "a", "--except", "b", status=2)
