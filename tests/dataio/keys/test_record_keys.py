"""Key rules as the readers apply them, against Python's `str` and `re`."""

import collections
import gzip
import json
import random
import re

import pytest
from read_support import read, write, write_table

from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.dataio.model import files as files_module
from freqbeam.dataio.model.batch import BATCH_BYTES, Kind
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.opening import key_columns

WORDS = ["Straße", "ΟΔΟΣ", "İz", "naïve", "中文", "a", "The", "the", "x_1"]


def sentences(count, most=12):
    rng = random.Random(count)
    return [" ".join(rng.choices(WORDS, k=rng.randrange(most))) for _ in range(count)]


def trigrams(line):
    words = re.findall(r"\w+", line.lower())
    return [" ".join(words[at : at + 3]).encode() for at in range(len(words) - 2)]


def counted(found):
    return sum(batch.records_counted for batch in found.batches)


@pytest.mark.parametrize("block_size", [40_000, 10**8])
def test_trigrams_of_a_novel(public_data, block_size):
    path = public_data / "gutenberg/2701-0.txt"
    by_line = [trigrams(line) for line in path.read_text("utf-8-sig").splitlines()]
    found = read(path, lower=True, tokens="words", ngrams=3, block_size=block_size)
    assert found.keys == [key for keys in by_line for key in keys]
    assert counted(found) == sum(map(bool, by_line))
    assert found.dropped == {"no_key": by_line.count([])}
    assert 1 <= found.source.survey.records / len(found.keys) < 1.5


def test_splits_that_end_inside_tokens_and_letters(tmp_path):
    lines = sentences(60)
    path = write(tmp_path / "in.txt", "\n".join(lines))
    found = read(path, tokens="whitespace", block_size=13)
    assert len(found.source.plan()) > len(lines)
    assert found.keys == [word.encode() for line in lines for word in line.split()]


@pytest.mark.parametrize("name", ["in.txt", "in.txt.gz", "in.parquet", "in.avro", "in.arrow"])
def test_the_estimate_and_the_splits_follow_the_keys(tmp_path, monkeypatch, name):
    monkeypatch.setattr(files_module, "RECORDS_PER_BLOCK", 20_000)
    lines = sentences(40_000, most=24)
    path = tmp_path / name
    if "txt" in name:
        text = "\n".join(lines).encode()
        write(path, gzip.compress(text, 1) if name.endswith("gz") else text)
    else:
        # Files under a megabyte are never cut.
        plain = {"compression": "none"} if name.endswith("parquet") else {}
        write_table(path, {"text": lines}, rows=200, **plain)
    source = FileSource.open(Files(path, tokens="words"))
    sizes = [sum(map(len, source.read(split))) for split in source.plan()]
    assert sum(sizes) == sum(len(line.split()) for line in lines)
    assert 1 <= source.estimate().records / sum(sizes) < 1.6
    if not name.endswith("gz"):
        assert 12_000 < max(sizes) < source.block_limit.records


@pytest.mark.parametrize("name", ["in.parquet", "in.avro"])
def test_other_columns_and_the_weight_go_with_each_key(tmp_path, name):
    columns = {"lang": ["EN", None, "DE", "FR"], "text": ["A b", "c", None, "d"], "n": [2, 3, 4, 0]}
    path = write_table(tmp_path / name, columns)
    found = read(path, key=["lang", "text"], weight="n", lower=True, tokens="words")
    assert found.keys == [(b"en", b"a"), (b"en", b"b"), (None, b"c")]
    assert (found.weights, counted(found)) == ([2, 2, 3], 2)
    assert found.dropped == {"no_key": 1, "zero_weight": 1}
    assert found.notes == ["`tokens` applies to the last key column, 'text'"]


def test_a_long_value_beside_many_keys_comes_in_small_batches(tmp_path):
    path = write(tmp_path / "in.jsonl", json.dumps({"a": "x" * 50_000, "b": "w " * 500}))
    found = read(path, key=["a", "b"], tokens="words")
    assert (sum(map(len, found.batches)), counted(found)) == (500, 1)
    assert max(batch.columns[0].nbytes for batch in found.batches) < 2 * BATCH_BYTES


def test_each_dropped_record_has_its_own_reason(tmp_path):
    path = write(tmp_path / "in.txt", "q=a b\nq=\nnone\n\n")
    found = read(path, match="q=(.*)", tokens="words")
    assert (found.keys, found.dropped) == ([b"a", b"b"], {"no_key": 1, "no_match": 2})
    assert read(path, match="z").notes == ["no record has a match, of 4 that were read"]


def test_small_files_are_still_counted_in_records(tmp_path):
    for number in range(30):
        write(tmp_path / f"{number}.txt", "a b c\n\n")
    found = read(tmp_path, tokens="words")
    assert collections.Counter(found.keys) == {b"a": 30, b"b": 30, b"c": 30}
    assert (counted(found), found.dropped) == (30, {"no_key": 30})


@pytest.mark.parametrize(
    ("rules", "kind"),
    [
        ({"lower": True}, Kind.INTEGER),
        ({"match": "-"}, Kind.TEXT),
        ({"tokens": "chars"}, Kind.TEXT),
    ],
)
def test_a_part_of_a_number_is_text(tmp_path, rules, kind):
    path = write_table(tmp_path / "in.parquet", {"n": [-10]})
    assert read(path, **rules).batches[0].kinds == (kind,)


def test_a_field_that_no_record_has_is_still_a_mistake(tmp_path):
    path = write(tmp_path / "in.jsonl", '{"a": 1}\n')
    with pytest.raises(InputError, match="no such field 'b'"):
        _ = read(path, key="b", tokens="words", format="jsonl").notes
    with pytest.raises(OptionError, match="`ngrams` needs"):
        Files(path, ngrams=2)


@pytest.mark.parametrize("name", ["in.parquet", "in.jsonl", "in.log"])
def test_every_column_that_can_be_a_key(tmp_path, name):
    columns = {"id": [1, 2], "user": [None, {"name": "a"}], "tags": [None, ["x"]], "n": [1, 1]}
    path = tmp_path / "day=1" / name
    if name.endswith("parquet"):
        write_table(path, columns)
    else:
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        write(path, "\n".join(map(json.dumps, rows)))
    usable, left_out = key_columns(Files(tmp_path, weight="n"))
    assert (usable, left_out) == (["id", "user.name", "day"], ["tags"])
    assert read(tmp_path, key=usable).keys == [(b"1", None, b"1"), (b"2", b"a", b"1")]
