"""Leaving a test set out of a corpus of chats, against plain loops."""

import collections
import json
import random

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import freqbeam, result_of, write_lines
from record_support import CROWDED, rows_of

from freqbeam import filter as filter_records
from freqbeam.algorithms.cost import sizing
from freqbeam.dataio.keys import record_keys
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import Files, FilterRecords
from freqbeam.transforms.engine.selection import top_ngrams

RULES = {"tokens": "words", "ngrams": 3}
FIELDS = ["question", "choices[]"]
MOST = 0.2


def ngrams(texts):
    cut = [text.split() for text in texts]
    return [" ".join(words[at : at + 3]) for words in cut for at in range(len(words) - 2)]


class Corpus:
    def __init__(self, folder):
        rng = random.Random(0)

        def texts(count):
            return [" ".join(rng.choices("abcdefg", k=rng.randint(1, 9))) for _ in range(count)]

        chats = [{"messages": [{"content": one} for one in texts(n % 4)]} for n in range(200)]
        quiz = [{"question": texts(1)[0], "choices": texts(2)} for _ in range(6)]
        quiz.append({"question": "g g g"})
        self.chats = write_lines(folder / "chats.jsonl", map(json.dumps, chats))
        self.quiz = write_lines(folder / "quiz.jsonl", map(json.dumps, quiz))

        asked = [text for row in quiz for text in [row["question"], *row.get("choices", [])]]
        self.too_short = sum(not ngrams([text]) for text in asked)
        protected = set(ngrams(asked))
        self.kept = []
        removed_by = collections.Counter()
        for chat in chats:
            own = ngrams(message["content"] for message in chat["messages"])
            shared = [one for one in own if one in protected]
            if len(shared) / max(len(own), 1) > MOST:
                removed_by.update(set(shared))
            else:
                self.kept.append(chat)
        self.ranked = sorted(removed_by.items(), key=lambda entry: (-entry[1], entry[0]))

    @property
    def command(self):
        return (
            *("filter", self.chats, "--key", "messages[].content", "--against", self.quiz),
            *("--against-key", FIELDS[0], "--against-key", FIELDS[1], "--max-overlap", MOST),
            *("--tokens", "words", "--ngrams", 3, "--block-size", 3000),
        )


@pytest.fixture
def corpus(tmp_path):
    return Corpus(tmp_path)


@pytest.mark.parametrize(
    ("is_small", "flags"), [(True, ["--runner", "DirectRunner"]), (False, CROWDED)]
)
def test_the_command_lists_what_removed_most(tmp_path, monkeypatch, corpus, is_small, flags):
    if not is_small:
        monkeypatch.setattr(sizing, "SHARED_CELLS_LIMIT", 0)
    monkeypatch.setattr(record_keys, "BATCH_ROWS", 20)  # a batch's n-grams then fill several
    monkeypatch.setattr(top_ngrams, "_NGRAMS_PER_SHARD", 20)
    out = tmp_path / "out"
    summary = result_of(*corpus.command, "--top", 5, "--write-matches", "--output", out, *flags)
    assert rows_of(out) == corpus.kept and 30 < len(corpus.kept) < 170
    assert [(top["key"], top["count"]) for top in summary["top_keys"]] == corpus.ranked[:5]
    others = [count for _, count in corpus.ranked[5:]]
    assert summary["remainder"] == {"distinct": len(others), "records": sum(others)}
    assert summary["against"]["key_columns"] == FIELDS
    notes = " ".join(summary["notes"])
    assert "1 of the reference's records have no field 'choices[]'" in notes
    assert f"{corpus.too_short} of the texts in the reference's" in notes
    assert is_small or summary["output_stage"]["blocks_read"], "some keys collided"
    ngram, count = corpus.ranked[0]
    assert f"{count}  {ngram}\n" in freqbeam("info", out).out
    assert freqbeam("report", out).status == 0


def test_the_python_call_sends_no_text_unless_it_is_asked_for_a_list(corpus):
    options = {"against": corpus.quiz, "against_key": FIELDS, "max_overlap": MOST, **RULES}
    unlisted = filter_records(corpus.chats, key="messages[].content", **options).summary
    assert unlisted["kept"] == len(corpus.kept) and "top_keys" not in unlisted
    assert unlisted["shuffle_bytes"] == unlisted["bookkeeping_bytes"]
    listed = filter_records(corpus.chats, key="messages[].content", top=10, **options).summary
    assert [(top["key"], top["count"]) for top in listed["top_keys"]] == corpus.ranked[:10]


def test_the_transform(corpus, tmp_path):
    words = write_lines(tmp_path / "words.txt", "abb")
    chats = Files(corpus.chats, key="messages[].content", **RULES)
    against = Files(corpus.quiz, key=FIELDS)
    with beam.Pipeline(LocalRunner()) as pipeline:
        selected = pipeline | FilterRecords(
            chats, against=against, max_overlap=MOST, top=3, elements="dicts"
        )
        assert_that(selected.records, equal_to(corpus.kept), label="records")
        assert_that(selected.top_keys, equal_to([corpus.ranked[:3]]), label="top")
        counted = pipeline | "Words" >> FilterRecords(words, count_column="n", top=1)
        assert_that(counted.top_keys, equal_to([[("b", 2)]]), label="top keys")
